"""The points about which the guide linearises the process."""

from typing import Any, NamedTuple

import numpy as np

from jaxfp.density.noisy.ground import SIDES
from jaxfp.density.noisy.rows import Rows, previous
from jaxfp.density.noisy.terrain import Terrain


class Anchors(NamedTuple):
    """The rows are along the last axis."""

    state: Any  # a likely one
    finest: Any  # the least scale of x that matters there
    # The value is turned into a y along a secant, which is exact as the error vanishes.
    secant: Any  # three positions: the nearest to the value, and two that enclose it and the state
    width: Any  # of x between those two
    beyond: Any  # how far the value is outside the grid
    crossed: Any  # two positions that enclose the step to this row


def make_anchors(terrain: Terrain, rows: Rows, likely: np.ndarray) -> Anchors:
    """`likely` holds two positions for each row, about a standard deviation from its state."""
    ground, middle = terrain.ground, likely.mean(axis=1)
    state, cell = ground.state(middle)
    step = np.sqrt(rows.lag) / np.exp(terrain.log_speed[np.rint(ground.index(middle)).astype(int)])
    nearest = ground.locate(rows.value)
    secant = ground.hold(hull(likely, nearest[:, None]) + 0.05 * SIDES)
    secant = np.vstack([nearest, secant.T])
    x = ground.state(secant)[0]
    before = np.where(rows.first[:, None], likely, previous(likely))
    before += ground.cells * ground.turns((middle[:, None] - before[:, :1]) + ground.cells / 2)
    crossed = (hull(likely, before) + 0.5 * SIDES).T
    finest = cell * np.minimum(step, 1)
    return Anchors(state, finest, secant, x[2] - x[1], rows.value - x[0], crossed)


def hull(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The least intervals that hold both."""
    return np.column_stack(
        [np.minimum(first[:, 0], second[:, 0]), np.maximum(first[:, -1], second[:, -1])]
    )
