"""What the Markov test saw, as arrays that can be drawn and put into words."""

from typing import NamedTuple

import numpy as np

from jaxfp.checks.markov.score import Score

_LEAST_SPREAD = 1e-12  # of scores that are all alike
_SHOWN = 0.002, 0.998  # quantiles of the changes, so that no outlier sets the axis
_BIN_GROWTH = 0.4  # a histogram of n values has n to this power bins


class Evidence(NamedTuple):
    """What the test saw at the sampling lag, in the coordinate with the most memory.

    Attributes:
        coordinate: Which one that is, from 0.
        edges, direct, composed: Bins of the change over two lags, and its density as observed and
            as two independent steps give it: the two sides of the Chapman-Kolmogorov equation.
        previous, following, following_error: The mean score of the next step against that of the
            step before, shape `(2, groups)`: for direction, then size. Flat for a Markov process.
        correlation: The correlation of successive steps given the present: direction, then size.
    """

    coordinate: int
    edges: np.ndarray
    direct: np.ndarray
    composed: np.ndarray
    previous: np.ndarray
    following: np.ndarray
    following_error: np.ndarray
    correlation: np.ndarray


def evidence(score: Score, present: np.ndarray) -> Evidence:
    ahead, back = score.ahead, score.back
    # The step before is minus the step back, and is of the same size.
    before = _unit(back.scores) * np.array([-1, 1])[:, None, None]
    after = _unit(ahead.scores)
    shared = min(before.shape[1], after.shape[1])
    correlations = np.mean(before[:, :shared] * after[:, :shared], axis=-1)
    j = int(np.abs(correlations).max(axis=0).argmax())
    previous, following, error = np.stack(
        [_grouped(before[k, j], after[k, j]) for k in range(2)], axis=1
    )
    coordinate = ahead.coordinates[j]
    edges, direct, composed = _two_steps(score, j, present[:, coordinate])
    return Evidence(
        coordinate, edges, direct, composed, previous, following, error, correlations[:, j]
    )


def _unit(scores: np.ndarray) -> np.ndarray:
    return scores / np.maximum(scores.std(axis=-1, keepdims=True), _LEAST_SPREAD)


def _grouped(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    groups = np.array_split(np.argsort(x), int(np.clip(len(x) // 30, 3, 12)))
    return np.array([(x[g].mean(), y[g].mean(), y[g].std() / len(g) ** 0.5) for g in groups]).T


def _two_steps(score: Score, j: int, present: np.ndarray) -> tuple[np.ndarray, ...]:
    """The change over two lags, with its own second step and with one from a similar state."""
    raw, centre, spread = (a[j] for a in (score.ahead.raw, score.ahead.centre, score.ahead.spread))
    n = len(raw)
    order = np.argsort(present)
    donors = np.empty(n, int)
    donors[order] = order[np.argsort(np.arange(n) + 40 * np.random.default_rng(0).random(n))]
    first = score.arrival[score.ahead.coordinates[j]]
    changes = first + raw, first + centre + spread * ((raw - centre) / spread)[donors]
    low, high = np.quantile(changes, _SHOWN)
    edges = np.histogram_bin_edges([low, high], int(np.clip(n**_BIN_GROWTH, 6, 40)))
    return edges, *(np.histogram(c, edges)[0] / (n * np.diff(edges)) for c in changes)
