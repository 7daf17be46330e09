"""The fixed part of a layout: a grid on which positions are counted in cells."""

from typing import Any, NamedTuple

import numpy as np

from jaxfp.likelihood.fokker_planck_1d.grid import Grid, LagGrid, overhang
from jaxfp.numerics.arrays import namespace
from jaxfp.numerics.interpolation import invert, read

SIDES = np.array([-1.0, 1.0])


class Ground(NamedTuple):
    """On a ring positions are free, and count whole turns too."""

    grid: Grid
    lag_grid: Any  # a Ladder
    stationary: Any  # whether a series begins in the stationary law, and not flat
    chart: Any  # (2, vertices): t of the grid's axis, and log of dt per cell

    @property
    def cells(self) -> int:
        return self.grid.cells

    @property
    def ring(self) -> bool:
        return self.grid.periodic

    @property
    def margin(self) -> int:
        """The index of position zero in a table."""
        return overhang(self.cells, self.ring)

    def turns(self, position: Any) -> Any:
        return namespace(position).floor(position / self.cells) if self.ring else 0

    def in_table(self, position: Any) -> Any:
        return position - self.turns(position) * self.cells + self.margin

    def hold(self, position: Any) -> Any:
        return position if self.ring else namespace(position).clip(position, 0, self.cells)

    def fit(self, window: Any) -> Any:
        """Pairs of positions, cut to the grid or to one turn."""
        if not self.ring:
            return self.hold(window)
        surplus = namespace(window).maximum(window[:, 1:] - window[:, :1] - self.cells, 0)
        return window - surplus * (SIDES / 2).astype(window.dtype)

    def state(self, position: Any) -> tuple[Any, Any]:
        """x and dx per cell."""
        xp = namespace(self, position)
        if self.ring:
            low, cell = self._turn()
            return low + cell * position, xp.full_like(position, cell)
        t, log_rate = (read(row, self.hold(position)) for row in self.chart)
        x, slope = self.grid.chart.axis.backward(t)
        return x, slope * xp.exp(log_rate)

    def locate(self, x: np.ndarray) -> np.ndarray:
        """The position of the nearest state on the grid."""
        if self.ring:
            low, cell = self._turn()
            return (x - low) / cell
        t = self.grid.chart.axis.forward(np.clip(x, *self.grid.nodes[[0, 3 * self.cells]]))
        return self.hold(invert(self.chart[0], np.clip(t, *self.chart[0, [0, -1]])))

    def _turn(self) -> tuple[Any, Any]:
        low = self.grid.nodes[0]
        return low, (self.grid.nodes[3 * self.cells] - low) / self.cells


def make_ground(grid: Grid, lag_grid: LagGrid, stationary: bool) -> Ground:
    t, rate = grid.chart.coordinate(np.linspace(0, 1, grid.cells + 1))
    return Ground(grid, lag_grid, np.asarray(stationary), np.stack([t, np.log(rate / grid.cells)]))
