"""A Kalman smoother for the process linearised about a nominal path, in the coordinate y.

y has unit noise. The smoother only tells the filter where to put its nodes, and so lets them follow
the parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfp.filters.forward.discretisation import Tables
from jaxfp.filters.forward.observations import Rows, error_size, previous
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, Array, constant, namespace
from jaxfp.numerics.interpolation import read
from jaxfp.numerics.polynomials import exprel

_SECANT = 0.05  # cells on each side, so that a secant has a width
_SHORTEST = 1e-12  # of the grid, likewise
_GROWTH = 0.3  # the most by which the guide lets a state be repelled in one lag, as a logarithm


class NominalPath(NamedTuple):
    """The points about which the process is linearised. The rows are along the last axis."""

    state: Any  # a likely one
    finest: Any  # the least scale of x that matters there
    inflation: Any  # a factor on the error there
    # The value is turned into a y along a secant, which is exact as the error vanishes.
    secant: Any  # three positions: one near the value, and two that enclose it and the state
    width: Any  # of x between those two
    beyond: Any  # the value, less x at the first
    crossed: Any  # two positions that enclose the step to this row

    def error(self, process: Process) -> Any:
        return self.inflation * error_size(process, self.state, self.finest)


def nominal_path(process: Process, tables: Tables, rows: Rows, likely: Array) -> NominalPath:
    """`likely` holds two positions for each row, about a standard deviation from its state."""
    xp, mesh, middle = namespace(tables, rows), tables.mesh, likely.mean(axis=1)
    state, cell = mesh.state(middle)
    speed = xp.exp(read(tables.log_speed, mesh.in_table(middle)))
    finest = cell * xp.minimum(xp.sqrt(rows.lag) / speed, 1)
    nearest = mesh.locate(value := constant(rows.value))
    error, there = (error_size(process, x, finest) for x in (state, mesh.state(nearest)[0]))
    # A value that lies where the error is far smaller would draw the guide in for ever.
    inflation = xp.where(there < error / 2, xp.maximum(xp.abs(value - state) / error, 1), 1)
    near = xp.clip(nearest, *(likely + 2 * xp.diff(likely) * SIDES).T)
    secant = xp.vstack([near, mesh.hold(hull(likely, near[:, None]) + _SECANT * SIDES).T])
    x = mesh.state(secant)[0]
    before = xp.where(rows.first[:, None], likely, previous(likely))
    before += mesh.cells * mesh.turns((middle[:, None] - before[:, :1]) + mesh.cells / 2)
    crossed = (hull(likely, before) + 0.5 * SIDES).T
    return NominalPath(state, finest, inflation, secant, x[2] - x[1], rows.value - x[0], crossed)


def hull(first: Array, second: Array) -> Any:
    """The least intervals that hold both."""
    xp = namespace(first, second)
    return xp.column_stack(
        [xp.minimum(first[:, 0], second[:, 0]), xp.maximum(first[:, -1], second[:, -1])]
    )


class Conditional(NamedTuple):
    """Given one y, another is Gaussian about `target + gain * (y - origin)`."""

    origin: Any
    target: Any
    gain: Any
    variance: Any


class LinearGuide(NamedTuple):
    """Means and variances of y at each row."""

    filtered: Any
    filtered_variance: Any
    smoothed: Any
    smoothed_variance: Any
    back: Conditional  # to the row before, from the prediction of this one
    centre: Any  # the smoothed mean, held within the grid
    spread: Any  # the standard deviation that goes with it

    def onward(self) -> Conditional:
        """From the row before to this one, given all values."""
        share = self.smoothed_variance / previous(self.smoothed_variance)
        slope, variance = self.back.gain * share, self.back.variance * share
        return Conditional(previous(self.smoothed), self.smoothed, slope, variance)

    def y_at(self, reach: Array) -> Any:
        return self.centre[:, None] + self.spread[:, None] * reach


def make_guide(tables: Tables, rows: Rows, nominal: NominalPath, error: jax.Array) -> LinearGuide:
    """`error` is the standard deviation of each value."""
    nearest, low, high = tables.y_at(nominal.secant)
    slope = (high - low) / nominal.width
    seen = nearest + slope * nominal.beyond

    def update(last: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        origin, target, decay, variance, seen, error = row
        miss = tables.fold(target + decay * tables.fold(last[0] - origin) - seen)
        total = decay**2 * last[1] + variance
        kept = error / (total + error)
        return (jnp.stack([seen + kept * miss, kept * total]),) * 2

    move = _dynamics(tables, rows, nominal)
    columns = jnp.stack([*move, seen, (slope * error) ** 2], axis=1)
    filtered, variance = jax.lax.scan(update, jnp.ones(2, seen.dtype), columns)[1].T
    predicted = move.target + move.gain * tables.fold(previous(filtered) - move.origin)
    predicted = seen + tables.fold(predicted - seen)
    share = previous(variance) / (move.gain**2 * previous(variance) + move.variance)
    back = Conditional(predicted, previous(filtered), move.gain * share, move.variance * share)

    def retrace(later: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        origin, target, gain, variance = row
        return jnp.stack(
            [target + gain * (later[0] - origin), gain**2 * later[1] + variance]
        ), later

    last = jnp.stack([filtered[-1], variance[-1]])
    mean, rest = jax.lax.scan(retrace, last, jnp.stack(back, axis=1), reverse=True)[1].T
    return LinearGuide(
        filtered, variance, mean, rest, back, *_confined(tables, mean, jnp.sqrt(rest))
    )


def _dynamics(tables: Tables, rows: Rows, nominal: NominalPath) -> Conditional:
    y, force = tables.force_at(nominal.crossed)
    origin, push = (y[0] + y[1]) / 2, (force[0] + force[1]) / 2
    rate = (force[0] - force[1]) / jnp.maximum(y[1] - y[0], _SHORTEST * tables.length)
    relaxed = jnp.maximum(rate * rows.lag, -_GROWTH)
    step = (push * rows.lag * exprel(-relaxed), 2 * rows.lag * exprel(-2 * relaxed))
    # A series begins in the equilibrium of the linearised process, or anywhere if there is none.
    held = tables.mesh.stationary & (not tables.mesh.ring)
    precision = held * jnp.maximum(rate, 0) + 1 / tables.length**2
    shift = jnp.where(rows.first, held * push / precision, step[0])
    variance = jnp.where(rows.first, 1 / precision, step[1])
    return Conditional(
        origin, origin + shift, jnp.where(rows.first, 0, jnp.exp(-relaxed)), variance
    )


def _confined(tables: Tables, mean: jax.Array, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Roughly the mean and the standard deviation of the Gaussian cut at the ends of the grid."""
    if tables.mesh.ring:
        return mean, spread
    low, high = tables.ends
    depth = jnp.stack([mean - low, high - mean]) / spread
    root = jnp.sqrt(depth**2 + 2)
    small = 1 / (root + jnp.abs(depth))
    inset = jnp.maximum(depth, 0) + small  # a smooth maximum of the depth and zero
    centre = jnp.where(depth[0] < depth[1], low + spread * inset[0], high - spread * inset[1])
    centre += jnp.where(depth[0] < depth[1], -small[1], small[0]) * spread
    shrink = jnp.sqrt(jnp.minimum(2 * inset / root, 1).prod(axis=0))
    return jnp.clip(centre, low, high), spread * shrink
