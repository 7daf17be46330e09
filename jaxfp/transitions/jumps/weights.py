"""Rows of a transition matrix: where a normal or an exponential step leads, on a graded grid.

The nodes are smooth in their index u, and `widths` is d(node)/du. A law that is wider than a cell
is sampled, which is the trapezoidal rule: positive, and accurate far into the tails. A narrower one
is spread over nearby nodes by weights that keep its moments.
"""

from functools import cache
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import bernoulli, genlaguerre

from jaxfp.numerics.arrays import Array

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_RAMP = 0.6, 1.05  # deviations, in cells, between which the two kinds of weights are blended
_BAND = np.arange(-11, 12, dtype=np.int32)
_NEAR = np.arange(-3, 4, dtype=np.int32)
_STEEPEST = 4.0  # cells per mean of an exponential law, up to which the end weights hold


def normal_rows(nodes: jax.Array, widths: jax.Array, mean: jax.Array, sd: jax.Array) -> jax.Array:
    """Row i holds the chances that N(mean[i], sd[i]²) gives to the nodes."""
    size = len(nodes)
    nearest = jnp.sum(mean[:, None] > (nodes[1:] + nodes[:-1]) / 2, axis=1)
    cell = widths[nearest]
    # At the ends no stencil fits. Nothing of weight is there, so the law is widened instead.
    inner = (nearest >= 3) & (nearest < size - 3)
    ramp = jnp.clip((_RAMP[1] - sd / cell) / (_RAMP[1] - _RAMP[0]), 0, 1)
    narrow = jnp.where(inner, ramp**2 * (3 - 2 * ramp), 0)

    wide = jnp.maximum(sd, _RAMP[0] * cell)[:, None]
    z = (nodes - mean[:, None]) * (1 / wide)
    sampled = jnp.exp(-(z**2) / 2) * widths * ((1 - narrow[:, None]) / (np.sqrt(2 * np.pi) * wide))

    centre = jnp.clip(nearest, 3, size - 4)
    stencil = (nodes[centre[:, None] + _NEAR] - nodes[centre, None]) / cell[:, None]
    spread = jnp.minimum(sd, _RAMP[1] * cell)[:, None] * _POINTS.copy()
    points = (mean - nodes[centre])[:, None] + spread
    points = jnp.where(inner[:, None], points / cell[:, None], 0)
    index = _inverse(stencil, points)
    shares = _WEIGHTS / _WEIGHTS.sum()
    band = (cardinal(index[..., None] - _BAND) * shares[:, None]).sum(axis=1)
    return _add_band(sampled, centre[:, None] + _BAND, band * narrow[:, None])


def exponential_rows(nodes: jax.Array, widths: jax.Array, mean: jax.Array, sign: int) -> jax.Array:
    """Row i is for an exponential step from node i, upward or downward by `sign`.

    The density breaks off at a node, so the trapezoidal rule needs only end corrections.
    """
    size = len(nodes)
    own = np.arange(size)
    # Steps far below a cell are made rarer and longer, which keeps their mean.
    scale = jnp.maximum(mean, widths / _STEEPEST)[:, None]
    share = mean[:, None] / scale
    ahead = sign * (own - own[:, None]) > 0
    distance = jnp.abs(nodes - nodes[:, None])
    sampled = jnp.where(ahead, jnp.exp(-distance * (1 / scale)) * widths * (share / scale), 0)

    near = np.clip(own[:, None] + sign * _NEAR, 0, size - 1)
    inner = ((own >= 3) & (own < size - 3))[:, None]
    bend = inner * (sign * (nodes[near] - nodes[:, None]) - _NEAR * widths[:, None]) / scale
    steepness = widths[:, None] / scale
    ends = jnp.polyval(jnp.asarray(_end_weights(), nodes.dtype), steepness)
    band = share * ends * jnp.exp(-bend) * widths[near] / scale + (1 - share) * (_NEAR == 0)
    # The corrections leave a slight defect of mass, which is known if none falls off the grid.
    whole = jax.nn.sigmoid(distance[:, [-1 if sign > 0 else 0]] / scale - 20) * inner
    defect = 1 - sampled.sum(axis=1, keepdims=True) - band.sum(axis=1, keepdims=True)
    return _add_band(sampled, near, band + whole * defect * (_NEAR == 0))


def _inverse(stencil: jax.Array, points: jax.Array) -> jax.Array:
    """The fractional index of the points, by Newton's divided differences."""
    table = jnp.broadcast_to(jnp.asarray(_NEAR, stencil.dtype), stencil.shape)
    value, factor = table[:, :1], jnp.ones_like(points)
    for order in range(1, len(_NEAR)):
        table = jnp.diff(table, axis=1) / (stencil[:, order:] - stencil[:, :-order])
        factor = factor * (points - stencil[:, order - 1 : order])
        value = value + table[:, :1] * factor
    return value


@jax.custom_jvp
def cardinal(u: jax.Array) -> jax.Array:
    """Hermite's distributed approximating functional: a smooth delta with 15 vanishing moments.

    The weights of a Lagrange stencil have kinks, which a drift across cells would leave as ripples.
    """
    return _gaussian_times(_DELTA, u)


@cardinal.defjvp
def _cardinal_slope(primals: tuple, tangents: tuple) -> Any:
    (u,), slope = primals, 2 * (_DELTA.deriv() - _DELTA) * _SHARPNESS
    return cardinal(u), u * _gaussian_times(slope, u) * tangents[0]


_SHARPNESS = 0.5 / 1.25**2
_DELTA = np.poly1d(genlaguerre(7, 0.5).coeffs) * np.sqrt(_SHARPNESS / np.pi)


def _gaussian_times(polynomial: np.poly1d, u: jax.Array) -> jax.Array:
    square, value = _SHARPNESS * u**2, jnp.zeros_like(u)
    for coefficient in polynomial.coeffs.tolist():
        value = value * square + coefficient
    return value * jnp.exp(-square)


@cache
def _end_weights() -> np.ndarray:
    """Polynomials in a: weights near 0 that make the sum over k > 0 exact for u^m exp(-a u).

    The sum falls short of the integral by (-d/da)^m of 1/a - 1/(exp(a) - 1).
    """
    terms = 64
    numbers = bernoulli(terms)
    shortfall = np.poly1d([-numbers[k] / factorial(k) for k in range(terms, 0, -1)])
    moments = [((-1) ** m * shortfall.deriv(m)).coeffs for m in range(len(_NEAR))]
    table = np.array([np.pad(row, (terms - len(row), 0)) for row in moments])
    return np.linalg.solve(np.vander(_NEAR, increasing=True).T, table).T


def _add_band(matrix: jax.Array, columns: Array, band: jax.Array) -> jax.Array:
    rows = np.arange(len(matrix))[:, None]
    return matrix.at[rows, jnp.clip(columns, 0, matrix.shape[1] - 1)].add(band.astype(matrix.dtype))
