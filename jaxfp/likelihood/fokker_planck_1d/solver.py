"""The one-dimensional likelihood of a record."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.likelihood.coefficients import Coefficients, coefficients, tabulate
from jaxfp.likelihood.euler.start import MarkovSolver
from jaxfp.likelihood.fokker_planck_1d.adaptive import TracedLikelihood, adapting
from jaxfp.likelihood.fokker_planck_1d.binned import (
    BinnedLikelihood,
    Histogram,
    binned_likelihood,
    histogram,
)
from jaxfp.likelihood.fokker_planck_1d.boundaries import find_ends, record_span
from jaxfp.likelihood.fokker_planck_1d.chart import make_chart
from jaxfp.likelihood.fokker_planck_1d.grid import Grid, LagGrid, design_grid, lag_grid_for
from jaxfp.likelihood.fokker_planck_1d.kernel import solve
from jaxfp.likelihood.fokker_planck_1d.kinks import (
    Samples,
    jump_sensitivities,
    mollified,
    moving_jumps,
    pull_back_mollified,
    samples_for,
)
from jaxfp.likelihood.fokker_planck_1d.moving_end import Follower, MovingEndLikelihood, moving_ends
from jaxfp.likelihood.fokker_planck_1d.pointwise import kernel_of, on_grid
from jaxfp.likelihood.fokker_planck_1d.reduction import Reduction, reduce
from jaxfp.likelihood.fokker_planck_1d.residuals import uniforms
from jaxfp.likelihood.protocol import (
    Likelihood,
    Method,
    Proposal,
    TabulatedLikelihood,
    Terms,
    loss_and_cotangent,
)
from jaxfp.likelihood.traced import traced_pairs, with_first_values
from jaxfp.model.model import Model
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.model.spline import spline_kind
from jaxfp.numerics.arrays import on_device
from jaxfp.numerics.compilation import compile_together, quick_jit
from jaxfp.numerics.matrices import matmul

_DIRECT = 30_000  # up to this many transitions are reduced anew for every grid
_MASTER_CELLS = 512
_optimised = quick_jit(loss_and_cotangent, effort=1)
_met: set[Any] = set()  # the kinds of grid that have been compiled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GridLikelihood(TabulatedLikelihood):
    stacks = True

    grid: Grid
    lag_grid: LagGrid
    weights: Any
    squares: Any  # a quadratic form in the steps of y
    constant: Any

    @property
    def nodes(self) -> Any:
        return self.grid.nodes

    @property
    def program(self) -> Any:
        # The coarsest grid takes most evaluations, and many lags make each of them costly.
        busy = self.grid.cells <= 64 or self.lag_grid.octaves >= 10
        return _optimised if busy else super().program

    def outgrown(self, process: Process) -> bool:
        """Whether D2 has changed its shape too much for this grid, as when its zero has moved."""
        pilot = np.asarray(self.grid.pilot)
        change = coefficients(process, np.asarray(self.nodes)[: len(pilot)])[1] / pilot
        return not change.min() > np.median(change) / 10

    def loss_from(self, values: Coefficients) -> jax.Array:
        table, steps = solve(values, self.grid, self.lag_grid)
        spread = matmul(steps, matmul(self.squares, steps))
        return self.constant + spread / 4 - jnp.sum(self.weights * table)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KinkedLikelihood(Likelihood):
    """The same, with the same compiled solver, for a drift that has to be mollified."""

    smooth: GridLikelihood
    samples: Samples

    def outgrown(self, process: Process) -> bool:
        return self.smooth.outgrown(process)

    def loss(self, process: Process) -> jax.Array:
        return self.smooth.loss_from(mollified(process, self.samples))

    def value_and_gradient(self, process: Process) -> tuple[Any, Any]:
        value, cotangent = self.smooth.program(self.smooth, mollified(process, self.samples))
        return value, pull_back_mollified(process, self.samples, cotangent)


class FokkerPlanck1D(MarkovSolver):
    name = "Fokker-Planck solver"
    levels = 4
    tolerance = (0.01, 1e-4)
    concurrent = True
    _master: Reduction | None = None
    _line: "tuple[FokkerPlanck1D, Process] | None" = None

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        return "This solver is for one dimension. Leave solver='auto'." if model.dim > 1 else None

    @cached_property
    def lag_grid(self) -> LagGrid:
        return lag_grid_for(self.record.extent.shortest, self.record.extent.longest)

    def precompile(self, process: Process) -> None:
        """The second level always follows the first, to measure its error."""
        if opened := self._opened(process):
            opened[0].precompile(opened[1])
        elif (
            self.record.is_local and (kind := (process.periodic, self.lag_grid.octaves)) not in _met
        ):
            both = (
                on_device(self._tabulated(process, self.grid(process, level))) for level in (0, 1)
            )
            compile_together((p.program, (p, tabulate(process, p.nodes))) for p in both)
            _met.add(kind)

    def grid(self, process: Process, level: int) -> Grid:
        return design_grid(
            process, record_span(process, self.record), 64 << level, self.reach + level / 3
        )

    def propose(self, process: Process, limits: Limits) -> Proposal:
        if moving_jumps(process.model):
            # The likelihood then has a kink at every datum, as a median's does, and these put its
            # very top anywhere within a tenth of a standard error.
            self.tolerance = (0.15, 1e-3)
        return super().propose(process, limits)

    def metric(self, process: Process) -> np.ndarray:
        rows, moments = super().metric(process), self.euler(process).moments
        # One Gaussian step has no slope in the place of a jump, but a path crosses it on its way.
        step = np.sqrt(moments.second.sum() * moments.time.sum())
        if (slopes := jump_sensitivities(process, moments.nodes, step / 2)) is not None:
            weights = np.sqrt(moments.time / (2 * coefficients(process, moments.nodes)[1]))
            rows[::2] = np.where(slopes.any(axis=0), slopes * weights[:, None], rows[::2])
        return rows

    def likelihood(self, process: Process, level: int) -> Likelihood:
        if opened := self._opened(process):
            return opened[0].likelihood(opened[1], level)
        grid = self.grid(process, level)
        fixed, moving = self._on_grid(process, grid), moving_ends(process, grid)
        if not moving.any() or self.record.n_transitions > _DIRECT or not self.record.is_local:
            return fixed
        span = record_span(process, self.record)
        return MovingEndLikelihood(fixed, Follower(grid, span, moving, self._on_grid))

    def _on_grid(self, process: Process, grid: Grid) -> Likelihood:
        smooth, samples = self._tabulated(process, grid), samples_for(process, grid)
        return smooth if samples is None else KinkedLikelihood(smooth, samples)

    def _tabulated(self, process: Process, grid: Grid) -> GridLikelihood:
        count = self.record.n_transitions
        if count <= _DIRECT and self.record.is_local:
            sums = reduce(process, self.record, grid.chart, grid.cells, self.lag_grid)
        else:
            sums = self._reduced(process).moved_to(grid.chart, grid.cells, grid.periodic)
        # In terms of the steps of y the form has no cancellation, even at the shortest lags.
        squares = sums.squares[:0:-1, :0:-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
        constant = np.float64(sums.log_lags / (2 * count))
        return GridLikelihood(grid, self.lag_grid, sums.weights / count, squares / count, constant)

    def adaptive(self, process: Process, level: int) -> Likelihood:
        fixed, reduced = self.likelihood(process, level), self._reduced(process)
        return with_first_values(adapting(process, self.record, fixed, reduced), self)

    def with_values(self, process: Process, level: int, values: Any) -> Likelihood:
        pairs = traced_pairs(process.model, self.record, values)
        return with_first_values(TracedLikelihood(pairs, self.lag_grid, 64 << level), self, pairs)

    def log_densities(self, process: Process, level: int) -> Terms:
        if opened := self._opened(process):
            line, terms = opened[1], opened[0].log_densities(opened[1], level)
            return lambda at: terms(line.at(at.vector))
        grid, pairs = self.grid(process, level), self.record.pairs()
        return lambda at: on_grid(at, grid, self.lag_grid, pairs.x1, pairs.x0, pairs.lag)

    def residuals(self, process: Process) -> np.ndarray:
        if opened := self._opened(process):
            return opened[0].residuals(opened[1])
        grid = self.grid(process, 0)
        kernel = kernel_of(process, grid, self.lag_grid)
        return uniforms(process, kernel, grid, self.lag_grid, self.record.pairs())

    def histogram(self, process: Process) -> tuple[np.ndarray, np.ndarray]:
        record = self.record if self.record.is_local else self.record.excerpt(1 << 22)
        level = int(record.n_transitions > 100_000)
        table = BinnedSolver(record, self.how).likelihood(process, level)
        return table.counts, table.expected(process)

    def _opened(self, process: Process) -> "tuple[FokkerPlanck1D, Process] | None":
        """Splines on an arc, as a problem on the line: a ring's even grid would be mostly idle."""
        if not process.periodic[0] or spline_kind(process.model) != "arc":
            return None
        if self._line is None:
            middle, period = map(float, process.model.fixed["frame"][:2])
            ends = middle - period / 2, middle + period / 2
            record = replace(self.record, values=ends[0] + (self.record.values - ends[0]) % period)
            model = process.model.replace(domain=ends, boundary="reflecting")
            self._line = FokkerPlanck1D(record, self.how, self.reach), Process(model, model.params)
        return self._line[0], self._line[1].at(process.vector)

    def _reduced(self, process: Process) -> Reduction:
        """One pass over a long record, onto a grid as fine as any that the solver will use."""
        if self._master is None:
            span = record_span(process, self.record)
            # The width of a step would depend on the parameters, which are still rough.
            axis = find_ends(process, span._replace(longest=0.0)).axis
            chart = make_chart(axis, *axis.forward(span.edges))
            cells = (
                _MASTER_CELLS // 2
                if process.periodic[0] or self.lag_grid.octaves
                else _MASTER_CELLS
            )
            local = reduce(process, self.record, chart, cells, self.lag_grid)
            self._master = self.record.total(local)
        return self._master


class BinnedSolver(MarkovSolver):
    """The paper's K in place of the likelihood."""

    name = "Fokker-Planck solver, binned"
    levels = 4
    tolerance = (0.02, 1e-4)
    concurrent = True
    _histogram: Histogram | None = None

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.dim == 1 and how.solver in ("auto", "fokker-planck"):
            return None
        return (
            "The binned K needs the one-dimensional solver. Use method='likelihood', which is K "
            "without bins, and goodness_of_fit() for a distance in any dimension."
        )

    def exact(self) -> FokkerPlanck1D:
        return FokkerPlanck1D(self.record, self.how, self.reach)

    def likelihood(self, process: Process, level: int) -> BinnedLikelihood:
        if self._histogram is None:
            self._histogram = histogram(process, self.record, self.how.bins)
        exact = self.exact()
        return binned_likelihood(self._histogram, exact.grid(process, level), exact.lag_grid)

    def log_densities(self, process: Process, level: int) -> Terms:
        return self.exact().log_densities(process, level)
