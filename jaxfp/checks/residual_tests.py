"""Smooth tests of residuals that should be uniform and independent.

Each test sums a few functions of the residuals that have mean zero and unit variance under the
model. Fitting parameters removes part of that variance, and the p-value allows for it.
"""

import numpy as np
from scipy.special import chdtrc, eval_legendre


def _shape(u: np.ndarray, degree: int) -> np.ndarray:
    return np.sqrt(2 * degree + 1) * eval_legendre(degree, 2 * u - 1)


def _before(values: np.ndarray, first: np.ndarray, lag: int) -> np.ndarray:
    """The values `lag` transitions earlier in the same series, or zero."""
    series = first.cumsum()
    same = (np.roll(series, lag) == series) & (np.arange(len(first)) >= lag)
    return np.roll(values, lag, axis=0) * same[:, None]


def uniformity(u: np.ndarray) -> np.ndarray:
    """Location, spread, skewness and weight of the tails, and the coupling of the variables."""
    place, (a, b) = _shape(u, 1), np.triu_indices(u.shape[1], 1)
    return np.hstack([*(_shape(u, k) for k in range(1, 5)), place[:, a] * place[:, b]])


def independence(u: np.ndarray, first: np.ndarray) -> np.ndarray:
    place, size = _shape(u, 1), _shape(u, 2)
    crossed = (place[:, :, None] * _before(place, first, 1)[:, None]).reshape(len(u), -1)
    later = [place * _before(place, first, lag) for lag in (2, 3)]
    sizes = [size * _before(size, first, lag) for lag in (1, 2)]
    return np.hstack([crossed, *later, *sizes, size * _before(place, first, 1)])


def correlations(u: np.ndarray, first: np.ndarray) -> tuple[float, float]:
    """The strongest correlation with the residual before, of the value and of the size."""

    def strongest(values: np.ndarray) -> float:
        values = values - values.mean(axis=0)
        found = (values * _before(values, first, 1)).sum(axis=0) / (
            (values**2).sum(axis=0) + 1e-300
        )
        return float(found[np.abs(found).argmax()])

    return strongest(_shape(u, 1)), strongest(_shape(u, 2))


def p_value(terms: np.ndarray, scores: np.ndarray, rest: np.ndarray) -> float:
    """`rest` is the information behind the estimate that these scores do not hold."""
    terms = terms[:, terms.any(axis=0)]
    if not terms.size:
        return 1.0
    counts = (terms != 0).sum(axis=0)
    values, vectors = np.linalg.eigh(terms.T @ terms)
    white = terms @ (vectors / np.sqrt(np.maximum(values, 1e-9))) @ vectors.T
    shared = white.T @ scores
    explained = shared @ np.linalg.pinv(scores.T @ scores + rest) @ shared.T
    weights = np.clip(1 - np.linalg.eigvalsh(explained), 0.02, 1)
    # A weighted sum of squared normals, matched by a scaled chi-square.
    scale = (weights**2).sum() / weights.sum()
    statistic = (terms.sum(axis=0) ** 2 / counts).sum()
    return float(chdtrc(weights.sum() / scale, statistic / scale))
