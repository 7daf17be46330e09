"""The fits that `benchmarks.speed` times. Run as a module, this times one in a new process.

The records come from NumPy, so that every device is given the same numbers.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxfp
from benchmarks import forcing, hidden, jumps
from benchmarks.compilation import programs_of
from jaxfp import Model, models
from tests import exact, exact_2d, exact_filters

_PLANE = exact_2d.CASES["bistable"]


class Workload(NamedTuple):
    title: str
    model: Model | None  # None for `discover`
    record: Callable  # from a seed and a number of rows
    dt: float = 0.5
    rows: int = 10_000
    repeats: int = 1  # warm fits


def well(seed, rows, error=0.0):
    x = exact.DoubleWell(1, 1, 0.5).path(seed, rows, 0.5)
    return x + error * np.random.default_rng([seed, 1]).standard_normal(len(x))


WORKLOADS = {
    "well": Workload("Double well", models.double_well(), well, repeats=9),
    "splines": Workload("The same with splines", models.spline(), well, repeats=5),
    "noise": Workload(
        "The same with measurement noise",
        models.double_well(noise="s"),
        lambda seed, rows: well(seed, rows, 0.2),
        repeats=3,
    ),
    "plane": Workload(
        "Double well in two dimensions",
        _PLANE.model,
        lambda seed, rows: _PLANE.path(seed, rows, 0.5),
        rows=4000,
        repeats=3,
    ),
    "oscillator": Workload(
        "Oscillator, velocity hidden",
        models.oscillator(),
        lambda seed, rows: exact_filters.oscillator_path(1, 0.5, 0.2, 0.5, rows, seed)[:, 0],
        repeats=3,
    ),
    "inertia": Workload(
        "Double well, velocity hidden",
        hidden.WELL,
        lambda seed, rows: hidden.well_path(seed, rows, 0.6),
        dt=0.6,
        repeats=3,
    ),
    "volatility": Workload(
        "Stochastic volatility",
        models.stochastic_volatility(fixed={"mu": 0}),
        lambda seed, rows: exact_filters.volatility_path(0.05, -9.0, 0.22, 1.0, rows, seed),
        dt=1.0,
    ),
    "season": Workload("Linear, with a season", forcing.STRAIGHT, forcing.path, repeats=3),
    "lognormal": Workload(
        "Lognormal, with a season", forcing.CURVED, lambda *given: np.exp(forcing.path(*given))
    ),
    "jumps": Workload(
        "Linear, with jumps",
        jumps.LINEAR,
        lambda seed, rows: jumps.linear_record(seed, rows, 0.1, 1.0),
        dt=0.1,
        repeats=3,
    ),
    "discover": Workload("`discover`, on the double well", None, well, rows=5000),
}


def main(name, scale, repeats):
    """Print as JSON the times of the fits, their programs and memory, and the first answer."""
    work, seconds, fits = WORKLOADS[name], [], []

    def solve(x):
        options = {"dt": work.dt, "progress": False}
        if work.model is None:
            return jaxfp.discover(x, **options).best
        return jaxfp.fit(work.model, x, **options)

    for seed in range(1 + int(repeats)):
        x, began = work.record(seed, int(scale) * work.rows), time.perf_counter()
        fit = solve(x)
        seconds.append(time.perf_counter() - began)
        assert fit.converged, fit.message
        fits.append(fit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    params, stderr = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).tolist()
        for tree in (fits[0].params, fits[0].stderr)
    )
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    found = {"seconds": seconds, "GB": gigabytes, "params": params, "stderr": stderr}
    if int(scale) == 1 and int(repeats):
        found["programs"] = programs_of(lambda: solve(x))
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
