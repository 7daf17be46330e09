"""The one-dimensional likelihood of a record."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxfp.data.record import Record
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.spline import spline_kind
from jaxfp.numerics.settings import precision
from jaxfp.transitions.grid.adaptive import TracedGridPlan, adapting
from jaxfp.transitions.grid.binned import (
    BinnedPlan,
    binned_likelihood,
    histogram,
)
from jaxfp.transitions.grid.boundaries import find_ends, record_span
from jaxfp.transitions.grid.chart import make_chart
from jaxfp.transitions.grid.grid import Grid, LagGrid, design_grid, lag_grid_for
from jaxfp.transitions.grid.kinks import samples_for
from jaxfp.transitions.grid.moving_end import MovingEndPlan, following, moving_ends
from jaxfp.transitions.grid.pointwise import GridTerms, kernel_of, log_density
from jaxfp.transitions.grid.reduction import GridPlan, Reduction, reduce
from jaxfp.transitions.grid.residuals import uniforms
from jaxfp.transitions.protocol import (
    Method,
    Plan,
    Points,
    Terms,
    Transition,
)
from jaxfp.transitions.traced_pairs import TracedPairs

_DIRECT = 30_000  # up to this many transitions are reduced anew for every grid
_MASTER_CELLS = 512


class GridTransition(Transition):
    name = "Fokker-Planck solver"
    levels = 4
    tolerance = (0.01, 1e-4)
    concurrent = True

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        return "This solver is for one dimension. Leave solver='auto'." if model.dim > 1 else None

    @cached_property
    def _lag_grid(self) -> LagGrid:
        return lag_grid_for(self.record.extent.shortest, self.record.extent.longest)

    def _grid(self, process: Process, level: int) -> Grid:
        return design_grid(
            process, record_span(process, self.record), 64 << level, self.reach + level / 3
        )

    def plan(self, process: Process, level: int) -> GridPlan | MovingEndPlan:
        if opened := self._opened(process):
            return opened[0].plan(opened[1], level)
        grid, count = self._grid(process, level), self.record.n_transitions
        short = count <= _DIRECT and self.record.is_local
        if short and moving_ends(process, grid).any():
            return following(process, self.record, grid, self._lag_grid)
        if short:
            sums = reduce(process, self.record, grid.chart, grid.cells, self._lag_grid)
        else:
            sums = self._reduced(process).moved_to(grid.chart, grid.cells, grid.periodic)
        return sums.plan(count, grid, self._lag_grid, samples_for(process, grid))

    def traced(self, process: Process, level: int, pairs: TracedPairs | None) -> Plan:
        if pairs is not None:
            return TracedGridPlan(pairs, self._lag_grid, 64 << level)
        if isinstance(near := self.plan(process, level), MovingEndPlan):
            return near
        return adapting(process, self.record, near, self._reduced(process))

    @staticmethod
    def log_density(process: Process, at: Points) -> jax.Array | np.ndarray:
        with precision(process, at):
            return log_density(process, at.x1, at.x0, at.lag, at.grid)

    def terms(self, process: Process, level: int) -> Terms:
        if opened := self._opened(process):
            return Partial(_on_line, opened[0].terms(opened[1], level), opened[1])
        return GridTerms.of(
            process, self._grid(process, level), self._lag_grid, self.record.pairs()
        )

    def distribution(self, process: Process) -> np.ndarray:
        if opened := self._opened(process):
            return opened[0].distribution(opened[1])
        grid = self._grid(process, 0)
        kernel = kernel_of(process, grid, self._lag_grid)
        return uniforms(process, kernel, grid, self._lag_grid, self.record.pairs())

    def _opened(self, process: Process) -> "tuple[GridTransition, Process] | None":
        """Splines on an arc, as a problem on the line: a ring's even grid would be mostly idle."""
        if not process.periodic[0] or spline_kind(process.model) != "arc":
            return None

        def unrolled() -> tuple[GridTransition, Process]:
            middle, period = map(float, process.model.fixed["frame"][:2])
            ends = middle - period / 2, middle + period / 2
            record = replace(self.record, values=ends[0] + (self.record.values - ends[0]) % period)
            model = process.model.replace(domain=ends, boundary="reflecting")
            return GridTransition(record, self.how, self.reach), Process(model, model.params)

        transition, line = self._once("line", unrolled)
        return transition, line.at(process.vector)

    def _reduced(self, process: Process) -> Reduction:
        """One pass over a long record, onto a grid as fine as any that the solver will use."""

        def reduced() -> Reduction:
            span = record_span(process, self.record)
            # The width of a step would depend on the parameters, which are still rough.
            axis = find_ends(process, span._replace(longest=0.0)).axis
            chart = make_chart(axis, *axis.forward(span.edges))
            cells = _MASTER_CELLS >> bool(process.periodic[0] or self._lag_grid.octaves)
            return self.record.total(reduce(process, self.record, chart, cells, self._lag_grid))

        return self._once("reduction", reduced)


def _on_line(terms: Terms, line: Process, process: Process) -> Any:
    return terms(line.at(process.vector))


class BinnedTransition(Transition):
    """The paper's K in place of the likelihood."""

    name = "Fokker-Planck solver, binned"
    levels = 4
    tolerance = (0.02, 1e-4)
    concurrent = True

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.dim == 1 and how.solver in ("auto", "fokker-planck"):
            return None
        return (
            "The binned K needs the one-dimensional solver. Use method='likelihood', which is K "
            "without bins, and goodness_of_fit() for a distance in any dimension."
        )

    def plan(self, process: Process, level: int) -> BinnedPlan:
        counts = self._once("counts", lambda: histogram(process, self.record, self.how.bins))
        return binned_likelihood(counts, self._exact._grid(process, level), self._exact._lag_grid)

    @cached_property
    def _exact(self) -> GridTransition:
        return GridTransition(self.record, self.how, self.reach)

    def terms(self, process: Process, level: int) -> Terms:
        return self._exact.terms(process, level)
