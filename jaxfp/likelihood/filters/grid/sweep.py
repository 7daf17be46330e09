"""The filter and the smoother at fixed parameters, a slab of rows at a time.

The compiled steps here serve every model and every length of record.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.likelihood.filters.grid.anchors import Anchors
from jaxfp.likelihood.filters.grid.error import log_errors
from jaxfp.likelihood.filters.grid.forward import advance, log_steps
from jaxfp.likelihood.filters.grid.guide import Guide, Link
from jaxfp.likelihood.filters.grid.marginals import Marginals
from jaxfp.likelihood.filters.grid.quadrature import Nodes, log_excess, log_transitions, place
from jaxfp.likelihood.filters.grid.rows import SLAB, Rows
from jaxfp.likelihood.filters.grid.terrain import Terrain
from jaxfp.model.process import Process

NODES = 32


class Scene(NamedTuple):
    """A record under one process, in NumPy arrays."""

    process: Process
    terrain: Terrain
    rows: Rows
    anchors: Anchors
    guide: Guide


class Sweep(NamedTuple):
    filtered: Marginals
    smoothed: Marginals
    later: np.ndarray  # log of each node's weight times the density of this and all later values


def slabs(count: int) -> np.ndarray:
    return np.arange(count).reshape(-1, SLAB)


def pick(tree: Any, index: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column[index], tree)


def sweep(scene: Scene, window: np.ndarray) -> Sweep:
    process, terrain, rows, anchors, guide = scene
    fixed, onward = jax.device_put(terrain), guide.onward()
    filtered, seen, coming = (np.empty((len(window), NODES)) for _ in range(3))
    mass = np.zeros(NODES)

    def nodes_from_before(index: np.ndarray) -> Nodes:
        return place(terrain, window[np.append(index[0] - 1, index)], NODES)

    for index in slabs(len(window)):
        nodes = nodes_from_before(index)
        seen[index] = log_errors(process, nodes.x[1:], rows.value[index], anchors.finest[index])
        masses = _forward(fixed, *pick((rows, guide.back, seen), index), nodes, mass)
        filtered[index] = special.log_softmax(np.asarray(masses), axis=1)
        mass = filtered[index[-1]]
        seen[index] += nodes.log_weight[1:]
    mass = coming[-1] = np.zeros(NODES)
    for index in slabs(len(window))[::-1]:
        nodes = nodes_from_before(index)
        masses = np.asarray(_backward(fixed, *pick((rows, onward, seen), index), nodes, mass))
        coming[index - 1] = masses - masses.max(axis=1, keepdims=True)
        mass = coming[index[0] - 1]
    for index in slabs(len(window)):  # in place, since these are the largest arrays of a fit
        seen[index] += coming[index]
        coming[index] = special.log_softmax(filtered[index] + coming[index], axis=1)
    return Sweep(Marginals(window, filtered), Marginals(window, coming), seen)


@jax.jit
def _forward(
    terrain: Terrain, rows: Rows, back: Link, seen: Any, nodes: Nodes, mass: Any
) -> jax.Array:
    steps = log_steps(terrain, rows, back, nodes.take(np.s_[:-1]), nodes.take(np.s_[1:]))
    return advance(mass, steps + seen[:, None])


@jax.jit
def _backward(
    terrain: Terrain, rows: Rows, onward: Link, seen: Any, nodes: Nodes, mass: Any
) -> jax.Array:
    """log of the density of this and later values, at each node of the row before."""
    start, end = nodes.take(np.s_[:-1]), nodes.take(np.s_[1:])
    steps = log_transitions(terrain, start, end, rows.lag) + seen[:, None]
    steps -= log_excess(terrain, onward, rows.lag, start.y, end)[..., None]
    steps = jnp.where(rows.first[:, None, None], 0, steps)
    return advance(mass, jnp.swapaxes(steps, 1, 2)[::-1])[::-1]
