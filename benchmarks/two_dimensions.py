"""Accuracy and cost of the two-dimensional solver.

python -m benchmarks.two_dimensions [accuracy | hard | cost] [NAME ...]
"""

import resource
import subprocess
import sys
import time

import jax
import numpy as np

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit
from jaxfp.transitions.plane.transition import PlaneTransition
from tests.exact_2d import BENT, CASES, MOVING, distance

LAGS = (0.005, 0.1, 0.3, 1.0, 3.0)
COLD = (("rotating", 0.5), ("banana", 0.5), ("bistable", 0.05), ("bistable", 1.0), ("roots", 0.3))
COUNT = 4000


def accuracy(names: list[str]) -> None:
    """The coarsest level at the true parameters: the mean error of log p, and in brackets how
    far the error of its gradient moves the estimate, in standard errors."""
    print("| Process |", " | ".join(f"{lag:g}" for lag in LAGS), "|")
    print("|---" * (1 + len(LAGS)) + "|")
    for name in names or CASES:
        with jax.enable_x64(True):
            cells = ["{:.0e} ({:.3f})".format(*_errors(CASES[name], lag)) for lag in LAGS]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def hard() -> None:
    """The same figures at lag 0.5, for zeros of the diffusion that move and for a bent kernel."""
    for name, case in (MOVING | {"bent": BENT}).items():
        with jax.enable_x64(True):
            print("| {} | {:.0e} ({:.3f}) |".format(name, *_errors(case, 0.5, 500)), flush=True)


@quick_jit
def _terms_and_gradient(likelihood, process):
    return likelihood.terms(process), jax.grad(likelihood.loss)(process).vector


def _errors(case, lag: float, count: int = COUNT) -> tuple[float, float]:
    x, process = case.path(0, count, lag), Process(case.model, case.truth)
    likelihood = PlaneTransition(as_record(x, lag)).plan(process, 0)
    log_p, gradient = map(np.asarray, _terms_and_gradient(likelihood, process))

    def exact(change):
        return case.logpdf(x[1:], x[:-1], lag, **process.at(process.vector + change).params)

    scores = np.array([exact(h) - exact(-h) for h in 1e-4 * np.eye(len(gradient))]) / 2e-4
    covariance = np.linalg.inv(scores @ scores.T)
    shift = covariance @ (count * gradient + scores.sum(axis=1)) / np.sqrt(np.diag(covariance))
    return np.abs(log_p[:count] - exact(0)).mean(), np.abs(shift).max()


def cost() -> None:
    """Each fit in a new process, with compilation and standard errors."""
    print(
        "| Process | Lag | Cold (s) | Warm (s) | GB | Off by (s.e.) | `solver_error` | s.e. off |"
    )
    print("|---" * 8 + "|", flush=True)
    for name, lag in COLD:
        subprocess.run([sys.executable, "-m", __spec__.name, "once", name, str(lag)], check=True)


def once(name: str, lag: float) -> None:
    seconds = []
    for seed in range(2):
        x = CASES[name].path(seed, COUNT, lag)
        begin = time.perf_counter()
        fit = jaxfp.fit(CASES[name].model, x, dt=lag, progress=False)
        seconds.append(time.perf_counter() - begin)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    shift, errors = distance(CASES[name], as_record(x, lag).pairs(), fit.params, fit.stderr)
    ratio = max(abs(fit.stderr[key] / errors[key] - 1) for key in errors)
    print(
        f"| {name} | {lag:g} | {seconds[0]:.0f} | {seconds[1]:.0f} | {peak:.1f} | {shift:.3f} "
        f"| {fit.solver_error:.3f} | {ratio:.1%} |"
    )


if __name__ == "__main__":
    task, *rest = sys.argv[1:] or ["both"]
    if task == "once":
        once(rest[0], float(rest[1]))
    if task == "hard":
        hard()
    if task in ("cost", "both"):
        cost()
    if task in ("accuracy", "both"):
        accuracy(rest)
