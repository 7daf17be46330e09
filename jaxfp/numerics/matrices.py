"""Matrix products at full precision, and closed forms for stacks of shape (..., 2, 2)."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxfp.numerics.arrays import Array

_FLOOR = 1e-30  # under a square root, whose derivative at zero is infinite

# Accelerators multiply float32 at reduced precision by default, which squaring would amplify.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")


def determinant(m: jax.Array) -> jax.Array:
    return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]


def trace(m: jax.Array) -> jax.Array:
    return m[..., 0, 0] + m[..., 1, 1]


def matrix(a: Array, b: Array, c: Array, d: Array) -> jax.Array:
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
    half = trace(m) / 2
    square = (m[..., 0, 0] - half) ** 2 + m[..., 0, 1] * m[..., 1, 0]
    return half + jnp.sqrt(jnp.maximum(square, _FLOOR))


def rotation(angle: jax.Array) -> jax.Array:
    return matrix(jnp.cos(angle), -jnp.sin(angle), jnp.sin(angle), jnp.cos(angle))


def gauss_jordan(a: jax.Array) -> jax.Array:
    """The inverses of tiny matrices, (m, n, d, d); far quicker than a call to LAPACK each."""
    size = a.shape[-1]

    def eliminate(a: jax.Array, unit: jax.Array) -> tuple[jax.Array, None]:
        across, down = unit[None, None, None, :], unit[None, None, :, None]
        row, column = jnp.sum(a * down, -2, keepdims=True), jnp.sum(a * across, -1, keepdims=True)
        pivot = jnp.sum(row * across, -1, keepdims=True)
        return a - (column - down) * (row + across) / pivot, None

    return jax.lax.scan(eliminate, a, jnp.eye(size, dtype=a.dtype))[0]
