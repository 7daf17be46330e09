"""The process on a grid, as the filter sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.coefficients import Coefficients
from jaxfp.likelihood.filters.grid.ground import Ground
from jaxfp.likelihood.fokker_planck_1d.kernel import Chain, make_chain, solve
from jaxfp.numerics.arrays import namespace
from jaxfp.numerics.interpolation import invert, read
from jaxfp.numerics.quadrature import log_cells, running_sum


class Terrain(NamedTuple):
    """Values at the vertices. A ring is unrolled as in `Kernel`."""

    ground: Ground
    table: Any
    y: Any  # the unit-noise coordinate
    log_speed: Any  # of dy per cell
    initial: Any  # log of the density of x where a series begins, up to a constant
    force: Any  # the drift of y, in the middle of each cell
    tails: Any  # cells that stand for the mass hidden behind each end

    @property
    def ends(self) -> tuple[Any, Any]:
        """y at the ends of the grid, or of one turn."""
        return self.y[self.ground.margin], self.y[self.ground.margin + self.ground.cells]

    @property
    def length(self) -> Any:
        return self.ends[1] - self.ends[0]

    def fold(self, step: Any) -> Any:
        """A difference in y, the short way round a ring."""
        if not self.ground.ring:
            return step
        return step - self.length * namespace(self, step).round(step / self.length)

    def y_at(self, position: Any) -> Any:
        y = read(self.y, self.ground.in_table(position))
        return y + self.ground.turns(position) * self.length if self.ground.ring else y

    def force_at(self, position: Any) -> tuple[Any, Any]:
        """y and its drift near a position; they lie on the true curve if that is straight."""
        xp, last = namespace(self, position), len(self.force) - 1
        index = xp.clip(self.ground.in_table(position) - 0.5, 0, last)
        cell = xp.minimum(index.astype(int), last - 1)
        both = xp.stack([(self.y[1:] + self.y[:-1]) / 2, self.force])
        y, force = both[:, cell] + (index - cell) * xp.diff(both)[:, cell]
        return y + self.ground.turns(position) * self.length, force

    def window(self, y: Any) -> Any:
        """The positions of pairs of y, cut to the grid or to one turn."""
        xp, ground = namespace(self, y), self.ground
        if not ground.ring:
            return ground.hold(invert(self.y, xp.clip(y, *self.ends)))
        turns = xp.floor((y - self.ends[0]) / self.length)
        index = invert(self.y, y - turns * self.length)
        return ground.fit(index - ground.margin + turns * ground.cells)


def make_terrain(values: Coefficients, ground: Ground) -> Terrain:
    table, steps = solve(values, ground.grid, ground.lag_grid)
    chain, log_diffusion = make_chain(values, ground.grid)
    force = chain.rises / chain.steps + chain.current
    tails = (chain.tail / chain.speed)[np.array([0, -1])]
    speed, initial = chain.speed, running_sum(chain.rises) - log_diffusion / 2
    if ground.ring:
        unrolled = np.arange(-ground.margin, ground.cells + ground.margin + 1) % ground.cells
        initial = _ring_law(chain) - log_diffusion[:-1] / 2
        speed, initial, force = speed[unrolled], initial[unrolled], force[unrolled[:-1]]
    initial = jnp.where(ground.stationary, initial, 0)
    return Terrain(ground, table, running_sum(steps), jnp.log(speed), initial, force, tails)


def _ring_law(chain: Chain) -> jax.Array:
    """log of the integral of exp(U(y) - U(z)) over the turn of z that starts at each vertex."""
    potential = running_sum(chain.rises + chain.current * chain.steps)
    cells, order = log_cells(jnp.log(chain.speed) - potential), np.arange(len(chain.steps))
    turn = (order < order[:, None]) * (potential[-1] - potential[0])
    return potential[:-1] + jax.nn.logsumexp(cells - turn, axis=1)
