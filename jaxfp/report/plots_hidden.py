"""Pictures of a model with hidden variables, along the path that the filter finds."""

from typing import Any

import numpy as np

from jaxfp.inference.estimate import Estimate
from jaxfp.inference.uncertainty import stderr_of
from jaxfp.model.process import Process
from jaxfp.transitions.coefficients import coefficients

_SHOWN = 300  # rows of a hidden path


def draw_hidden(axes: Any, estimate: Estimate) -> None:
    """The drift along the first seen variable, the states that were visited, and a hidden path."""
    process, record = estimate.valid, estimate.data
    model, seen = process.model, process.model.observed[0]
    hidden = [k for k in range(model.dim) if k not in model.observed] or [model.observed[-1]]
    lengths = np.diff(record.starts, append=len(record.values))
    first = record.starts[lengths.argmax()]
    part = record.stretch(slice(first, first + min(lengths.max(), 8 * _SHOWN)))
    solver, time = estimate.solver(part), part.clock()
    if model.is_markov and not np.isnan(part.values).any():
        mean = lower = upper = part.values[:, np.argsort(model.observed)]
    else:
        mean, lower, upper = solver.smooth(process)
    frozen = process.frozen(time[0], part.input_table(model.inputs)[0])
    _drift(axes[0], estimate, frozen, np.nanmedian(mean, axis=0))
    axes[1].plot(mean[:, seen], mean[:, hidden[0]], ".", color="0.35", markersize=2, alpha=0.6)
    axes[1].set(title="Smoothed states", xlabel=model.state[seen], ylabel=model.state[hidden[0]])
    shown = slice(_SHOWN)
    for turn, k in enumerate(hidden):
        axes[2].plot(time[shown], mean[shown, k], f"C{turn}", linewidth=0.9, label=model.state[k])
        band = time[shown], lower[shown, k], upper[shown, k]
        axes[2].fill_between(*band, color=f"C{turn}", alpha=0.25, linewidth=0)
    axes[2].set(title="Smoothed path, with 95% band", xlabel="time")
    axes[2].legend(frameon=False, fontsize="small")


def _drift(axes: Any, estimate: Estimate, frozen: Process, middle: np.ndarray) -> None:
    """Of the variable that the seen one moves most, such as the force on a velocity."""
    model, seen = frozen.model, frozen.model.observed[0]
    values = estimate.data.extent.sample.x0.reshape(-1, model.columns)[:, 0]
    ends = frozen.lower[seen], frozen.upper[seen]
    low, high = ends if frozen.periodic[seen] else np.quantile(values, [0.001, 0.999])
    x = np.linspace(low, high, 200)
    states = np.where(np.arange(model.dim) == seen, x[:, None], middle)

    def drift(at: Process) -> np.ndarray:
        return coefficients(frozen.at(at.vector), states)[0]

    curves, errors = drift(frozen), 1.96 * stderr_of(drift, estimate)
    k = (
        seen
        if np.ptp(curves[:, seen]) > 0 or not np.ptp(curves, axis=0).any()
        else np.ptp(curves, axis=0).argmax()
    )
    axes.plot(x, curves[:, k], "C0")
    axes.fill_between(
        x, *(curves[:, k] + sign * errors[:, k] for sign in (-1, 1)), alpha=0.25, linewidth=0
    )
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    rest = [
        f"{n} = {v:.2g}"
        for j, (n, v) in enumerate(zip(model.state, middle, strict=True))
        if j != seen
    ]
    start = ", at the start" * bool(model.forcing)
    axes.set(
        title=f"Drift of {model.state[k]} at {', '.join(rest)}{start}", xlabel=model.state[seen]
    )
