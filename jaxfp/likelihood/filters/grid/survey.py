"""Find where each hidden state lies, by a filter with wide windows at fixed parameters.

The guide is a Gaussian, and so misses a second well or a heavy tail. The survey does not.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxfp.likelihood.coefficients import tabulate
from jaxfp.likelihood.filters.grid.anchors import hull, make_anchors
from jaxfp.likelihood.filters.grid.error import error_size
from jaxfp.likelihood.filters.grid.ground import SIDES, Ground, make_ground
from jaxfp.likelihood.filters.grid.guide import make_guide
from jaxfp.likelihood.filters.grid.marginals import Marginals
from jaxfp.likelihood.filters.grid.rows import Rows
from jaxfp.likelihood.filters.grid.states import plausible_states, span_for
from jaxfp.likelihood.filters.grid.sweep import Scene, Sweep, sweep
from jaxfp.likelihood.filters.grid.terrain import Terrain, make_terrain
from jaxfp.likelihood.fokker_planck_1d.boundaries import Span
from jaxfp.likelihood.fokker_planck_1d.grid import design_grid, lag_grid_for
from jaxfp.likelihood.fokker_planck_1d.pointwise import on_grid
from jaxfp.likelihood.fokker_planck_1d.stationary import stationary_at
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit

_make_terrain, _make_guide = quick_jit(make_terrain), quick_jit(make_guide)


class Survey(NamedTuple):
    span: Span  # what a grid must cover
    scene: Scene
    laws: Sweep

    def sharpened(self) -> Sweep:
        """The same laws, on windows no wider than they need."""
        (filtered, smoothed, _), ground = self.laws, self.scene.terrain.ground
        window = hull(filtered.extent(5.5), smoothed.extent(5.5))
        return sweep(self.scene, smoothed.centred(window, ground.cells) if ground.ring else window)

    def cells_needed(self) -> int:
        """The coarsest grid on which the density of the likeliest steps has settled."""
        process, terrain, rows, anchors, _ = self.scene
        ground, later = terrain.ground, np.flatnonzero(~rows.first)
        later = later[:: -(-len(later) // 512)]
        steps = anchors.state[later], anchors.state[later - 1], rows.lag[later]
        cells, known = ground.cells, on_grid(process, ground.grid, ground.lag_grid, *steps)
        while cells < 256:
            grid = design_grid(process, self.span, 2 * cells)
            before, known = known, on_grid(process, grid, ground.lag_grid, *steps)
            if not np.abs(known - before).mean() > 2e-3:
                break
            cells *= 2
        return cells


def terrain_on(process: Process, ground: Ground) -> Terrain:
    return jax.device_get(_make_terrain(tabulate(process, ground.grid.nodes), ground))


def scene_about(process: Process, terrain: Terrain, rows: Rows, likely: np.ndarray) -> Scene:
    anchors = make_anchors(process, terrain, rows, likely)
    error = anchors.error(process)
    # Without its table and its lags, one compiled guide serves even and uneven times.
    bare = terrain._replace(table=None, ground=terrain.ground._replace(lag_grid=None))
    return Scene(
        process, terrain, rows, anchors, jax.device_get(_make_guide(bare, rows, anchors, error))
    )


def survey(process: Process, rows: Rows, lags: tuple[float, float], cells: int) -> Survey:
    """`lags` are the shortest and the longest to be served."""
    real = rows.sign > 0
    states, ranges = plausible_states(process, rows)
    outer = span_for(process, states[real], ranges, lags)
    stationary = stationary_at(process, outer.bulk).exists

    def settled(span: Span, likely: np.ndarray) -> tuple[Scene, np.ndarray]:
        ground = make_ground(design_grid(process, span, cells), lag_grid_for(*lags), stationary)
        scene, likely = _settle(process, terrain_on(process, ground), rows, ground.locate(likely))
        return scene, ground.state(likely)[0]

    def span_of(middle: np.ndarray, extent: np.ndarray) -> Span:
        return span_for(process, middle[real], np.clip(extent, *outer.edges), lags)

    span, likely = outer, np.column_stack([states, states])
    for _ in range(6):  # with large errors the states fill only a small part of the first grid
        scene, likely = settled(span, likely)
        before, span = span, span_of(scene.anchors.state, likely)
        if not np.diff(span.edges) < 0.75 * np.diff(before.edges):
            break
    for _ in range(4):
        laws, ground = _widen(scene, _wide_windows(scene)), scene.terrain.ground
        extent = laws.smoothed.extent(3.5)
        span = span_of(*(ground.state(at)[0] for at in (laws.smoothed.moments()[0], extent)))
        ends = ground.state(np.array([0.0, cells]))[0]
        touched = np.array([extent.min() < 0.5, extent.max() > cells - 0.5])
        if ground.ring or not (touched & (SIDES * (outer.edges - ends) > 0)).any():
            break
        scene, likely = settled(span, likely)
    return Survey(span, scene, laws)


def _settle(
    process: Process, terrain: Terrain, rows: Rows, likely: np.ndarray
) -> tuple[Scene, np.ndarray]:
    """Linearise about the guide's own answer until that stays put."""
    for count in range(16):
        scene = scene_about(process, terrain, rows, likely)
        move = terrain.window(scene.guide.y_at(SIDES)) - likely
        # Whole moves would swing for ever between a wide guess and a narrow one.
        likely = likely + move / (1 + count / 3)
        if not (np.abs(move).mean(axis=1, keepdims=True) > np.diff(likely) / 3).any():
            break
    return scene, likely


def _wide_windows(scene: Scene) -> np.ndarray:
    """Windows that also hold the guide's filtered law, and the states that the value allows."""
    process, terrain, rows, anchors, guide = scene
    ends = np.column_stack([anchors.state, anchors.state])
    for _ in range(2):  # the error may be larger out there
        error = error_size(process, ends, anchors.finest[:, None])
        positions = terrain.ground.locate(rows.value[:, None] + 5 * error * SIDES)
        ends = terrain.ground.state(positions)[0]
    filtered = guide.filtered[:, None] + 6 * np.sqrt(guide.filtered_variance)[:, None] * SIDES
    reach = (hull(terrain.y_at(positions), filtered) - guide.centre[:, None]) / guide.spread[
        :, None
    ]
    return terrain.window(guide.y_at(SIDES * np.clip(SIDES * reach, 7, 14)))


def _widen(scene: Scene, window: np.ndarray) -> Sweep:
    """Move the windows until each holds its state."""
    ground = scene.terrain.ground
    for _ in range(6):
        laws = sweep(scene, window)
        short = _cut_short(ground, laws.smoothed)
        if not short.any():
            break
        kept = np.where(short.any(axis=1, keepdims=True), laws.smoothed.extent(7), window)
        window = ground.fit(np.where(short, window + SIDES * np.diff(window), kept))
    return laws


def _cut_short(ground: Ground, law: Marginals) -> np.ndarray:
    """The ends of windows that leave out mass which the grid has room for."""
    if ground.ring:
        room = np.diff(law.window) < 0.999 * ground.cells
    else:
        room = SIDES * (law.window - ground.cells / 2) < 0.49999 * ground.cells
    return room & (law.depths()[:, [0, -1]] < 4.5)
