"""Implicit time stepping of a chain that hops between neighbouring vertices.

Nothing here subtracts, so every probability is positive and keeps its relative accuracy however
small it is, and however stiff the chain: the idea of Grassmann, Taksar and Heyman (1985).
"""

import jax
import jax.numpy as jnp

from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.quadrature import running_sum


def implicit_step(up: jax.Array, down: jax.Array, periodic: bool) -> jax.Array:
    """(I - H)⁻¹ for the generators H with these rates, of shape (chains, vertices).

    Entry (i, j) is the chance that the chain, started at i and stopped at unit rate, stops at j.
    Elimination from each side gives the chance to pass a vertex, and the entries are products.
    """
    size = up.shape[-1]
    onward = jnp.stack([up.T, down.T[::-1]], axis=1)
    back = jnp.stack([down.T, up.T[::-1]], axis=1)

    def eliminate(
        lost: jax.Array, rates: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        loss = 1 + rates[1] * lost
        return loss / (loss + rates[0]), loss

    laps = 2 if periodic else 1  # the first lap of a ring forgets where it began
    rates = (jnp.concatenate([onward] * laps), jnp.concatenate([back] * laps))
    loss = jax.lax.scan(eliminate, jnp.ones_like(onward[0]), rates)[1][-size:]
    links = size if periodic else size - 1
    passing = -jnp.log1p(loss[:links] / onward[:links])
    sums = running_sum(jnp.moveaxis(passing, 0, -1))
    rising, falling = sums[0, :, :size], sums[1, :, :size][:, ::-1]
    rising, falling = (s[:, None, :] - s[:, :, None] for s in (rising, falling))
    stay = 1 / (loss[:, 0] + loss[::-1, 1] - 1).T[:, None, :]
    offset = jnp.arange(size) - jnp.arange(size)[:, None]
    if periodic:
        lap = (sums[..., -1] - sums[..., 0])[..., None, None]
        rising = jnp.exp(rising + lap[0] * (offset < 0)) / -jnp.expm1(lap[0])
        falling = jnp.exp(falling + lap[1] * (offset >= 0)) / -jnp.expm1(lap[1])
        step = stay * (rising + falling)
    else:
        step = stay * jnp.exp(jnp.where(offset > 0, rising, falling))
    return step / step.sum(axis=-1, keepdims=True)


def propagate(step: jax.Array, squarings: int, octaves: int, conserved: jax.Array) -> jax.Array:
    """2**squarings steps, or that many times each factor of a lag grid, along a new first axis."""

    def square(matrix: jax.Array, _: None) -> tuple[jax.Array, None]:
        return matmul(matrix, matrix), None

    def octave(matrix: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        double = matmul(matrix, matrix)
        # Over many octaves, rounding would add or remove probability.
        double /= jnp.where(conserved[:, None, None], double.sum(axis=-1, keepdims=True), 1)
        return double, jnp.stack([double, matmul(double, matrix)])

    if not octaves:
        return jax.lax.scan(square, step, length=squarings)[0][None]
    quarter = jax.lax.scan(square, step, length=squarings - 2)[0]
    return jax.lax.scan(octave, quarter, length=octaves)[1].reshape(2 * octaves, *step.shape)
