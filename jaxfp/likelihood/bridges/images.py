"""The copies of an observation that a path can reach: round a ring, or in a wall's mirror.

The density is the sum over them. Those that a rough Gaussian finds negligible are left out.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfp.errors import DataError
from jaxfp.likelihood.bridges.chart import Axis, axes
from jaxfp.likelihood.bridges.survey import Survey
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import namespace

NEGLIGIBLE = 8.0  # in log density, beside the likeliest copy
_TURNS = 16
_MOST = 100  # copies of the average transition


class Images(NamedTuple):
    """Bridge i belongs to transition `owner[i]`, and ends at `sign * end + shift`."""

    owner: Any
    sign: Any
    shift: Any


def candidates(axis: Axis, power: Any, found: Survey, j: int) -> tuple[Any, Any, Any]:
    """The sign, shift and cost of copies along axis j, the observation itself first."""
    xp = namespace(found)
    turns = np.array(sorted(range(-_TURNS, _TURNS + 1), key=abs))
    if axis.periodic:
        sign, shift = np.ones(len(turns)), turns * axis.length
    elif axis.half_line:
        sign, shift = np.array([1.0, -1.0]), np.zeros(2)
    elif axis.inward:
        sign, shift = 1.0 - 2 * (turns % 2), (turns + turns % 2) * axis.length
    else:
        sign, shift = np.ones(1), np.zeros(1)
    way = sign * found.end[j][:, None] + shift - found.start[j][:, None]
    # The drift may carry a path any distance between none and what it does at either end.
    low = xp.minimum(found.travel[:, j].min(0), 0)[:, None]
    high = xp.maximum(found.travel[:, j].max(0), 0)[:, None]
    if axis.inward:  # but only as far as the wall, beyond which it is reversed
        low = xp.maximum(low, -found.start[j][:, None])
        high = xp.minimum(high, axis.length - found.start[j][:, None])
    cost = ((way - xp.clip(way, low, high)) / found.spread[j][:, None]) ** 2 / 2
    cost = xp.where((sign < 0) & (power == 0), np.inf, cost)
    return sign, shift, cost - cost.min(axis=1, keepdims=True)


def images(process: Process, powers: np.ndarray, found: Survey) -> Images:
    n = len(found.steps)
    owner, spent = np.arange(n), np.zeros(n)
    signs, shifts = np.zeros((0, n)), np.zeros((0, n))
    for j, axis in enumerate(axes(process)):
        sign, shift, cost = candidates(axis, powers[j], found, j)
        row, copy = np.nonzero(spent[:, None] + cost[owner] < NEGLIGIBLE)
        if len(row) > _MOST * n or copy.max() >= 2 * _TURNS - 1:
            raise DataError(
                f"Within one lag, paths cross the domain of {process.model.state[j]} too often for "
                "the simulated likelihood. Check the parameters, use data with a shorter lag, or "
                "split the series at its long gaps."
            )
        owner, spent = owner[row], spent[row] + cost[owner[row], copy]
        signs, shifts = (
            np.vstack([signs[:, row], sign[copy]]),
            np.vstack([shifts[:, row], shift[copy]]),
        )
    return Images(owner, signs, shifts)


def wall_chance(axis: Axis, power: Any, found: Survey, j: int) -> Any:
    """The chance that a Brownian bridge between the observations touches a wall of axis j."""
    xp = namespace(found)
    start, end, variance = found.start[j], found.end[j], found.spread[j] ** 2
    nearest = xp.minimum(start * end, (axis.length - start) * (axis.length - end))
    return xp.where(power == 0, 0, xp.exp(-2 * xp.abs(nearest) / variance))
