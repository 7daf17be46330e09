"""The process on a grid, as the filter sees it. Positions are counted in cells.

A `FilterMesh` is fixed while the parameters vary, and its `Tables` follow them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.numerics.arrays import SIDES, Array, namespace
from jaxfp.numerics.interpolation import invert, read
from jaxfp.numerics.quadrature import log_cells, running_sum
from jaxfp.transitions.coefficients import Coefficients
from jaxfp.transitions.grid.grid import Grid, LagGrid, overhang
from jaxfp.transitions.grid.kernel import Chain, make_chain, solve

_PROBES = 33


class FilterMesh(NamedTuple):
    """On a ring positions are free, and count whole turns too."""

    grid: Grid
    lag_grid: Any  # a LagGrid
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

    @property
    def probes(self) -> Any:
        """The states at 33 vertices, from end to end."""
        return self.grid.nodes[3 * np.linspace(0, self.cells, _PROBES).astype(int)]

    def turns(self, position: Array) -> Any:
        return namespace(position).floor(position / self.cells) if self.ring else 0

    def in_table(self, position: Array) -> Any:
        return position - self.turns(position) * self.cells + self.margin

    def hold(self, position: Array) -> Any:
        return position if self.ring else namespace(position).clip(position, 0, self.cells)

    def fit(self, window: Array) -> Any:
        """Pairs of positions, cut to the grid or to one turn."""
        if not self.ring:
            return self.hold(window)
        surplus = namespace(window).maximum(window[:, 1:] - window[:, :1] - self.cells, 0)
        return window - surplus * (SIDES / 2).astype(window.dtype)

    def state(self, position: Array) -> tuple[Any, Any]:
        """x and dx per cell."""
        xp = namespace(self, position)
        if self.ring:
            low, cell = self._turn()
            return low + cell * position, xp.full_like(position, cell)
        t, log_rate = (read(row, self.hold(position)) for row in self.chart)
        x, slope = self.grid.chart.axis.backward(t)
        return x, slope * xp.exp(log_rate)

    def locate(self, x: Array) -> Any:
        """The position of the nearest state on the grid."""
        if self.ring:
            low, cell = self._turn()
            return (x - low) / cell
        xp, nodes, (t, _) = namespace(self, x), self.grid.nodes, self.chart
        wanted = self.grid.chart.axis.forward(xp.clip(x, nodes[0], nodes[3 * self.cells]))
        return self.hold(invert(t, xp.clip(wanted, t[0], t[-1])))

    def _turn(self) -> tuple[Any, Any]:
        low = self.grid.nodes[0]
        return low, (self.grid.nodes[3 * self.cells] - low) / self.cells


def make_mesh(grid: Grid, lag_grid: LagGrid, stationary: bool) -> FilterMesh:
    t, rate = grid.chart.coordinate(np.linspace(0, 1, grid.cells + 1))
    return FilterMesh(
        grid, lag_grid, np.asarray(stationary), np.stack([t, np.log(rate / grid.cells)])
    )


class Tables(NamedTuple):
    """Values at the vertices. A ring is unrolled as in `Kernel`."""

    mesh: FilterMesh
    table: Any
    y: Any  # the unit-noise coordinate
    log_speed: Any  # of dy per cell
    initial: Any  # log of the density of x where a series begins, less that at the middle vertex
    force: Any  # the drift of y, in the middle of each cell
    tails: Any  # cells that stand for the mass hidden behind each end

    @property
    def ends(self) -> tuple[Any, Any]:
        """y at the ends of the grid, or of one turn."""
        return self.y[self.mesh.margin], self.y[self.mesh.margin + self.mesh.cells]

    @property
    def length(self) -> Any:
        return self.ends[1] - self.ends[0]

    def fold(self, step: Array) -> Any:
        """A difference in y, the short way round a ring."""
        if not self.mesh.ring:
            return step
        return step - self.length * namespace(self, step).round(step / self.length)

    def y_at(self, position: Array) -> Any:
        y = read(self.y, self.mesh.in_table(position))
        return y + self.mesh.turns(position) * self.length if self.mesh.ring else y

    def speed_at(self, position: Array) -> Any:
        """dy per cell."""
        return namespace(self, position).exp(read(self.log_speed, self.mesh.in_table(position)))

    def force_at(self, position: Array) -> tuple[Any, Any]:
        """y and its drift near a position; they lie on the true curve if that is straight."""
        xp, last = namespace(self, position), len(self.force) - 1
        index = xp.clip(self.mesh.in_table(position) - 0.5, 0, last)
        cell = xp.minimum(index.astype(int), last - 1)
        both = xp.stack([(self.y[1:] + self.y[:-1]) / 2, self.force])
        y, force = both[:, cell] + (index - cell) * xp.diff(both)[:, cell]
        return y + self.mesh.turns(position) * self.length, force

    def locate(self, y: Array) -> Any:
        """The position of the nearest y on the grid."""
        xp, mesh = namespace(self, y), self.mesh
        if not mesh.ring:
            return mesh.hold(invert(self.y, xp.clip(y, *self.ends)))
        turns = xp.floor((y - self.ends[0]) / self.length)
        return invert(self.y, y - turns * self.length) - mesh.margin + turns * mesh.cells

    def window(self, y: Array) -> Any:
        """The positions of pairs of y, cut to the grid or to one turn."""
        return self.mesh.fit(self.locate(y))


def make_tables(values: Coefficients, mesh: FilterMesh) -> Tables:
    table, steps = solve(values, mesh.grid, mesh.lag_grid)
    chain, log_diffusion = make_chain(values, mesh.grid)
    force = chain.rises / chain.steps + chain.current
    tails = (chain.tail / chain.speed)[np.array([0, -1])]
    speed, initial = chain.speed, running_sum(chain.rises) - log_diffusion / 2
    if mesh.ring:
        unrolled = np.arange(-mesh.margin, mesh.cells + mesh.margin + 1) % mesh.cells
        initial = _ring_law(chain) - log_diffusion[:-1] / 2
        speed, initial, force = speed[unrolled], initial[unrolled], force[unrolled[:-1]]
    initial = jnp.where(mesh.stationary, initial - initial[mesh.margin + mesh.cells // 2], 0)
    return Tables(mesh, table, running_sum(steps), jnp.log(speed), initial, force, tails)


def _ring_law(chain: Chain) -> jax.Array:
    """log of the integral of exp(U(y) - U(z)) over the turn of z that starts at each vertex."""
    potential = running_sum(chain.rises + chain.current * chain.steps)
    cells, order = log_cells(jnp.log(chain.speed) - potential), np.arange(len(chain.steps))
    turn = (order < order[:, None]) * (potential[-1] - potential[0])
    return potential[:-1] + jax.nn.logsumexp(cells - turn, axis=1)
