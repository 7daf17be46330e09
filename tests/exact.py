"""Independent answers: closed-form densities, exact samplers, and a spectral solution."""

import numpy as np
from scipy import linalg, optimize, special, stats


def ou_moments(x0, lag, g, m, D):
    return m + (x0 - m) * np.exp(-g * lag), D / g * -np.expm1(-2 * g * lag)


def ou_logpdf(x1, x0, lag, g, D, m=0.0):
    mean, variance = ou_moments(x0, lag, g, m, D)
    return stats.norm.logpdf(x1, mean, np.sqrt(variance))


def ou_path(seed, n, lag, g, D, m=0.0):
    """n + 1 values from the stationary law on; `lag` may be an array."""
    z = np.random.default_rng(seed).standard_normal(n + 1)
    decay, variance = np.broadcast_arrays(*ou_moments(np.ones(n), lag, g, 0.0, D))
    bands = np.stack([np.ones(n + 1), np.append(-decay, 0)])
    return m + linalg.solve_banded((1, 0), bands, z * np.sqrt(np.append(D / g, variance)))


def paper_logpdf(x1, x0, lag, g, D):
    return ou_logpdf(np.log(x1), np.log(x0), lag, g, D) - np.log(x1)


def sinh_logpdf(x1, x0, lag, g, D):
    """x = sinh(y) for a linear process y: heavy tails on both sides."""
    return ou_logpdf(np.arcsinh(x1), np.arcsinh(x0), lag, g, D) - np.log1p(x1**2) / 2


def cir_logpdf(x1, x0, lag, k, m, s):
    c = 2 * k / (s**2 * -np.expm1(-k * lag))
    u, v, q = c * x0 * np.exp(-k * lag), c * x1, 2 * k * m / s**2 - 1
    z = 2 * np.sqrt(u * v)
    return (
        np.log(c)
        - (np.sqrt(u) - np.sqrt(v)) ** 2
        + q / 2 * np.log(v / u)
        + np.log(special.ive(q, z))
    )


def cir_path(seed, n, lag, k, m, s, x0=None):
    rng = np.random.default_rng(seed)
    c = 4 * k / (s**2 * -np.expm1(-k * lag))
    x = [m if x0 is None else x0]
    for _ in range(n):
        x.append(rng.noncentral_chisquare(4 * k * m / s**2, c * x[-1] * np.exp(-k * lag)) / c)
    return np.array(x)


def folded_logpdf(x1, x0, lag, g, D):
    """A linear process reflected at its mean."""
    return np.logaddexp(ou_logpdf(x1, x0, lag, g, D), ou_logpdf(-x1, x0, lag, g, D))


class Fourier:
    """The Fokker-Planck equation in a Fourier basis on a ring.

    A confining drift on a long ring stands in for one on the line.
    """

    def __init__(self, drift, diffusion, low, high, modes=48):
        self.low, self.length = low, high - low
        self.waves = 2j * np.pi * np.arange(-modes, modes + 1) / self.length
        self.mesh = low + self.length * np.arange(4096) / 4096
        order = np.arange(len(self.waves))
        first, second = (
            (np.fft.fft(f(self.mesh) + 0 * self.mesh) / 4096)[order[:, None] - order]
            for f in (drift, diffusion)
        )
        self.generator = self.waves[:, None] ** 2 * second - self.waves[:, None] * first

    def basis(self, x):
        return np.exp(np.outer(np.asarray(x) - self.low, self.waves))

    def logpdf(self, x1, x0, lag):
        moved = self.basis(x0).conj() @ linalg.expm(lag * self.generator).T
        return np.log((moved * self.basis(x1)).sum(axis=1).real / self.length)

    def path(self, seed, n, lag, x0):
        rng = np.random.default_rng(seed)
        edges = np.append(self.mesh[::2], self.low + self.length)
        middles = self.basis((edges[1:] + edges[:-1]) / 2) @ linalg.expm(lag * self.generator)
        x = [x0]
        for u in rng.random(n):
            mass = np.maximum((middles @ self.basis([x[-1]])[0].conj()).real, 0).cumsum()
            x.append(np.interp(u * mass[-1], np.append(0, mass), edges))
        return np.array(x)


