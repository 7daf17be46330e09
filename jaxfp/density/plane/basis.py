"""Orthonormal functions on a box of the chart: waves along each axis, and which pairs to keep."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev as cheb
from numpy.polynomial import legendre

from jaxfp.density.plane.arrays import chebyshev, matmul

OPEN, CLOSED, RING = range(3)
_POWERS = 2


class Basis(NamedTuple):
    box: jax.Array  # by side and axis
    series: tuple[jax.Array, jax.Array]  # Chebyshev coefficients of each axis' functions
    pairs: jax.Array  # which products are kept, (2, modes), the constant first
    outer: jax.Array  # whether a mode is among the finest along each axis, (2, modes)


@cache
def axis_tables(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each kind of axis: the series of `count` functions, and their half-waves in the box.

    Cosines converge fast where the density dies out before the edge. At a closed end its slope
    does not vanish, so a few powers join them.
    """
    terms = int(1.6 * count) + 18
    s, weights = legendre.leggauss(terms)
    k = np.arange(count)
    phase = np.pi / 2 * (s[:, None] + 1)
    cosines = np.cos(k * phase)
    closed = np.hstack([legendre.legvander(s, _POWERS), cosines[:, 1 : count - _POWERS]])
    turns = 2 * ((k + 1) // 2)
    ring = np.cos(turns * phase - np.pi / 2 * (k % 2))
    root = np.sqrt(weights / 2)[:, None]
    values = [np.linalg.qr(root * f)[0] / root for f in (cosines, closed, ring)]
    series = [np.linalg.solve(cheb.chebvander(s, terms - 1), v * np.sign(v[0, 0])) for v in values]
    return np.stack(series), np.stack([k, np.maximum(k - _POWERS, k / 1e3), turns])


def reach(box: jax.Array, kinds: jax.Array, cover: jax.Array, counts: tuple[int, int]) -> jax.Array:
    """For every pair of functions, the squared wave number in units of a kernel's covariance."""
    first, second = _wave_numbers(box, kinds, counts)
    first, second = first[:, None], second[None, :]
    cross = 2 * jnp.abs(cover[0, 1]) * first * second
    return cover[0, 0] * first**2 + cover[1, 1] * second**2 - cross


def _wave_numbers(box: jax.Array, kinds: jax.Array, counts: tuple[int, int]) -> list[jax.Array]:
    waves = [jnp.asarray(axis_tables(n)[1], box.dtype) for n in counts]
    return [np.pi * w[kinds[i]] / (box[1, i] - box[0, i]) for i, w in enumerate(waves)]


def make_basis(
    box: jax.Array, kinds: jax.Array, cover: jax.Array, counts: tuple[int, int], modes: int
) -> Basis:
    """The `modes` products that matter most to a kernel of covariance `cover`."""
    size = reach(box, kinds, cover, counts).ravel()
    kept = jnp.argsort(size)[:modes]
    pairs = jnp.stack(jnp.divmod(kept, counts[1]))
    waves = _wave_numbers(box, kinds, counts)
    share = jnp.stack([waves[i][pairs[i]] / waves[i][pairs[i]].max() for i in range(2)])
    outer = ((size[kept] > 0.7 * size[kept[-1]])[None] & (share >= share[::-1])) | (share > 0.88)
    first, second = (
        jnp.asarray(axis_tables(n)[0], box.dtype)[kinds[i]] for i, n in enumerate(counts)
    )
    return Basis(box, (first, second), pairs, outer)


def values(basis: Basis, y: jax.Array) -> jax.Array:
    """Every mode at the points y, (n, modes), scaled to mean square one over the box."""
    s = jnp.clip(
        (2 * y - basis.box[:1] - basis.box[1:]) / (basis.box[1:] - basis.box[:1]), -1.01, 1.01
    )
    first, second = (
        matmul(chebyshev(s[:, i], len(series)), series)[:, basis.pairs[i]]
        for i, series in enumerate(basis.series)
    )
    return first * second
