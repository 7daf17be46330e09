"""The model around each transition: its noise, and how many steps it needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.bridges import chart, guide, matrices
from jaxfp.model.process import Process

_RELAXATION = 0.25  # longest step, in relaxation times
_BEND = 0.01  # the drift's change of slope across the bridges, times lag / steps²
_FAR = 3.0  # standard deviations of a bridge
_WANDER = 0.03  # largest variance of the noise's relative change in a step
_TREND = 0.1  # largest relative change of the noise in a step along the straight line


class Survey(NamedTuple):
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
    found = chart.axes(process)
    end, inward, length, _ = (np.array(column, x.dtype) for column in zip(*found, strict=True))
    reach = jnp.abs(x - end[:, None]).mean(1)
    walls = np.stack([end, end + np.where(np.isfinite(length), length, 0)])
    gap = float(jnp.finfo(x.dtype).eps) ** 0.5 * np.stack([inward, -inward]) * reach
    near = jnp.concatenate([walls + gap, walls + 16 * gap])
    points = jnp.where(np.eye(d, dtype=bool)[..., None], near.T[None], x.mean(1)[:, None, None])
    diffusion = chart.coefficients(process, points)[1]
    own = jnp.stack([jnp.broadcast_to(diffusion[j, j, j], 4) for j in range(d)], axis=1)
    order = jnp.log2(own[2:] / own[:2]) / 4
    is_wall = np.stack([inward != 0, (inward != 0) & np.isfinite(length)])
    return jnp.where(is_wall & (order > 0.1), jnp.round(order, 1), 0)


def chart_powers(process: Process, orders: Any) -> jax.Array:
    half_lines = np.array([axis.half_line for axis in chart.axes(process)])
    return jnp.where(half_lines, jnp.where(orders[0] < 1.5, 1 - orders[0] / 2, 0), 1)


@jax.jit
def survey(
    process: Process, powers: jax.Array, x1: jax.Array, x0: jax.Array, lag: jax.Array
) -> Survey:
    (start, _), (end, _) = chart.to_chart(process, powers, x0), chart.to_chart(process, powers, x1)
    ends = jnp.stack([start, end], axis=-1)
    rough = jnp.abs(end - start).max(1)[:, None, None] * 1e-3 + jnp.finfo(lag.dtype).tiny ** 0.5
    moves, covariances = chart.euler_step(process, powers, ends, lag[:, None], rough)
    sizes = jnp.sqrt(matrices.diagonal(covariances))
    spread = jnp.sqrt((sizes**2).mean(-1))
    correlation = covariances / sizes[:, None] / sizes[None]
    coupling = jnp.abs(correlation - matrices.identity(correlation)).max((1, 3))
    symmetric = (jnp.abs(correlation - matrices.transpose(correlation)) < 1e-4).all((0, 1, 3))
    rates = _rates(process, powers, start, end, lag, spread)
    trend = jnp.abs(jnp.log(sizes[..., -1] / sizes[..., 0])).max(0)
    steps = jnp.maximum(rates.mean, rates.fastest / 2) / _RELAXATION
    steps = jnp.maximum(steps, jnp.maximum(rates.wander / _WANDER, trend / _TREND))
    steps = jnp.maximum(steps, jnp.sqrt(rates.bend / _BEND))
    travel = jnp.moveaxis(moves, -1, 0)
    return Survey(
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
        points = guide.star(centres, width)
        moves, covariances, valid = chart.guarded_step(
            process, powers, points, h, spread, refuge, np.inf
        )
        roots, inverses = matrices.factor(covariances)
        root, whiten = roots[..., :1], inverses[..., :1]
        sides = guide.secants(moves, width)
        slopes = jnp.concatenate([sides.mean(-1, keepdims=True), sides, jnp.diff(sides)], axis=-1)
        rates = 16 * _norm(matrices.product(whiten, matrices.product(slopes, root)))
        change = (matrices.product(whiten, roots - root) ** 2).sum(0).max(0)
        wander = narrowing * worst(jnp.minimum(change, 1)) / reach**2
        found = _Rates(
            worst(rates[:, 0]), worst(rates[:, :3]), worst(rates[:, 3]), wander, worst(~valid)
        )
        return jnp.sqrt(narrowing * (4 + 2 * found.mean)), found

    reaches = jnp.array([guide.REACH] * 3 + [_FAR], lag.dtype)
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
    square = matrices.product(matrix, matrices.transpose(matrix))
    return (matrices.product(square, square) ** 2).sum((0, 1)) ** (1 / 8)