class DoubleWell:
    """Drift a x - b x³ and constant D, by eigenfunctions of the symmetrised operator."""

    def __init__(self, a, b, D, half=3.6, modes=110):
        self.half, self.waves = half, np.pi * np.arange(1, modes + 1) / (2 * half)
        self.potential = lambda x: (a * x**2 / 2 - b * x**4 / 4) / D
        x, weight = (half * v for v in np.polynomial.legendre.leggauss(400))
        effective = (a * x - b * x**3) ** 2 / (4 * D) + (a - 3 * b * x**2) / 2
        operator = np.diag(D * self.waves**2) + self.sines(x).T * (weight * effective) @ self.sines(
            x
        )
        self.rates, self.vectors = np.linalg.eigh(operator)

    def sines(self, x):
        return np.sin(np.outer(x + self.half, self.waves)) / np.sqrt(self.half)

    def density(self, x1, x0, lag):
        """For every pair of an x0 (rows) and an x1."""
        start, end = (self.sines(x) @ self.vectors for x in (x0, x1))
        tilt = np.exp((self.potential(x1) - self.potential(x0)[:, None]) / 2)
        return tilt * ((start * np.exp(-self.rates * lag)) @ end.T)

    def logpdf(self, x1, x0, lag):
        start, end = (self.sines(x) @ self.vectors for x in (x0, x1))
        kernel = (start * end * np.exp(-np.multiply.outer(lag, self.rates))).sum(axis=1)
        return np.log(kernel) + (self.potential(x1) - self.potential(x0)) / 2

    def path(self, seed, n, lag):
        mesh = np.linspace(-2.8, 2.8, 2001)
        mass = np.maximum(self.density(mesh, mesh, lag), 0).cumsum(axis=1)
        rng = np.random.default_rng(seed)
        index = [1350]
        for u in rng.random(n):
            index.append(np.searchsorted(mass[index[-1]], u * mass[index[-1], -1]))
        return mesh[index] + (mesh[1] - mesh[0]) * (rng.random(n + 1) - 0.5)


def maximise(log_likelihood, guess):
    """The estimate, its standard errors and the maximum, as (dict, dict, float)."""
    names, point = list(guess), np.array(list(guess.values()), dtype=float)

    def loss(vector):
        with np.errstate(all="ignore"):
            value = -np.sum(log_likelihood(**dict(zip(names, vector, strict=True))))
        return value if np.isfinite(value) else 1e300

    def hessian(basis):
        return (
            np.array(
                [
                    [
                        loss(point + a + b)
                        - loss(point + a - b)
                        - loss(point - a + b)
                        + loss(point - a - b)
                        for a in basis.T
                    ]
                    for b in basis.T
                ]
            )
            / 4
        )

    basis = np.diag(1e-3 * np.abs(point))
    for _ in range(3):
        # Work in units of the standard errors, where finite differences are well scaled.
        values, vectors = np.linalg.eigh(hessian(basis))
        basis = basis @ vectors / np.sqrt(np.abs(values))
        point, basis = _descend(loss, point, basis), basis / 100
    covariance = basis @ np.linalg.inv(hessian(basis)) @ basis.T
    errors = np.sqrt(np.diag(covariance))
    return dict(zip(names, point, strict=True)), dict(zip(names, errors, strict=True)), -loss(point)


def _descend(loss, point, basis):
    def value(z):
        return loss(point + basis @ z)

    def slope(z):
        return np.array([value(z + h) - value(z - h) for h in 0.005 * np.eye(len(z))]) / 0.01

    return point + basis @ optimize.minimize(value, 0 * point, jac=slope, options={"gtol": 1e-4}).x
