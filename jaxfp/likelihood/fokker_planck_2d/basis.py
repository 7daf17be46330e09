"""Orthonormal functions on a box of the chart: waves along each axis, and which pairs to keep."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev as cheb
from numpy.polynomial import legendre

from jaxfp.likelihood.fokker_planck_2d.region import OPEN, RING, Region
from jaxfp.numerics.arrays import namespace
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.polynomials import chebyshev

_POWERS = 2
_LONGEST = 96


class Basis(NamedTuple):
    box: jax.Array  # by side and axis
    series: tuple[jax.Array, jax.Array]  # Chebyshev coefficients of each axis' functions
    pairs: jax.Array  # which products are kept, (2, modes), the constant first
    outer: jax.Array  # whether a mode is among the finest along each axis, (2, modes)
    damping: jax.Array  # of each mode of a start


def _half_waves(count: int) -> np.ndarray:
    """For each kind of axis, how many half-waves its functions have in the box."""
    k = np.arange(count)
    return np.stack([k, np.maximum(k - _POWERS, k / 1e3), 2 * ((k + 1) // 2)])


@cache
def _series(count: int) -> np.ndarray:
    """For each kind of axis, the Chebyshev series of `count` functions.

    Cosines converge fast where the density dies out before the edge. At a closed end its slope
    does not vanish, so a few powers join them.
    """
    terms = int(1.6 * count) + 18
    s, weights = legendre.leggauss(terms)
    k = np.arange(count)
    phase = np.pi / 2 * (s[:, None] + 1)
    cosines = np.cos(k * phase)
    closed = np.hstack([legendre.legvander(s, _POWERS), cosines[:, 1 : count - _POWERS]])
    ring = np.cos(_half_waves(count)[RING] * phase - np.pi / 2 * (k % 2))
    root = np.sqrt(weights / 2)[:, None]
    tables = [np.linalg.qr(root * f)[0] / root for f in (cosines, closed, ring)]
    vandermonde = cheb.chebvander(s, terms - 1)
    return np.stack([np.linalg.solve(vandermonde, v * np.sign(v[0, 0])) for v in tables])


def _wave_numbers(region: Region, counts: tuple[int, int]) -> list[Any]:
    xp, (box, kinds, _) = namespace(region), region
    waves = [xp.asarray(_half_waves(n), box.dtype) for n in counts]
    return [np.pi * w[kinds[i]] / (box[1, i] - box[0, i]) for i, w in enumerate(waves)]


def _reach(region: Region, counts: tuple[int, int]) -> Any:
    """For every pair of functions, the squared wave number in units of the kernel's width."""
    (first, second), cover = _wave_numbers(region, counts), region.cover
    first, second = first[:, None], second[None, :]
    cross = 2 * abs(cover[0, 1]) * first * second
    return cover[0, 0] * first**2 + cover[1, 1] * second**2 - cross


def modes_within(region: Region, reach: float) -> int:
    return int(np.sum(_reach(region, (2 * _LONGEST, 2 * _LONGEST)) < reach))


def fitting_basis(region: Region, reach: float, most: int) -> Basis:
    """The modes up to `reach`, or the first `most` of them, for a concrete region."""
    size = _reach(region, (_LONGEST, _LONGEST))
    # Few sizes, so that a new layout seldom needs a new compilation.
    modes = most if modes_within(region, reach) > 0.7 * most else most * 7 // 10
    used = np.nonzero(size <= np.sort(size.ravel())[modes - 1])
    first, second = (int(index.max()) // 16 * 16 + 16 for index in used)
    return make_basis(region, (first, second), modes)


def make_basis(region: Region, counts: tuple[int, int], modes: int) -> Basis:
    """The `modes` products that matter most, out of `counts` functions along the axes."""
    xp, size = namespace(region), _reach(region, counts).ravel()
    kept = xp.argsort(size, stable=True)[:modes]
    pairs = xp.stack(xp.divmod(kept, counts[1]))
    waves = _wave_numbers(region, counts)
    share = xp.stack([waves[i][pairs[i]] / waves[i][pairs[i]].max() for i in range(2)])
    outer = ((size[kept] > 0.7 * size[kept[-1]])[None] & (share >= share[::-1])) | (share > 0.88)
    first, second = (
        xp.asarray(_series(n), size.dtype)[region.kinds[i]] for i, n in enumerate(counts)
    )
    # As a function of its start, the kernel has a thin layer at an open edge. Cutting the series
    # off sharply would let that layer ring through the whole box.
    damping = xp.exp(-6 * (size[kept] / size[kept[-1]]) ** 5 * (region.kinds == OPEN).any())
    return Basis(region.box, (first, second), pairs, outer, damping)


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
