"""Fisher scoring with Marquardt's damping, by which every surrogate is fitted.

A surrogate gives its score g, and J such that JᵀJ is its information, both per transition. The
step solves (JᵀJ + damping) step = g, in units that make the columns of J equally long.

Marquardt (1963), J. Soc. Indust. Appl. Math. 11, 431.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import RANK

# Pairs of damping and step length, from the longest step to the shortest.
_TRIALS = [(0.0, 1.0), (0.0, 0.5), (0.0, 0.15), *((10.0**k, 1.0) for k in range(-8, 22, 2))]
_ROUNDING = 1e-13  # of a loss
_SLOW = 0.3  # a step that gains less than this share of `gain` is the last
_WHOLE = 1 - 1e-6  # of a parameter's own direction lies in the metric's range, unless it is idle

Linearisation = tuple[np.ndarray, np.ndarray]  # J and g
# The loss, infinite where the model is invalid; and the rest, which few trials come to need.
Evaluation = tuple[float, Callable[[], Linearisation]]


class Whitening(NamedTuple):
    basis: np.ndarray  # (parameters, directions), each of unit length in the metric
    values: np.ndarray  # the singular value of each direction
    idle: np.ndarray  # whether a parameter takes part in a change that leaves the model as it is


def whiten(root: np.ndarray, free: np.ndarray) -> Whitening:
    """From a square root of the metric, which keeps twice the digits that the metric would."""
    norms = np.linalg.norm(root, axis=0)
    used = free & (norms > 0) & np.isfinite(norms)
    _, values, rows = np.linalg.svd(root[:, used] / norms[used], full_matrices=False)
    rows, values = rows[values > RANK], values[values > RANK]
    basis = np.zeros((len(free), len(values)))
    basis[used] = rows.T / values / norms[used, None]
    idle = free.copy()
    idle[used] = (rows**2).sum(axis=0) < _WHOLE
    return Whitening(basis, values, idle)


@np.errstate(all="ignore")
def by_scoring(
    evaluate: Callable[[Process], Evaluation],
    process: Process,
    limits: Limits,
    steps: int,
    gain: float = RANK,
    approach: float = 1.0,
    trials: Sequence[tuple[float, float]] = _TRIALS,
    doubling: bool = False,
) -> tuple[float, Process]:
    """The nearest minimum and its loss, to within a predicted `gain`.

    A step is the first of the `trials` that gains, and goes at most the share `approach` of the way
    to a bound. With `doubling` it is lengthened for as long as that gains more.
    """
    value, linearise = evaluate(process)
    for _ in range(steps if np.isfinite(value) else 0):
        (root, score), vector, before = linearise(), process.vector, value
        held = np.where(score > 0, vector >= limits.upper, vector <= limits.lower)
        basis, values, _ = whiten(root, limits.free & ~held & np.isfinite(score))
        pull = np.nan_to_num(score) @ basis
        if not pull @ pull > gain:
            break
        room = approach * (limits.lower - vector), approach * (limits.upper - vector)
        for damping, length in trials:
            step = length * basis @ (pull / (1 + damping / values**2))
            while True:
                trial = process.at(limits.clip(vector + np.clip(step, *room)))
                if not (reached := evaluate(trial))[0] < value - _ROUNDING:
                    break
                process, (value, linearise), step = trial, reached, 2 * step
                if not doubling:
                    break
            if value < before:
                break
        if before - value < _SLOW * gain:
            break
    return value, process
