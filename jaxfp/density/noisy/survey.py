"""Find where each hidden state lies, by a filter with wide windows at fixed parameters.

The guide is a Gaussian, and so misses a second well or a heavy tail. The survey does not.
"""

from typing import NamedTuple

import numpy as np

from jaxfp.density.line.ends import Span
from jaxfp.density.line.grid import design_grid
from jaxfp.density.line.stationary import stationary_at
from jaxfp.density.line.stencil import ladder_for
from jaxfp.density.nodes import tabulate
from jaxfp.density.noisy.anchors import hull, make_anchors
from jaxfp.density.noisy.error import error_size
from jaxfp.density.noisy.ground import SIDES, Ground, make_ground
from jaxfp.density.noisy.guide import make_guide
from jaxfp.density.noisy.marginals import Marginals
from jaxfp.density.noisy.rows import Rows
from jaxfp.density.noisy.states import plausible_states, span_for
from jaxfp.density.noisy.sweep import Scene, Sweep, sweep
from jaxfp.density.noisy.terrain import Terrain, make_terrain
from jaxfp.density.plane.execution import hasty
from jaxfp.model.process import Process

_CELLS = 64

_make_terrain, _make_guide = hasty()(make_terrain), hasty()(make_guide)


class Survey(NamedTuple):
    span: Span  # what a grid must cover
    scene: Scene
    laws: Sweep

    def sharpened(self) -> Sweep:
        """The same laws, on windows no wider than they need."""
        return sweep(
            self.scene, hull(self.laws.filtered.extent(5.5), self.laws.smoothed.extent(5.5))
        )


def terrain_on(process: Process, ground: Ground) -> Terrain:
    return _make_terrain(tabulate(process, ground.grid.nodes), ground)._replace(ground=ground)


def scene_about(process: Process, terrain: Terrain, rows: Rows, likely: np.ndarray) -> Scene:
    anchors = make_anchors(terrain, rows, likely)
    error = error_size(process, anchors.state, anchors.finest)
    # Without its table and its lags, one compiled guide serves even and uneven times.
    bare = terrain._replace(table=None, ground=terrain.ground._replace(ladder=None))
    return Scene(process, terrain, rows, anchors, _make_guide(bare, rows, anchors, error))


def survey(process: Process, rows: Rows, lags: tuple[float, float]) -> Survey:
    """`lags` are the shortest and the longest to be served."""
    real = rows.sign > 0
    states, ranges = plausible_states(process, rows)
    outer = span_for(process, states[real], ranges, lags)
    stationary = stationary_at(process, outer.bulk).exists

    def span_round(ground: Ground, middle: np.ndarray, extent: np.ndarray) -> Span:
        extremes = ground.state(np.array([[extent.min(), extent.max()]]))[0]
        return span_for(
            process, ground.state(middle[real])[0], np.clip(extremes, *outer.edges), lags
        )

    span, likely = outer, np.column_stack([states, states])
    for _ in range(2):  # with large errors the states fill only a small part of the first grid
        ground = make_ground(design_grid(process, span, _CELLS), ladder_for(*lags), stationary)
        scene, likely = _settle(process, terrain_on(process, ground), rows, ground.locate(likely))
        window = _wide_windows(scene)
        span, likely = span_round(ground, likely.mean(axis=1), window), ground.state(likely)[0]
    laws = _widen(scene, window)
    span = span_round(ground, laws.smoothed.moments()[0], laws.smoothed.extent(4))
    return Survey(span, scene, laws)


def _settle(
    process: Process, terrain: Terrain, rows: Rows, likely: np.ndarray
) -> tuple[Scene, np.ndarray]:
    """Linearise about the guide's own answer until that stays put."""
    for _ in range(12):
        scene, before = scene_about(process, terrain, rows, likely), likely
        likely = terrain.window(scene.guide.y_at(SIDES))
        if not (np.abs(likely - before).mean(axis=1, keepdims=True) > np.diff(likely) / 3).any():
            break
    return scene, likely


def _wide_windows(scene: Scene) -> np.ndarray:
    """Windows that also hold the guide's filtered law, and the states that the value allows."""
    process, terrain, rows, anchors, guide = scene
    error = error_size(process, anchors.state, anchors.finest)
    seen = terrain.y_at(terrain.ground.locate(rows.value[:, None] + 5 * error[:, None] * SIDES))
    filtered = guide.filtered[:, None] + 6 * np.sqrt(guide.filtered_variance)[:, None] * SIDES
    reach = (hull(seen, filtered) - guide.centre[:, None]) / guide.spread[:, None]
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
