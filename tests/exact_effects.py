"""Ensembles whose marginal likelihood is known: jointly normal, or by sums over fine grids."""

import numpy as np
from scipy import special, stats


def marginal(log_likelihood, *laws, points=201):
    """Of each series, by the trapezoidal rule. A law is (mean, sd), and the laws are independent.

    `log_likelihood` takes a flat array for each effect, and gives shape (series, nodes).
    """
    z = np.stack(np.meshgrid(*[np.linspace(-7, 7, points)] * len(laws))).reshape(len(laws), -1)
    effects = [mean + sd * nodes for (mean, sd), nodes in zip(laws, z, strict=True)]
    weights = special.log_softmax(-(z**2).sum(axis=0) / 2)
    return special.logsumexp(log_likelihood(*effects) + weights, axis=1)


def tracks(seed, count, steps, spread, noise=0.0):
    """Brownian motion at the lag 1, whose D is lognormal with the median 1."""
    rng = np.random.default_rng(seed)
    D = np.exp(spread * rng.normal(size=(count, 1)))
    x = (np.sqrt(2 * D) * rng.normal(size=(count, steps + 1))).cumsum(axis=1)
    return x + noise * rng.normal(size=x.shape)


def tracks_given(x, log_D, s=0.0):
    """The log-likelihood of each track's steps, in the modes that make them independent."""
    steps = np.diff(x, axis=1)
    n = steps.shape[1]
    values, modes = np.linalg.eigh(2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    variance = 2 * np.exp(log_D) + s**2 * values[:, None]
    return -((steps @ modes) ** 2 @ (1 / variance) + np.log(2 * np.pi * variance).sum(axis=0)) / 2


def tracks_marginal(x, D, D_sd, s=0.0):
    return marginal(lambda log_D: tracks_given(x, log_D, s), (np.log(D), D_sd), points=141)


def growth_law(t, a, a_sd, b, b_sd, a_b_corr, s, e):
    """The mean and covariance of a + b t + s W(t) with errors e; and its covariance with (a, b)."""
    design = np.column_stack([np.ones(len(t)), t])
    effects = np.array([[1, a_b_corr], [a_b_corr, 1]]) * np.outer([a_sd, b_sd], [a_sd, b_sd])
    own = s**2 * np.minimum.outer(t, t) + e**2 * np.eye(len(t))
    return design @ [a, b], design @ effects @ design.T + own, design @ effects


def innovations(y, mean, covariance):
    """The normal score of each value given those before it, and its log density."""
    root = np.linalg.cholesky(covariance)
    z = np.linalg.solve(root, y - mean)
    return z, stats.norm.logpdf(z) - np.log(np.diag(root))
