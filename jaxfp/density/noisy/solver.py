"""The likelihood of a record whose values carry Gaussian measurement error."""

from typing import Any

import jax
import numpy as np

from jaxfp.data.record import Record
from jaxfp.density.interface import Terms
from jaxfp.density.line.ends import wrap
from jaxfp.density.line.grid import design_grid
from jaxfp.density.noisy.gaps import fill, find_gaps
from jaxfp.density.noisy.prediction import chances_below
from jaxfp.density.noisy.guide import Guide
from jaxfp.density.noisy.likelihood import NoisyLikelihood
from jaxfp.density.noisy.marginals import Marginals, hull
from jaxfp.density.noisy.rows import Rows, rows_of
from jaxfp.density.noisy.survey import (
    Survey,
    guide_about,
    positions_of,
    sharpened,
    states_at,
    survey,
)
from jaxfp.density.noisy.terrain import Terrain, make_terrain
from jaxfp.errors import DataError, InputError
from jaxfp.model.process import Process

# Cells of the grid, nodes in a window, and its half-width in standard deviations.
_LEVELS = ((64, 16, 4.5), (96, 26, 5.0), (160, 42, 5.5), (256, 72, 6.0))

_terms = jax.jit(NoisyLikelihood.terms)


class NoisySolver:
    name = "Fokker-Planck filter"
    levels = len(_LEVELS)
    tolerance = (0.02, 2e-4)

    def __init__(self, record: Record) -> None:
        if not record.is_local:
            raise DataError(
                "Measurement noise is fitted on one host only. Gather the data there, or drop noise=."
            )
        self.record = record
        self._lags = record.extent.shortest, record.extent.longest
        self._rows, self._index = rows_of(record)
        self._latest: tuple[Any, Survey] | None = None

    def likelihood(self, process: Process, level: int) -> NoisyLikelihood:
        cells, count, depth = _LEVELS[level]
        found = self._survey(process)
        return self._lay_out(process, found.smoothed.extent(depth), cells, count, depth)

    def log_densities(self, process: Process, level: int) -> Terms:
        # Each term by itself needs windows that hold the filter too, and so more nodes.
        (cells, _, depth), count = _LEVELS[level], _LEVELS[max(level, 1)][1]
        found = self._survey(process)
        extent = hull(found.smoothed.extent(depth), found.filtered.extent(depth))
        likelihood = self._lay_out(process, extent, cells, count, depth)
        later = np.flatnonzero(~self._rows.first)
        return lambda at: _terms(likelihood, at)[later]

    def uniforms(self, process: Process) -> np.ndarray:
        """The chance of a lower value than each, given those before it in its series.

        On a ring, it counts from half a turn behind the value before.
        """
        rows = self._rows_for(process)
        found = sharpened(process, rows, self._survey(process))
        return np.asarray(chances_below(process, rows, found))[~rows.first]

    def smooth(self, process: Process, level: float = 0.95) -> tuple[np.ndarray, ...]:
        """The mean of each hidden state given all values, and the ends of its central band.

        On a ring they lie on the same turn as the value. They are NaN where the time is missing,
        and in a series with fewer than two values.
        """
        if not 0 < level < 1:
            raise InputError(f"level is a probability, such as 0.95; got {level!r}.")
        rows, gaps = self._rows_for(process), find_gaps(self.record, self._index)
        lags = gaps.lags_served(self._lags)
        found = self._survey(process) if lags == self._lags else survey(process, rows, lags)
        found = sharpened(process, rows, found)
        turns = self._rows.value - rows.value
        result = np.full((3, len(self.record.values)), np.nan)
        present = _describe(found.terrain, found.smoothed, level) + turns
        result[:, self._index] = present[:, : len(self._index)]
        if len(gaps.index):
            missing = _describe(found.terrain, fill(process, rows, found, gaps), level)
            result[:, gaps.index] = missing + turns[gaps.before]
        return tuple(result)

    def _rows_for(self, process: Process) -> Rows:
        return self._rows._replace(value=wrap(process, self._rows.value))

    def _survey(self, process: Process) -> Survey:
        key = (jax.tree.structure(process), np.asarray(process.vector).tobytes())
        if self._latest is None or self._latest[0] != key:
            self._latest = key, survey(process, self._rows_for(process), self._lags)
        return self._latest[1]

    def _lay_out(
        self, process: Process, extent: np.ndarray, cells: int, count: int, depth: float
    ) -> NoisyLikelihood:
        """Carry the survey's findings over to a new grid."""
        found, rows = self._survey(process), self._rows_for(process)
        ladder, stationary = found.terrain.ladder, found.terrain.stationary
        grid = design_grid(process, found.span, cells, (cells / 64) ** 0.5)
        terrain = make_terrain(process, grid, ladder, stationary)
        mean, spread = found.smoothed.moments()
        stretch = states_at(found.terrain, np.column_stack([mean - spread, mean + spread]))
        anchors, guide = guide_about(process, terrain, rows, positions_of(terrain, stretch))
        reach = _standardised(terrain, guide, states_at(found.terrain, extent))
        reach = hull(np.asarray(reach), np.array([[-depth, depth]]))
        return NoisyLikelihood(grid, ladder, stationary, rows, anchors, reach, count)


def _describe(terrain: Terrain, law: Marginals, level: float) -> np.ndarray:
    mean = (np.exp(law.log_mass) * np.asarray(states_at(terrain, law.positions))).sum(axis=1)
    band = states_at(terrain, law.quantiles(np.array([1 - level, 1 + level]) / 2))
    return np.vstack([mean, np.asarray(band).T])


@jax.jit
def _standardised(terrain: Terrain, guide: Guide, states: Any) -> jax.Array:
    """Intervals of x, in the guide's standard deviations from its centre."""
    y = terrain.y_at(terrain.locate(states)) - guide.centre[:, None]
    middle = y.mean(axis=1, keepdims=True)
    return (y - middle + terrain.fold(middle)) / guide.spread[:, None]
