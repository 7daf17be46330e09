"""The model's scales around each transition, and from them the steps and images that it needs.

Images are the copies of an observation that a path can reach: round a ring, or in a wall's mirror.
The density is the sum over them. Those that a rough Gaussian finds negligible are left out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import DataError
from jaxfp.model.process import Process
from jaxfp.numerics import stacked
from jaxfp.numerics.arrays import Array, namespace
from jaxfp.transitions.bridges import chart
from jaxfp.transitions.bridges.chart import DomainAxis, axes
from jaxfp.transitions.bridges.paths import REACH, axial_points, secants

_RELAXATION = 0.25  # longest step, in relaxation times
_BEND = 0.01  # the drift's change of slope across the bridges, times lag / steps²
_FAR = 3.0  # standard deviations of a bridge
_WANDER = 0.03  # largest variance of the noise's relative change in a step
_TREND = 0.1  # largest relative change of the noise in a step along the straight line
NEGLIGIBLE = 8.0  # in log density, beside the likeliest copy
_TURNS = 16
_MOST = 100  # copies of the average transition
_LEAST_ORDER = 0.1  # D2 that vanishes with a lower power is taken not to vanish
_LOGARITHMIC = 1.5  # from this power on, the chart is the logarithm
_ROUGH = 1e-3  # of the longest step, as the size of the noise until that is known
_ASYMMETRY = 1e-4  # of a correlation, beyond rounding in float32


class Scales(NamedTuple):
    """The last axis runs over the transitions. Everything is in the chart's coordinates."""

    start: Any
    end: Any
    spread: Any  # of free noise over the whole lag
    travel: Any  # (2, d, n): what the drift at either end would add over the whole lag
    coupling: Any  # each coordinate's largest correlation with another
    relaxations: Any  # the lag in units of the fastest time scale
    steps: Any
    symmetric: Any
    confined: Any  # whether the model is undefined within reach of the bridges


class _Rates(NamedTuple):
    """Each times the lag."""

    mean: jax.Array  # of the drift's relaxation
    fastest: jax.Array  # the same far out on either side, for slopes can cancel in the mean
    bend: jax.Array  # the difference between the slopes on the two sides
    wander: jax.Array  # of the noise
    confined: jax.Array


@jax.jit
def vanishing_orders(process: Process, x: jax.Array) -> jax.Array:
    """(2, d): the power of the distance with which D2 vanishes at y = 0 and at the other wall."""
    d = process.dim
    end, inward, length, _ = np.array(axes(process), x.dtype).T
    reach = jnp.abs(x - end[:, None]).mean(1)
    walls = np.stack([end, end + np.where(np.isfinite(length), length, 0)])
    gap = float(jnp.finfo(x.dtype).eps) ** 0.5 * np.stack([inward, -inward]) * reach
    near = jnp.concatenate([walls + gap, walls + 16 * gap])
    points = jnp.where(np.eye(d, dtype=bool)[..., None], near.T[None], x.mean(1)[:, None, None])
    diffusion = chart.coefficients(process, points)[1]
    own = jnp.stack([jnp.broadcast_to(diffusion[j, j, j], 4) for j in range(d)], axis=1)
    order = jnp.log2(own[2:] / own[:2]) / 4
    is_wall = np.stack([inward != 0, (inward != 0) & np.isfinite(length)])
    return jnp.where(is_wall & (order > _LEAST_ORDER), jnp.round(order, 1), 0)


def chart_powers(process: Process, orders: Array) -> jax.Array:
    half_lines = np.array([axis.half_line for axis in axes(process)])
    return jnp.where(half_lines, jnp.where(orders[0] < _LOGARITHMIC, 1 - orders[0] / 2, 0), 1)


