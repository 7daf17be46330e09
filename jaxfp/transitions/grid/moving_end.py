"""A grid that follows a zero of the diffusion, where parameters move that, as in sqrt(x - c).

A fixed grid ends at the old zero, so its gradient lacks the effect of moving the end. Here the grid
is mapped affinely onto the present ends, which have derivatives by the implicit function theorem.
The data then move within the grid, so each transition is interpolated by itself.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, constant, padded
from jaxfp.numerics.calculus import with_slope
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.pytrees import pytree
from jaxfp.transitions.coefficients import Coefficients, tabulate
from jaxfp.transitions.grid.boundaries import domain_of
from jaxfp.transitions.grid.grid import Grid, LagGrid
from jaxfp.transitions.grid.kernel import solve
from jaxfp.transitions.grid.kinks import Samples, mollified, samples_for
from jaxfp.transitions.grid.pointwise import interpolate
from jaxfp.transitions.protocol import Stages, TabulatedPlan

_RANGE = 10  # the factor by which a zero's distance from the data may change on one grid
_SHARES = np.linspace(0, 1, 17)
_ZOOMS = 14  # each narrows the bracket of a zero 16 times
_INSET = {"float64": 1e-6, "float32": 1e-2}  # of the way to the data, where D2 shows its motion
_NEAREST = 1e-7  # of the data's range; only a likelihood without bound draws a zero so close
_ROUNDING = 1e-15  # of an end, as a share of its distance from the data
_LEAST_POWER = 0.1  # of the distance, as which D2 may vanish


def moving_ends(process: Process, grid: Grid) -> np.ndarray:
    """Whether each end is a zero of D2 that paths reach, at no state that a formula would name."""
    poles = grid.chart.axis.poles
    # A power is defined at zero itself, so its end is found a rounding further on.
    apart = np.abs(poles[:, None] - np.append(domain_of(process), (-1, 0, 1))).min(axis=1)
    named = apart <= _ROUNDING * np.abs(poles - grid.chart.axis.centre)
    return (np.asarray(grid.tail[0]) != 0) & ~named


class Anchors(NamedTuple):
    """The two states by which the grid is held, and those at which it needs the model."""

    states: Array  # an end that paths reach, or else the edge of the data
    moving: Array
    edges: Array
    nodes: Array
    samples: Samples | None


@pytree
class MovingEndPlan(TabulatedPlan):
    grid: Grid
    lag_grid: LagGrid
    anchors: Anchors
    pairs: tuple[Array, Array, Array]  # x1, x0 and the lag
    weights: Array

    def stages(self) -> Stages:
        return Stages(_mapped, self.anchors, self)

    def loss_from(self, found: tuple[Coefficients, jax.Array]) -> jax.Array:
        (drift, diffusion), ends = found
        old, scale = self.anchors.states, jnp.ptp(ends) / jnp.ptp(self.anchors.states)
        kernel = solve((drift / scale, diffusion / scale**2), self.grid, self.lag_grid)
        x1, x0 = (_moved(x, ends, old, self.anchors.moving) for x in self.pairs[:2])
        terms = interpolate(kernel, self.grid, self.lag_grid, x1, x0, self.pairs[2])
        return jnp.log(scale) - jnp.sum(self.weights * terms)

    def outgrown(self, process: Process) -> bool:
        old, moving, edges = map(np.asarray, self.anchors[:3])
        now = np.asarray(_mapped(process, self.anchors)[1])
        return not (
            np.abs(np.log((now - edges)[moving] / (old - edges)[moving])) < np.log(_RANGE)
        ).all()


def following(process: Process, record: Record, grid: Grid, lag_grid: LagGrid) -> MovingEndPlan:
    edges, pairs = np.array([record.extent.low, record.extent.high]), record.pairs()
    states = np.where(grid.tail[0] != 0, grid.chart.axis.poles, edges)
    moving, samples = moving_ends(process, grid), samples_for(process, grid)
    x0, x1, lag = map(padded, pairs[:3])
    weights = (np.arange(len(lag)) < len(pairs.lag)) / len(pairs.lag)
    anchors = Anchors(states, moving, edges, grid.nodes, samples)
    return MovingEndPlan(grid, lag_grid, anchors, (x1, x0, lag), weights)


@quick_jit
def _mapped(process: Process, anchors: Anchors) -> tuple[Coefficients, jax.Array]:
    """The coefficients on the moved grid, and its anchors: NaN if a zero is lost."""
    ends = _zeros(process, anchors)
    move = partial(_moved, old=anchors.states, new=ends, moving=anchors.moving)
    if (samples := anchors.samples) is None:
        return tabulate(process, move(anchors.nodes)), ends
    samples = samples._replace(nodes=move(samples.nodes), states=move(samples.states))
    return mollified(process, samples), ends


def _zeros(process: Process, anchors: Anchors) -> jax.Array:
    old, moving, edges = map(jnp.asarray, anchors[:3])
    held, shares = constant(process), jnp.asarray(_SHARES.copy(), edges.dtype)

    def zoom(bracket: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        x = bracket[0, :, None] + (bracket[1] - bracket[0])[:, None] * shares
        bad = tabulate(held, x.ravel())[1].reshape(x.shape) <= 0
        first = jnp.where(bad.any(axis=1), bad.argmax(axis=1), len(shares) - 1)
        return x[np.arange(2), jnp.stack([jnp.maximum(first - 1, 0), first])], bad.any(axis=1)

    bracket = jnp.stack([edges, edges + 2 * _RANGE * (old - edges)])
    (_, zeros), met = jax.lax.scan(zoom, bracket, length=_ZOOMS)
    found = met[0] & (jnp.abs(zeros - edges) > _NEAREST * jnp.ptp(edges))
    inset = _INSET[edges.dtype.name]
    inside = jnp.where(moving & found, zeros + inset * (edges - zeros), edges)
    value, slope = with_slope(lambda x: tabulate(process, x)[1], inside)
    # Where the drift ceases to be defined, D2 does not vanish, and tells nothing of the end.
    vanishes = moving & found & (_LEAST_POWER * value < slope * (inside - zeros))
    shift = vanishes * (constant(value) - value) / constant(jnp.where(vanishes, slope, 1))
    return jnp.where(moving, jnp.where(found, zeros + shift, jnp.nan), old)


def _moved(x: Array, old: Array, new: Array, moving: Array) -> jax.Array:
    """Measured from an end that moves, where the digits matter."""
    start, end = (jnp.asarray(ends)[jnp.argmax(moving)] for ends in (old, new))
    return end + jnp.ptp(new) / jnp.ptp(old) * (x - start)
