"""The likelihood of a record whose values carry Gaussian measurement error."""

from typing import Any

import jax
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError, InputError
from jaxfp.likelihood.filters.grid.anchors import hull
from jaxfp.likelihood.filters.grid.gaps import fill, find_gaps
from jaxfp.likelihood.filters.grid.ground import SIDES, Ground, make_ground
from jaxfp.likelihood.filters.grid.likelihood import NoisyLikelihood
from jaxfp.likelihood.filters.grid.marginals import Marginals
from jaxfp.likelihood.filters.grid.prediction import chances_below
from jaxfp.likelihood.filters.grid.rows import rows_of
from jaxfp.likelihood.filters.grid.survey import Survey, scene_about, survey, terrain_on
from jaxfp.likelihood.fokker_planck_1d.boundaries import wrap
from jaxfp.likelihood.fokker_planck_1d.grid import design_grid
from jaxfp.likelihood.protocol import Terms
from jaxfp.model.process import Process

# Cells of the grid, nodes in a window, and its half-width in standard deviations.
_LEVELS = ((64, 16, 4.5), (96, 26, 5.0), (160, 42, 5.5), (256, 72, 6.0))

_terms = jax.jit(NoisyLikelihood.terms)


class GridFilter:
    name = "Fokker-Planck filter"
    levels = len(_LEVELS)
    tolerance = (0.02, 2e-4)

    def __init__(self, record: Record) -> None:
        if not record.is_local:
            raise DataError(
                "Measurement noise is fitted on one host. Gather the data there, or drop noise=."
            )
        self.record = record
        self._lags = record.extent.shortest, record.extent.longest
        self._rows, self._index = rows_of(record)
        self._latest: tuple[Any, Survey] | None = None

    def likelihood(self, process: Process, level: int) -> NoisyLikelihood:
        found, (cells, count, depth) = self._survey(process, self._lags), _LEVELS[level]
        return _lay_out(found, found.laws.smoothed.extent(depth), cells, count, depth)

    def log_densities(self, process: Process, level: int) -> Terms:
        # Each term by itself needs windows that hold the filtered law too, and so more nodes.
        found, (cells, _, depth) = self._survey(process, self._lags), _LEVELS[level]
        extent = hull(found.laws.smoothed.extent(depth), found.laws.filtered.extent(depth))
        likelihood = _lay_out(found, extent, cells, _LEVELS[max(level, 1)][1], depth)
        later = np.flatnonzero(~self._rows.first)
        return lambda at: _terms(likelihood, at)[later]

    def uniforms(self, process: Process) -> np.ndarray:
        """The chance of a lower value than each, given those before it in its series.

        On a ring, it counts from half a turn behind the value before.
        """
        found = self._fine_survey(process, self._lags)
        return chances_below(found.scene, found.sharpened().filtered)[~self._rows.first]

    def smooth(self, process: Process, level: float = 0.95) -> tuple[np.ndarray, ...]:
        """The mean of each hidden state given all values, and the ends of its central band.

        On a ring they lie on the same turn as the value. They are NaN where the time is missing,
        and in a series with fewer than two values.
        """
        if not 0 < level < 1:
            raise InputError(f"level is a probability, such as 0.95; got {level!r}.")
        gaps = find_gaps(self.record, self._index)
        found = self._fine_survey(process, gaps.lags_served(self._lags))
        terrain, laws = found.scene.terrain, found.sharpened()
        turns = self._rows.value - found.scene.rows.value
        result = np.full((3, len(self.record.values)), np.nan)
        present = _describe(terrain.ground, laws.smoothed, level) + turns
        result[:, self._index] = present[:, : len(self._index)]
        if len(gaps.index):
            missing = _describe(terrain.ground, fill(terrain, laws, gaps), level)
            result[:, gaps.index] = missing + turns[gaps.before]
        return tuple(result)

    def _fine_survey(self, process: Process, lags: tuple[float, float]) -> Survey:
        """One whose grid is fine enough for its laws to be reported."""
        rough = self._survey(process, lags)
        return self._survey(process, lags, rough.cells_needed())

    def _survey(self, process: Process, lags: tuple[float, float], cells: int = 64) -> Survey:
        key = (jax.tree.structure(process), np.asarray(process.vector).tobytes(), lags, cells)
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # frees the old one first
            rows = self._rows._replace(value=wrap(process, self._rows.value))
            with np.errstate(all="ignore"):  # an invalid model shows in the loss
                self._latest = key, survey(process, rows, lags, cells)
        return self._latest[1]


def _lay_out(
    found: Survey, extent: np.ndarray, cells: int, count: int, depth: float
) -> NoisyLikelihood:
    """Carry the survey's findings over to a new grid."""
    process, rows, old = found.scene.process, found.scene.rows, found.scene.terrain.ground
    grid = design_grid(process, found.span, cells, (cells / 64) ** 0.5)
    ground = make_ground(grid, old.lag_grid, old.stationary)
    terrain = terrain_on(process, ground)
    with np.errstate(all="ignore"):
        mean, spread = found.laws.smoothed.moments()
        likely = mean[:, None] + spread[:, None] * SIDES
        likely, extent = (ground.locate(old.state(at)[0]) for at in (likely, extent))
        anchors, guide = scene_about(process, terrain, rows, likely)[3:]
        y = terrain.y_at(extent) - guide.centre[:, None]
        middle = y.mean(axis=1, keepdims=True)
        reach = (y - middle + terrain.fold(middle)) / guide.spread[:, None]
    return NoisyLikelihood(ground, rows, anchors, hull(reach, depth * SIDES[None]), count)


def _describe(ground: Ground, law: Marginals, level: float) -> np.ndarray:
    parts = []
    for begin in range(0, len(law.window), 4096):
        some = Marginals(*(column[begin : begin + 4096] for column in law))
        mean = (np.exp(some.log_mass) * ground.state(some.positions)[0]).sum(axis=1)
        band = ground.state(some.quantiles((1 + level * SIDES) / 2))[0]
        parts.append(np.column_stack([mean, band]))
    return np.concatenate(parts).T
