"""The paper's Kullback-Leibler distance K, as a finite sum over a histogram of transitions.

Rows are bins of x0. Columns are bins of x1 less its linear forecast, over its spread. Square bins
would hold no information at a short lag, where nearly every step stays within its bin.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs
from jaxfp.errors import InputError
from jaxfp.model.coordinate import Coordinate, best_coordinate
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SQUARABLE, smallest
from jaxfp.numerics.binning import bin_count, bin_levels
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.pytrees import batches, pytree
from jaxfp.numerics.quadrature import gauss_panels
from jaxfp.transitions.coefficients import Coefficients, tabulate
from jaxfp.transitions.grid.boundaries import domain_of
from jaxfp.transitions.grid.grid import Grid, LagGrid
from jaxfp.transitions.grid.kernel import Kernel, solve
from jaxfp.transitions.grid.pointwise import interpolate, kernel_of, nearest_turn
from jaxfp.transitions.protocol import Stages, TabulatedPlan

_SPLIT = 4  # starts that stand for each row, at each octave of the lag
_PANELS = np.sinh(np.linspace(-3, 3, 19))  # in standard deviations about the forecast
_EVEN = np.linspace(0, 1, 25)
_OFFSET = 0.3  # of the octaves of the lag, so that whole multiples of it lie on no edge
_DECAYS = 1e-12, 0.98  # over one lag, between which the rate of relaxation is finite
_SD_PER_MISS = 1.25  # a normal law's deviation over its mean absolute one


@dataclass(frozen=True)
class Bins:
    coordinate: Coordinate
    middle: float
    rate: float  # of relaxation towards the middle
    splits: np.ndarray  # inner edges in u(x0); every few make a row
    shift: np.ndarray  # of the residual in each row
    scale: np.ndarray
    edges: np.ndarray  # inner edges of the standardised residual

    def forecast(self, u0: np.ndarray, lag: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, ...]:
        """The centre and the width of the columns, in u(x1)."""
        width = np.sqrt(-np.expm1(-2 * self.rate * lag))
        centre = u0 + (u0 - self.middle) * np.expm1(-self.rate * lag)
        return centre + width * self.shift[row], width * self.scale[row]

    def place(self, process: Process, pairs: Pairs) -> tuple[np.ndarray, ...]:
        """u(x0), the part of a row that it is in, and the standardised residual."""
        u0, u1 = (self.coordinate(x) for x in nearest_turn(process, pairs.x0, pairs.x1))
        part = np.searchsorted(self.splits, u0)
        centre, width = self.forecast(u0, pairs.lag, part // _SPLIT)
        return u0, part, (u1 - centre) / width


@dataclass(frozen=True)
class Histogram:
    bins: Bins
    counts: np.ndarray  # (rows, columns)
    # The starts over which the model's probabilities are averaged, as the data's are.
    u0: np.ndarray
    lag: np.ndarray
    row: np.ndarray
    weight: np.ndarray


def histogram(process: Process, record: Record, size: int | None = None) -> Histogram:
    size = bin_count(record.n_transitions) if size is None else size
    if not isinstance(size, int | np.integer) or not 2 <= size <= 200:
        raise InputError(f"bins is the number along each axis, from 2 to 200; got {size!r}.")
    bins, extent = _choose(process, record, size), record.extent
    octaves = int(np.log2(extent.longest / extent.shortest) + _OFFSET) + 1
    counts, sums = np.zeros(size * size), np.zeros((3, octaves * size * _SPLIT))
    for pairs in record.chunks():
        u0, part, residual = bins.place(process, pairs)
        cell = part // _SPLIT * size + np.searchsorted(bins.edges, residual)
        counts += np.bincount(cell, minlength=size * size)
        length = np.log2(pairs.lag / extent.shortest)
        group = part * octaves + (length + _OFFSET).astype(int)
        sums += [np.bincount(group, w, sums.shape[1]) for w in (None, u0, length)]
    counts, sums = record.total(counts), record.total(sums)
    (used,) = np.nonzero(sums[0])
    weight, u0, length = sums[:, used]
    lag, row = extent.shortest * 2 ** (length / weight), used // (octaves * _SPLIT)
    return Histogram(bins, counts.reshape(size, size), u0 / weight, lag, row, weight)


def _choose(process: Process, record: Record, size: int) -> Bins:
    pairs, extent = record.extent.sample, record.extent
    x0, x1 = nearest_turn(process, pairs.x0, pairs.x1)
    coordinate, decay = Coordinate(), 0.0
    if not process.periodic[0]:
        seen = extent.low, extent.high
        coordinate = best_coordinate(x0, x1, pairs.lag, seen, domain_of(process))
    u0, u1 = coordinate(x0), coordinate(x1)
    if not process.periodic[0] and np.ptp(u0) > 0:
        decay = np.mean((u0 - u0.mean()) * (u0 - u1)) / u0.var()
    rate = -np.log1p(-np.clip(decay, *_DECAYS)) / pairs.lag.mean()
    levels = bin_levels(size)
    fine = np.interp(np.arange(1, size * _SPLIT) / _SPLIT, range(size + 1), [0, *levels, 1])
    splits = np.quantile(u0, fine)
    bins = Bins(coordinate, u0.mean(), rate, splits, np.zeros(size), np.ones(size), levels)
    _, part, residual = bins.place(process, pairs)
    row, pooled = part // _SPLIT, residual.std() or 1.0
    # A few imagined members keep the shift and scale of a sparse row sensible.
    members = np.bincount(row, minlength=size) + 5
    shift = (np.bincount(row, residual, size) + 5 * residual.mean()) / members
    miss = np.abs(residual - shift[row])
    scale = (np.bincount(row, miss, size) + 5 * (miss.mean() or pooled)) / members * _SD_PER_MISS
    edges = np.quantile((residual - shift[row]) / scale[row], levels)
    return replace(bins, shift=shift, scale=scale, edges=edges)


@pytree
class BinnedPlan(TabulatedPlan):
    grid: Grid
    lag_grid: LagGrid
    counts: Any
    x0: Any  # (starts,)
    lag: Any
    weight: Any
    x1: Any  # (starts, points): a quadrature over the end of the transition
    dx: Any
    cell: Any

    @property
    def effort(self) -> int:
        return 0

    def stages(self) -> Stages:
        return Stages(tabulate, self.grid.nodes, self)

    def loss_from(self, values: Coefficients) -> jax.Array:
        expected = _expected(self, solve(values, self.grid, self.lag_grid))
        counts = jnp.asarray(self.counts)
        # Each term is non-negative, and the added differences cancel along every row.
        log_ratio = jnp.log(jnp.where(counts > 0, counts, 1)) - jnp.log(expected)
        return jnp.maximum(counts * log_ratio - counts + expected, 0).sum() / counts.sum()

    def expected(self, process: Process) -> np.ndarray:
        """The model's count for each bin."""
        return np.asarray(_expected(self, kernel_of(process, self.grid, self.lag_grid)))


