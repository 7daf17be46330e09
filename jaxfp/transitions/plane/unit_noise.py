"""Two constructions of a chart in which the noise is nearly uniform.

The first applies Lamperti's transformation along each of two straight axes. The second takes normal
coordinates of the metric D2⁻¹, which undo any smooth change of variables.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.matrices import (
    apply,
    cholesky,
    congruence,
    einsum,
    inverse,
    matmul,
    product,
    rotation,
)
from jaxfp.numerics.polynomials import chebyshev, chebyshev_points
from jaxfp.numerics.quadrature import gauss_panels
from jaxfp.transitions.domain import limits
from jaxfp.transitions.plane.chart import TERMS, Chart, joined, nodes
from jaxfp.transitions.plane.coefficients import coefficients, is_valid, log_volume

MARGIN = 0.35  # how far a chart reaches beyond the sample, as a share of the sample's width
_FAR = 8.0  # rays are followed to sinh(_FAR) standard deviations of the sample
_STEPS = 32


class _Axis(NamedTuple):
    series: jax.Array
    box: jax.Array
    ends: jax.Array
    walls: jax.Array
    sample: jax.Array
    speed: jax.Array


def natural_axes(process: Process, origin: jax.Array, sample: jax.Array) -> jax.Array:
    """Directions that keep the noise uncorrelated as it varies; else the sample's own axes."""
    root = cholesky(coefficients(process, origin)[1])
    white = inverse(root)[None]
    d = congruence(white, coefficients(process, sample)[1])
    trace = d[:, 0, 0] + d[:, 1, 1]
    u, v = (d[:, 0, 0] - d[:, 1, 1]) / trace, 2 * d[:, 0, 1] / trace
    turn = rotation(jnp.arctan2(2 * jnp.mean(u * v), jnp.mean(u * u - v * v)) / 4)
    varies = jnp.mean(u * u + v * v) > 1e-8
    return product(
        root, jnp.where(varies, turn, tightest_axes(apply(white, sample - origin[None])))
    )


def stretched(
    process: Process,
    seam: jax.Array,
    origin: jax.Array,
    sample: jax.Array,
    axes: jax.Array,
    bend: jax.Array,
) -> tuple[Chart, jax.Array]:
    """The chart along the columns of `axes`, affine unless `bend`, and the sample in it."""
    along = apply(inverse(axes)[None], sample - origin[None])
    spread = jnp.sqrt(jnp.mean(along**2, axis=0))
    axes = axes * spread[None]
    bend = bend & ~np.array(process.periodic)
    axis = jax.vmap(partial(_axis, process, origin))(
        axes.T, inverse(axes), (along / spread[None]).T, bend
    )
    series = jnp.zeros((TERMS, TERMS, 2), sample.dtype)
    series = series.at[:, 0].add(axis.series[0, :, None] * axes[None, :, 0])
    series = series.at[0, :].add(axis.series[1, :, None] * axes[None, :, 1])
    chart = Chart(origin, series, axis.box.T, axis.ends.T, axis.walls.T)
    return joined(process, chart, seam, jnp.diag(axes) * axis.speed), axis.sample.T


def _axis(
    process: Process,
    origin: jax.Array,
    direction: jax.Array,
    dual: jax.Array,
    sample: jax.Array,
    bend: jax.Array,
) -> _Axis:
    """The distance t along one direction as a polynomial in y = ∫ dt / sqrt(D2)."""

    def speed(t: jax.Array) -> jax.Array:
        d = coefficients(
            process, jnp.vectorize(lambda t: origin + t * direction, signature="()->(d)")(t)
        )[1]
        return jnp.sqrt(einsum("i,...ij,j->...", dual, d, dual))

    signs = jnp.array([-1.0, 1.0], sample.dtype)
    reach, walls = jax.vmap(lambda sign: _end(process, origin, sign * direction))(signs)
    t, y = jax.vmap(partial(_table, speed))(signs, reach)
    t, y = (jnp.concatenate([a[0, :0:-1], a[1]]) for a in (t, y))
    placed = jnp.interp(sample, t, y)
    far = jnp.interp(30 * jnp.stack([sample.min() - 1, sample.max() + 1]), t, y)
    wanted = jnp.stack([placed.min(), placed.max()]) + signs * MARGIN * jnp.ptp(placed)
    box = jnp.clip(wanted, far[0], far[1])
    last = y[np.array([0, -1])]
    met = jnp.isfinite(reach) & (signs * wanted >= signs * last)
    series = _fit(t, y, speed(t), box)
    # Next to a singular end the map folds over, so the chart stops just short of it.
    ends = jnp.where(met, last - signs * 2e-4 * (box[1] - box[0]), signs * jnp.inf)
    rate = speed(jnp.zeros((), sample.dtype))
    bent = _Axis(series, box, ends, jnp.zeros(2, bool), placed, rate)
    # Walls need coefficients on their far side too, which only an affine map gives safely.
    wide = (jnp.stack([sample.min(), sample.max()]) + 4 * signs * jnp.ptp(sample)) / rate
    line = jnp.zeros_like(series).at[:2].set(jnp.stack([wide.mean(), jnp.ptp(wide) / 2]) * rate)
    straight = _Axis(line, wide, signs * reach / rate, walls, sample / rate, rate)
    bend &= ~jnp.any(met & walls)
    return jax.tree.map(partial(jnp.where, bend), bent, straight)


