"""Walls that no probability crosses."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.simulate.interior import Probes, skew
from jaxfp.simulate.local import Point, apply, correlation, has_walls, ratio, walls

WALL_REACH = 3.0  # a wall within so many standard deviations may be hit


def wall_factor(process: Process, here: Point, h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How much stricter to be, since reflection is of lower order; and the load of the walls.

    Reflection is exact for one wall at a time, so a step should not reach two that interact.
    """
    if not has_walls(process):
        return jnp.ones_like(h), jnp.zeros_like(h)
    lower, upper = walls(process, here.x.dtype)
    reach = WALL_REACH * jnp.sqrt(h) * here.spread + h * jnp.abs(here.drift)
    near = reach / jnp.minimum(here.x - lower, upper - here.x)
    load = (reach / jnp.maximum(here.x - lower, upper - here.x)).max() ** 2
    if process.dim > 1:
        coupled = jnp.abs(correlation(here)) * (1 - np.eye(process.dim, dtype=h.dtype))
        corner = coupled * jnp.minimum(jnp.minimum(near[:, None], near[None, :]), 3) ** 2
        load = jnp.maximum(load, corner.max() / 2)
    return jnp.clip(near.max() ** 2, 1, 4), load


def reflect(
    process: Process,
    here: Point,
    probes: Probes,
    move: jax.Array,
    h: jax.Array,
    z: jax.Array,
    uniform: jax.Array | None,
) -> jax.Array:
    """End the step, pushed along the co-normal by as much as its path overshot each wall.

    The overshoot is drawn from the law of a Brownian bridge's extreme (Lépingle's scheme), which
    is exact for constant coefficients. So it is applied where the noise is constant: to the move
    without its quadratic term, which is then put back.
    """
    if uniform is None:
        return here.x + move

    def quadratic(z: jax.Array) -> jax.Array:
        return skew(probes, h, z[:, None] * z[None, :])

    lower, upper = walls(process, move.dtype)
    inward = jnp.where(here.x - lower < upper - here.x, 1, -1).astype(move.dtype)
    width = jnp.sqrt(h) * here.spread
    normals = ratio(here.sigma, here.spread[:, None])
    room = jnp.minimum(here.x - lower, upper - here.x)
    stretch = ratio(inward * jnp.diag(jax.vmap(quadratic)(normals)), width**2)
    room = jnp.where(jnp.isinf(room), room, room / jnp.maximum(1 - stretch * room, 0.3))

    straight = move - quadratic(z)
    lowest = (inward * straight - jnp.sqrt(straight**2 - 2 * width**2 * jnp.log(uniform))) / 2
    push = _pushes(here, -(room + lowest), inward)
    extra = apply(normals.T, jnp.where(width > 0, push / width, 0))
    pushed = jnp.sqrt(h) * apply(here.sigma, extra) + jnp.where(width > 0, 0, push)
    return here.x + straight + pushed + quadratic(z + extra)


def _pushes(here: Point, need: jax.Array, inward: jax.Array) -> jax.Array:
    """The signed push off each wall. In a corner, one changes what the other must do."""
    push = inward * jnp.maximum(need, 0)
    if len(need) == 1:
        return push
    spread = here.spread
    sideways = correlation(here) * spread[:, None] / spread[None, :]
    sideways = jnp.where((spread[None, :] > 0) & ~np.eye(len(need), dtype=bool), sideways, 0)
    for _ in range(2):
        push = inward * jnp.maximum(need - inward * apply(sideways, push), 0)
    return push