@quick_jit
def _expected(self: BinnedPlan, kernel: Kernel) -> jax.Array:
    log_p = interpolate(
        kernel, self.grid, self.lag_grid, self.x1, self.x0[:, None], self.lag[:, None]
    )
    log_p = jnp.where(self.dx > 0, log_p, -jnp.inf)
    mass = self.dx * jnp.exp(log_p - jax.lax.stop_gradient(log_p.max(axis=1, keepdims=True)))
    mass *= self.weight[:, None] / mass.sum(axis=1, keepdims=True)
    expected = jax.ops.segment_sum(mass.ravel(), self.cell.ravel(), self.counts.size)
    return expected.reshape(self.counts.shape) + smallest(mass) ** SQUARABLE


def binned_likelihood(table: Histogram, grid: Grid, lag_grid: LagGrid) -> BinnedPlan:
    # Repeat the last start, with no weight, up to one of a few sizes.
    index = batches(len(table.row), 16).ravel()
    weight = np.pad(table.weight, (0, len(index) - len(table.row)))
    x0 = table.bins.coordinate.inverse(table.u0)
    x1, dx, column = _quadrature(table, grid, x0)
    cell = table.row[:, None] * table.counts.shape[1] + column
    starts = (x0[index], table.lag[index], weight, x1[index], dx[index], cell[index])
    return BinnedPlan(grid, lag_grid, table.counts, *starts)


def _quadrature(table: Histogram, grid: Grid, x0: np.ndarray) -> tuple[np.ndarray, ...]:
    """Gauss points, weights and columns, on panels that end at every edge of a column."""
    bins, chart, inner = table.bins, grid.chart, len(table.bins.edges)
    centre, width = (v[:, None] for v in bins.forecast(table.u0, table.lag, table.row))
    low, high = chart.state(np.array([0.0, 1.0]))[0]
    with np.errstate(over="ignore"):
        x = bins.coordinate.inverse(centre + width * np.append(bins.edges, _PANELS))
    if grid.periodic:
        first = x0[:, None] - (high - low) / 2
        s = (x - first) / (high - low)
    else:
        s = chart.position(np.clip(x, low, high))
    marks = np.clip(np.concatenate([s, np.tile(_EVEN, (len(s), 1))], axis=1), 0, 1)
    order = np.argsort(marks, axis=1)
    column, marks = (order < inner).cumsum(axis=1)[:, :-1], np.sort(marks, axis=1)
    if bins.coordinate.scale < 0:
        column = inner - column
    s, ds = (v.reshape(len(s), -1) for v in gauss_panels(marks, 3))
    x1, slope = (first + s * (high - low), high - low) if grid.periodic else chart.state(s)
    return x1, slope * ds, np.repeat(column, 3, axis=1)