@jax.jit
def local_scales(
    process: Process, powers: jax.Array, x1: jax.Array, x0: jax.Array, lag: jax.Array
) -> Scales:
    (start, _), (end, _) = chart.to_chart(process, powers, x0), chart.to_chart(process, powers, x1)
    ends = jnp.stack([start, end], axis=-1)
    rough = jnp.abs(end - start).max(1)[:, None, None] * _ROUGH + jnp.finfo(lag.dtype).tiny ** 0.5
    moves, covariances = chart.euler_step(process, powers, ends, lag[:, None], rough)
    sizes = jnp.sqrt(stacked.diagonal(covariances))
    spread = jnp.sqrt((sizes**2).mean(-1))
    correlation = covariances / sizes[:, None] / sizes[None]
    coupling = jnp.abs(correlation - stacked.identity(correlation)).max((1, 3))
    symmetric = (jnp.abs(correlation - stacked.transpose(correlation)) < _ASYMMETRY).all((0, 1, 3))
    rates = _rates(process, powers, start, end, lag, spread)
    trend = jnp.abs(jnp.log(sizes[..., -1] / sizes[..., 0])).max(0)
    steps = jnp.maximum(rates.mean, rates.fastest / 2) / _RELAXATION
    steps = jnp.maximum(steps, jnp.maximum(rates.wander / _WANDER, trend / _TREND))
    steps = jnp.maximum(steps, jnp.sqrt(rates.bend / _BEND))
    travel = jnp.moveaxis(moves, -1, 0)
    return Scales(
        start, end, spread, travel, coupling, rates.mean, steps, symmetric, rates.confined
    )


def _rates(
    process: Process,
    powers: jax.Array,
    start: jax.Array,
    end: jax.Array,
    lag: jax.Array,
    spread: jax.Array,
) -> _Rates:
    """How fast drift and noise change, at both ends and between, over the bridges' width.

    That width depends on the rate in turn, so the two are iterated.
    """
    n = len(lag)
    centres = jnp.concatenate([start, (start + end) / 2, end], axis=1)[..., None]
    h, spread, refuge = (jnp.tile(a, 3)[..., None] for a in (lag / 16, spread / 4, start))

    def worst(values: jax.Array) -> jax.Array:
        return values.reshape(3, n, -1).max((0, 2))

    def refine(narrowing: jax.Array, reach: jax.Array) -> tuple[jax.Array, _Rates]:
        width = 4 * reach * spread / jnp.tile(jnp.sqrt(narrowing), 3)[:, None]
        points = axial_points(centres, width)
        moves, covariances, valid = chart.guarded_step(
            process, powers, points, h, spread, refuge, np.inf
        )
        roots, inverses = stacked.factor(covariances)
        root, whiten = roots[..., :1], inverses[..., :1]
        sides = secants(moves, width)
        slopes = jnp.concatenate([sides.mean(-1, keepdims=True), sides, jnp.diff(sides)], axis=-1)
        rates = 16 * _norm(stacked.product(whiten, stacked.product(slopes, root)))
        change = (stacked.product(whiten, roots - root) ** 2).sum(0).max(0)
        wander = narrowing * worst(jnp.minimum(change, 1)) / reach**2
        found = _Rates(
            worst(rates[:, 0]), worst(rates[:, :3]), worst(rates[:, 3]), wander, worst(~valid)
        )
        return jnp.sqrt(narrowing * (4 + 2 * found.mean)), found

    reaches = jnp.array([REACH] * 3 + [_FAR], lag.dtype)
    _, found = jax.lax.scan(refine, jnp.full_like(lag, 8), reaches)
    return _Rates(
        found.mean[-2],
        found.fastest.max(0),
        found.bend.max(0),
        found.wander[-2],
        found.confined[-1],
    )


def _norm(matrix: jax.Array) -> jax.Array:
    """A close upper bound on the largest singular value."""
    square = stacked.product(matrix, stacked.transpose(matrix))
    return (stacked.product(square, square) ** 2).sum((0, 1)) ** (1 / 8)


class Images(NamedTuple):
    """Bridge i belongs to transition `owner[i]`, and ends at `sign * end + shift`."""

    owner: Any
    sign: Any
    shift: Any


