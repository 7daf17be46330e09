"""Nodes in a window round each hidden state, and the transition density between them."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.density.line.propagator import product
from jaxfp.density.line.stencil import Stencil
from jaxfp.density.noisy.terrain import Terrain


class Nodes(NamedTuple):
    """Each field has a row for each window."""

    position: jax.Array
    x: jax.Array
    y: jax.Array
    log_weight: jax.Array  # for an integral over x
    log_weight_y: jax.Array  # for one over y, without the mass behind the ends


@cache
def rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto's rule on [0, 1], stretched so that less of it crowds at the ends."""
    points = np.concatenate([[-1], special.roots_jacobi(count - 2, 1, 1)[0], [1]])
    weights = 1 / special.eval_legendre(count - 1, points) ** 2
    stretch = 1 / np.cosh(6.5 / count)
    weights /= np.sqrt(1 - (stretch * points) ** 2)
    return (1 + np.arcsin(stretch * points) / np.arcsin(stretch)) / 2, weights / weights.sum()


def place(terrain: Terrain, window: jax.Array, count: int) -> Nodes:
    """`window` holds the two ends of each, as positions."""
    points, weights = (jnp.asarray(part, window.dtype) for part in rule(count))
    width = window[:, 1:] - window[:, :1]
    position, weight = window[:, :1] + width * points, width * weights
    weight = jnp.maximum(weight, jnp.finfo(weight.dtype).eps ** 2)
    x, stretch = terrain.state(position)
    basis = _basis(terrain, position - terrain.turns(position) * terrain.grid.cells)
    y, speed = jnp.moveaxis(product(basis, jnp.stack([terrain.y, jnp.log(terrain.speed)], 1)), 2, 0)
    y += terrain.turns(position) * terrain.length
    gaps = jnp.stack([window[:, 0], terrain.grid.cells - window[:, 1]], axis=1)
    hidden = terrain.tails * jnp.clip(1 - gaps, 0, 1)
    hidden = product(hidden, jnp.eye(count, dtype=x.dtype)[np.array([0, -1])])
    return Nodes(position, x, y, jnp.log((weight + hidden) * stretch), jnp.log(weight) + speed)


def log_initial(terrain: Terrain, nodes: Nodes) -> jax.Array:
    position = nodes.position - terrain.turns(nodes.position) * terrain.grid.cells
    return product(_basis(terrain, position), terrain.initial)


def log_transitions(terrain: Terrain, start: Nodes, end: Nodes, lag: jax.Array) -> jax.Array:
    """log p from each node of `start` (the middle axis) to each node of `end` (the last)."""
    positions, (y0, y1) = (start.position, end.position), (start.y, end.y)
    if terrain.grid.periodic:
        positions = _unrolled(terrain, *positions)
        y0, y1 = (product(_basis(terrain, at), terrain.y) for at in positions)
    before, after = (_basis(terrain, at) for at in positions)
    if terrain.ladder.octaves:
        rungs, size = terrain.table.shape[:2]
        blend = _dense(terrain.ladder.locate(lag), rungs).astype(y0.dtype)
        tables = product(blend, terrain.table.reshape(rungs, -1)).reshape(-1, size, size)
    else:
        tables = terrain.table[0]
    smooth = product(product(before, tables), jnp.swapaxes(after, 1, 2))
    lag = lag[:, None, None]
    return smooth - (y1[:, None] - y0[..., None]) ** 2 * (0.25 / lag) - jnp.log(4 * np.pi * lag) / 2


def _unrolled(terrain: Terrain, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same points of a ring, within the table, with the two windows close together."""
    cells = terrain.grid.cells
    start -= cells * terrain.turns(start.mean(axis=1, keepdims=True))
    end -= cells * terrain.turns((end - start).mean(axis=1, keepdims=True) + cells / 2)
    centred = (
        jnp.where(jnp.abs(at - cells / 2) > cells, at - cells * terrain.turns(at), at)
        for at in (start, end)
    )
    return next(centred), next(centred)


def _basis(terrain: Terrain, position: jax.Array) -> jax.Array:
    """Interpolation as a dense matrix: products with it are far faster than gathers."""
    return _dense(terrain.stencil(position), len(terrain.y))


def _dense(stencil: Stencil, size: int) -> Any:
    offset = jnp.arange(size, dtype=jnp.int32) - stencil.first[..., None].astype(jnp.int32)
    return sum(jnp.where(offset == k, w[..., None], 0) for k, w in enumerate(stencil.weights))
