"""The points about which the guide linearises the process."""

from typing import Any, NamedTuple

import numpy as np

from jaxfp.likelihood.filters.grid.error import error_size
from jaxfp.likelihood.filters.grid.ground import SIDES
from jaxfp.likelihood.filters.grid.rows import Rows, previous
from jaxfp.likelihood.filters.grid.terrain import Terrain
from jaxfp.model.process import Process
from jaxfp.numerics.interpolation import read


class Anchors(NamedTuple):
    """The rows are along the last axis."""

    state: Any  # a likely one
    finest: Any  # the least scale of x that matters there
    doubt: Any  # a factor on the error there
    # The value is turned into a y along a secant, which is exact as the error vanishes.
    secant: Any  # three positions: one near the value, and two that enclose it and the state
    width: Any  # of x between those two
    beyond: Any  # the value, less x at the first
    crossed: Any  # two positions that enclose the step to this row

    def error(self, process: Process) -> Any:
        return self.doubt * error_size(process, self.state, self.finest)


def make_anchors(process: Process, terrain: Terrain, rows: Rows, likely: np.ndarray) -> Anchors:
    """`likely` holds two positions for each row, about a standard deviation from its state."""
    ground, middle = terrain.ground, likely.mean(axis=1)
    state, cell = ground.state(middle)
    speed = np.exp(read(terrain.log_speed, ground.in_table(middle)))
    finest = cell * np.minimum(np.sqrt(rows.lag) / speed, 1)
    nearest = ground.locate(rows.value)
    error, there = (error_size(process, x, finest) for x in (state, ground.state(nearest)[0]))
    # A value that lies where the error is far smaller would draw the guide in for ever.
    doubt = np.where(there < error / 2, np.maximum(np.abs(rows.value - state) / error, 1), 1)
    near = np.clip(nearest, *(likely + 2 * np.diff(likely) * SIDES).T)
    secant = np.vstack([near, ground.hold(hull(likely, near[:, None]) + 0.05 * SIDES).T])
    x = ground.state(secant)[0]
    before = np.where(rows.first[:, None], likely, previous(likely))
    before += ground.cells * ground.turns((middle[:, None] - before[:, :1]) + ground.cells / 2)
    crossed = (hull(likely, before) + 0.5 * SIDES).T
    return Anchors(state, finest, doubt, secant, x[2] - x[1], rows.value - x[0], crossed)


def hull(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The least intervals that hold both."""
    return np.column_stack(
        [np.minimum(first[:, 0], second[:, 0]), np.maximum(first[:, -1], second[:, -1])]
    )
