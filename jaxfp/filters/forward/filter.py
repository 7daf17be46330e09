"""The likelihood of a record whose values carry Gaussian measurement error."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.filters.forward.discretisation import FilterMesh, make_mesh
from jaxfp.filters.forward.fixed import on_fixed_nodes
from jaxfp.filters.forward.guide import hull
from jaxfp.filters.forward.observations import BEYOND, Rows, plausible_states, rows_of, span_for
from jaxfp.filters.forward.pilot import PilotRun, linearised_about, pilot_run, tables_on
from jaxfp.filters.forward.smoother import Marginals, chances_below, fill_gaps, find_gaps
from jaxfp.filters.forward.traced import TracedWindowPlan
from jaxfp.filters.forward.windows import WindowPlan
from jaxfp.filters.protocol import Filter, FirstValues, Traced, require_probability
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, namespace
from jaxfp.transitions.domain import wrap
from jaxfp.transitions.grid.grid import design_grid
from jaxfp.transitions.protocol import NOT_MINE, Method, Plan, Sum, Terms
from jaxfp.transitions.stationary import stationary_at

# Cells of the grid, nodes in a window, and its half-width in standard deviations.
_LEVELS = ((64, 16, 4.5), (96, 26, 5.0), (160, 42, 5.5), (256, 72, 6.0))

_USUAL = 0.995  # the share of its windows that are no wider than those of traced values

_terms = jax.jit(WindowPlan.terms)


class ForwardFilter(Filter):
    name = "Fokker-Planck filter"
    levels = len(_LEVELS)
    tolerance = (0.02, 2e-4)
    features = frozenset({"noise"})
    concurrent = True
    needs_typical_values = True

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        mine = model.noise is not None and model.dim == 1
        return super().refusal(model, how, record) if mine else NOT_MINE

    @cached_property
    def _lags(self) -> tuple[float, float]:
        return self.record.extent.shortest, self.record.extent.longest

    @property
    def _rows(self) -> Rows:
        return self._once("rows", lambda: rows_of(self.record))[0]

    @property
    def _index(self) -> np.ndarray:
        return self._once("rows", lambda: rows_of(self.record))[1][self._rows.sign > 0]

    def plan(self, process: Process, level: int, traced: Traced | None = None) -> Plan:
        rows = self._wrapped(process)
        if traced is None:
            with np.errstate(all="ignore"):
                plan: Any = on_fixed_nodes(process, rows, level, self._flat)
            plan = plan or self._windows(process, level)
        elif traced.values is None:
            plan = self._windows(process, level)
        else:
            plan = self._traced(process, level, traced.values)
        if self.how.initial != "stationary":
            return plan
        # The plan's first law is 1 at the middle vertex, so the density there normalises it.
        states = plan.mesh.state(plan.mesh.cells * np.arange(1, 4) / 4)[0]
        weights = np.array([0, np.sum(rows.first * rows.sign) / np.sum(~rows.first), 0])
        law = stationary_at(process, states) if traced is None else None
        return Sum((plan, FirstValues(states, weights, law)))

    @property
    def _flat(self) -> bool:
        return self.how.initial == "diffuse"

    def _windows(self, process: Process, level: int) -> WindowPlan:
        found, (cells, count, depth) = self._pilot(process, self._lags), _LEVELS[level]
        return _lay_out(found, found.laws.smoothed.extent(depth), cells, count, depth)

    def _traced(self, process: Process, level: int, values: jax.Array) -> TracedWindowPlan:
        """On a grid that reaches beyond the record's values, and NaN for values beyond that."""
        with jax.core.eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
            like, rows = self._windows(process, level), self._wrapped(process)
            allowed = np.array([rows.value.min(), rows.value.max()])
            allowed += SIDES * BEYOND * np.diff(allowed)
            wider = rows._replace(value=np.append(rows.value, allowed))
            states, ranges = plausible_states(process, wider)
            span, cells = span_for(process, states, ranges, self._lags), like.mesh.cells
            grid = design_grid(process, span, cells, (cells / 64) ** 0.5)
            mesh = make_mesh(grid, like.mesh.lag_grid, like.mesh.stationary)
        value = wrap(process, values[self._once("rows", lambda: rows_of(self.record))[1]])
        served = mesh.ring | ((value >= allowed[0]) & (value <= allowed[1])).all()
        value *= jnp.where(served & self._same_gaps(values), 1, np.nan)
        reach = np.quantile(np.abs(like.reach).max(axis=1), _USUAL)
        count = round(like.count * reach / _LEVELS[level][2])
        return TracedWindowPlan(mesh, rows._replace(value=value), span.edges, reach, count)

    def terms(self, process: Process, level: int) -> Terms:
        # Each term by itself needs windows that hold the filtered law too, and so more nodes.
        found, (cells, _, depth) = self._pilot(process, self._lags), _LEVELS[level]
        extent = hull(found.laws.smoothed.extent(depth), found.laws.filtered.extent(depth))
        likelihood = _lay_out(found, extent, cells, _LEVELS[max(level, 1)][1], depth)
        later = np.flatnonzero(~self._rows.first)
        return lambda at: namespace(at).asarray(_terms(likelihood, at))[later]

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
        require_probability(level)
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
        if self._kept.get("pilot", (None,))[0] != key:
            self._kept.pop("pilot", None)  # frees the old one first
            with np.errstate(all="ignore"):  # an invalid model shows in the loss
                self._kept["pilot"] = (
                    key,
                    pilot_run(process, self._wrapped(process), lags, cells, self._flat),
                )
        return self._kept["pilot"][1]

    def _wrapped(self, process: Process) -> Rows:
        sign = self._rows.sign.clip(0 if self.how.initial == "stationary" else -1)
        return self._rows._replace(value=wrap(process, self._rows.value), sign=sign)


def _lay_out(
    found: PilotRun, extent: np.ndarray, cells: int, count: int, depth: float
) -> WindowPlan:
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
    return WindowPlan(mesh, rows, nominal, hull(reach, depth * SIDES[None]), count)


def _describe(mesh: FilterMesh, law: Marginals, level: float) -> np.ndarray:
    parts = []
    for begin in range(0, len(law.window), 4096):
        some = Marginals(*(column[begin : begin + 4096] for column in law))
        mean = (np.exp(some.log_mass) * mesh.state(some.positions)[0]).sum(axis=1)
        band = mesh.state(some.quantiles((1 + level * SIDES) / 2))[0]
        parts.append(np.column_stack([mean, band]))
    return np.concatenate(parts).T
