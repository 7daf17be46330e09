"""The paper's Kullback-Leibler distance K, as a finite sum over bins."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.coefficients import Coefficients
from jaxfp.likelihood.fokker_planck_1d.bins import Histogram
from jaxfp.likelihood.fokker_planck_1d.grid import Grid
from jaxfp.likelihood.fokker_planck_1d.kernel import Kernel, solve
from jaxfp.likelihood.fokker_planck_1d.pointwise import interpolate, kernel_of
from jaxfp.likelihood.fokker_planck_1d.stencil import LagGrid
from jaxfp.likelihood.protocol import TabulatedLikelihood
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit

_PANELS = np.sinh(np.linspace(-3, 3, 19))  # in standard deviations about the forecast
_EVEN = np.linspace(0, 1, 25)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BinnedLikelihood(TabulatedLikelihood):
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
    def nodes(self) -> Any:
        return self.grid.nodes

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
def _expected(self: BinnedLikelihood, kernel: Kernel) -> jax.Array:
    log_p = interpolate(
        kernel, self.grid, self.lag_grid, self.x1, self.x0[:, None], self.lag[:, None]
    )
    log_p = jnp.where(self.dx > 0, log_p, -jnp.inf)
    mass = self.dx * jnp.exp(log_p - jax.lax.stop_gradient(log_p.max(axis=1, keepdims=True)))
    mass *= self.weight[:, None] / mass.sum(axis=1, keepdims=True)
    expected = jax.ops.segment_sum(mass.ravel(), self.cell.ravel(), self.counts.size)
    return expected.reshape(self.counts.shape) + float(jnp.finfo(mass.dtype).tiny) ** 0.45


def binned_likelihood(table: Histogram, grid: Grid, lag_grid: LagGrid) -> BinnedLikelihood:
    # Repeat the starts, with no weight, up to one of a few sizes.
    count = len(table.row)
    index = np.arange(-(-count // 16) * 16)
    weight, index = table.weight[index % count] * (index < count), index % count
    x0 = table.bins.coordinate.inverse(table.u0)
    x1, dx, column = _quadrature(table, grid, x0)
    cell = table.row[:, None] * table.counts.shape[1] + column
    starts = (x0[index], table.lag[index], weight, x1[index], dx[index], cell[index])
    return BinnedLikelihood(grid, lag_grid, table.counts, *starts)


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
    offsets, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(marks, axis=1)[..., None] / 2
    s, ds = (
        v.reshape(len(s), -1) for v in (marks[:, :-1, None] + half * (1 + offsets), half * weights)
    )
    x1, slope = (first + s * (high - low), high - low) if grid.periodic else chart.state(s)
    return x1, slope * ds, np.repeat(column, 3, axis=1)
