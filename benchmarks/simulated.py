"""Fits from simulated paths beside the exact estimate: `python -m benchmarks.simulated [CASE]...`.

Each seed draws new data and a new key. Distances are in standard errors, for the worst parameter.
The first fit of each row includes compilation.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import linalg, stats

import jaxfp
from tests import exact

POINTS, LAG = 1000, 0.5


def linear(d):
    """A rotating process with correlated noise, and every coefficient free."""
    rng, state = np.random.default_rng(0), tuple("xyzuvw"[:d])
    turn, root = rng.normal(size=(d, d)) / 2, np.eye(d) + 0.3 * rng.normal(size=(d, d))
    a = [[f"a{i}{j}" for j in range(d)] for i in range(d)]
    D = [[f"D{min(i, j)}{max(i, j)}" for j in range(d)] for i in range(d)]
    drift = [" + ".join(map("*".join, zip(row, state, strict=True))) for row in a]
    values = np.ravel([turn - turn.T - np.eye(d), root @ root.T / 2])
    truth = dict(zip(np.ravel([a, D]).tolist(), values, strict=True))

    def law(params):
        slope, noise = (np.array([[params[name] for name in row] for row in m]) for m in (a, D))
        decay, settled = (
            linalg.expm(LAG * slope),
            linalg.solve_continuous_lyapunov(slope, -2 * noise),
        )
        return decay, stats.multivariate_normal(cov=settled - decay @ settled @ decay.T)

    def path(seed):
        decay, kicks = law(truth)
        x = [np.zeros(d)]
        for kick in kicks.rvs(POINTS, random_state=seed):
            x.append(decay @ x[-1] + kick)
        return np.array(x)

    def logs(x, params):
        decay, kicks = law(params)
        return kicks.logpdf(x[1:] - x[:-1] @ decay.T)

    return jaxfp.Model(drift, D, state=state), truth, path, logs


def double_well():
    truth = {"a": 1.0, "b": 1.0, "D": 0.5}
    return (
        jaxfp.Model("a*x - b*x**3", "D"),
        truth,
        lambda seed: exact.DoubleWell(**truth).path(seed, POINTS, LAG),
        lambda x, params: exact.DoubleWell(**params, modes=60).logpdf(x[1:], x[:-1], LAG),
    )


CASES = {"linear-3": lambda: linear(3), "double-well": double_well, "linear-6": lambda: linear(6)}


def measure(case, solver, seed):
    model, truth, path, logs = case
    x, begun = path(seed), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfp.FitWarning)
        fit = jaxfp.fit(model, x, dt=LAG, solver=solver, key=seed, progress=False)
    seconds = time.perf_counter() - begun
    found, errors, _ = exact.maximise(lambda **params: logs(x, params), truth)
    distance = max(abs(fit.params[name] - found[name]) / errors[name] for name in truth)
    return distance, fit.solver_error, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES)[:2], help=", ".join(CASES))
    parser.add_argument("--solvers", nargs="+", default=["simulation", "kernel"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print(
        "| Process | Solver | Distance from exact | solver_error | Seconds |\n|---|---|---|---|---|"
    )
    for name in options.cases:
        for solver in options.solvers:
            runs = np.array([measure(CASES[name](), solver, seed) for seed in range(options.seeds)])
            cells = (", ".join(f"{value:.2f}" for value in column) for column in runs.T)
            print(f"| {name} | {solver} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
