"""Heavy tails in residuals: from jumps, from a hidden volatility, or from both.

Jumps make each residual a mixture of two normal laws. A volatility gives it the scale exp(h),
where h is autoregressive. Either fattens the tails, so only their likelihoods tell them apart.
"""

from typing import NamedTuple

import numpy as np
import scipy

_LEVELS = np.linspace(-3.5, 3.5, 21)  # of h, in its standard deviations
_STRETCH, _STRETCHES = 128, 64  # the filter forgets, so stretches run side by side


class Tails(NamedTuple):
    """Gains in log-likelihood over one normal law."""

    jumps: float
    volatility: float
    both: float
    share: float  # of the residuals that hold a jump, given the volatility


def mixture(z: np.ndarray) -> tuple[float, float]:
    """The gain of two normal laws of mean zero over one, and the wider's share; by EM."""
    squares = z**2 / np.mean(z**2) + 1e-12
    wide = (squares > min(4, squares.max() / 2)).astype(float)
    for _ in range(60):
        share = np.clip(wide.mean(), 1e-9, 0.4)
        narrow, broad = (w @ squares / (w.sum() + 1e-300) + 1e-12 for w in (1 - wide, wide))
        calm = np.log1p(-share) - (np.log(narrow) + squares / narrow) / 2
        jump = np.log(share) - (np.log(broad) + squares / broad) / 2
        wide = scipy.special.expit(jump - calm)
    return float(np.logaddexp(calm, jump).sum() + len(z) / 2), float(share)


def jumps_and_volatility(z: np.ndarray) -> Tails:
    """By the forward algorithm on levels of h. A long record's gains are scaled from a part."""
    length = min(_STRETCH, len(z))
    firsts = np.linspace(0, len(z) - length, min(len(z) // length, _STRETCHES)).astype(int)
    part = z[np.add.outer(np.arange(length), firsts)]
    part, scale = part / np.sqrt(np.mean(part**2)), len(z) / part.size

    def best(
        start: list[float], bounds: list[tuple[float, float]]
    ) -> "scipy.optimize.OptimizeResult":
        options = {"ftol": 1e-5, "maxiter": 30}
        return scipy.optimize.minimize(_loss, start, (part**2,), bounds=bounds, options=options)

    limits = [(-6.0, 1.0), (0.02, 3.0), (0.0, 3.5)]
    calm = best([np.log(np.median(np.abs(part)) / 0.67 + 1e-3), 0.5, 1.5], limits)
    level, spread, memory = calm.x
    both = best([level, 0.8 * spread, memory + 0.3, -4, 1.2], [*limits, (-9, -1), (0.7, 6)])
    volatility, together = (float((0.5 - fit.fun) * len(z)) for fit in (calm, both))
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
