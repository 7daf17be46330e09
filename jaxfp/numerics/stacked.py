"""Small matrices by the thousand: shape (d, d, ...), and (d, ...) for vectors.

With the long axes last everything becomes vector code. A library call for each matrix would cost
many times the arithmetic.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.numerics.arrays import Array


def identity(like: Array) -> np.ndarray:
    return _constant(np.eye(len(like)), like)


def _constant(matrix: np.ndarray, like: Array) -> np.ndarray:
    return matrix.astype(like.dtype).reshape(*matrix.shape, *[1] * (like.ndim - 2))


def transpose(matrix: Array) -> Any:
    return jnp.swapaxes(matrix, 0, 1)


def diagonal(matrix: Array) -> Any:
    return (matrix * identity(matrix)).sum(1)


def apply(matrix: Array, vector: Array) -> Any:
    return (matrix * vector[None]).sum(1)


def product(left: Array, right: Array) -> Any:
    return (left[:, :, None] * right[None]).sum(1)


@jax.custom_jvp
def factor(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor and its inverse; not finite unless the matrix is positive.

    A loop and a derivative of its own keep the compiled code small, whatever d.
    """
    d = len(matrix)
    rows = np.arange(d).reshape(d, *[1] * (matrix.ndim - 1))

    def eliminate(j: Array, both: Array) -> Any:
        pivot = both[j] / jnp.sqrt(both[j, j])[None]
        return jnp.where(
            rows == j, pivot[None], both - jnp.where(rows > j, pivot[:d, None], 0) * pivot[None]
        )

    both = jnp.concatenate([matrix, jnp.broadcast_to(identity(matrix), matrix.shape)], axis=1)
    both = jax.lax.fori_loop(0, d, eliminate, both)
    return transpose(both[:, :d]) * _constant(np.tri(d), matrix), both[:, d:]


@factor.defjvp
def _factor_jvp(primals: tuple, tangents: tuple) -> tuple:
    root, inverse = factor(*primals)
    half = _constant(np.tri(len(root)) - np.eye(len(root)) / 2, root)
    change = half * product(product(inverse, tangents[0]), transpose(inverse))
    return (root, inverse), (product(root, change), -product(change, inverse))


def log_determinant(lower: Array) -> Any:
    return jnp.log(diagonal(lower)).sum(0)
