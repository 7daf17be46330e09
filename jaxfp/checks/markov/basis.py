"""Smooth functions of the present state, on which the Markov test conditions.

Bins would not do: within a bin the past still tells where the present is, so a binned Markov
process is not Markov.
"""

from itertools import combinations

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jaxfp.numerics.arrays import ROUNDING

_MAX_TERMS = 100
# Too few terms leave a trace of the state in both residuals; too many fit the noise.
_DEGREE, _DEGREE_POWER = 1.1, 0.27  # the degree is the first times n to the second
_TERMS = 0.75  # times the root of n,
_OVERRUN = 1.25  # or so many times more, to complete a degree
_RANK = 1e-12  # a smaller singular value of the normal equations is rounding


def basis(state: np.ndarray, lags: np.ndarray | None) -> np.ndarray:
    """Shape (terms, n): polynomials in the rank-transformed state and lag, and the state itself."""
    n = len(state)
    linear = _decorrelated(state)
    axes = [_rank_transform(x) for x in state.T]
    if lags is not None:
        axes.insert(0, _rank_transform(np.log(lags)))
    degree = round(_DEGREE * n**_DEGREE_POWER)
    polynomials = [chebvander(axis, degree).T for axis in axes]
    budget = max(min(round(_TERMS * n**0.5), _MAX_TERMS), 2 * len(axes))
    terms = [np.ones(n), *_products(polynomials, degree, budget), *linear]
    # Noise that is a power of the state, over decades, is beyond a polynomial in the rank.
    terms += [np.log(x) - np.log(x).mean() for x in state.T if 0 < 30 * x.min() < x.max()]
    if lags is not None:  # The pull towards the mean grows with the lag.
        terms += [x * polynomials[0][k] for x in linear for k in range(1, degree // 2 + 1)]
    # Nearly equal coordinates, as in a delay embedding, hide a velocity in their difference.
    for x in linear[1:] if len(linear) <= 4 else []:
        terms += list(chebvander(_rank_transform(x), degree // 2).T[2:])
    return np.array(terms)


def _decorrelated(state: np.ndarray) -> list[np.ndarray]:
    """Each coordinate less what the earlier ones explain, at unit variance."""
    found: list[np.ndarray] = []
    for x in state.T:
        x = x - x.mean()
        size = x.std()
        for earlier in found:
            x = x - earlier * np.mean(earlier * x)
        if x.std() > ROUNDING * size:
            found.append(x / x.std())
    return found


def _rank_transform(x: np.ndarray) -> np.ndarray:
    """A monotone map onto [-1, 1] that spreads out both crowded and thinly visited stretches."""
    levels = np.linspace(0, 1, 65)
    levels = (1 - np.cos(np.pi * levels)) / 2
    knots = np.sort(x)[np.round(levels * (len(x) - 1)).astype(int)]
    distinct, inverse = np.unique(knots, return_inverse=True)
    if len(distinct) == 1:
        return np.zeros(len(x))
    rank = np.bincount(inverse, levels) / np.bincount(inverse)
    # Ranks alone would shrink a barrier between two wells to a point.
    inner = np.clip(distinct, knots[6], knots[-7])
    height = rank + 0.5 * (inner - inner[0]) / (np.ptp(inner) or 1)
    return np.interp(x, distinct, 2 * (height - height[0]) / np.ptp(height) - 1)


def _products(polynomials: list[np.ndarray], degree: int, budget: int) -> list[np.ndarray]:
    """Terms in one or two axes, by rising total degree, until the budget is spent."""
    terms: list[np.ndarray] = []
    for total in range(1, degree + 1):
        if len(terms) >= budget:
            break
        terms += [p[total] for p in polynomials]
        pairs = list(combinations(polynomials, 2))
        if len(terms) + len(pairs) * (total - 1) <= _OVERRUN * budget:
            terms += [p[k] * q[total - k] for p, q in pairs for k in range(1, total)]
    return terms


class Regression:
    """Weighted least squares on a basis whose terms may be redundant."""

    def __init__(self, terms: np.ndarray, weights: np.ndarray | None = None):
        self._terms = terms
        self._weighted = terms if weights is None else terms * weights
        gram = self._weighted @ terms.T
        size = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
        scale = np.outer(size, size)
        self._inverse = np.linalg.pinv(gram / scale, rcond=_RANK, hermitian=True) / scale

    def fitted(self, y: np.ndarray) -> np.ndarray:
        """The fit to each row of `y`."""
        return y @ self._weighted.T @ self._inverse @ self._terms

    def influence_of_previous(self) -> np.ndarray:
        """The weight that each point but the last has in the fit at the next."""
        return np.sum((self._inverse @ self._weighted[:, :-1]) * self._terms[:, 1:], axis=0)
