"""The model at one state, in vector form whatever the dimension, and the box it lives in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process


class LocalSDE(NamedTuple):
    """A state with its coefficients: `dX = drift dt + sigma dW`."""

    x: jax.Array
    drift: jax.Array
    sigma: jax.Array  # lower triangular; NaN where D2 is not positive semi-definite

    @property
    def valid(self) -> jax.Array:
        finite = jnp.isfinite(self.x) & jnp.isfinite(self.drift)
        return finite.all() & jnp.isfinite(self.sigma).all()

    @property
    def spread(self) -> jax.Array:
        """The standard deviation of each coordinate's noise in unit time."""
        return jnp.sqrt((self.sigma**2).sum(-1))


def coefficients(process: Process, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """D1 of shape (d,) and D2 of shape (d, d), at a state of shape (d,)."""
    d = process.dim
    x = wrap(process, x)
    drift, diffusion = process.coefficients(x[0] if d == 1 else x)
    return jnp.reshape(drift, d).astype(x.dtype), jnp.reshape(diffusion, (d, d)).astype(x.dtype)


def evaluate(process: Process, x: jax.Array) -> LocalSDE:
    drift, diffusion = coefficients(process, x)
    return LocalSDE(x, drift, cholesky(2 * diffusion))


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor of a semi-definite matrix; NaN if it has a negative direction.

    Written out, because LAPACK refuses a singular matrix and is slow on many small ones.
    """
    d = len(matrix)
    if d == 1:
        return jnp.sqrt(matrix)
    rounding = 16 * d * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diag(matrix))
    columns = []
    for j in range(d):
        empty = jnp.abs(matrix[j, j]) <= rounding[j]
        pivot = jnp.sqrt(jnp.where(empty, 1, matrix[j, j]))
        column = jnp.where(empty | (np.arange(d) < j), 0, matrix[:, j] / pivot)
        matrix = matrix - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)


def apply(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """A product over the last axes that the compiler can fuse with its neighbours."""
    return (matrix * vector).sum(-1)


def walls(process: Process, dtype: jnp.dtype) -> np.ndarray:
    return process.model.domain.walls.astype(dtype)


def has_walls(process: Process) -> bool:
    return bool(np.isfinite(process.model.domain.walls).any())


def wrap(process: Process, x: jax.Array) -> jax.Array:
    """Bring the periodic coordinates of one state into [lower, upper)."""
    if not any(process.periodic):
        return x
    ring = np.asarray(process.periodic)
    lower = np.where(ring, process.lower, 0).astype(x.dtype)
    upper = np.where(ring, process.upper, 1).astype(x.dtype)
    wrapped = lower + jnp.mod(x - lower, upper - lower)
    return jnp.where(ring, jnp.where(wrapped >= upper, lower, wrapped), x)


def mirror(process: Process, x: jax.Array) -> jax.Array:
    """Fold one state back over any wall it has passed, and leave it strictly inside."""
    if not has_walls(process):
        return x
    lower, upper = walls(process, x.dtype)
    x = x + 2 * jnp.maximum(lower - x, 0) - 2 * jnp.maximum(x - upper, 0)
    # A subnormal number would be flushed to zero, which is the wall again.
    tiny = np.finfo(x.dtype).tiny
    least = np.maximum(np.nextafter(lower, upper), lower + tiny)
    most = np.minimum(np.nextafter(upper, lower), upper - tiny)
    return jnp.clip(
        x, np.where(np.isinf(lower), lower, least), np.where(np.isinf(upper), upper, most)
    )


def confine(process: Process, x: jax.Array) -> jax.Array:
    """The state in the domain that stands for x."""
    return mirror(process, wrap(process, x))


def correlation(here: LocalSDE) -> jax.Array:
    unit = ratio(here.sigma, here.spread[:, None])
    return apply(unit[:, None], unit)


def ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """Division in which nothing over nothing is nothing."""
    return jnp.where(top == 0, 0, top / bottom)
