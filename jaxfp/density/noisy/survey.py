"""Find where each hidden state lies, by a filter with wide windows at fixed parameters.

The guide is a Gaussian, and so misses a second well or a heavy tail. The survey does not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.density.line.ends import Span
from jaxfp.density.line.grid import design_grid
from jaxfp.density.line.stationary import stationary_at
from jaxfp.density.line.stencil import ladder_for
from jaxfp.density.noisy.forward import arrivals, run_filter
from jaxfp.density.noisy.guide import Anchors, Guide, make_guide
from jaxfp.density.noisy.likelihood import windows
from jaxfp.density.noisy.marginals import Marginals, hull
from jaxfp.density.noisy.rows import Rows
from jaxfp.density.noisy.states import plausible_states, span_for
from jaxfp.density.noisy.terrain import Terrain, error_size, make_terrain
from jaxfp.model.process import Process

CELLS, NODES = 64, 32
_SIDES = np.array([-1.0, 1.0])


class Survey(NamedTuple):
    span: Span  # what a grid must cover
    terrain: Terrain
    anchors: Anchors
    guide: Guide
    filtered: Marginals
    smoothed: Marginals


def survey(process: Process, rows: Rows, lags: tuple[float, float]) -> Survey:
    """`lags` are the shortest and the longest to be served."""
    ladder, real = ladder_for(*lags), rows.sign > 0
    states, ranges = plausible_states(process, rows)
    outer = span_for(process, states[real], ranges, lags)
    stationary = np.asarray(stationary_at(process, outer.bulk).exists)

    def span_round(terrain: Terrain, middle: Any, extent: Any) -> Span:
        x = np.asarray(states_at(terrain, np.column_stack([middle, extent])))
        return span_for(process, x[real, 0], np.clip(x[:, 1:], *outer.edges), lags)

    span, stretch = outer, np.column_stack([states, states])
    for _ in range(2):
        terrain = make_terrain(process, design_grid(process, span, CELLS), ladder, stationary)
        anchors, guide, window = _settle(process, terrain, rows, stretch)
        stretch = np.asarray(states_at(terrain, np.column_stack([anchors.low, anchors.high])))
        span = span_round(terrain, (anchors.low + anchors.high) / 2, window)
    for _ in range(6):
        filtered, smoothed = marginals(process, terrain, rows, anchors, guide, window)
        short = _cut_short(terrain, smoothed)
        if not short.any():
            break
        grown = window + short * _SIDES * np.diff(window)
        kept = np.where(short.any(axis=1, keepdims=True), smoothed.extent(7), window)
        window = _within_grid(terrain, np.where(short, grown, kept))
    span = span_round(terrain, smoothed.moments()[0], smoothed.extent(4))
    return Survey(span, terrain, anchors, guide, filtered, smoothed)


def sharpened(process: Process, rows: Rows, found: Survey) -> Survey:
    """The same laws, on windows no wider than they need."""
    window = hull(found.filtered.extent(5.5), found.smoothed.extent(5.5))
    laws = marginals(process, found.terrain, rows, found.anchors, found.guide, window)
    return found._replace(filtered=laws[0], smoothed=laws[1])


def _settle(
    process: Process, terrain: Terrain, rows: Rows, stretch: np.ndarray
) -> tuple[Anchors, Guide, np.ndarray]:
    """Linearise about the guide's own answer until that stays put. Also a wide window for each."""
    positions = np.asarray(positions_of(terrain, stretch))
    for _ in range(12):
        anchors, guide = guide_about(process, terrain, rows, positions)
        found, window = (np.asarray(a) for a in _guided(process, terrain, rows, anchors, guide))
        if not (np.abs(found - positions) > np.diff(found) / 2).any():
            break
        positions = found
    return jax.device_get(anchors), guide, _within_grid(terrain, window)


@jax.jit
def guide_about(
    process: Process, terrain: Terrain, rows: Rows, positions: Any
) -> tuple[Anchors, Guide]:
    middle = positions.mean(axis=1)
    around = terrain.y_at(terrain.hold(middle + np.array([[-0.5], [0.5]])))
    cell = terrain.state(middle)[1]
    step = jnp.sqrt(rows.lag) / (around[1] - around[0])
    anchors = Anchors(positions[:, 0], positions[:, 1], cell * jnp.minimum(step, 1))
    return anchors, make_guide(process, terrain, rows, anchors)


@jax.jit
def _guided(
    process: Process, terrain: Terrain, rows: Rows, anchors: Anchors, guide: Guide
) -> tuple[jax.Array, jax.Array]:
    """The likely stretch of each state; a window that also holds the filter and the value."""
    error = error_size(process, terrain.state(anchors.high)[0], anchors.finest)
    seen = terrain.y_at(terrain.locate(rows.value[:, None] + 5 * error[:, None] * _SIDES))
    filtered = guide.filtered[:, None] + 6 * jnp.sqrt(guide.filtered_variance)[:, None] * _SIDES
    reach = (jnp.stack([seen, filtered]) - guide.centre[:, None]) / guide.spread[:, None]
    wide = _SIDES * jnp.clip((_SIDES * reach).max(axis=0), 7, 14)
    return windows(terrain, guide, _SIDES), windows(terrain, guide, wide)


def marginals(
    process: Process, terrain: Terrain, rows: Rows, anchors: Anchors, guide: Guide, window: Any
) -> tuple[Marginals, Marginals]:
    """The filtered and the smoothed law of each state."""
    filtered, smoothed = _masses(process, terrain, rows, anchors, guide, window)
    return Marginals(window, np.asarray(filtered)), Marginals(window, np.asarray(smoothed))


@jax.jit
def _masses(
    process: Process, terrain: Terrain, rows: Rows, anchors: Anchors, guide: Guide, window: Any
) -> tuple[jax.Array, jax.Array]:
    arrival = arrivals(rows, guide, window)

    def total(tilt: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms, filtered = run_filter(process, terrain, arrival, rows.value, anchors.finest, tilt)
        return terms.sum(), filtered

    smoothed, filtered = jax.grad(total, has_aux=True)(jnp.zeros((len(window), NODES)))
    return filtered, jnp.log(jnp.maximum(smoothed, jnp.finfo(smoothed.dtype).tiny))


def _cut_short(terrain: Terrain, law: Marginals) -> np.ndarray:
    """The ends of windows that leave out mass which the grid has room for."""
    cells = terrain.grid.cells
    if terrain.grid.periodic:
        room = np.diff(law.window) < 0.999 * cells
    else:
        room = _SIDES * (law.window - cells / 2) < 0.49999 * cells
    return room & (law.depths()[:, [0, -1]] < 4.5)


def _within_grid(terrain: Terrain, window: np.ndarray) -> np.ndarray:
    cells = terrain.grid.cells
    if terrain.grid.periodic:
        return window - _SIDES * np.maximum(np.diff(window) - cells, 0) / 2
    return np.clip(window, 0, cells)


@jax.jit
def states_at(terrain: Terrain, positions: Any) -> jax.Array:
    return terrain.state(terrain.hold(positions))[0]


@jax.jit
def positions_of(terrain: Terrain, states: Any) -> jax.Array:
    return terrain.locate(states)
