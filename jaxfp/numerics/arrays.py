"""Code that runs in NumPy on concrete values, and in JAX on traced ones."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

TINY = 1e-300  # added to a divisor that may be zero
RANK = 1e-11  # a smaller singular value, among columns of unit length, is rounding
SQUARABLE = 0.45  # `smallest` to this power still has a square that does not underflow
Array = jax.Array | np.ndarray  # NumPy's while planning, and JAX's once traced
WithError = tuple[jax.Array, jax.Array]  # values, and an estimate of the error of each
PyTree = TypeVar("PyTree")
ROUNDING = 1e-9  # numbers that differ by a smaller share are the same
CERTAIN = 1e-15  # a chance stays this far from 0 and 1, so that its quantile is finite
# JAX remembers the precision in which it first met an array of 64 bits. A constant that meets
# traced values must therefore have a narrower type, or be copied.
SIDES = np.array([-1, 1], dtype=np.int8)
Seed = int | jax.Array  # a number, or a key of JAX's


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> Any:
    """NumPy, which needs no compilation, unless something is being traced."""
    return jnp if is_traced(*trees) else np


def constant(tree: PyTree) -> Any:
    """`stop_gradient` that leaves concrete arrays as they are."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def padded(x: Array) -> Any:
    """The points, with the last repeated up to one of a few sizes."""
    size = power_of_two(len(x), 512)
    xp = namespace(x)
    return xp.concatenate([x, xp.repeat(x[-1:], size - len(x), axis=0)])


def on_device(tree: PyTree) -> Any:
    """Strongly typed too: a Python number in one fit and a NumPy one in the next compile twice."""
    typed = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, int | float) else a, tree)
    return jax.device_put(typed)


def power_of_two(count: int, least: int) -> int:
    """The first that holds `count`, so that data of similar length share compiled code."""
    return max(1 << (int(count) - 1).bit_length(), least)


def cycled_size(count: int, least: int = 256) -> int:
    """A power of two, or three quarters of a large one."""
    size = power_of_two(count, least)
    return size * 3 // 4 if 2048 < count <= size * 3 // 4 else size


def repeat_to(rows: Array, size: int) -> Any:
    return rows[np.arange(size) % len(rows)]


def cycled(rows: Array) -> Any:
    """The rows, repeated in turn up to one of a few sizes."""
    return repeat_to(rows, cycled_size(len(rows)))


def epsilon() -> float:
    """The rounding of the caller's precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def smallest(like: Array) -> float:
    """The least positive number in the precision of an array."""
    return float(jnp.finfo(like.dtype).tiny)


def bounds(x: Array) -> Any:
    """The least and the greatest of the rows, along a first axis."""
    return namespace(x).stack([x.min(axis=0), x.max(axis=0)])
