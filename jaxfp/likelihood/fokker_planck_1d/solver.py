"""The one-dimensional likelihood of a record."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.likelihood.coefficients import Coefficients, coefficients, tabulate
from jaxfp.likelihood.fokker_planck_1d.boundaries import find_ends, record_span
from jaxfp.likelihood.fokker_planck_1d.chart import make_chart
from jaxfp.likelihood.fokker_planck_1d.grid import Grid, design_grid
from jaxfp.likelihood.fokker_planck_1d.kernel import solve
from jaxfp.likelihood.fokker_planck_1d.pointwise import kernel_of, on_grid
from jaxfp.likelihood.fokker_planck_1d.reduction import Reduction, reduce
from jaxfp.likelihood.fokker_planck_1d.residuals import uniforms
from jaxfp.likelihood.fokker_planck_1d.stencil import LagGrid, lag_grid_for
from jaxfp.likelihood.fokker_planck_1d.time_stepping import product
from jaxfp.likelihood.protocol import Terms
from jaxfp.model.process import Process

_DIRECT = 30_000  # up to this many transitions are reduced anew for every grid
_MASTER_CELLS = 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GridLikelihood:
    grid: Grid
    lag_grid: LagGrid
    weights: Any
    squares: Any  # a quadratic form in the steps of y
    constant: Any

    @property
    def nodes(self) -> Any:
        return self.grid.nodes

    def loss(self, process: Process) -> jax.Array:
        return self.loss_from(tabulate(process, self.nodes))

    def outgrown(self, process: Process) -> bool:
        """Whether D2 has changed its shape too much for this grid, as when its zero has moved."""
        pilot = np.asarray(self.grid.pilot)
        change = coefficients(process, np.asarray(self.nodes)[: len(pilot)])[1] / pilot
        return not change.min() > np.median(change) / 10

    def loss_from(self, values: Coefficients) -> jax.Array:
        table, steps = solve(values, self.grid, self.lag_grid)
        spread = product(steps, product(self.squares, steps))
        return self.constant + spread / 4 - jnp.sum(self.weights * table)


class FokkerPlanck1D:
    name = "Fokker-Planck solver"
    levels = 4
    tolerance = (0.01, 1e-4)

    def __init__(self, record: Record, reach: float = 1.0) -> None:
        self.record, self.reach = record, reach
        self.lag_grid = lag_grid_for(record.extent.shortest, record.extent.longest)
        self._master: Reduction | None = None

    def grid(self, process: Process, level: int) -> Grid:
        return design_grid(
            process, record_span(process, self.record), 64 << level, self.reach + level / 3
        )

    def likelihood(self, process: Process, level: int) -> GridLikelihood:
        grid, count = self.grid(process, level), self.record.n_transitions
        if count <= _DIRECT and self.record.is_local:
            sums = reduce(process, self.record.chunks(), grid.chart, grid.cells, self.lag_grid)
        else:
            sums = self._reduced(process).moved_to(grid.chart, grid.cells, grid.periodic)
        # In terms of the steps of y the form has no cancellation, even at the shortest lags.
        squares = sums.squares[:0:-1, :0:-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
        constant = np.float64(sums.log_lags / (2 * count))
        return GridLikelihood(grid, self.lag_grid, sums.weights / count, squares / count, constant)

    def log_densities(self, process: Process, level: int) -> Terms:
        grid, pairs = self.grid(process, level), self.record.pairs()
        return lambda at: on_grid(at, grid, self.lag_grid, pairs.x1, pairs.x0, pairs.lag)

    def uniforms(self, process: Process) -> np.ndarray:
        grid = self.grid(process, 0)
        kernel = kernel_of(process, grid, self.lag_grid)
        return uniforms(process, kernel, grid, self.lag_grid, self.record.pairs())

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
            local = reduce(process, self.record.chunks(), chart, cells, self.lag_grid)
            self._master = self.record.total(local)
        return self._master
