"""Densities of jump diffusions by methods that share nothing with the solver."""

import numpy as np
from scipy import special, stats


def merton(step, t, drift, sigma, rate, mean, sd):
    """log density of a step of Brownian motion with normal jumps: a Poisson sum."""
    k = np.arange(120)[:, None]
    normal = stats.norm.logpdf(step, drift * t + k * mean, np.sqrt(sigma**2 * t + k * sd**2))
    return special.logsumexp(stats.poisson.logpmf(k, rate * t) + normal, axis=0)


def normal(mean, sd):
    return lambda u: np.exp(1j * u * mean - (u * sd) ** 2 / 2)


def double_exponential(p, up, down):
    return lambda u: p / (1 - 1j * u * up) + (1 - p) / (1 + 1j * u * down)


def _inverted(step, exponent, spread, span, cumulative=False):
    """The midpoint rule for Fourier's integral, with a period of `span`."""
    du = 2 * np.pi / span
    u = np.arange(du / 2, 9 / spread, du)
    waves = np.exp(exponent(u) - 1j * np.outer(step, u))
    if cumulative:
        return 0.5 - (waves.imag / u).sum(axis=1) * du / np.pi
    return np.log(np.maximum(waves.real.sum(axis=1) * du / np.pi, 1e-300))


def reverting(x1, x0, t, k, m, D, rate, law, span, cumulative=False):
    """Mean reversion with jumps whose characteristic function is `law`; Kou's model if k = 0."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    decay = np.exp(-k * t * (nodes + 1) / 2)
    variance = 2 * D * t * special.exprel(-2 * k * t)

    def exponent(u):
        return -variance * u**2 / 2 + rate * t * (law(np.outer(u, decay)) - 1) @ weights / 2

    step = x1 - m - (x0 - m) * np.exp(-k * t)
    return _inverted(step, exponent, np.sqrt(variance), span, cumulative)


def affine(x1, x0, t, drift, diffusion, rate, law, top, span):
    """Each of drift, diffusion and rate is (a, b) for a + b x. Solves the Riccati equations."""
    du = 2 * np.pi / span
    u = np.arange(du / 2, top, du)

    def slopes(b):
        return np.outer(drift, b) + np.outer(diffusion, b**2) + np.outer(rate, law(-1j * b) - 1)

    state, h = np.array([0 * u, 1j * u]), t / 400
    for _ in range(400):
        k1 = slopes(state[1])
        k2 = slopes(state[1] + h / 2 * k1[1])
        k3 = slopes(state[1] + h / 2 * k2[1])
        state += h / 6 * (k1 + 2 * k2 + 2 * k3 + slopes(state[1] + h * k3[1]))
    waves = np.exp(state[0] + np.outer(x0, state[1]) - 1j * np.outer(x1, u))
    return np.log(np.maximum(waves.real.sum(axis=1) * du / np.pi, 1e-300))


def path(rng, n, t, x0, drift, sigma, rate, size, inner=1):
    """By Euler's rule, with `inner` steps in each lag; `size(count)` draws jumps."""
    x, values = x0, [x0]
    for lag in np.broadcast_to(t, n) / inner:
        for noise in rng.normal(size=inner):
            count = rng.poisson(rate(x) * lag)
            x += drift(x) * lag + sigma(x) * lag**0.5 * noise + (size(count).sum() if count else 0)
        values.append(x)
    return np.array(values)
