"""Where each value falls in the filter's prediction of it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from jaxfp.density.noisy.forward import Arrival, arrivals, in_chunks, log_steps
from jaxfp.density.noisy.guide import previous
from jaxfp.density.noisy.quadrature import place
from jaxfp.density.noisy.rows import Rows
from jaxfp.density.noisy.survey import Survey
from jaxfp.density.noisy.terrain import Terrain, error_size
from jaxfp.model.process import Process

_NODES = 40


@jax.jit
def chances_below(process: Process, rows: Rows, found: Survey) -> jax.Array:
    """For every row; meaningless where a series begins."""
    terrain, finest = found.terrain, found.anchors.finest
    arrival = arrivals(rows, found.guide, found.filtered.window)
    cut = None
    if process.periodic[0]:
        period = process.upper[0] - process.lower[0]
        cut = rows.value - (rows.value - previous(rows.value) + period / 2) % period
    ends = _predicted_range(terrain, arrival, cut)
    # The error's distribution function may be far sharper than the prediction, so it has a piece
    # of the range to itself.
    nearest = terrain.state(terrain.locate(rows.value))[0]
    near = error_size(process, nearest, finest)[:, None] * jnp.array([-6, 6])
    inner = jnp.clip(terrain.locate(rows.value[:, None] + near), ends[:, :1], ends[:, 1:])
    edges = jnp.column_stack([ends[:, 0], inner, ends[:, 1]])

    def chunk(_: None, columns: tuple) -> tuple[None, jax.Array]:
        arrival, edges, mass, value, finest, cut = columns
        start = place(terrain, arrival.source, mass.shape[1])

        def piece(window: jax.Array) -> tuple[jax.Array, jax.Array]:
            end = place(terrain, window, _NODES)
            steps = log_steps(terrain, arrival, start, end)
            below = _error_below(process, end.x, value, finest, cut)
            return jax.nn.logsumexp(mass[..., None] + steps, axis=1), below

        pieces = jnp.stack([edges[:, k : k + 2] for k in range(3)])
        predicted, below = jax.lax.map(piece, pieces)
        return None, (jax.nn.softmax(predicted, axis=(0, 2)) * below).sum(axis=(0, 2))

    columns = (arrival, edges, previous(found.filtered.log_mass), rows.value, finest, cut)
    return jnp.clip(in_chunks(chunk, None, columns), 0, 1)


def _predicted_range(terrain: Terrain, arrival: Arrival, cut: Any) -> jax.Array:
    """Positions between which the state must lie, given the values before."""
    source = terrain.y_at(arrival.source)
    middle = source.mean(axis=1)
    centre = arrival.predicted + terrain.fold(middle - arrival.filtered)
    half = source[:, 1] - middle + 6 * jnp.sqrt(2 * arrival.lag)
    # The guide may have expected a pull that is not there, so allow for less of it.
    pull = jnp.clip(terrain.fold(arrival.filtered - arrival.predicted), -half, half)
    y = jnp.column_stack([jnp.minimum(pull, 0) - half, jnp.maximum(pull, 0) + half])
    ends = terrain.position_of(centre[:, None] + y)
    if cut is None:
        return ends
    turn = terrain.locate(cut)[:, None] + jnp.array([0, terrain.grid.cells])
    ends -= terrain.turns(ends[:, :1] - turn[:, :1]) * terrain.grid.cells
    return jnp.where(ends[:, 1:] <= turn[:, 1:], ends, turn)


def _error_below(process: Process, x: jax.Array, value: Any, finest: Any, cut: Any) -> jax.Array:
    """The chance, at each node, of seeing less than the row's value and more than its cut."""
    size = error_size(process, x, finest[:, None])
    if cut is None:
        return ndtr((value[:, None] - x) / size)
    images = x + (process.upper[0] - process.lower[0]) * jnp.arange(-2, 3)[:, None, None]
    high, low = ndtr((jnp.stack([value, cut])[:, None, :, None] - images) / size).sum(axis=1)
    return high - low
