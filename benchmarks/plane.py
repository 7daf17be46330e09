"""Accuracy and cost of the two-dimensional solver.

python -m benchmarks.plane [accuracy | cost] [NAME ...]
"""

import resource
import subprocess
import sys
import time

import numpy as np

LAGS = (0.005, 0.03, 0.1, 0.3, 1.0, 3.0)
COLD = (("rotating", 0.5), ("banana", 0.5), ("bistable", 0.05), ("bistable", 1.0), ("roots", 0.3))
COUNT = 4000


def accuracy(names: list[str]) -> None:
    """Fits from the default start, against the maximum of the exact likelihood."""
    import jaxfp
    from tests.exact_plane import CASES, distance

    print("| Process | Lag | Mean error of log p | Estimate | `solver_error` | Standard errors |")
    print("|---|---|---|---|---|---|")
    for name in names or CASES:
        case = CASES[name]
        for lag in LAGS:
            x = case.path(0, COUNT, lag)
            fit = jaxfp.fit(case.model, x, dt=lag, progress=False)
            shift, errors = distance(case, x, lag, fit.params, fit.stderr)
            ratio = max(abs(fit.stderr[key] / errors[key] - 1) for key in errors)
            print(
                f"| {name} | {lag:g} | {_density_error(case, x, lag):.0e} | {shift:.3f} "
                f"| {fit.solver_error:.3f} | {ratio:.1%} |",
                flush=True,
            )


def _density_error(case, x: np.ndarray, lag: float) -> float:
    """On the coarsest level, at the true parameters."""
    import jax

    from jaxfp.data.record import as_record
    from jaxfp.density.plane.solver import PlaneSolver
    from jaxfp.model.process import Process

    process = Process(case.model, case.truth)
    with jax.enable_x64(True):
        log_p = np.asarray(PlaneSolver(as_record(x, lag)).log_densities(process, 0)(process))
    return np.abs(log_p - case.logpdf(x[1:], x[:-1], lag, **case.truth)).mean()


def cost() -> None:
    """Each fit in a new process, with compilation and standard errors."""
    print("| Process | Lag | Cold fit (s) | Second fit (s) | Peak memory (GB) |")
    print("|---|---|---|---|---|", flush=True)
    for name, lag in COLD:
        subprocess.run([sys.executable, "-m", __spec__.name, "once", name, str(lag)], check=True)


def once(name: str, lag: float) -> None:
    import jaxfp
    from tests.exact_plane import CASES

    seconds = []
    for seed in range(2):
        x = CASES[name].path(seed, COUNT, lag)
        begin = time.perf_counter()
        jaxfp.fit(CASES[name].model, x, dt=lag, progress=False)
        seconds.append(time.perf_counter() - begin)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"| {name} | {lag:g} | {seconds[0]:.0f} | {seconds[1]:.0f} | {peak:.1f} |")


if __name__ == "__main__":
    task, *rest = sys.argv[1:] or ["both"]
    if task == "once":
        once(rest[0], float(rest[1]))
    if task in ("cost", "both"):
        cost()
    if task in ("accuracy", "both"):
        accuracy(rest)
