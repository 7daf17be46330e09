"""The model's coefficients at fixed points.

This is the only step of a tabulated likelihood that depends on the model. Keeping it apart lets
every model share one compiled solver. With time or inputs a point is a row that holds the state
and then the values of `model.forcing`, unless the process has been frozen.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, is_traced
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.pytrees import in_batches

_BLOCK = 512

Coefficients = tuple[Any, Any]


def at_point(process: Process, point: jax.Array) -> tuple[Process, jax.Array]:
    """The process as it is at one point, and the state there."""
    model, d = process.model, process.dim
    if not model.forcing or process.forcing is not None or point.size == d:
        return process, point
    inputs = point[d + bool(model.time) :]
    return process.frozen(point[d], inputs), point[0] if d == 1 else point[:d]


@quick_jit
def tabulate(process: Process, x: jax.Array) -> Coefficients:
    """D1 and D2 at each point; both are zero where either is not finite."""
    evaluate = jax.vmap(lambda p, point: Process.coefficients(*at_point(p, point)), (None, 0))
    drift, diffusion = evaluate(jax.lax.stop_gradient(process), x)
    values = jnp.hstack([drift.reshape(len(x), -1), diffusion.reshape(len(x), -1)])
    # A square root at zero is finite, but its derivative is not.
    good = jnp.isfinite(values).all(1) & values[:, process.dim :].any(1)

    def mask(value: jax.Array, other: ArrayLike) -> jax.Array:
        return jnp.where(good.reshape(-1, *[1] * (value.ndim - 1)), value, other)

    # Masking the result is not enough: a NaN there would still reach the gradient.
    drift, diffusion = evaluate(process, mask(x, x[jnp.argmax(good)]))
    return mask(drift, 0), mask(diffusion, 0)


def coefficients(process: Process, x: Array) -> Coefficients:
    """`tabulate` for any number of points, as NumPy arrays unless something is traced."""
    if is_traced(process, x):
        return tabulate(process, x)
    return in_blocks(tabulate, process, x)


def in_blocks(function: Callable, process: Process, x: Array) -> Any:
    """Apply a `quick_jit` function of points in blocks of two sizes, so that little is compiled."""
    size = _BLOCK if len(x) <= 8 * _BLOCK else 8 * _BLOCK
    return in_batches(partial(function, process), np.asarray(x, dtype=float), size, float)


@quick_jit
def sensitivities(process: Process, x: jax.Array) -> Coefficients:
    """The derivatives of D1 and D2 at each point, with the parameters along the last axis."""
    return jax.jacfwd(lambda vector: tabulate(process.at(vector), x))(process.vector)


@quick_jit
def tabulate_noise(process: Process, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The size of the measurement error at each point, and its derivatives in the parameters."""

    def size(vector: jax.Array) -> jax.Array:
        return jax.vmap(lambda point: Process.noise(*at_point(process.at(vector), point)))(x)

    return size(process.vector), jax.jacfwd(size)(process.vector)
