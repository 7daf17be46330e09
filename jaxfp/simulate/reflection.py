"""Walls that no probability crosses."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfp.model.process import Process
from jaxfp.simulate.interior import SupportingValues, skew
from jaxfp.simulate.local import LocalSDE, apply, correlation, has_walls, ratio, walls

WALL_REACH = 3.0  # a wall within so many standard deviations may be hit
_LEAST_STRETCH = 0.3  # keeps the distance finite where the noise all but vanishes at the wall


def wall_error(process: Process, here: LocalSDE, h: jax.Array) -> tuple[ArrayLike, ArrayLike]:
    """How much stricter to be, since reflection is of lower order; and the error of the walls.

    Reflection is exact for one wall at a time, so a step should not reach two that interact.
    """
    if not has_walls(process):
        return 1.0, 0.0
    lower, upper = walls(process, here.x.dtype)
    reach = WALL_REACH * jnp.sqrt(h) * here.spread + h * jnp.abs(here.drift)
    near = reach / jnp.minimum(here.x - lower, upper - here.x)
    error = (reach / jnp.maximum(here.x - lower, upper - here.x)).max() ** 2
    if process.dim > 1:
        coupled = jnp.abs(correlation(here)) * (1 - np.eye(process.dim, dtype=h.dtype))
        corner = coupled * jnp.minimum(jnp.minimum(near[:, None], near), 3) ** 2
        error = jnp.maximum(error, corner.max() / 2)
    return jnp.clip(near.max() ** 2, 1, 4), error


def reflect(
    process: Process,
    here: LocalSDE,
    support: SupportingValues,
    move: jax.Array,
    h: jax.Array,
    z: jax.Array,
    uniform: jax.Array | None,
) -> jax.Array:
    """End the step, pushed along the co-normal by as much as its path overshot each wall.

    The overshoot is drawn from the law of a Brownian bridge's extreme (Lépingle, Mathematics and
    Computers in Simulation 38, 119, 1995), which is exact for constant coefficients. So it is
    applied where the noise is constant: to the move without its quadratic term, which is then put
    back.
    """
    if uniform is None:
        return here.x + move

    def quadratic(z: jax.Array) -> jax.Array:
        return skew(support, h, jnp.outer(z, z))

    lower, upper = walls(process, move.dtype)
    inward = jnp.where(here.x - lower < upper - here.x, 1, -1).astype(move.dtype)
    width = jnp.sqrt(h) * here.spread
    normals = ratio(here.sigma, here.spread[:, None])
    room = jnp.minimum(here.x - lower, upper - here.x)
    stretch = ratio(inward * jnp.diag(jax.vmap(quadratic)(normals)), width**2)
    room = jnp.where(jnp.isinf(room), room, room / jnp.maximum(1 - stretch * room, _LEAST_STRETCH))

    straight = move - quadratic(z)
    lowest = (inward * straight - jnp.sqrt(straight**2 - 2 * width**2 * jnp.log(uniform))) / 2
    push = _pushes(here, -(room + lowest), inward)
    extra = apply(normals.T, jnp.where(width > 0, push / width, 0))
    pushed = jnp.sqrt(h) * apply(here.sigma, extra) + jnp.where(width > 0, 0, push)
    return here.x + straight + pushed + quadratic(z + extra)


def _pushes(here: LocalSDE, need: jax.Array, inward: jax.Array) -> jax.Array:
    """The signed push off each wall. In a corner, one changes what the other must do."""
    push = inward * jnp.maximum(need, 0)
    if len(need) == 1:
        return push
    spread = here.spread
    sideways = correlation(here) * spread[:, None] / spread
    sideways = jnp.where((spread > 0) & ~np.eye(len(need), dtype=bool), sideways, 0)
    for _ in range(2):
        push = inward * jnp.maximum(need - inward * apply(sideways, push), 0)
    return push