def _end(process: Process, origin: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How far the process can go along a ray, and whether a wall stops it."""
    lower, upper = jnp.asarray(limits(process), origin.dtype)
    room = (jnp.where(direction > 0, upper, lower) - origin) / direction
    declared = jnp.min(jnp.where(direction == 0, jnp.inf, room))
    usual = log_volume(process, origin)

    def level(t: jax.Array) -> jax.Array:
        x = jnp.clip(origin[None] + t[:, None] * direction[None], lower[None], upper[None])
        return jnp.where(is_valid(process, x), log_volume(process, x) - usual, -jnp.inf)

    def search(dips: jax.Array) -> jax.Array:
        """Zoom in on the first invalid point, or dip: noise such as x**2 only touches zero."""

        def zoom(bracket: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            v = jnp.linspace(bracket[0], bracket[1], 65)
            height = level(jnp.sinh(v))
            rises = (height[1:-1] < height[:-2]) & (height[1:-1] < height[2:])
            hit = jnp.isinf(height[1:]) | jnp.append(dips & rises & (height[1:-1] < -1), False)
            index = jnp.argmax(hit) + 1
            new = jnp.stack([v[index - 1], v[jnp.minimum(index + 1, 64)]])
            return jnp.where(hit.any(), new, bracket), jnp.where(hit.any(), height[index], 0.0)

        start = jnp.array([0.0, _FAR], origin.dtype)
        bracket, heights = jax.lax.scan(zoom, start, length=10)
        return jnp.where(heights.min() < -14, jnp.sinh(bracket[0]), jnp.inf)

    found = jax.vmap(search)(jnp.array([False, True])).min()
    firm = level(jnp.minimum(declared * (1 + 1e-5), 1e30)[None])[0] > -23
    is_declared = declared * (1 - 1e-4) <= found
    return jnp.where(is_declared, declared, found), is_declared & firm & jnp.isfinite(declared)


def _table(
    speed: Callable[..., jax.Array], sign: jax.Array, reach: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """t and y along a ray, at points that crowd geometrically towards its end."""
    dtype = sign.dtype
    reach = jnp.minimum(reach, 1e5)
    closest = -0.65 * np.log(jnp.finfo(dtype).eps)
    top = jnp.minimum(jnp.arcsinh(closest * reach), _FAR)

    def distance(v: jax.Array) -> jax.Array:
        return -sign * reach * jnp.expm1(-jnp.sinh(top * v) / reach)

    edges = np.linspace(0, 1, 301)
    v, weights = (jnp.asarray(a, dtype) for a in gauss_panels(edges, 3))
    t, rate = jax.jvp(distance, (v,), (jnp.ones_like(v),))
    pieces = jnp.nan_to_num(rate / speed(t), posinf=0.0, neginf=0.0)
    y = jnp.cumsum((pieces * weights).sum(axis=1))
    return distance(jnp.asarray(edges, dtype)), jnp.append(jnp.zeros(1, dtype), y)


def _fit(t: jax.Array, y: jax.Array, speed: jax.Array, box: jax.Array) -> jax.Array:
    """Least squares for the error in y, not in t, which may span many decades."""
    s = (2 * y - box.sum()) / (box[1] - box[0])
    weight = jnp.sqrt(jnp.abs(jnp.asarray(jnp.gradient(jnp.arcsin(jnp.clip(s, -1, 1)))))) / speed
    weight = jnp.where((jnp.abs(s) < 1.05) & jnp.isfinite(weight), weight, 0.0)
    q, r = jnp.linalg.qr(chebyshev(jnp.clip(s, -1.05, 1.05), TERMS) * weight[:, None])
    return jax.scipy.linalg.solve_triangular(r, einsum("nk,n->k", q, t * weight))


def tightest_axes(points: jax.Array) -> jax.Array:
    """The rotation whose columns are the axes of about the smallest box around the points."""
    turns = rotation(jnp.linspace(0, np.pi / 2, 45, endpoint=False, dtype=points.dtype))
    along = einsum("ni,tij->tnj", points - points.mean(axis=0, keepdims=True), turns)
    # A high moment stands for the range, which is too noisy.
    along /= jnp.abs(along).max()
    return turns[jnp.argmin(jnp.log(jnp.mean(along**6, axis=1)).sum(axis=1))]


def normal_chart(
    process: Process, origin: jax.Array, sample: jax.Array, margin: jax.Array
) -> tuple[Chart, jax.Array]:
    """The chart whose rays are geodesics from the origin, and roughly the sample in it."""
    root = cholesky(coefficients(process, origin)[1])

    def connection(u: jax.Array, velocity: jax.Array) -> jax.Array:
        """Christoffel's symbols, contracted once, in coordinates whitened at the origin."""

        def metric(u: jax.Array) -> jax.Array:
            white = inverse(root)
            d = coefficients(process, origin + apply(root, u))[1]
            return inverse(product(product(white, d), white.T))

        slope = jax.jacfwd(metric)(u)
        along = slope[..., 0] * velocity[0] + slope[..., 1] * velocity[1]
        across = slope[:, 0] * velocity[0] + slope[:, 1] * velocity[1]
        return product(inverse(metric(u)), along + across - across.T) / 2

    def unroll(target: jax.Array) -> jax.Array:
        """Measure the straight line to a point with a frame that is carried along it."""

        def rate(s: jax.Array, state: Any) -> Any:
            velocity = 6 * s * (1 - s) * target
            frame = state[1]
            turn = connection(s * s * (3 - 2 * s) * target, velocity)
            return apply(frame, velocity), product(frame, turn)

        return _runge_kutta(rate, (jnp.zeros_like(target), jnp.eye(2, dtype=target.dtype)))[0]

    def shoot(velocity: jax.Array) -> jax.Array:
        def rate(_: jax.Array, state: Any) -> Any:
            return state[1], -apply(connection(*state), state[1])

        return apply(root, _runge_kutta(rate, (jnp.zeros_like(velocity), velocity))[0])

    placed = jax.vmap(unroll)(apply(inverse(root)[None], sample - origin[None]))
    turn = tightest_axes(placed)
    placed = matmul(placed, turn)
    reach = margin * jnp.ptp(placed, axis=0)
    box = jnp.stack([placed.min(axis=0) - reach, placed.max(axis=0) + reach])
    offsets = jax.vmap(shoot)(matmul(nodes(box), turn.T)).reshape(TERMS, TERMS, 2)
    vandermonde = np.polynomial.chebyshev.chebvander(chebyshev_points(TERMS), TERMS - 1)
    fit = jnp.asarray(np.linalg.inv(vandermonde), box.dtype)
    ends = jnp.array([[-jnp.inf] * 2, [jnp.inf] * 2], box.dtype)
    series = einsum("aj,bk,jkc->abc", fit, fit, offsets)
    unused = jnp.ones_like(origin)
    return Chart(origin, series, box, ends, jnp.zeros((2, 2), bool), unused, unused), placed


def _runge_kutta(rate: Callable[[jax.Array, Any], Any], state: Any) -> Any:
    """Classical Runge-Kutta from 0 to 1, with the stages in a loop so that `rate` compiles once."""
    dtype = state[0].dtype
    offsets = np.tile([0.0, 0.5, 0.5, 1.0], _STEPS)
    times = (np.repeat(np.arange(_STEPS), 4) + offsets) / _STEPS
    weights = np.tile([1 / 6, 1 / 3, 1 / 3, 1 / 6], _STEPS) / _STEPS

    def stage(carry: Any, row: jax.Array) -> tuple[Any, None]:
        time, offset, weight = row
        base, total, slope = carry
        base = jax.tree.map(lambda b, t: jnp.where(offset == 0, t, b), base, total)
        slope = rate(time, jax.tree.map(lambda b, k: b + offset / _STEPS * k, base, slope))
        return (base, jax.tree.map(lambda t, k: t + weight * k, total, slope), slope), None

    rows = jnp.asarray(np.stack([times, offsets, weights], axis=1), dtype)
    return jax.lax.scan(stage, (state, state, state), rows)[0][1]
