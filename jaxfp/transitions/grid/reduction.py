"""Reduce any number of transitions to fixed weights on the vertices of a grid.

Interpolation is linear in the table, so the summed log-likelihood is an inner product with the
summed interpolation weights. This is a histogram without its binning bias.
"""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs
from jaxfp.model.process import Process
from jaxfp.numerics.interpolation import POINTS, Stencil
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.pytrees import pytree
from jaxfp.transitions.coefficients import Coefficients, coefficients, tabulate
from jaxfp.transitions.grid.chart import Chart
from jaxfp.transitions.grid.grid import Grid, LagGrid, locate, overhang, vertex_count
from jaxfp.transitions.grid.kernel import Kernel, solve
from jaxfp.transitions.grid.kinks import Samples, mollified
from jaxfp.transitions.grid.pointwise import nearest_turn
from jaxfp.transitions.protocol import Stages, TabulatedPlan

_BLOCK = 1 << 14  # small enough for the work arrays to stay in the cache


@dataclass(frozen=True)
class Reduction:
    """Sums over transitions; a and b are the interpolation weights of x0 and x1."""

    states: np.ndarray  # the vertices
    weights: np.ndarray  # (lags, vertices, vertices): of a bᵀ
    squares: np.ndarray  # (vertices, vertices): of (b - a)(b - a)ᵀ / lag
    log_lags: float  # of log(4 pi lag)

    def __add__(self, other: "Reduction") -> "Reduction":
        weights, squares = self.weights + other.weights, self.squares + other.squares
        return Reduction(self.states, weights, squares, self.log_lags + other.log_lags)

    def means(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and the squares as a form in the steps of y, which has no cancellation."""
        squares = self.squares[:0:-1, :0:-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
        return self.weights / count, squares / count

    def plan(self, count: int, grid: Grid, lags: LagGrid, samples: Samples | None) -> "GridPlan":
        constant = np.float64(self.log_lags / (2 * count))
        return GridPlan(grid, lags, *self.means(count), constant, samples)

    def moved_to(self, chart: Chart, cells: int, periodic: bool) -> "Reduction":
        """The same sums on a coarser grid that covers this one."""
        move = locate(chart, cells, periodic, self.states).matrix(vertex_count(cells, periodic))
        weights, squares = (move.T @ table @ move for table in (self.weights, self.squares))
        return Reduction(vertices(chart, cells, periodic), weights, squares, self.log_lags)


@pytree
class GridPlan(TabulatedPlan):
    grid: Grid
    lag_grid: LagGrid
    weights: Any
    squares: Any  # a quadratic form in the steps of y
    constant: Any
    samples: Samples | None  # of a drift that has to be mollified

    @property
    def stacks(self) -> bool:  # type: ignore[override]
        return self.samples is None

    @property
    def effort(self) -> int:
        # The coarsest grid takes most evaluations, and many lags make each of them costly.
        return int(self.grid.cells <= 64 or self.lag_grid.octaves >= 10)

    def for_record(self, process: Process, record: Record) -> "GridPlan":
        sums = reduce(process, record, self.grid.chart, self.grid.cells, self.lag_grid)
        return sums.plan(record.n_transitions, self.grid, self.lag_grid, None)

    def stages(self) -> Stages:
        if self.samples is None:
            return Stages(tabulate, self.grid.nodes, self)
        return Stages(mollified, self.samples, replace(self, samples=None))

    def outgrown(self, process: Process) -> bool:
        """Whether D2 has changed its shape too much for this grid, as when its zero has moved."""
        pilot = np.asarray(self.grid.pilot)
        change = coefficients(process, np.asarray(self.grid.nodes)[: len(pilot)])[1] / pilot
        return not change.min() > np.median(change) / 10

    def loss_from(self, values: Coefficients) -> jax.Array:
        return self.loss_with(solve(values, self.grid, self.lag_grid))

    def loss_with(self, kernel: Kernel) -> jax.Array:
        spread = matmul(kernel.steps, matmul(self.squares, kernel.steps))
        return self.constant + spread / 4 - jnp.sum(self.weights * kernel.table)


def vertices(chart: Chart, cells: int, periodic: bool) -> np.ndarray:
    if not periodic:
        return chart.state(np.linspace(0, 1, cells + 1))[0]
    low, high = chart.state(np.array([0.0, 1.0]))[0]
    extra = overhang(cells, periodic)
    return low + (high - low) * np.arange(-extra, cells + extra + 1) / cells


def reduce(
    process: Process, record: Record, chart: Chart, cells: int, lag_grid: LagGrid
) -> Reduction:
    ring = process.periodic[0]
    size = vertex_count(cells, ring)
    weights = np.zeros((len(lag_grid.factors), size, size))
    across, bands = np.zeros((size, size)), np.zeros((POINTS, size))
    log_lags = 0.0

    def located(chunk: Pairs) -> list[tuple]:
        blocks = (chunk.take(slice(k, k + _BLOCK)) for k in range(0, len(chunk.lag), _BLOCK))
        return [(pairs.lag, *_stencils(process, pairs, chart, cells)) for pairs in blocks]

    for lag, start, end, visited, visits in chain.from_iterable(record.mapped(located)):
        if lag_grid.octaves:
            _add_pairs(weights, start, end, lag_grid.locate(lag))
            _add_pairs(across, start, end, Stencil(0, 1 / lag[None]))
        else:
            _add_pairs(weights, start, end, None)
        log_lags += np.log(4 * np.pi * lag).sum()
        for a, row in enumerate(visited.weights * visits):
            for b in range(a, POINTS):
                np.add.at(bands[b - a, a:], visited.first, row * visited.weights[b])
    if not lag_grid.octaves:
        across = weights[0] / lag_grid.lag
    half = sum(np.diag(bands[k, : size - k], k) for k in range(1, POINTS)) - across
    squares = half + half.T + np.diag(bands[0])
    return Reduction(vertices(chart, cells, ring), weights, squares, log_lags)


def _stencils(
    process: Process, pairs: Pairs, chart: Chart, cells: int
) -> tuple[Stencil, Stencil, Stencil, np.ndarray]:
    """Those of the starts, of the ends, and of all states with the sum of 1 / lag at each."""
    ring, count, rate = process.periodic[0], len(pairs.lag), 1 / pairs.lag
    x0, x1 = nearest_turn(process, pairs.x0, pairs.x1)
    # Along a series each end is the next start, which halves the work.
    shift = 1 if np.array_equal(x0[1:], x1[:-1]) else count
    visited = locate(chart, cells, ring, np.concatenate([x0[:shift], x1]))
    visits = np.append(rate, np.zeros(shift))
    visits[shift:] += rate
    start, end = (
        Stencil(visited.first[k], visited.weights[:, k]) for k in (slice(count), slice(shift, None))
    )
    return start, end, visited, visits


def _add_pairs(total: np.ndarray, start: Stencil, end: Stencil, when: Stencil | None) -> None:
    size, flat = total.shape[-1], total.reshape(-1)
    corner = start.first * size + end.first + (0 if when is None else when.first * size**2)
    for k in range(1 if when is None else len(when.weights)):
        rows = start.weights if when is None else start.weights * when.weights[k]
        for a, b in np.ndindex(POINTS, POINTS):
            np.add.at(flat[(k * size + a) * size + b :], corner, rows[a] * end.weights[b])
