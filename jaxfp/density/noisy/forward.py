"""The forward filter, on the nodes of one window for each row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from jaxfp.density.noisy.guide import Guide, previous
from jaxfp.density.noisy.quadrature import Nodes, log_initial, log_transitions, place
from jaxfp.density.noisy.rows import CHUNK, Rows
from jaxfp.density.noisy.terrain import Terrain, error_size
from jaxfp.model.process import Process


class Arrival(NamedTuple):
    """What it takes to carry the filter from the row before to a window."""

    source: Any  # the window of the row before
    window: Any
    lag: Any
    first: Any
    # To the guide, the y before is Gaussian about filtered + gain (this y - predicted).
    filtered: Any
    predicted: Any
    gain: Any
    variance: Any


def arrivals(rows: Rows, guide: Guide, windows: jax.Array) -> Arrival:
    line = (previous(guide.filtered), guide.predicted, guide.gain, guide.residual_variance)
    return Arrival(previous(windows), windows, rows.lag, rows.first, *line)


def log_steps(terrain: Terrain, arrival: Arrival, start: Nodes, end: Nodes) -> jax.Array:
    """log of the chance to go from each node of one window to each node of the next."""
    moves = log_transitions(terrain, start, end, arrival.lag)
    moves -= _log_excess(terrain, arrival, start, end)[:, None]
    moves = jnp.where(arrival.first[:, None, None], log_initial(terrain, end)[:, None], moves)
    return moves + end.log_weight[:, None]


def _log_excess(terrain: Terrain, arrival: Arrival, start: Nodes, end: Nodes) -> jax.Array:
    """log of what the rule makes of the guide's integrand, whose true integral is one.

    It is zero where the nodes resolve the kernel. Dividing by it keeps the filter right at a lag
    so short that they do not.
    """
    low, high = start.y[:, :1], start.y[:, -1:]
    middle, scale = (low + high) / 2, jax.lax.rsqrt(arrival.variance)[:, None]
    shift = arrival.gain[:, None] * terrain.fold(end.y - arrival.predicted[:, None])
    mean = middle + terrain.fold(arrival.filtered[:, None] + shift - middle)
    distance = (start.y[..., None] - mean[:, None]) * scale[..., None]
    weight = start.log_weight_y + jnp.log(scale / np.sqrt(2 * np.pi))
    outside = log_ndtr(jnp.stack([low - mean, mean - high]) * scale)
    inside = jax.nn.logsumexp(weight[..., None] - distance**2 / 2, axis=1)
    return jax.nn.logsumexp(jnp.stack([inside, *outside]), axis=0)


def log_errors(process: Process, x: jax.Array, value: jax.Array, finest: jax.Array) -> jax.Array:
    """log of the density of each row's value, given each of its nodes."""
    size, miss = error_size(process, x, finest[:, None]), value[:, None] - x
    scale = -jnp.log(size * np.sqrt(2 * np.pi))
    if not process.periodic[0]:
        return scale - (miss / size) ** 2 / 2
    period = process.upper[0] - process.lower[0]
    images = (miss - period * jnp.round(miss / period))[..., None] + period * jnp.arange(-2, 3)
    return scale + jax.nn.logsumexp(-((images / size[..., None]) ** 2) / 2, axis=-1)


def in_chunks(function: Any, carry: Any, columns: Any) -> Any:
    """Scan a chunk of rows at a time. The gradient recomputes each, so memory stays small."""
    chunks = jax.tree.map(lambda a: a.reshape(-1, CHUNK, *a.shape[1:]), columns)
    results = jax.lax.scan(jax.checkpoint(function, prevent_cse=False), carry, chunks)[1]
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results)


def run_filter(
    process: Process, terrain: Terrain, arrival: Arrival, value: Any, finest: Any, tilt: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """log p of each value given those before, and log of the filtered mass at each node.

    `tilt` is added to the log-weight of each node, so the gradient in it is the smoothed mass.
    """
    count = tilt.shape[1]

    def advance(mass: jax.Array, step: jax.Array) -> tuple[jax.Array, tuple]:
        mass = _log_sum(mass[:, None] + step)
        total = _log_sum(mass)
        return mass - total, (total, mass - total)

    def chunk(mass: jax.Array, columns: tuple) -> tuple[jax.Array, tuple]:
        arrival, value, finest, tilt = columns
        nodes = place(terrain, jnp.concatenate([arrival.source[:1], arrival.window]), count)
        start, end = (Nodes(*(a[part] for a in nodes)) for part in (np.s_[:-1], np.s_[1:]))
        seen = log_errors(process, end.x, value, finest) + tilt
        return jax.lax.scan(advance, mass, log_steps(terrain, arrival, start, end) + seen[:, None])

    return in_chunks(chunk, jnp.full_like(tilt[0], -np.log(count)), (arrival, value, finest, tilt))


def _log_sum(terms: jax.Array) -> jax.Array:
    top = jax.lax.stop_gradient(terms.max(axis=0))
    return top + jnp.log(jnp.exp(terms - top).sum(axis=0))
