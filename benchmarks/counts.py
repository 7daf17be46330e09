"""Fits of Poisson counts, beside a particle filter: python -m benchmarks.counts [rows]"""

import sys
import time
from functools import partial

import numpy as np
from scipy import linalg, special, stats

import jaxfp
from tests import exact
from tests.exact_filters import distance_from_maximum
from tests.exact_measured import ou_chain

MODEL = jaxfp.Model("-g*x", "D", measurement=jaxfp.Measurement("poisson", mean="exp(a + x)"))
LAG, PARTICLES, SEEDS = 0.1, 1000, 8


def record(n, mean, seed):
    x = exact.ou_path(seed, n - 1, LAG, 1.0, 0.5)
    return np.random.default_rng(seed + 100).poisson(mean * np.exp(x))


def on_a_mesh(y, g, D, a):
    mesh, (kinds, kind) = np.linspace(-5, 5, 301), np.unique(y, return_inverse=True)
    log_seen = stats.poisson.logpmf(kinds[:, None], np.exp(a + mesh))[kind]
    return ou_chain(log_seen, mesh, LAG, g, D).terms.sum()


def normal_limit(y, g, D, a):
    """In the log of its mean, the chance of a large count is normal, with a mass of 1/y."""
    z, error, decay = special.digamma(y) - a, special.polygamma(1, y), np.exp(-g * LAG)
    variance = np.append(D / g, D / g * (1 - decay**2) + decay**2 * error[:-1]) + error
    factor = linalg.cholesky_banded([variance, -decay * error], lower=True)
    miss = z - decay * np.append(0, z[:-1])
    squares = miss @ linalg.cho_solve_banded((factor, True), miss)
    return -np.log(factor[0] * y * np.sqrt(2 * np.pi)).sum() - squares / 2


def particle_filter(y, seed, g, D, a):
    """The bootstrap filter, with exact steps and systematic resampling."""
    rng, decay, total = np.random.default_rng(seed), np.exp(-g * LAG), 0.0
    x = rng.normal(0, np.sqrt(D / g), PARTICLES)
    for count in y:
        log_weights = count * (a + x) - np.exp(a + x)
        sums = np.exp(log_weights - log_weights.max()).cumsum()
        total += np.log(sums[-1] / PARTICLES) + log_weights.max()
        x = x[np.searchsorted(sums, (np.arange(PARTICLES) + rng.random()) / PARTICLES * sums[-1])]
        x = decay * x + rng.normal(0, np.sqrt(D / g * (1 - decay**2)), PARTICLES)
    return total - special.gammaln(y + 1).sum()


def timed(function):
    begin = time.perf_counter()
    return function(), time.perf_counter() - begin


def main(n=10_000):
    print(
        "| Median count | First fit, s | Warm fit, s | Estimate, in errors | Errors | log p per "
        f"value | One log L by {PARTICLES} particles, s | Its bias | Its spread |"
    )
    print("|---" * 9 + "|")
    for mean, reference in [(0.05, on_a_mesh), (3, on_a_mesh), (1e6, normal_limit)]:
        y = record(n, mean, 1)
        run = partial(jaxfp.fit, MODEL, y, dt=LAG, initial="stationary")
        (fit, first), (_, warm) = timed(run), timed(run)
        distance, ratios, value = distance_from_maximum(partial(reference, y), fit, list("gDa"))
        runs = [timed(partial(particle_filter, y, seed, **fit.params)) for seed in range(SEEDS)]
        values, seconds = np.transpose(runs)
        print(
            f"| {mean:g} | {first:.1f} | {warm:.1f} | {distance:.4f} | "
            f"{np.abs(ratios - 1).max():.1%} | {abs(fit.log_likelihood - value) / n:.0e} | "
            f"{seconds.mean():.2f} | {values.mean() - value:.3g} | {values.std(ddof=1):.3g} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
