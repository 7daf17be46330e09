"""Fits with random effects: speed, distance from the exact estimate, and the verdict's level.

    python -m benchmarks.effects [speed | accuracy | level]

No fit gets a start. Times are of a first fit and of a second. The exact estimate is by sums over
a fine grid of closed-form densities. Exits with 1 if a target is missed.
"""

import sys
import time

import numpy as np

import jaxfp
from tests import exact
from tests.exact_effects import marginal, tracks, tracks_marginal

TRACKS = jaxfp.Model(0, "D", random={"D": "lognormal"})
NOISY = TRACKS.replace(noise="s")
WELL = jaxfp.Model("a*x - b*x^3", "D", random={"D": "lognormal"})
RATES = jaxfp.Model("-g*x", "D", random={"g": "lognormal", "D": "lognormal"})


def wells(count, rows=100, lag=0.2, substeps=100):
    rng = np.random.default_rng(0)
    D, x, step = 0.5 * np.exp(0.5 * rng.normal(size=count)), rng.normal(size=count), lag / substeps
    path = []
    for _ in range(rows * substeps):
        x = x + (x - x**3) * step + np.sqrt(2 * D * step) * rng.normal(size=count)
        path.append(x)
    return np.transpose(path[substeps - 1 :: substeps])


def speed():
    cases = [
        ("double well, 100 series of 100 rows", WELL, wells(100), 0.2, 5),
        ("double well, 400 series of 100 rows", WELL, wells(400), 0.2, 20),
        ("10,000 tracks of 5 rows", TRACKS, tracks(0, 10_000, 4, 0.8), 1, 10),
        ("40,000 tracks of 5 rows", TRACKS, tracks(0, 40_000, 4, 0.8), 1, 40),
        ("10,000 noisy tracks of 5 rows", NOISY, tracks(0, 10_000, 4, 0.8, 0.5), 1, 10),
    ]
    for name, model, x, dt, target in cases:
        seconds = []
        for _ in range(2):
            begin = time.perf_counter()
            fit = jaxfp.fit(model, list(x), dt=dt)
            seconds.append(time.perf_counter() - begin)
        print(f"{name}: {seconds[0]:.1f} s, then {seconds[1]:.1f} s (target {target})", flush=True)
        yield fit.converged and seconds[1] <= target


def accuracy():
    rng = np.random.default_rng(0)
    laws = np.exp([0.5, 0.7] * rng.normal(size=(40, 2)))
    x = np.array([exact.ou_path(k, 30, 0.5, *law) for k, law in enumerate(laws)])
    yy, xy, xx = (
        (a * b).sum(1)[:, None]
        for a, b in [(x[:, 1:],) * 2, (x[:, 1:], x[:, :-1]), (x[:, :-1],) * 2]
    )

    def given(log_g, log_D):
        decay, variance = exact.ou_moments(1.0, 0.5, np.exp(log_g), 0.0, np.exp(log_D))
        squares = yy - 2 * decay * xy + decay**2 * xx
        return -squares / (2 * variance) - 15 * np.log(2 * np.pi * variance)

    def rates(g, g_sd, D, D_sd):
        return marginal(given, (np.log(g), g_sd), (np.log(D), D_sd), points=61)

    plain, noisy = tracks(0, 10_000, 4, 0.8), tracks(1, 2000, 4, 1.5, 0.5)
    for name, model, data, dt, log_likelihood in [
        ("10,000 tracks", TRACKS, plain, 1, lambda **p: tracks_marginal(plain, **p)),
        ("2,000 noisy tracks", NOISY, noisy, 1, lambda **p: tracks_marginal(noisy, **p)),
        ("40 series, two effects", RATES, x, 0.5, rates),
    ]:
        fit = jaxfp.fit(model, list(data), dt=dt)
        estimate, errors, _ = exact.maximise(log_likelihood, dict(fit.params))
        shift = max(abs(fit.params[k] - estimate[k]) / errors[k] for k in errors)
        ratio = max(abs(fit.stderr[k] / errors[k] - 1) for k in errors)
        print(
            f"{name}: {shift:.4f} standard errors from the exact estimate, errors within "
            f"{ratio:.1%}; solver_error {fit.solver_error:.4f}",
            flush=True,
        )
        yield shift < 0.05 and ratio < 0.05


def level(records=200):
    records = (tracks(seed, 100, 8, 0.8) for seed in range(records))
    failed = [not jaxfp.fit(TRACKS, list(x), dt=1).goodness_of_fit().passed for x in records]
    print(f"the verdict rejects {np.mean(failed):.1%} of {len(failed)} true models")
    yield np.mean(failed) < 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(failed))


if __name__ == "__main__":
    parts = {"speed": speed, "accuracy": accuracy, "level": level}
    results = [met for name in sys.argv[1:] or parts for met in parts[name]()]
    sys.exit(not all(results))
