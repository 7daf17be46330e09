"""How often intervals cover the truth, and how often the goodness-of-fit test rejects.

python -m benchmarks.calibration [coverage] [size] [power]
"""

import sys

import numpy as np
from scipy import linalg

import jaxfp
from jaxfp import models
from tests import exact

PAPER = {"gamma": 0.75, "D": 1.25}
WELL = exact.DoubleWell(1, 1, 0.5)
TESTS = ("p_value", "kl_p_value", "uniformity_p_value", "independence_p_value")


def paper(seed, n, lag):
    return np.exp(exact.ou_path(seed, n, lag, 0.75, 1.25))


def oscillator(seed, n, lag):
    """The position of x'' = -x - x'/2 + noise, sampled exactly."""
    step = linalg.expm(lag * np.array([[0, 1], [-1, -0.5]]))
    kicks = np.random.default_rng(seed).multivariate_normal([0, 0], np.eye(2) - step @ step.T, n)
    states = [np.zeros(2)]
    for kick in kicks:
        states.append(step @ states[-1] + kick)
    return np.array(states)[:, 0]


def coverage(runs=500):
    print("| Interval | gamma | D |\n|---|---|---|")
    fits = [jaxfp.fit(models.paper(), paper(seed, 2000, 0.5), dt=0.5) for seed in range(runs)]
    for method in ("wald", "robust", "profile"):
        found = [fit.confidence_intervals(method=method) for fit in fits]
        shares = [np.mean([f[k][0] < v < f[k][1] for f in found]) for k, v in PAPER.items()]
        print(f"| {method} | {shares[0]:.1%} | {shares[1]:.1%} |", flush=True)


def rejections(label, model, draw, n, lag, runs):
    tests = [jaxfp.fit(model, draw(seed, n, lag), dt=lag).goodness_of_fit() for seed in range(runs)]
    shares = [f"{np.mean([getattr(t, name) < 0.05 for t in tests]):.1%}" for name in TESTS]
    print(f"| {label} | {n} | {lag} | {runs} | {' | '.join(shares)} |", flush=True)


def header():
    print(
        "| Case | Points | Lag | Runs | Together | K | Uniform | Independent |\n" + "|---" * 8 + "|"
    )


def size():
    header()
    for n in (300, 30_000):
        for lag in (0.02, 2):
            rejections("the paper's example", models.paper(), paper, n, lag, 400)


def power():
    header()
    rejections("double well as linear", models.ou(), WELL.path, 3000, 0.3, 30)
    rejections("oscillator's position", models.ou(), oscillator, 3000, 0.3, 30)


if __name__ == "__main__":
    for study in sys.argv[1:] or ("coverage", "size", "power"):
        {"coverage": coverage, "size": size, "power": power}[study]()
        print()
