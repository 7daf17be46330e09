"""The time to a first answer: `python -m benchmarks.compilation [NAME ...]`.

Each is the CPU time of a whole new process with an empty cache, in float64, over that of
`python -c "import jax, optax"`, which runs just before it.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxfp.numerics.compilation import quick_jit
from tests import exact

SETTING = """
import jax, jaxfp, numpy, sys
jax.config.update("jax_enable_x64", True)
(x, noisy), model, truth = numpy.load(sys.argv[1]), jaxfp.models.paper(), dict(D=1.25, gamma=0.75)
"""
FIRST = {
    "fit": ("`fit`", "jaxfp.fit(model, x, dt=0.5)"),
    "verdict": ("`fit` and its goodness of fit", "jaxfp.fit(model, x, dt=0.5).goodness_of_fit()"),
    "noise": (
        "A linear fit with noise",
        "jaxfp.fit(jaxfp.Model('-g*x', 'D', noise='s'), noisy, dt=0.5)",
    ),
    "objective": (
        "The jitted value and gradient of `objective`",
        "jax.jit(jax.value_and_grad(jaxfp.objective(model, x, dt=0.5)))(truth)",
    ),
    "estimator": ("The jitted `estimator`", "jax.jit(jaxfp.estimator(model, like=x, dt=0.5))(x)"),
    "simulate": (
        "`simulate`, 100,000 values",
        "jaxfp.simulate(model, truth, 0, 1.0, 0.5, 10**5)",
    ),
}


def launch(*words, **variables):
    """What a new Python process prints. It has no cache of compiled programs."""
    environment = {k: v for k, v in os.environ.items() if "JAX_COMPILATION" not in k} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or imports would be slower than a user's
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout


def cpu_seconds(*words):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    launch(*words)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


class Programs(NamedTuple):
    count: int
    lines: int  # of StableHLO
    returns: int  # to the host
    share: float  # of the time, during which one of them was running


def programs_of(work: Callable[[], object]) -> Programs:
    """The compiled programs that warm work runs."""
    calls, spans, lock = {}, [], threading.Lock()

    def run(program, static, arguments):
        began = time.perf_counter()
        result = jax.block_until_ready(program(*arguments))
        leaves, structure = jax.tree.flatten(arguments)
        with lock:
            spans.append((began, time.perf_counter()))
            calls[program, structure, *map(np.shape, leaves)] = arguments
        return result

    before, quick_jit.store, began = quick_jit.store, run, time.perf_counter()
    try:
        work()
    finally:
        quick_jit.store, whole = before, time.perf_counter() - began
    with jax.enable_x64(True):
        texts = {key[0].lower(*arguments).as_text() for key, arguments in calls.items()}
    starts, ends = np.transpose(sorted(spans))
    ends = np.maximum.accumulate(ends)
    busy = (ends - np.maximum(starts, np.append(began, ends[:-1]))).sum()
    return Programs(len(texts), sum(text.count("\n") for text in texts), len(spans), busy / whole)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(FIRST)}")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    y = exact.ou_path(0, 2000, 0.5, 0.75, 1.25)
    print(f"jax {jax.__version__}\n\n| Up to the first result of | CPU s | In imports |")
    print("|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "records.npy"
        np.save(path, [np.exp(y), y + np.random.default_rng(1).normal(0, 0.5, len(y))])
        for name in given.names or FIRST:
            title, code = FIRST[name]
            script = f"{SETTING}jax.block_until_ready({code})"
            times = [
                (cpu_seconds("-c", "import jax, optax"), cpu_seconds("-c", script, path))
                for _ in range(given.rounds)
            ]
            unit, ours = np.median(times, axis=0)
            print(f"| {title} | {ours:.1f} | {ours / unit:.1f} |", flush=True)


if __name__ == "__main__":
    main()
