"""The table and the figure of the comparison."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.peers_methods import OURS, methods
from benchmarks.peers_problems import PROBLEMS

_CLOSE = 0.1  # standard errors
_FLOOR = 1e-4  # the precision of the exact estimates
_PACKAGES = ("jaxfp", "jax", "pymle-diffusion", "stochasticforceinference", "kramersmoyal")
_METHOD = """\
Distance is the largest over the parameters of |estimate - exact estimate| / standard error. Cold is
a new process up to its first estimate, with imports and no compilation cache. Warm is the median of
its later fits, each of a new series. The table is for `OPENBLAS_NUM_THREADS=1`, with which pymle's
chain is faster than by default.

- jaxfp finds its own starting values, and its times include standard errors.
- pymle starts from the true parameters, with exact derivatives of the drift and its default
  optimiser. It is one-dimensional. Its chain is "mended" by making the rates out of the end states
  positive.
- stochasticforceinference uses `eiv=False`, `n_substeps=4` at lag 0.5, and `infer_diffusion`.
- The moments from kramersmoyal are regressed on the model's terms, by weighted least squares.
- These last two leave the paper's D free in the drift, and are judged by that in the diffusion.
"""


class Row(NamedTuple):
    problem: str
    method: str
    seconds: list[float]  # one for each seed that was finished
    distances: list[float]
    trouble: str

    @property
    def cold(self):
        return self.seconds[0] if self.seconds else np.nan

    @property
    def warm(self):
        return np.median(self.seconds[1:]) if self.seconds[1:] else np.nan

    @property
    def median(self):
        return np.median(self.distances) if self.distances else np.nan

    @property
    def worst(self):
        return np.max(self.distances) if self.distances else np.nan


def markdown(rows):
    lines = [
        "| Problem | Method | Cold (s) | Warm (s) | Median distance | Worst distance | Seeds |",
        "|---|---|--:|--:|--:|--:|---|",
    ]
    for before, row in zip([None, *rows], rows, strict=False):
        title = "" if before and before.problem == row.problem else _title(row.problem)
        figures = map(_number, (row.cold, row.warm, row.median, row.worst))
        seeds = f"{len(row.seconds)} ({row.trouble})" if row.trouble else str(len(row.seconds))
        lines.append(f"| {' | '.join([title, row.method, *figures, seeds])} |")
    return "\n\n".join(["\n".join(lines), *_verdicts(rows), hardware(), _METHOD])


def _title(name):
    return f"{PROBLEMS[name].title}, {PROBLEMS[name].n:,} points"


def _number(value):
    return "-" if np.isnan(value) else f"{float(f'{value:.2g}'):g}"


def _verdicts(rows):
    found = {(row.problem, row.method): row for row in rows}
    losses = [
        f"- {PROBLEMS[row.problem].title}: {row.method} ({' and '.join(faster)})"
        for row in rows
        if (ours := found.get((row.problem, OURS))) and row.worst <= _CLOSE
        if (faster := [k for k in ("cold", "warm") if getattr(row, k) < getattr(ours, k)])
    ]
    if losses:
        yield f"Faster than jaxfp, and within {_CLOSE} standard errors on every seed:"
        yield "\n".join(losses)


def hardware():
    import jax  # only now, so that this process holds no device while the others are timed

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{model[1] if model else platform.machine()}, {cores} cores, {platform.system()}; JAX "
        f"device: {jax.devices()[0].device_kind}. Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
        + "."
    )


def figure(rows):
    names = list(dict.fromkeys(row.problem for row in rows))
    height = -(-len(names) // 2)
    picture = Figure(figsize=(10, 1.3 + 3.3 * height), layout="constrained")
    picture.suptitle("Warm (filled) and cold (hollow); lower and further left is better")
    handles = {}
    for i, name in enumerate(names):
        axes = picture.add_subplot(height, min(len(names), 2), i + 1, xscale="log", yscale="log")
        axes.set(title=_title(name), xlabel="seconds", ylabel="distance (standard errors)")
        axes.title.set_fontsize(10)
        axes.axhline(_CLOSE, color="0.7", linestyle=":")
        for row in (row for row in rows if row.problem == name and row.distances):
            handles[row.method] = _draw(axes, row)
    picture.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return picture


def _draw(axes, row):
    """The median distance, with a bar over the seeds."""
    i = list(methods(PROBLEMS["paper"])).index(row.method)
    style = {"color": f"C{i}", "marker": "*osDXv^P<>"[i], "markersize": 7 if i else 13}
    low, middle, high = np.maximum([min(row.distances), row.median, row.worst], _FLOOR)
    axes.vlines(row.warm, low, high, style["color"], linewidth=1)
    axes.plot([row.warm, row.cold], [middle] * 2, color=style["color"], linewidth=0.5)
    axes.plot(row.cold, middle, markerfacecolor="white", **style)
    return axes.plot(row.warm, middle, linestyle="", **style)[0]
