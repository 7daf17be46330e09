"""Heavy tails in residuals: from jumps, from a hidden volatility, or from both.

Jumps make each residual a mixture of two normal laws. A volatility gives it the scale exp(h),
where h is autoregressive. Either fattens the tails, so only their likelihoods tell them apart.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxfp.numerics.arrays import TINY

_LEVELS = np.linspace(-3.5, 3.5, 21)  # of h, in its standard deviations
_STRETCH, _STRETCHES = 128, 64  # the filter forgets, so stretches run side by side
_LEAST_VARIANCE = 1e-12  # so that residuals of exactly zero do not make the likelihood infinite
_SHARES = 1e-9, 0.4  # of the wider law: with more, they are no jumps
_MEDIAN_SIZE, _LEAST_SIZE = 0.67, 1e-3  # of a standard normal variable; and if most are zero
_OPTIONS = {"ftol": 1e-5, "maxiter": 30}  # the gains are needed to a few units only
# For the entries of `_loss`'s point.
_BOUNDS = [(-6.0, 1.0), (0.02, 3.0), (0.0, 3.5), (-9.0, -1.0), (0.7, 6.0)]
_START, _JUMPS_START = (0.5, 1.5), (-4.0, 1.2)
_LESS_SPREAD, _MORE_MEMORY = 0.8, 0.3  # what jumps leave of h is smaller and slower


class Tails(NamedTuple):
    """Gains in log-likelihood over one normal law."""

    jumps: float
    volatility: float
    both: float
    share: float  # of the residuals that hold a jump, given the volatility


def mixture(z: np.ndarray) -> tuple[float, float]:
    """The gain of two normal laws of mean zero over one, and the wider's share; by EM."""
    squares = z**2 / np.mean(z**2) + _LEAST_VARIANCE
    wide = (squares > min(4, squares.max() / 2)).astype(float)
    for _ in range(60):
        share = np.clip(wide.mean(), *_SHARES)
        narrow, broad = (w @ squares / (w.sum() + TINY) + _LEAST_VARIANCE for w in (1 - wide, wide))
        plain = np.log1p(-share) - (np.log(narrow) + squares / narrow) / 2
        jump = np.log(share) - (np.log(broad) + squares / broad) / 2
        wide = scipy.special.expit(jump - plain)
    return float(np.logaddexp(plain, jump).sum() + len(z) / 2), float(share)


def jumps_and_volatility(z: np.ndarray) -> Tails:
    """By the forward algorithm on levels of h. A long record's gains are scaled from a part."""
    length = min(_STRETCH, len(z))
    firsts = np.linspace(0, len(z) - length, min(len(z) // length, _STRETCHES)).astype(int)
    part = z[np.add.outer(np.arange(length), firsts)]
    part, scale = part / np.sqrt(np.mean(part**2)), len(z) / part.size

    def best(*start: float) -> "scipy.optimize.OptimizeResult":
        bounds = _BOUNDS[: len(start)]
        return scipy.optimize.minimize(_loss, start, (part**2,), bounds=bounds, options=_OPTIONS)

    alone = best(np.log(np.median(np.abs(part)) / _MEDIAN_SIZE + _LEAST_SIZE), *_START)
    level, spread, memory = alone.x
    both = best(level, _LESS_SPREAD * spread, memory + _MORE_MEMORY, *_JUMPS_START)
    volatility, together = (float((0.5 - fit.fun) * len(z)) for fit in (alone, both))
    jumps = mixture(part.ravel())[0] * scale
    return Tails(jumps, volatility, together, float(scipy.special.expit(both.x[3])))


def _loss(point: np.ndarray, squares: np.ndarray) -> float:
    """`point` is the mean and spread of h, atanh of its correlation, and then for any jumps the
    log odds of one and the log of its size against the typical residual."""
    level, spread, memory, *jumps = point
    kept, variance = np.tanh(memory), np.exp(2 * (level + spread * _LEVELS))
    moves = scipy.special.softmax(
        -((_LEVELS - kept * _LEVELS[:, None]) ** 2) / (2 - 2 * kept**2), axis=1
    )

    def normal(variance: np.ndarray) -> np.ndarray:
        return np.exp(-np.minimum(squares[..., None] / (2 * variance), 80)) / np.sqrt(variance)

    density = normal(variance)
    if jumps:
        wide = normal(variance + np.exp(2 * (level + jumps[1])))
        density += scipy.special.expit(jumps[0]) * (wide - density)
    belief, totals = scipy.special.softmax(-(_LEVELS**2) / 2), []
    for row in density:
        belief = belief * row
        totals.append(belief.sum(axis=1, keepdims=True))
        belief = belief / totals[-1] @ moves
    return -float(np.log(totals).mean())
