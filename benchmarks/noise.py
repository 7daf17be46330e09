"""Fits with measurement noise: python -m benchmarks.noise [accuracy] [memory]"""

import resource
import subprocess
import sys

import numpy as np

import jaxfp
from tests import exact
from tests.exact_noise import brute_force, kalman

LINEAR = jaxfp.Model("-g*x", "D", noise="s")
WELL = jaxfp.Model("a*x - b*x**3", "D", noise="s")


def with_errors(path, s):
    return path + s * np.random.default_rng(0).standard_normal(len(path))


def linear_record(n, lag=0.1, steps=1.0, seed=3):
    return with_errors(exact.ou_path(seed, n, lag, 1.0, 1.0), steps * np.sqrt(2 * np.mean(lag)))


def compare(name, steps, fit, log_likelihood):
    """One row of the table. Where the fit puts s at zero, so does the reference."""
    free = {key: float(value) for key, value in fit.params.items() if fit.stderr[key] > 0}
    best, errors, top = exact.maximise(lambda **p: log_likelihood(**{"s": 0.0} | p), free)
    shift = max(abs(fit.params[key] - best[key]) / errors[key] for key in best)
    ratio = max(abs(fit.stderr[key] / errors[key] - 1) for key in best)
    gap = abs(fit.log_likelihood - top) / fit.n_transitions
    row = f"{fit.params['s']:.4f} | {shift:.4f} | {ratio:.1%} | {gap:.0e}"
    print(f"| {name} | {steps} | {row} |", flush=True)


def accuracy(n=2000):
    print("| Record | Noise / step | Fitted s | Estimate, in errors | Errors | log p per value |")
    print("|---|---|---|---|---|---|")
    lags = np.random.default_rng(1).exponential(0.1, n)
    cases = [("Linear", 0.1, steps) for steps in (0.01, 0.1, 0.3, 1, 3)]
    for name, lag, steps in [*cases, ("Linear, exponential lags", lags, 1)]:
        x = linear_record(n, lag, steps)
        clock = {"times": np.append(0, lags.cumsum())} if np.ndim(lag) else {"dt": lag}
        fit = jaxfp.fit(LINEAR, x, solver="fokker-planck", **clock)
        compare(name, steps, fit, lambda x=x, lag=lag, **p: kalman(x, lag, **p).terms)
    for steps in (0.5, 1.5):
        x = with_errors(exact.DoubleWell(1.0, 1.0, 0.3).path(1, n, 0.2), steps * np.sqrt(0.12))
        compare("Double well", steps, jaxfp.fit(WELL, x, dt=0.2), well_filter(x, 0.2))


def well_filter(x, lag):
    mesh = np.linspace(-2.4, 2.4, 161)

    def terms(a, b, D, s):
        well = exact.DoubleWell(a, b, D)
        chances = well.density(mesh, mesh, lag) * (mesh[1] - mesh[0])
        return brute_force(x, mesh, chances, np.exp(well.potential(mesh)), s).terms

    return terms


def memory():
    """In a process of its own, so that nothing else counts."""
    script = (
        "from benchmarks.noise import LINEAR, jaxfp, linear_record\n"
        "jaxfp.fit(LINEAR, linear_record(100_000), dt=0.1, solver='fokker-planck').smooth()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(
        f"| Values | Peak memory of fit and smooth, GB |\n|---|---|\n| 100000 | {peak / 1e9:.2f} |"
    )


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "memory": memory}
    for part in sys.argv[1:] or parts:
        parts[part]()
        print()
