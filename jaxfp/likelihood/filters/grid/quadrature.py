"""Nodes in a window round each hidden state, and the transition density between them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.filters.grid.ground import SIDES, Ground
from jaxfp.likelihood.filters.grid.guide import Link
from jaxfp.likelihood.filters.grid.terrain import Terrain
from jaxfp.numerics.arrays import namespace
from jaxfp.numerics.interpolation import blocks, read
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.quadrature import log_sum, stretched_lobatto


class Nodes(NamedTuple):
    """Each field has a row for each window."""

    position: Any
    x: Any
    y: Any
    log_weight: Any  # for an integral over x
    log_weight_y: Any  # for one over y, without the mass behind the ends
    initial: Any

    def take(self, index: Any) -> "Nodes":
        return Nodes(*(field[index] for field in self))


def place(terrain: Terrain, window: Any, count: int) -> Nodes:
    """`window` holds the two ends of each, as positions."""
    xp, ground = namespace(terrain, window), terrain.ground
    points, weights = (part.astype(window.dtype) for part in stretched_lobatto(count))
    width = window[:, 1:] - window[:, :1]
    position = window[:, :1] + width * points
    weight = xp.maximum(width, float(np.finfo(width.dtype).eps) ** 2) * weights
    x, stretch = ground.state(position)
    tables = terrain.y, terrain.log_speed, terrain.initial
    y, log_speed, initial = (read(table, ground.in_table(position)) for table in tables)
    if ground.ring:
        y, hidden = y + ground.turns(position) * terrain.length, 0
    else:
        depth = ground.cells / 2 - SIDES.astype(x.dtype) * (window - ground.cells / 2)
        hidden = terrain.tails * xp.clip(1 - depth, 0, 1)
        hidden = hidden[:, :1] * (points == points[0]) + hidden[:, 1:] * (points == points[-1])
    log_weights = xp.log((weight + hidden) * stretch), xp.log(weight) + log_speed
    return Nodes(position, x, y, *log_weights, initial)


def log_transitions(terrain: Terrain, start: Nodes, end: Nodes, lag: jax.Array) -> jax.Array:
    """log p from each node of `start` (the middle axis) to each node of `end` (the last)."""
    ground, (y0, y1) = terrain.ground, (start.y, end.y)
    at = start.position, end.position
    if ground.ring:
        turns = _turns_to_table(ground, *at)
        y0, y1 = (y - k * terrain.length for y, k in zip((y0, y1), turns, strict=True))
        at = tuple(p - k * ground.cells + ground.margin for p, k in zip(at, turns, strict=True))
    table, (rungs, size, _) = terrain.table[0], terrain.table.shape
    if rungs > 1:
        shares = ground.lag_grid.locate(lag).matrix(rungs).astype(table.dtype)
        table = matmul(shares, terrain.table.reshape(rungs, -1)).reshape(-1, size, size)
    smooth = blocks((0, 0), table, *at)
    lag = lag[:, None, None]
    return smooth - (y1[:, None] - y0[..., None]) ** 2 * (0.25 / lag) - jnp.log(4 * np.pi * lag) / 2


def _turns_to_table(ground: Ground, start: jax.Array, end: jax.Array) -> list[jax.Array]:
    """What to take off each node of a ring to bring it into the table, with the windows close."""
    cells, middle = ground.cells, start.mean(axis=1, keepdims=True)
    first = ground.turns(middle)
    second = first + ground.turns(end.mean(axis=1, keepdims=True) - middle + cells / 2)
    beyond = jnp.abs(end - (second + 0.5) * cells) > cells
    return [first, jnp.where(beyond, ground.turns(end), second)]


def log_excess(
    terrain: Terrain, link: Link, lag: jax.Array, given: jax.Array, nodes: Nodes
) -> jax.Array:
    """log of what the nodes make of the link's Gaussian from each given y, which has unit mass.

    It is zero where they resolve the kernel. Dividing by it keeps a sum over them right at a lag
    so short that they do not.
    """
    origin, target, gain, variance = (field[:, None] for field in link)
    low, high = nodes.y[:, :1], nodes.y[:, -1:]
    mean, scale = target + gain * terrain.fold(given - origin), jax.lax.rsqrt(2 * variance)
    if terrain.ground.ring:
        mean = (low + high) / 2 + terrain.fold(mean - (low + high) / 2)
    distance = (nodes.y[..., None] - mean[:, None]) * scale[..., None]
    weight = nodes.log_weight_y + jnp.log(scale / np.pi**0.5)
    inside = log_sum(weight[..., None] - distance**2, axis=1)
    outside = 1 + (jax.lax.erf((low - mean) * scale) + jax.lax.erf((mean - high) * scale)) / 2
    matters = outside > 10 * jnp.finfo(outside.dtype).eps
    excess = jnp.where(matters, jnp.log(jnp.exp(inside) + jnp.where(matters, outside, 1)), inside)
    # At a long lag the link is a poor likeness of the kernel, and there is nothing to correct.
    spacing = jnp.diff(nodes.y).max(axis=1)
    return excess * jnp.exp(-((2 * lag / (spacing**2 + lag / 2)) ** 4))[:, None]
