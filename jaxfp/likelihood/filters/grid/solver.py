"""The likelihood of a record whose values carry Gaussian measurement error."""

from typing import Any

import jax
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import InputError, ModelError
from jaxfp.likelihood.coefficients import coefficients, in_blocks, tabulate_noise
from jaxfp.likelihood.euler.scoring import euler_fit
from jaxfp.likelihood.euler.start import MarkovSolver
from jaxfp.likelihood.filters.base import Filter, without_error
from jaxfp.likelihood.filters.grid.discretisation import SIDES, Mesh, make_mesh
from jaxfp.likelihood.filters.grid.fixed import on_fixed_nodes
from jaxfp.likelihood.filters.grid.guide import hull
from jaxfp.likelihood.filters.grid.likelihood import NoisyLikelihood
from jaxfp.likelihood.filters.grid.observations import Rows, rows_of
from jaxfp.likelihood.filters.grid.pilot import PilotRun, linearised_about, pilot_run, tables_on
from jaxfp.likelihood.filters.grid.smoother import Marginals, chances_below, fill_gaps, find_gaps
from jaxfp.likelihood.filters.grid.start import noise_names, with_noise, without_noise
from jaxfp.likelihood.fokker_planck_1d.boundaries import wrap
from jaxfp.likelihood.fokker_planck_1d.grid import design_grid
from jaxfp.likelihood.fokker_planck_1d.pointwise import allowed
from jaxfp.likelihood.fokker_planck_1d.solver import FokkerPlanck1D
from jaxfp.likelihood.protocol import NOT_MINE, Likelihood, Method, Proposal, Submodel, Terms
from jaxfp.model.model import Model
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process

# Cells of the grid, nodes in a window, and its half-width in standard deviations.
_LEVELS = ((64, 16, 4.5), (96, 26, 5.0), (160, 42, 5.5), (256, 72, 6.0))

_terms = jax.jit(NoisyLikelihood.terms)


