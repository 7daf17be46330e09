"""Fisher scoring with Marquardt's damping, by which every surrogate is fitted.

A surrogate gives J and r such that JᵀJ is its information per transition and Jᵀr its score. The
step solves (JᵀJ + damping) step = Jᵀr, in units that make the columns of J equally long.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import RANK, TINY

# Pairs of damping and step length, from bold to timid.
_TRIALS = [(0.0, 1.0), (0.0, 0.5), (0.0, 0.15), *((10.0**k, 1.0) for k in range(-8, 22, 2))]
_ROUNDING = 1e-13  # of a loss


class Scorable(Protocol):
    def loss(self, process: Process) -> float:
        """Per transition; infinite where the model is invalid."""

    def linearised(self, process: Process) -> tuple[np.ndarray, np.ndarray]:
        """J and r."""


def by_scoring(
    surrogate: Scorable,
    process: Process,
    limits: Limits,
    steps: int = 200,
    gain: float = RANK,
    approach: float = 1.0,
) -> tuple[float, Process]:
    """The nearest minimum and its loss, to within a predicted `gain`.

    A step goes at most the share `approach` of the way to a bound.
    """
    value = surrogate.loss(process)
    for _ in range(steps if np.isfinite(value) else 0):
        with np.errstate(all="ignore"):
            trials = _trials(*surrogate.linearised(process), process.vector, limits, gain, approach)
            for trial in map(process.at, trials):
                if (reached := surrogate.loss(trial)) < value - _ROUNDING:
                    process, value = trial, reached
                    break
            else:
                break
    return value, process


def _trials(
    rows: np.ndarray,
    residuals: np.ndarray,
    vector: np.ndarray,
    limits: Limits,
    gain: float,
    approach: float,
) -> Iterator[np.ndarray]:
    score, norms = residuals @ rows, np.linalg.norm(rows, axis=0)
    held = np.where(score > 0, vector >= limits.upper, vector <= limits.lower)
    used = limits.free & ~held & (norms > 0) & np.isfinite(norms * score)
    left, values, right = np.linalg.svd(rows[:, used] / norms[used], full_matrices=False)
    pull = (residuals @ left) * (values > RANK)
    room = approach * (limits.lower - vector), approach * (limits.upper - vector)
    for damping, length in _TRIALS if pull @ pull > gain else ():
        step = np.zeros(len(vector))
        step[used] = (pull * values / (values**2 + damping + TINY)) @ right / norms[used]
        yield limits.clip(vector + np.clip(length * step, *room))
