"""The Chapman-Kolmogorov equation in weak form, tested at one lag.

For a Markov process and any functions f and g,

    E[g(past) f(future)] = E[g(past) E[f(future) | present]],

that is, one long step equals two short ones. The difference of the two sides is the mean product
of the parts of f and g that the present does not explain. An error in either regression alone
does not bias it, and its terms are martingale differences, so their squares give its variance.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxfp.checks.markov.basis import Regression, basis
from jaxfp.checks.markov.triples import Triples
from jaxfp.inference.kramers_moyal import wrap
from jaxfp.numerics.arrays import ROUNDING

_SMOOTHING = 0.01  # rounds the corner of the absolute value, which a regression cannot follow
_EXACT = 1e-7  # a step that the state explains but for this share has no noise
_FLOOR = 0.02  # quantile of the sizes, added before their logarithm is taken
_RANK = 1e-10  # a smaller share of the largest variance is rounding


class Increments(NamedTuple):
    """Steps away from the present, in those coordinates that it does not determine."""

    coordinates: list[int]
    raw: np.ndarray  # (coordinates, n)
    centre: np.ndarray
    spread: np.ndarray
    scores: np.ndarray  # (2, coordinates, n): direction and size, less what the present explains


class Score(NamedTuple):
    p_value: float
    back: Increments
    ahead: Increments
    arrival: np.ndarray  # (d, n): the step from the past to the present


def score(data: Triples, period: np.ndarray) -> Score | None:
    """None if the present determines the past or the future, so that nothing is left to test."""
    state = _centred_angles(data.present, period)
    if data.uneven is None:
        before = after = basis(state, None)
        plain = [Regression(before)] * 2
    else:
        before, after = (basis(state, lags) for lags in data.uneven)
        plain = [Regression(before), Regression(after)]
    back = _steps(data.past, data.present, period, before, plain[0])
    ahead = _steps(data.future, data.present, period, after, plain[1])
    if back is None or ahead is None:
        return None
    arrival = wrap(data.present - data.past, period).T
    # The step back is the previous step ahead. Left in the fit, it would correlate the two sides.
    ahead.scores[..., 1:] += plain[1].influence_of_previous() * ahead.scores[..., :-1]
    products = _products(back.scores, ahead.scores)
    return Score(_p_value(products, len(after)), back, ahead, arrival)


def standardised_steps(
    start: np.ndarray, end: np.ndarray, lags: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """Each step less its usual value at that state, over its usual size; NaN if not random."""
    terms = basis(_centred_angles(start, period), lags if np.ptp(lags) > lags.min() / 4 else None)
    found = np.full(start.shape, np.nan)
    if steps := _steps(end, start, period, terms, Regression(terms)):
        found[:, steps.coordinates] = ((steps.raw - steps.centre) / steps.spread).T
    return found


def _centred_angles(state: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Angles on a line, cut opposite their mean direction."""
    state = state.copy()
    for j in np.flatnonzero(~np.isnan(period)):
        mean = scipy.stats.circmean(state[:, j], period[j])
        state[:, j] = wrap(state[:, j] - mean, period[j : j + 1])
    return state


def _steps(
    end: np.ndarray, present: np.ndarray, period: np.ndarray, terms: np.ndarray, plain: Regression
) -> Increments | None:
    steps = wrap(end - present, period).T
    fresh = [
        j
        for j, step in enumerate(steps)
        # In a delay embedding most coordinates only move down the line.
        if not (end[:, j : j + 1] == present).all(axis=0).any() and _is_random(step, plain)
    ]
    if not fresh:
        return None
    raw = steps[fresh]
    centre, spread = np.stack([_centre_and_spread(step, terms, plain) for step in raw], axis=1)
    # Bounded scores keep a few wild steps from deciding the test.
    direction = np.tanh((raw - centre) / (3 * spread))
    scores = np.stack([direction, np.sqrt(direction**2 + _SMOOTHING)])
    return Increments(fresh, raw, centre, spread, scores - plain.fitted(scores))


def _is_random(step: np.ndarray, plain: Regression) -> bool:
    return bool(np.abs(step - plain.fitted(step)).max() > _EXACT * np.abs(step).max())


def _centre_and_spread(step: np.ndarray, terms: np.ndarray, plain: Regression) -> np.ndarray:
    """The step's typical value and size at each state, though the size may span decades."""
    residual = step
    spread = _spread(residual, plain)
    for _ in range(2):
        weights = 1 / (spread * np.maximum(spread, np.abs(residual) / 2))  # Huber's
        centre = Regression(terms, weights / weights.max()).fitted(step)
        residual = step - centre
        spread = _spread(residual, plain)
    return np.stack([centre, spread])


def _spread(residual: np.ndarray, plain: Regression) -> np.ndarray:
    size = np.abs(residual)
    positive = size[size > ROUNDING * np.median(size)]
    floor = np.quantile(positive, _FLOOR)  # Rounded data have steps of exactly zero.
    rough = np.exp(plain.fitted(np.log(size + floor)))
    # The logarithm is noisy near zero, and the first fit tells where "near" is.
    return np.exp(plain.fitted(np.log(size + rough))) / 2


def _products(back: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Every score of the past times every score of the future, if the data can bear so many."""
    n = back.shape[-1]
    if 4 * back.shape[1] * ahead.shape[1] <= min(n / 10, 100):
        return (back.reshape(-1, 1, n) * ahead.reshape(1, -1, n)).reshape(-1, n)
    shared = min(back.shape[1], ahead.shape[1])
    return (back[:, None, :shared] * ahead[None, :, :shared]).reshape(-1, n)


def _p_value(products: np.ndarray, fitted_terms: int) -> float:
    """Hotelling's test that all the products have mean zero."""
    variances, axes = np.linalg.eigh(products @ products.T)
    kept = variances > _RANK * variances[-1]
    statistic = np.sum((products.sum(axis=1) @ axes[:, kept]) ** 2 / variances[kept])
    statistic *= max(1 - fitted_terms / products.shape[1], 0)  # Residuals are smaller than errors.
    return float(scipy.special.chdtrc(kept.sum(), statistic)) if kept.any() else 1.0
