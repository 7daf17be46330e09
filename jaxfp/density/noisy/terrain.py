"""The process on a grid, as the filter sees it. Positions are counted in cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.density.line.grid import Grid
from jaxfp.density.line.kernel import Chain, make_chain, solve
from jaxfp.density.line.propagator import running_sum
from jaxfp.density.line.stationary import log_cells
from jaxfp.density.line.stencil import Ladder, Stencil, even_stencil, overhang
from jaxfp.density.nodes import tabulate
from jaxfp.model.process import Process


class Terrain(NamedTuple):
    """Values at the vertices. A ring is unrolled as in `Kernel`, and positions on it are free."""

    grid: Grid
    ladder: Ladder
    table: jax.Array
    y: jax.Array  # the unit-noise coordinate
    speed: jax.Array  # dy per cell
    force: jax.Array  # the drift of y, in the middle of each cell
    initial: jax.Array  # log of the density of x where a series begins, up to a constant
    tails: jax.Array  # cells that stand for the mass hidden behind each end
    stationary: Any  # whether `initial` is the stationary law, and not flat

    @property
    def margin(self) -> int:
        return overhang(self.grid.cells, self.grid.periodic)

    @property
    def ends(self) -> tuple[jax.Array, jax.Array]:
        """y at the ends of the grid, or of one turn."""
        return self.y[self.margin], self.y[self.margin + self.grid.cells]

    @property
    def length(self) -> jax.Array:
        return self.ends[1] - self.ends[0]

    def fold(self, step: jax.Array) -> jax.Array:
        """A difference in y, the short way round a ring."""
        return step - self.length * jnp.round(step / self.length) if self.grid.periodic else step

    def turns(self, position: jax.Array) -> Any:
        return jnp.floor(position / self.grid.cells) if self.grid.periodic else 0

    def hold(self, position: jax.Array) -> jax.Array:
        return position if self.grid.periodic else jnp.clip(position, 0, self.grid.cells)

    def stencil(self, position: jax.Array) -> Stencil:
        """On a ring, the position may be up to half a turn outside the domain."""
        return even_stencil(position + self.margin, len(self.y))

    def y_at(self, position: jax.Array) -> jax.Array:
        turns = self.turns(position)
        return self.stencil(position - turns * self.grid.cells).apply(self.y) + turns * self.length

    def force_at(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """y and its drift near a position; they lie on the true curve if that is straight."""
        turns = self.turns(position)
        index = position - turns * self.grid.cells + self.margin - 0.5
        index = jnp.clip(index, 0, len(self.force) - 1)
        cell = jnp.minimum(index.astype(int), len(self.force) - 2)
        both = jnp.stack([(self.y[1:] + self.y[:-1]) / 2, self.force])
        y, force = both[:, cell] + (index - cell) * jnp.diff(both)[:, cell]
        return y + turns * self.length, force

    def position_of(self, y: jax.Array) -> jax.Array:
        """The inverse of `y_at`, held to the grid."""
        (low, high), cells, turns = self.ends, self.grid.cells, 0.0
        if self.grid.periodic:
            turns = jnp.floor((y - low) / self.length)
        y = jnp.clip(y - turns * self.length, low, high)
        vertices = jax.lax.stop_gradient(self.y)
        cell = jnp.searchsorted(vertices, y, method="compare_all") - 1
        cell = jnp.clip(cell, 0, len(self.y) - 2)
        around = even_stencil(cell + 0.5, len(self.y))
        values, step = self.y[around.indices] - y, jnp.diff(self.y)[cell]

        def miss(index: jax.Array) -> jax.Array:
            return (even_stencil(index - around.first, len(values)).weights * values).sum(axis=0)

        def newton(index: jax.Array, _: None) -> tuple[jax.Array, None]:
            value, slope = jax.jvp(miss, (index,), (jnp.ones_like(index),))
            slope = jax.lax.stop_gradient(jnp.maximum(slope, step / 4))
            return jnp.clip(index - value / slope, cell, cell + 1), None

        index = jax.lax.scan(newton, cell + (y - self.y[cell]) / step, length=3)[0]
        return index - self.margin + turns * cells

    def state(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x and dx per cell."""
        cells, chart = self.grid.cells, self.grid.chart
        if not self.grid.periodic:
            x, slope = chart.state(position / cells)
            return x, slope / cells
        low, high = self.grid.nodes[0], self.grid.nodes[3 * cells]
        return low + (high - low) / cells * position, jnp.full_like(position, (high - low) / cells)

    def locate(self, x: jax.Array) -> jax.Array:
        """The position of the nearest state on the grid."""
        cells = self.grid.cells
        low, high = self.grid.nodes[0], self.grid.nodes[3 * cells]
        if self.grid.periodic:
            return (x - low) / (high - low) * cells
        return jnp.clip(self.grid.chart.position(jnp.clip(x, low, high)), 0, 1) * cells


@jax.jit
def make_terrain(process: Process, grid: Grid, ladder: Ladder, stationary: Any) -> Terrain:
    values = tabulate(process, grid.nodes)
    table, steps = solve(values, grid, ladder)
    chain, log_diffusion = make_chain(values, grid)
    force = chain.rises / chain.steps + chain.current
    tails = (chain.tail / chain.speed)[np.array([0, -1])]
    speed, initial = chain.speed, running_sum(chain.rises) - log_diffusion / 2
    if grid.periodic:
        extra = overhang(grid.cells, True)
        unrolled = np.arange(-extra, grid.cells + extra + 1) % grid.cells
        initial = _ring_law(chain) - log_diffusion[:-1] / 2
        speed, initial, force = speed[unrolled], initial[unrolled], force[unrolled[:-1]]
    initial = jnp.where(stationary, initial, 0)
    y = running_sum(steps)
    return Terrain(grid, ladder, table, y, speed, force, initial, tails, stationary)


def _ring_law(chain: Chain) -> jax.Array:
    """log of the integral of exp(U(y) - U(z)) over the turn of z that starts at each vertex."""
    potential = running_sum(chain.rises + chain.current * chain.steps)
    cells, order = log_cells(jnp.log(chain.speed) - potential), np.arange(len(chain.steps))
    turn = (order < order[:, None]) * (potential[-1] - potential[0])
    return potential[:-1] + jax.nn.logsumexp(cells - turn, axis=1)


def error_size(process: Process, x: jax.Array, finest: jax.Array) -> jax.Array:
    """The error's standard deviation, held a negligible part of `finest` above zero."""
    shape, x = x.shape, x.ravel()
    if process.periodic[0]:
        x = process.lower[0] + (x - process.lower[0]) % (process.upper[0] - process.lower[0])
    evaluate = jax.vmap(Process.noise, (None, 0))
    # Where the formula is undefined or zero its derivative may be NaN, so it is not evaluated.
    good = evaluate(*jax.lax.stop_gradient((process, x))) > 0
    size = jnp.where(good, evaluate(process, jnp.where(good, x, x[jnp.argmax(good)])), 0)
    return jnp.sqrt(size.reshape(shape) ** 2 + jnp.finfo(size.dtype).eps ** 0.4 * finest**2)