class GridFilter(Filter, MarkovSolver):
    name = "Fokker-Planck filter"
    levels = len(_LEVELS)
    tolerance = (0.02, 2e-4)
    features = frozenset({"noise"})
    concurrent = True

    def __init__(self, record: Record, *arguments: Any) -> None:
        super().__init__(record, *arguments)
        self._signal: tuple[Record, float] | None = None
        self._lags = record.extent.shortest, record.extent.longest
        self._rows, self._index = rows_of(record)
        self._latest: tuple[Any, PilotRun] | None = None

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        mine = model.noise is not None and model.dim == 1
        return super().refusal(model, how, record) if mine else NOT_MINE

    def signal(self, model: Model) -> Record:
        self._signal = self._signal or without_noise(model, self.record, 0.0)
        return self._signal[0]

    def propose(self, process: Process, limits: Limits) -> Proposal:
        for trim in (0.1, 0.2, None):
            try:
                options, given, naive = self.euler_minima(process, limits)
                break
            except ModelError:  # the noise may have taken values out of the natural domain
                if trim is None:
                    raise
                self._signal, self._euler = without_noise(process.model, self.record, trim), None
        if naive is not None:
            naive = euler_fit(process, self.record).fit(options[0], limits).vector
            options = self.with_calmer(options, limits)
        assert self._signal is not None
        noisy = [with_noise(option, self.euler(process), self._signal[1]) for option in options]
        return Proposal(noisy, given, naive)

    def metric(self, process: Process) -> np.ndarray:
        moments = self.euler(process).moments
        size, slopes = in_blocks(tabulate_noise, process, moments.nodes)
        steps = 2 * coefficients(process, moments.nodes)[1] * moments.time.sum()
        rows = np.nan_to_num(slopes) * np.sqrt(moments.share / (size**2 + steps + 1e-300))[:, None]
        return np.concatenate([super().metric(process), rows])

    def coefficients(self, process: Process) -> np.ndarray:
        size = in_blocks(tabulate_noise, process, self.euler(process).moments.nodes)[0]
        return np.append(super().coefficients(process), size)

    def submodel(self, process: Process, limits: Limits) -> Submodel | None:
        """The fit without noise, if the best noise is none."""
        nodes, extent = self.euler(process).moments.nodes, self.record.extent
        size, slopes = in_blocks(tabulate_noise, process, nodes)
        pinned = limits.free & ~super().metric(process).any(axis=0)
        pinned &= slopes.any(axis=0) | np.isin(process.layout.names, noise_names(process.model))
        silent = process.at(limits.clip(np.where(pinned, 0.0, process.vector)))
        if not pinned.any() or in_blocks(tabulate_noise, silent, nodes)[0].any():
            return None
        if not allowed(silent, np.array([extent.low, extent.high])).all():
            return None
        step = np.sqrt(2 * np.median(coefficients(process, nodes)[1]) * extent.shortest)
        # The log-likelihood is about n (s / step)⁴ / 2 below its maximum, which is then trifling.
        if np.median(size) > step * (0.002 / extent.count) ** 0.25:
            return None
        return without_error(FokkerPlanck1D(self.record), silent, pinned)

    def likelihood(self, process: Process, level: int) -> Likelihood:
        with np.errstate(all="ignore"):
            fixed = on_fixed_nodes(process, self._wrapped(process), level)
        return fixed or self.adaptive(process, level)

    def adaptive(self, process: Process, level: int) -> NoisyLikelihood:
        found, (cells, count, depth) = self._pilot(process, self._lags), _LEVELS[level]
        return _lay_out(found, found.laws.smoothed.extent(depth), cells, count, depth)

    def log_densities(self, process: Process, level: int) -> Terms:
        # Each term by itself needs windows that hold the filtered law too, and so more nodes.
        found, (cells, _, depth) = self._pilot(process, self._lags), _LEVELS[level]
        extent = hull(found.laws.smoothed.extent(depth), found.laws.filtered.extent(depth))
        likelihood = _lay_out(found, extent, cells, _LEVELS[max(level, 1)][1], depth)
        later = np.flatnonzero(~self._rows.first)
        return lambda at: _terms(likelihood, at)[later]

    def residuals(self, process: Process) -> np.ndarray:
        """The chance of a lower value than each, given those before it in its series.

        On a ring, it counts from half a turn behind the value before.
        """
        found = self._fine_pilot(process, self._lags)
        return chances_below(found.system, found.sharpened().filtered)[~self._rows.first]

    def smooth(self, process: Process, level: float = 0.95) -> tuple[np.ndarray, ...]:
        """The mean of each hidden state given all values, and the ends of its central band.

        On a ring they lie on the same turn as the value. They are NaN where the time is missing,
        and in a series with fewer than two values.
        """
        if not 0 < level < 1:
            raise InputError(f"level is a probability, such as 0.95; got {level!r}.")
        gaps = find_gaps(self.record, self._index)
        found = self._fine_pilot(process, gaps.lags_served(self._lags))
        tables, laws = found.system.tables, found.sharpened()
        turns = self._rows.value - found.system.rows.value
        result = np.full((3, len(self.record.values)), np.nan)
        present = _describe(tables.mesh, laws.smoothed, level) + turns
        result[:, self._index] = present[:, : len(self._index)]
        if len(gaps.index):
            missing = _describe(tables.mesh, fill_gaps(tables, laws, gaps), level)
            result[:, gaps.index] = missing + turns[gaps.before]
        return tuple(result)

    def _fine_pilot(self, process: Process, lags: tuple[float, float]) -> PilotRun:
        """One whose grid is fine enough for its laws to be reported."""
        rough = self._pilot(process, lags)
        return self._pilot(process, lags, rough.cells_needed())

    def _pilot(self, process: Process, lags: tuple[float, float], cells: int = 64) -> PilotRun:
        key = (jax.tree.structure(process), np.asarray(process.vector).tobytes(), lags, cells)
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # frees the old one first
            with np.errstate(all="ignore"):  # an invalid model shows in the loss
                self._latest = key, pilot_run(process, self._wrapped(process), lags, cells)
        return self._latest[1]

    def _wrapped(self, process: Process) -> Rows:
        return self._rows._replace(value=wrap(process, self._rows.value))


def _lay_out(
    found: PilotRun, extent: np.ndarray, cells: int, count: int, depth: float
) -> NoisyLikelihood:
    """Carry the pilot run's findings over to a new grid."""
    process, rows, old = found.system.process, found.system.rows, found.system.tables.mesh
    grid = design_grid(process, found.span, cells, (cells / 64) ** 0.5)
    mesh = make_mesh(grid, old.lag_grid, old.stationary)
    tables = tables_on(process, mesh)
    with np.errstate(all="ignore"):
        mean, spread = found.laws.smoothed.moments()
        likely = mean[:, None] + spread[:, None] * SIDES
        likely, extent = (mesh.locate(old.state(at)[0]) for at in (likely, extent))
        nominal, guide = linearised_about(process, tables, rows, likely)[3:]
        y = tables.y_at(extent) - guide.centre[:, None]
        middle = y.mean(axis=1, keepdims=True)
        reach = (y - middle + tables.fold(middle)) / guide.spread[:, None]
    return NoisyLikelihood(mesh, rows, nominal, hull(reach, depth * SIDES[None]), count)


def _describe(mesh: Mesh, law: Marginals, level: float) -> np.ndarray:
    parts = []
    for begin in range(0, len(law.window), 4096):
        some = Marginals(*(column[begin : begin + 4096] for column in law))
        mean = (np.exp(some.log_mass) * mesh.state(some.positions)[0]).sum(axis=1)
        band = mesh.state(some.quantiles((1 + level * SIDES) / 2))[0]
        parts.append(np.column_stack([mean, band]))
    return np.concatenate(parts).T
