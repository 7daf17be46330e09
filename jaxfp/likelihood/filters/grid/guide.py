"""A Kalman smoother for the linearised process, in the unit-noise coordinate y.

It only tells the filter where to put its nodes, and so lets them follow the parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfp.likelihood.filters.grid.anchors import Anchors
from jaxfp.likelihood.filters.grid.rows import Rows, previous
from jaxfp.likelihood.filters.grid.terrain import Terrain


class Link(NamedTuple):
    """Given one y, another is Gaussian about `target + gain * (y - origin)`."""

    origin: Any
    target: Any
    gain: Any
    variance: Any


class Guide(NamedTuple):
    """Means and variances of y at each row."""

    filtered: Any
    filtered_variance: Any
    smoothed: Any
    smoothed_variance: Any
    back: Link  # to the row before, from the prediction of this one
    centre: Any  # the smoothed mean, held within the grid
    spread: Any  # the standard deviation that goes with it

    def onward(self) -> Link:
        """From the row before to this one, given all values."""
        share = self.smoothed_variance / previous(self.smoothed_variance)
        slope, variance = self.back.gain * share, self.back.variance * share
        return Link(previous(self.smoothed), self.smoothed, slope, variance)

    def y_at(self, reach: Any) -> Any:
        return self.centre[:, None] + self.spread[:, None] * reach


def make_guide(terrain: Terrain, rows: Rows, anchors: Anchors, error: jax.Array) -> Guide:
    """`error` is the standard deviation of each value."""
    nearest, low, high = terrain.y_at(anchors.secant)
    slope = (high - low) / anchors.width
    seen = nearest + slope * anchors.beyond

    def update(last: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        origin, target, decay, variance, seen, error = row
        miss = terrain.fold(target + decay * terrain.fold(last[0] - origin) - seen)
        total = decay**2 * last[1] + variance
        kept = error / (total + error)
        return (jnp.stack([seen + kept * miss, kept * total]),) * 2

    move = _dynamics(terrain, rows, anchors)
    columns = jnp.stack([*move, seen, (slope * error) ** 2], axis=1)
    filtered, variance = jax.lax.scan(update, jnp.ones(2, seen.dtype), columns)[1].T
    predicted = move.target + move.gain * terrain.fold(previous(filtered) - move.origin)
    predicted = seen + terrain.fold(predicted - seen)
    share = previous(variance) / (move.gain**2 * previous(variance) + move.variance)
    back = Link(predicted, previous(filtered), move.gain * share, move.variance * share)

    def retrace(later: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        origin, target, gain, variance = row
        return jnp.stack(
            [target + gain * (later[0] - origin), gain**2 * later[1] + variance]
        ), later

    last = jnp.stack([filtered[-1], variance[-1]])
    mean, doubt = jax.lax.scan(retrace, last, jnp.stack(back, axis=1), reverse=True)[1].T
    return Guide(filtered, variance, mean, doubt, back, *_confined(terrain, mean, jnp.sqrt(doubt)))


def _dynamics(terrain: Terrain, rows: Rows, anchors: Anchors) -> Link:
    y, force = terrain.force_at(anchors.crossed)
    origin, push = (y[0] + y[1]) / 2, (force[0] + force[1]) / 2
    rate = (force[0] - force[1]) / jnp.maximum(y[1] - y[0], 1e-12 * terrain.length)
    relaxed = jnp.maximum(rate * rows.lag, -0.3)
    step = (push * rows.lag * _mean_decay(relaxed), 2 * rows.lag * _mean_decay(2 * relaxed))
    # A series begins in the equilibrium of the linearised process, or anywhere if there is none.
    held = terrain.ground.stationary & (not terrain.ground.ring)
    precision = held * jnp.maximum(rate, 0) + 1 / terrain.length**2
    shift = jnp.where(rows.first, held * push / precision, step[0])
    variance = jnp.where(rows.first, 1 / precision, step[1])
    return Link(origin, origin + shift, jnp.where(rows.first, 0, jnp.exp(-relaxed)), variance)


def _mean_decay(z: jax.Array) -> jax.Array:
    """(1 - exp(-z)) / z."""
    small = jnp.abs(z) < 1e-3
    return jnp.where(small, 1 - z / 2, -jnp.expm1(-z) / jnp.where(small, 1, z))


def _confined(terrain: Terrain, mean: jax.Array, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Roughly the mean and the standard deviation of the Gaussian cut at the ends of the grid."""
    if terrain.ground.ring:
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
