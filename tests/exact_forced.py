"""Forced processes whose transition laws are known, with no code of the package."""

import numpy as np
from scipy import linalg, stats

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(40)


def integral(function, begin, end):
    begin, end = np.asarray(begin)[..., None], np.asarray(end)[..., None]
    return (function(begin + (end - begin) * (POINTS + 1) / 2) * WEIGHTS * (end - begin) / 2).sum(
        -1
    )


def linear_law(k, force, sigma, y0, t0, dt):
    """Mean and standard deviation under dY = (force(t) - k Y) dt + sigma(t) dW."""
    end = np.asarray(t0 + dt)
    mean = integral(lambda t: np.exp(k * (t - end[..., None])) * force(t), t0, end)
    variance = integral(lambda t: np.exp(2 * k * (t - end[..., None])) * sigma(t) ** 2, t0, end)
    return y0 * np.exp(-k * dt) + mean, np.sqrt(variance)


def linear_path(k, force, sigma, times, y0=0.0, seed=0):
    means, sds = linear_law(k, force, sigma, 0.0, times[:-1], np.diff(times))
    path = [y0]
    for kick, dt in zip(
        np.random.default_rng(seed).normal(means, sds), np.diff(times), strict=True
    ):
        path.append(path[-1] * np.exp(-k * dt) + kick)
    return np.array(path)


def square_root_law(k, m, s, x0, elapsed):
    """dX = k (m - X) dt + s sqrt(X) dW; on a clock of its own, only the elapsed time changes."""
    scale = s**2 * -np.expm1(-k * elapsed) / (4 * k)
    return stats.ncx2(4 * k * m / s**2, x0 * np.exp(-k * elapsed) / scale, scale=scale)


def spectral_law(drift, diffusion, x0, t0, dt, low, high, ring=False, size=48, steps=40):
    """The density as a function, by Galerkin's method on the backward equation.

    The basis is Fourier's on a ring, and polynomials between reflecting walls. The diffusion is a
    function of time alone. Time advances by Magnus's method of fourth order.
    """
    half = (high - low) / 2

    def basis(x, order=0):
        u = (np.atleast_1d(x) - low) / half - 1
        if ring:
            n = np.arange(size | 1)
            rate = np.pi * ((n + 1) // 2)
            waves = np.cos(rate * u[:, None] + np.pi / 2 * (order - n % 2))
            return waves * (rate / half) ** order * np.where(n, 1, 0.5**0.5)
        series = np.polynomial.legendre.legder(np.diag(np.sqrt(np.arange(size) + 0.5)), order)
        return np.polynomial.legendre.legval(u, series).T / half**order

    u, weights = np.polynomial.legendre.leggauss(4 * size)
    x = low + half * (u + 1)
    values, slopes = basis(x), basis(x, 1)
    stiffness = (slopes.T * weights) @ slopes

    def generator(t):
        return (values.T * weights * drift(x, t)) @ slopes - diffusion(t) * stiffness

    moments, h = basis(x0)[0], dt / steps
    for begin in t0 + h * np.arange(steps):
        first, second = (generator(begin + h * (0.5 + sign * 3**0.5 / 6)) for sign in (-1, 1))
        big, small = 0.25 + 3**0.5 / 6, 0.25 - 3**0.5 / 6
        moments = moments @ linalg.expm(h * (big * first + small * second))
        moments = moments @ linalg.expm(h * (small * first + big * second))
    return lambda x1: basis(x1) @ moments / half
