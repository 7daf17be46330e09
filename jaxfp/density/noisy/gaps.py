"""The hidden state at rows whose value is missing: a bridge between the values on either side."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.density.noisy.forward import in_chunks, log_errors
from jaxfp.density.noisy.marginals import Marginals
from jaxfp.density.noisy.quadrature import Nodes, log_initial, log_transitions, place
from jaxfp.density.noisy.rows import Rows, padded_size
from jaxfp.density.noisy.survey import Survey
from jaxfp.density.noisy.terrain import Terrain
from jaxfp.model.process import Process

_NODES = 48


class Gaps(NamedTuple):
    index: Any  # of each missing row in the record
    before: Any  # the nearest of `Rows` on each side, or that on the other if there is none
    after: Any
    lags: Any  # (gaps, 2): from the one and to the other; infinite if there is none

    def lags_served(self, known: tuple[float, float]) -> tuple[float, float]:
        lags = np.append(self.lags[np.isfinite(self.lags)], known)
        return float(lags.min()), float(lags.max())


def find_gaps(record: Record, present: np.ndarray) -> Gaps:
    """`present` holds the index in the record of each row that the filter reads."""
    index = np.flatnonzero(np.isnan(record.values))
    sides = np.clip(np.searchsorted(present, index)[:, None] + [-1, 0], 0, len(present) - 1)
    clock = np.arange(len(record.values)) if record.times is None else record.times
    lags = (clock[present[sides]] - clock[index, None]) * [-1, 1] * (record.dt or 1.0)
    series = np.searchsorted(record.starts, np.column_stack([index, present[sides]]), side="right")
    exists = (series[:, 1:] == series[:, :1]) & ((present[sides] > index[:, None]) == [False, True])
    timed = exists.any(axis=1) & (~exists | ((lags > 0) & np.isfinite(lags))).all(axis=1)
    sides, lags = np.where(exists, sides, sides[:, ::-1])[timed], np.where(exists, lags, np.inf)
    return Gaps(index[timed], sides[:, 0], sides[:, 1], lags[timed])


def fill(process: Process, rows: Rows, found: Survey, gaps: Gaps) -> Marginals:
    count = len(gaps.index)
    gaps = Gaps(*(np.resize(a, (padded_size(count), *a.shape[1:])) for a in gaps))
    window = np.asarray(_reachable(found.terrain, found.smoothed.extent(6), gaps))
    law = Marginals(window, np.asarray(_bridge(process, rows, found, gaps, window)))
    window = law.extent(6)
    return Marginals(
        window[:count], np.asarray(_bridge(process, rows, found, gaps, window))[:count]
    )


@jax.jit
def _reachable(terrain: Terrain, extent: jax.Array, gaps: Gaps) -> jax.Array:
    start, end = terrain.y_at(extent[gaps.before]), terrain.y_at(extent[gaps.after])
    shift = (end - start).mean(axis=1, keepdims=True)
    end += terrain.fold(shift) - shift
    lag = 1 / (1 / gaps.lags).sum(axis=1, keepdims=True)
    push = jnp.abs(terrain.force_at(extent[gaps.before])[1]).max(axis=1, keepdims=True)
    half = jnp.abs(end - start).max(axis=1, keepdims=True) / 2 + 6 * jnp.sqrt(2 * lag) + push * lag
    y = (start + end) / 2 + half * jnp.array([-1, 1])
    if terrain.grid.periodic:
        y += jnp.maximum(jnp.diff(y) - terrain.length, 0) * jnp.array([0.5, -0.5])
    return terrain.position_of(y)


@jax.jit
def _bridge(process: Process, rows: Rows, found: Survey, gaps: Gaps, window: Any) -> jax.Array:
    """log of the mass at each node of each gap's window."""
    terrain, filtered, smoothed = found.terrain, found.filtered, found.smoothed
    count = filtered.log_mass.shape[1]
    longest = terrain.ladder.lag * terrain.ladder.factors[-1]

    def resolved(lag: jax.Array, nodes: Nodes) -> jax.Array:
        """A kernel narrower than the nodes' spacing would leave a comb."""
        return jnp.minimum(jnp.maximum(lag, jnp.diff(nodes.y).max(axis=1) ** 2 / 8), longest)

    def chunk(_: None, columns: tuple) -> tuple[None, jax.Array]:
        (_, before, after, lags), window = columns
        here = place(terrain, window, _NODES)
        start, end = (place(terrain, filtered.window[k], count) for k in (before, after))
        arrive = log_transitions(terrain, start, here, resolved(lags[:, 0], start))
        past = jax.nn.logsumexp(filtered.log_mass[before][..., None] + arrive, axis=1)
        past = jnp.where(jnp.isfinite(lags[:, :1]), past, log_initial(terrain, here))
        seen = log_errors(process, end.x, rows.value[after], found.anchors.finest[after])
        later = smoothed.log_mass[after]
        later = jnp.where(later > -60, later - filtered.log_mass[after], -jnp.inf)
        leave = log_transitions(terrain, here, end, resolved(lags[:, 1], end))
        future = jax.nn.logsumexp(leave + (later + seen + end.log_weight)[:, None], axis=2)
        future = jnp.where(jnp.isfinite(lags[:, 1:]), future, 0)
        return None, jax.nn.log_softmax(past + future + here.log_weight)

    return in_chunks(chunk, None, (gaps, window))
