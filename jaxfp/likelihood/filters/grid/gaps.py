"""The hidden state at rows whose value is missing: a bridge between the values on either side."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxfp.data.record import Record
from jaxfp.likelihood.filters.grid.ground import SIDES
from jaxfp.likelihood.filters.grid.marginals import Marginals
from jaxfp.likelihood.filters.grid.quadrature import Nodes, log_transitions, place
from jaxfp.likelihood.filters.grid.rows import SLAB
from jaxfp.likelihood.filters.grid.sweep import NODES, Sweep, pick, slabs
from jaxfp.likelihood.filters.grid.terrain import Terrain
from jaxfp.numerics.quadrature import log_sum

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
    after = np.searchsorted(present, index)
    sides: Any = np.clip(np.column_stack([after - 1, after]), 0, len(present) - 1)
    clock = np.arange(len(record.values)) if record.times is None else record.times
    lags = (clock[present[sides]] - clock[index, None]) * [-1, 1] * (record.dt or 1.0)
    series = np.searchsorted(record.starts, np.column_stack([index, present[sides]]), side="right")
    exists = (series[:, 1:] == series[:, :1]) & ((present[sides] > index[:, None]) == [False, True])
    timed = exists.any(axis=1) & (~exists | ((lags > 0) & np.isfinite(lags))).all(axis=1)
    sides, lags = np.where(exists, sides, sides[:, ::-1])[timed], np.where(exists, lags, np.inf)
    return Gaps(index[timed], sides[:, 0], sides[:, 1], lags[timed])


def fill(terrain: Terrain, laws: Sweep, gaps: Gaps) -> Marginals:
    count, extent, parts = len(gaps.index), laws.smoothed.extent(6), []
    for index in slabs(count + -count % SLAB):
        some = pick(gaps, index % count)
        rough = _bridge(terrain, laws, some, _reachable(terrain, extent, some))
        window = rough.extent(6)
        if terrain.ground.ring:
            window = rough.centred(window, terrain.ground.cells)
        parts.append(_bridge(terrain, laws, some, window))
    return Marginals(*(np.concatenate(column)[:count] for column in zip(*parts, strict=True)))


def _reachable(terrain: Terrain, extent: np.ndarray, gaps: Gaps) -> np.ndarray:
    start, end = terrain.y_at(extent[gaps.before]), terrain.y_at(extent[gaps.after])
    shift = (end - start).mean(axis=1, keepdims=True)
    end += terrain.fold(shift) - shift
    lag = 1 / (1 / gaps.lags).sum(axis=1, keepdims=True)
    push = np.abs(terrain.force_at(extent[gaps.before])[1]).max(axis=1, keepdims=True)
    half = np.abs(end - start).max(axis=1, keepdims=True) / 2 + 6 * np.sqrt(2 * lag) + push * lag
    return terrain.window((start + end) / 2 + half * SIDES)


def _bridge(terrain: Terrain, laws: Sweep, gaps: Gaps, window: np.ndarray) -> Marginals:
    here, lag_grid = place(terrain, window, _NODES), terrain.ground.lag_grid
    start, end = (place(terrain, laws.filtered.window[k], NODES) for k in (gaps.before, gaps.after))
    # A kernel narrower than the spacing of the nodes would leave a comb.
    spacing = np.column_stack([np.diff(nodes.y).max(axis=1) for nodes in (start, end)])
    lags = np.minimum(np.maximum(gaps.lags, spacing**2 / 8), lag_grid.lag * lag_grid.factors[-1])
    masses = laws.filtered.log_mass[gaps.before], laws.later[gaps.after]
    past, future = _both_sides(terrain, start, here, end, lags, masses)
    past = np.where(np.isfinite(gaps.lags[:, :1]), past, here.initial)
    future = np.where(np.isfinite(gaps.lags[:, 1:]), future, 0)
    return Marginals(window, special.log_softmax(past + future + here.log_weight, axis=1))


@jax.jit
def _both_sides(
    terrain: Terrain, start: Nodes, here: Nodes, end: Nodes, lags: jax.Array, masses: tuple
) -> tuple[jax.Array, jax.Array]:
    arrive = masses[0][..., None] + log_transitions(terrain, start, here, lags[:, 0])
    leave = log_transitions(terrain, here, end, lags[:, 1]) + masses[1][:, None]
    return log_sum(arrive, axis=1), log_sum(leave, axis=2)
