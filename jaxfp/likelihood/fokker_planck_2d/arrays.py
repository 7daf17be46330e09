"""Array helpers that the parts of the two-dimensional solver share."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Accelerators multiply float32 at reduced precision unless told otherwise.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")


def determinant(m: jax.Array) -> jax.Array:
    return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]


def matrix(a: Any, b: Any, c: Any, d: Any) -> jax.Array:
    return jnp.stack([jnp.stack([a, b], -1), jnp.stack([c, d], -1)], -2)


def inverse(m: jax.Array) -> jax.Array:
    adjugate = matrix(m[..., 1, 1], -m[..., 0, 1], -m[..., 1, 0], m[..., 0, 0])
    return adjugate / determinant(m)[..., None, None]


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Stacks of 2 by 2 matrices, multiplied elementwise so that the compiler can fuse them."""
    return a[..., :, :1] * b[..., :1, :] + a[..., :, 1:] * b[..., 1:, :]


def apply(m: jax.Array, v: jax.Array) -> jax.Array:
    return m[..., 0] * v[..., :1] + m[..., 1] * v[..., 1:]


def congruence(a: jax.Array, m: jax.Array) -> jax.Array:
    return product(product(a, m), a.mT)


def cholesky(m: jax.Array) -> jax.Array:
    first = jnp.sqrt(m[..., 0, 0])
    cross = m[..., 1, 0] / first
    return matrix(first, jnp.zeros_like(first), cross, jnp.sqrt(m[..., 1, 1] - cross**2))


def growth_rate(m: jax.Array) -> jax.Array:
    """The largest real part of the eigenvalues."""
    half = (m[..., 0, 0] + m[..., 1, 1]) / 2
    square = (m[..., 0, 0] - half) ** 2 + m[..., 0, 1] * m[..., 1, 0]
    return half + jnp.sqrt(jnp.maximum(square, 1e-30))


def rotation(angle: jax.Array) -> jax.Array:
    return matrix(jnp.cos(angle), -jnp.sin(angle), jnp.sin(angle), jnp.cos(angle))


def tightest_axes(points: jax.Array) -> jax.Array:
    """The rotation whose columns are the axes of about the smallest box around the points."""
    turns = rotation(jnp.linspace(0, np.pi / 2, 45, endpoint=False, dtype=points.dtype))
    along = einsum("ni,tij->tnj", points - points.mean(axis=0, keepdims=True), turns)
    # A high moment stands for the range, which is too noisy.
    along /= jnp.abs(along).max()
    return turns[jnp.argmin(jnp.log(jnp.mean(along**6, axis=1)).sum(axis=1))]


def chebyshev(s: jax.Array, count: int) -> jax.Array:
    """The first `count` Chebyshev polynomials, along a new last axis."""
    table = jnp.stack([jnp.ones_like(s), s], axis=-1)
    while (top := table.shape[-1] - 1) + 1 < count:
        # T(n + k) = 2 T(n) T(k) - T(n - k) doubles the degree at every pass.
        higher = 2 * table[..., top:] * table[..., 1:] - table[..., top - 1 :: -1]
        table = jnp.concatenate([table, higher], axis=-1)
    return table[..., :count]


def differentiation(nodes: np.ndarray) -> np.ndarray:
    """The matrix that differentiates the polynomial through values at the nodes."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    weights = gaps.prod(axis=1)
    result = weights[:, None] / weights / gaps
    return result - np.diag(result.sum(axis=1))


def padded_size(count: int, least: int = 256) -> int:
    """One of a few sizes, so that data of similar length share compiled code."""
    size = max(least, 1 << (count - 1).bit_length())
    return size * 3 // 4 if 2048 < count <= size * 3 // 4 else size


def repeat_to(rows: Any, size: int) -> Any:
    return rows[np.arange(size) % len(rows)]


def padded(rows: Any) -> Any:
    return repeat_to(rows, padded_size(len(rows)))
