"""Slopes of elementwise functions, and ordinary differential equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxfp.numerics.arrays import Array


def with_slope(function: Callable, x: Array) -> tuple[Any, Any]:
    """The value and the derivative of a function that acts on each element by itself."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def runge_kutta(
    rate: Callable, state: jax.Array, step: float | jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """The state after each classical step from time zero, and `rate(time, state)` before it.

    The stages are a loop, so that `rate` compiles once.
    """
    shares = jnp.array([0, 0.5, 0.5, 1], state.dtype)

    def advance(state: jax.Array, taken: jax.Array) -> tuple:
        def stage(last: jax.Array, share: jax.Array) -> tuple:
            return (rate((taken + share) * step, state + share * step * last),) * 2

        k: jax.Array = jax.lax.scan(stage, jnp.zeros_like(state), shares)[1]
        state += step * (k[0] + 2 * (k[1] + k[2]) + k[3]) / 6
        return state, (state, k[0])

    return jax.lax.scan(advance, state, jnp.arange(count, dtype=state.dtype))[1]
