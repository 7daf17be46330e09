"""Coordinates y in which the noise is nearly uniform, and the model's coefficients in them.

The map x(y) is a polynomial. Itô's formula is applied to that very polynomial, so a poor chart
costs resolution but never changes the equation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.chebyshev import chebder

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import repeat_to
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.matrices import apply, determinant, einsum, inverse, matrix
from jaxfp.numerics.polynomials import chebyshev, chebyshev_points
from jaxfp.transitions.domain import inside, periods, wrap
from jaxfp.transitions.plane.coefficients import coefficients, is_valid

TERMS = 17
_BLOCK = 2048
_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


class Chart(NamedTuple):
    origin: jax.Array  # a state at which the model is valid
    series: jax.Array  # Chebyshev coefficients of x - origin, (terms, terms, 2)
    box: jax.Array  # where the series holds; this and the next two by side and axis
    ends: jax.Array  # where the process stops, or infinite
    walls: jax.Array  # whether the noise is still positive at such an end
    period: Any = None  # in y, on periodic axes, which start at ends[0]
    seam: Any = None  # the same start in x


class Moves(NamedTuple):
    """Transitions in a chart."""

    y1: Any
    y0: Any
    lag: Any

    def take(self, index: Any) -> "Moves":
        return Moves(self.y1[index], self.y0[index], self.lag[index])


class Fields(NamedTuple):
    """Drift and diffusion in y, one array a component."""

    a0: jax.Array
    a1: jax.Array
    d00: jax.Array
    d01: jax.Array
    d11: jax.Array

    @property
    def drift(self) -> jax.Array:
        return jnp.stack([self.a0, self.a1], axis=-1)

    @property
    def diffusion(self) -> jax.Array:
        return matrix(self.d00, self.d01, self.d01, self.d11)


def singular_ends(process: Process, chart: Chart) -> jax.Array:
    """By side and axis, whether the process stops because its noise dies out."""
    return jnp.isfinite(chart.ends) & ~chart.walls & ~np.array([process.periodic])


def _derivatives(chart: Chart, first: jax.Array, second: jax.Array, count: int) -> jax.Array:
    """x - origin and its derivatives, (count, 2, r, q), at the points (first[r], second[r, q])."""
    terms = len(chart.series)
    middle, half = chart.box.mean(axis=0), (chart.box[1] - chart.box[0]) / 2
    slope = np.vstack([chebder(np.eye(terms)), np.zeros(terms)])
    powers = jnp.asarray([np.eye(terms), slope, slope @ slope], chart.series.dtype)
    series = jnp.stack(
        [
            einsum("aj,bk,jkc->abc", powers[i], powers[j], chart.series)
            / (half[0] ** i * half[1] ** j)
            for i, j in _ORDERS[:count]
        ]
    )
    s, t = (first - middle[0]) / half[0], (second - middle[1]) / half[1]
    if terms == 2:  # an affine map, whose derivatives are constant
        series = series[..., None, None]
        x = series[0, 0, 0] + series[0, 1, 0] * s[None, :, None] + series[0, 0, 1] * t[None]
        return jnp.concatenate([x[None], jnp.broadcast_to(series[1:, 0, 0], (count - 1, *x.shape))])
    rows = einsum("rj,njkc->rnck", chebyshev(s, terms), series)
    return einsum("rnck,rqk->ncrq", rows, chebyshev(t, terms))


def position(chart: Chart, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """x - origin and the Jacobian dx/dy at the points y, (n, 2)."""
    table = _derivatives(chart, y[:, 0], y[:, 1:], 3)[..., 0]
    return table[0].T, table[1:].transpose(2, 1, 0)


def fields(process: Process, chart: Chart, first: jax.Array, second: jax.Array) -> Fields:
    """The coefficients at (first[r], second[r, q]); those of unit noise where there are none."""
    if len(chart.series) > 2:
        first = jnp.clip(first, chart.box[0, 0], chart.box[1, 0])
        second = jnp.clip(second, chart.box[0, 1], chart.box[1, 1])
    offset, u, v, uu, uv, vv = _derivatives(chart, first, second, 6)
    origin = chart.origin[None, None]
    x = origin + jnp.moveaxis(offset, 0, -1)
    valid = is_valid(process, x)
    drift, d = coefficients(process, jnp.where(valid[..., None], x, origin))
    volume = jnp.where(valid, u[0] * v[1] - u[1] * v[0], 1.0)
    gradients = (v[1] / volume, -v[0] / volume), (-u[1] / volume, u[0] / volume)

    def form(p: tuple[jax.Array, ...], q: tuple[jax.Array, ...]) -> jax.Array:
        cross = d[..., 0, 1] * p[0] * q[1] + d[..., 1, 0] * p[1] * q[0]
        return d[..., 0, 0] * p[0] * q[0] + cross + d[..., 1, 1] * p[1] * q[1]

    d00, d01, d11 = (form(gradients[i], gradients[j]) for i, j in ((0, 0), (0, 1), (1, 1)))
    pull = [drift[..., c] - uu[c] * d00 - 2 * uv[c] * d01 - vv[c] * d11 for c in range(2)]
    a0, a1 = (g[0] * pull[0] + g[1] * pull[1] for g in gradients)
    pairs = zip((a0, a1, d00, d01, d11), (0.0, 0.0, 1.0, 0.0, 1.0), strict=True)
    return Fields(*(jnp.where(valid, value, default) for value, default in pairs))


def fields_at(process: Process, chart: Chart, y: jax.Array) -> Fields:
    flat = y.reshape(-1, 2)
    table = fields(process, chart, flat[:, 0], flat[:, 1:])
    return Fields(*(f.reshape(y.shape[:-1]) for f in table))


def nodes(box: jax.Array, count: int = TERMS) -> jax.Array:
    """The Chebyshev points of a box, (count², 2)."""
    return product_grid(box, (1 + chebyshev_points(count)) / 2)


def product_grid(box: Any, s: np.ndarray) -> Any:
    """The points of a box that lie at the shares s of both axes."""
    unit = np.stack(np.meshgrid(s, s, indexing="ij"), axis=-1).astype(box.dtype)
    return box[:1] + (box[1:] - box[:1]) * unit.reshape(-1, 2)


@staged()
def locate(process: Process, chart: Chart, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """y and log |dx/dy| at the states x; NaN where the chart does not reach."""
    target = wrap(process, x, chart.seam) - chart.origin[None]

    def newton(y: jax.Array, target: jax.Array) -> jax.Array:
        offset, jacobian = position(chart, y)
        return y + apply(inverse(jacobian), target - offset)

    if len(chart.series) == 2:
        y = newton(jnp.zeros_like(target), target)
        found = inside(process, x)
    else:
        fixed = jax.lax.stop_gradient(target)
        start = jax.lax.fori_loop(
            0,
            12,
            lambda _, y: jnp.clip(newton(y, fixed), chart.box[:1], chart.box[1:]),
            _nearest(chart, fixed),
        )
        # Two more steps carry the derivatives with respect to x, up to the third.
        y = newton(newton(jax.lax.stop_gradient(start), target), target)
        close = jnp.abs(y - start) < 1e-3 * (chart.box[1:] - chart.box[:1])
        found = close.all(axis=-1) & inside(process, x)
    log_jacobian = jnp.log(jnp.abs(determinant(position(chart, y)[1])))
    return jnp.where(found[:, None], y, jnp.nan), jnp.where(found, log_jacobian, jnp.nan)


def place(process: Process, chart: Chart, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`locate` for any number of concrete states, in blocks of one size."""
    blocks = repeat_to(x, len(x) + -len(x) % _BLOCK).reshape(-1, _BLOCK, 2)
    y, log_jacobian = zip(*(locate(process, chart, block) for block in blocks), strict=True)
    return np.concatenate(y)[: len(x)], np.concatenate(log_jacobian)[: len(x)]


def _nearest(chart: Chart, target: jax.Array) -> jax.Array:
    y = nodes(chart.box)
    offset, jacobian = position(chart, y)
    steps = apply(inverse(jacobian)[None], target[:, None] - offset[None])
    steps /= (chart.box[1] - chart.box[0])[None, None]
    return y[jnp.argmin(steps[..., 0] ** 2 + steps[..., 1] ** 2, axis=1)]


def joined(process: Process, chart: Chart, seam: jax.Array, scale: jax.Array) -> Chart:
    """The chart with its periodic axes, on which x = origin + scale y, cut at the seam."""
    ring = np.array(process.periodic)
    scale = jnp.where(ring, scale, 1.0)
    start = (seam - chart.origin) / scale
    period = jnp.asarray(periods(process), scale.dtype) / scale
    ends = jnp.where(ring[None], jnp.stack([start, start + period]), chart.ends)
    return chart._replace(ends=ends, period=period, seam=seam)
