"""A Kalman smoother for the linearised process, in the unit-noise coordinate y.

It only tells the filter where to put its nodes, and so lets them follow the parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfp.density.noisy.rows import Rows
from jaxfp.density.noisy.terrain import Terrain, error_size
from jaxfp.model.process import Process


class Anchors(NamedTuple):
    """The likely stretch of each hidden state, about which the process is linearised."""

    low: Any  # positions
    high: Any
    finest: Any  # the least scale of x that matters there


class Guide(NamedTuple):
    """Means and variances of y at each row."""

    predicted: jax.Array
    predicted_variance: jax.Array
    filtered: jax.Array
    filtered_variance: jax.Array
    gain: jax.Array  # the slope of the state before on this one, given the values before
    residual_variance: jax.Array  # about that line
    centre: jax.Array  # given all values, and held within the grid
    spread: jax.Array  # the standard deviation that goes with it


def previous(values: Any) -> Any:
    return jnp.roll(values, 1, axis=0)


def make_guide(process: Process, terrain: Terrain, rows: Rows, anchors: Anchors) -> Guide:
    seen, error = _observations(process, terrain, rows, anchors)
    origin, target, decay, variance = _dynamics(terrain, rows, anchors)

    def update(last: tuple, row: tuple) -> tuple[tuple, tuple]:
        origin, target, decay, variance, seen, error = row
        mean = seen + terrain.fold(target + decay * terrain.fold(last[0] - origin) - seen)
        total = decay**2 * last[1] + variance
        kept = error / (total + error)
        now = (seen + kept * (mean - seen), kept * total)
        return now, (mean, total, *now)

    start = (jnp.zeros_like(seen[0]), jnp.ones_like(seen[0]))
    forward = jax.lax.scan(update, start, (origin, target, decay, variance, seen, error))[1]
    predicted, total, filtered, filtered_variance = forward
    gain = decay * previous(filtered_variance) / total
    residual = previous(filtered_variance) * variance / total

    def retrace(later: tuple, row: tuple) -> tuple[tuple, tuple]:
        filtered, predicted, gain, residual = row
        mean = filtered + later[0]
        return (gain * (mean - predicted), gain**2 * later[1] + residual), (mean, later[1])

    # Rolled round, the first row stands after the last, and begins a series.
    start = (start[0], filtered_variance[-1])
    backward = (filtered, predicted, gain, residual)
    mean, variance = jax.lax.scan(retrace, start, backward, reverse=True)[1]
    return Guide(*forward, gain, residual, *_confined(terrain, mean, jnp.sqrt(variance)))


def _observations(
    process: Process, terrain: Terrain, rows: Rows, anchors: Anchors
) -> tuple[jax.Array, jax.Array]:
    """Each value as a y, and the variance of its error. They are exact as the error vanishes."""
    at = terrain.locate(rows.value)
    stretch = jnp.minimum(anchors.low, at) - 0.05, jnp.maximum(anchors.high, at) + 0.05
    positions = terrain.hold(jnp.stack([at, *stretch, (anchors.low + anchors.high) / 2]))
    x, y = terrain.state(positions)[0], terrain.y_at(positions[:3])
    slope = (y[2] - y[1]) / (x[2] - x[1])
    error = slope * error_size(process, x[3], anchors.finest)
    return y[0] + slope * (rows.value - x[0]), error**2


def _dynamics(terrain: Terrain, rows: Rows, anchors: Anchors) -> tuple[jax.Array, ...]:
    """y goes to target + decay (y - origin), with this variance."""
    here = jnp.stack([anchors.low, anchors.high])
    before = jnp.where(rows.first, here, previous(here.T).T)
    before += terrain.turns((here - before).mean(axis=0) + terrain.grid.cells / 2) * (
        terrain.grid.cells
    )
    low, high = jnp.minimum(here[0], before[0]), jnp.maximum(here[1], before[1])
    y, force = terrain.force_at(jnp.stack([low - 0.5, high + 0.5]))
    origin, push = y.mean(axis=0), force.mean(axis=0)
    rate = (force[0] - force[1]) / jnp.maximum(y[1] - y[0], 1e-12 * terrain.length)
    relaxed = jnp.maximum(rate * rows.lag, -0.3)
    step = (push * rows.lag * _mean_decay(relaxed), 2 * rows.lag * _mean_decay(2 * relaxed))
    # A series begins in the equilibrium of the linearised process, or anywhere if there is none.
    held = terrain.stationary & (not terrain.grid.periodic)
    precision = held * jnp.maximum(rate, 0) + 1 / terrain.length**2
    shift = jnp.where(rows.first, held * push / precision, step[0])
    variance = jnp.where(rows.first, 1 / precision, step[1])
    return origin, origin + shift, jnp.where(rows.first, 0, jnp.exp(-relaxed)), variance


def _mean_decay(z: jax.Array) -> jax.Array:
    """(1 - exp(-z)) / z."""
    small = jnp.abs(z) < 1e-3
    return jnp.where(small, 1 - z / 2, -jnp.expm1(-z) / jnp.where(small, 1, z))


def _confined(terrain: Terrain, mean: jax.Array, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Roughly the mean and the standard deviation of the Gaussian cut at the ends of the grid."""
    if terrain.grid.periodic:
        return mean, spread
    low, high = terrain.ends
    depth = jnp.stack([mean - low, high - mean]) / spread
    root = jnp.sqrt(depth**2 + 2)
    small = 1 / (root + jnp.abs(depth))
    inset = jnp.maximum(depth, 0) + small  # a smooth maximum of the depth and zero
    centre = jnp.where(depth[0] < depth[1], low + spread * inset[0], high - spread * inset[1])
    centre += jnp.where(depth[0] < depth[1], -small[1], small[0]) * spread
    shrink = jnp.sqrt(jnp.minimum(2 * inset / root, 1).prod(axis=0))
    return jnp.clip(centre, low, high), spread * shrink