def candidates(axis: DomainAxis, power: Array, found: Scales, j: int) -> tuple[Any, Any, Any]:
    """The sign, shift and cost of copies along axis j, the observation itself first."""
    xp = namespace(found)
    turns = np.array(sorted(range(-_TURNS, _TURNS + 1), key=abs))
    if axis.periodic:
        sign, shift = np.ones(len(turns)), turns * axis.length
    elif axis.half_line:
        sign, shift = np.array([1.0, -1.0]), np.zeros(2)
    elif axis.inward:
        sign, shift = 1.0 - 2 * (turns % 2), (turns + turns % 2) * axis.length
    else:
        sign, shift = np.ones(1), np.zeros(1)
    way = sign * found.end[j][:, None] + shift - found.start[j][:, None]
    # The drift may carry a path any distance between none and what it does at either end.
    low = xp.minimum(found.travel[:, j].min(0), 0)[:, None]
    high = xp.maximum(found.travel[:, j].max(0), 0)[:, None]
    if axis.inward:  # but only as far as the wall, beyond which it is reversed
        low = xp.maximum(low, -found.start[j][:, None])
        high = xp.minimum(high, axis.length - found.start[j][:, None])
    cost = ((way - xp.clip(way, low, high)) / found.spread[j][:, None]) ** 2 / 2
    cost = xp.where((sign < 0) & (power == 0), np.inf, cost)
    return sign, shift, cost - cost.min(axis=1, keepdims=True)


def images(process: Process, powers: np.ndarray, found: Scales) -> Images:
    n = len(found.steps)
    owner, spent = np.arange(n), np.zeros(n)
    signs, shifts = np.zeros((0, n)), np.zeros((0, n))
    for j, axis in enumerate(axes(process)):
        sign, shift, cost = candidates(axis, powers[j], found, j)
        row, copy = np.nonzero(spent[:, None] + cost[owner] < NEGLIGIBLE)
        if len(row) > _MOST * n or copy.max() >= 2 * _TURNS - 1:
            raise DataError(
                f"Within one lag, paths cross the domain of {process.model.state[j]} too often for "
                "the simulated likelihood. Check the parameters, use data with a shorter lag, or "
                "split the series at its long gaps."
            )
        owner, spent = owner[row], spent[row] + cost[owner[row], copy]
        signs = np.vstack([signs[:, row], sign[copy]])
        shifts = np.vstack([shifts[:, row], shift[copy]])
    return Images(owner, signs, shifts)


def likeliest_images(
    process: Process, powers: Array, found: Scales, copies: int
) -> tuple[Images, jax.Array]:
    """So many for each traced transition; and the cost of the likeliest that is left out."""
    rows = np.arange(len(found.steps))[:, None]
    spent, maps = jnp.zeros(rows.shape), list[jax.Array]()
    for j, axis in enumerate(axes(process)):
        sign, shift, cost = candidates(axis, powers[j], found, j)
        spent = (spent[:, :, None] + cost[:, None]).reshape(len(rows), -1)
        best = jnp.argsort(spent, axis=1)[:, : copies + 1]
        spent, (earlier, copy) = spent[rows, best], jnp.divmod(best, len(sign))
        maps = [*(m[:, rows, earlier] for m in maps), jnp.array([sign, shift])[:, copy]]
    signs, shifts = jnp.stack(maps, axis=1)[..., :copies].reshape(2, len(maps), -1)
    return Images(rows.repeat(copies), signs, shifts), spent[:, copies:].min(1, initial=np.inf)


def wall_chance(axis: DomainAxis, power: Array, found: Scales, j: int) -> Any:
    """The chance that a Brownian bridge between the observations touches a wall of axis j."""
    xp = namespace(found)
    start, end, variance = found.start[j], found.end[j], found.spread[j] ** 2
    nearest = xp.minimum(start * end, (axis.length - start) * (axis.length - end))
    return xp.where(power == 0, 0, xp.exp(-2 * xp.abs(nearest) / variance))
