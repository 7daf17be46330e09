"""log p(x1 | x0) for separate transitions, differentiable in everything."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfp.data.transitions import Pairs
from jaxfp.errors import DataError, FitWarning, InputError
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, bounds, epsilon, is_traced, namespace, padded
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.interpolation import Stencil
from jaxfp.numerics.pytrees import pytree
from jaxfp.numerics.quadrature import running_sum
from jaxfp.transitions.coefficients import tabulate
from jaxfp.transitions.domain import allowed, masked_density, period_of, wrap
from jaxfp.transitions.grid.boundaries import Span, bulk_of, span_of
from jaxfp.transitions.grid.grid import WIDE, Grid, LagGrid, design_grid, lag_grid_for, locate
from jaxfp.transitions.grid.kernel import Kernel, solve
from jaxfp.transitions.grid.kinks import Samples, coefficients_on, mollified, samples_for

_CELLS = 256
_TRACED_OCTAVES = 16
_AGREED = 0.01, 0.02  # of two grids in log p: at the mode, and more for each factor of e below it
_NUDGE = 0.7  # as a power of the precision: how far a start is moved off a zero of the noise
_LAG_DIGITS = 1e-6  # to which a lag is known in float32


def nearest_turn(process: Process, x0: Array, x1: Array) -> tuple[Any, Any]:
    """On a ring: x0 within the domain, and x1 within half a turn of it."""
    if not process.periodic[0]:
        return x0, x1
    period = period_of(process)
    start = wrap(process, x0)
    return start, start + (x1 - x0 + period / 2) % period - period / 2


def interpolate(
    kernel: Kernel, grid: Grid, lag_grid: LagGrid, x1: Array, x0: Array, lag: Array
) -> jax.Array:
    return read(kernel, stencils(grid, lag_grid, x1, x0, lag), lag)


def stencils(grid: Grid, lag_grid: LagGrid, x1: Array, x0: Array, lag: Array) -> list[Stencil]:
    ends = [locate(grid.chart, grid.cells, grid.periodic, x) for x in (x0, x1)]
    return [*ends, lag_grid.locate(lag)]


def read(kernel: Kernel, where: list[Stencil], lag: Array) -> jax.Array:
    (start, end, when), y = where, running_sum(kernel.steps)

    def at_lag(k: jax.Array) -> jax.Array:
        block = kernel.table[k, start.indices[:, None], end.indices[None]]
        return (block * start.weights[:, None] * end.weights[None]).sum(axis=(0, 1))

    smooth = (jax.lax.map(at_lag, when.indices) * when.weights).sum(axis=0)
    return smooth - (end.apply(y) - start.apply(y)) ** 2 / (4 * lag) - jnp.log(4 * np.pi * lag) / 2


_solve, _interpolate, _read = quick_jit(solve), quick_jit(interpolate), quick_jit(read)


@pytree
class GridTerms:
    """log p of transitions whose places on one grid are found once."""

    grid: Grid
    lag_grid: LagGrid
    samples: Samples | None
    where: list[Stencil]  # padded, as is the next
    padded_lag: Any
    lag: Any

    @staticmethod
    def of(process: Process, grid: Grid, lag_grid: LagGrid, pairs: Pairs) -> "GridTerms":
        x0, x1, lag = map(padded, (*nearest_turn(process, pairs.x0, pairs.x1), pairs.lag))
        where = stencils(grid, lag_grid, x1, x0, lag)
        return GridTerms(grid, lag_grid, samples_for(process, grid), where, lag, pairs.lag)

    def __call__(self, process: Process) -> Any:
        grid, samples = self.grid, self.samples
        values = tabulate(process, grid.nodes) if samples is None else mollified(process, samples)
        given = values, grid, self.lag_grid
        if is_traced(given):  # a branch keeps XLA from computing an entry again at each reading
            nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(_solve, *given))
            kernel = jax.lax.cond(self.lag[0] > 0, _solve, lambda *_: nothing, *given)
        else:
            kernel = _solve(*given)
        log_p = _read(kernel, self.where, self.padded_lag)
        return namespace(log_p).asarray(log_p)[: len(self.lag)]


def kernel_of(process: Process, grid: Grid, lag_grid: LagGrid) -> Kernel:
    return _solve(coefficients_on(process, grid), grid, lag_grid)


def on_grid(
    process: Process, grid: Grid, lag_grid: LagGrid, x1: Array, x0: Array, lag: Array
) -> Any:
    """log p for states that the grid covers."""
    count = len(x1)
    x0, x1 = nearest_turn(process, x0, x1)
    kernel = kernel_of(process, grid, lag_grid)
    if is_traced(kernel, x1, x0, lag):
        return _interpolate(kernel, grid, lag_grid, x1, x0, lag)
    return np.asarray(_interpolate(kernel, grid, lag_grid, *map(padded, (x1, x0, lag))))[:count]


def log_density(
    process: Process, x1: Array, x0: Array, dt: Array, grid: ArrayLike | None = None
) -> Any:
    """For flat x1 and x0, and one lag or one for each.

    Concrete values on the default grid are checked against a coarser one, and refined if need be.
    """
    value = _log_density(process, x1, x0, dt, grid)
    if grid is not None or is_traced(value):
        return value
    coarse, unsettled = _log_density(process, x1, x0, dt, _CELLS // 2), np.isfinite(value)
    for cells in (2 * _CELLS, 4 * _CELLS, None):
        # Far down a tail, only the order of magnitude is of use.
        depth = np.abs(value[unsettled] - value[np.isfinite(value)].max(initial=-np.inf))
        unsettled[unsettled] = ~(
            np.abs(value[unsettled] - coarse[unsettled]) < _AGREED[0] + _AGREED[1] * depth
        )
        if not unsettled.any() or cells is None:
            break
        coarse, lag = value.copy(), dt[unsettled] if np.ndim(dt) else dt
        value[unsettled] = _log_density(process, x1[unsettled], x0[unsettled], lag, cells)
    if unsettled.any():
        warnings.warn(
            f"The finest grid still moved log p of {unsettled.sum()} transitions, by up to "
            f"{np.abs(value[unsettled] - coarse[unsettled]).max():.2g}. Their steps are tens of "
            "times what the noise alone would make; sample them with jaxfp.simulate instead.",
            FitWarning,
            stacklevel=3,
        )
    return value


def _log_density(process: Process, x1: Array, x0: Array, dt: Array, grid: ArrayLike | None) -> Any:
    xp = namespace(process, x1, x0, dt, grid)
    x1, x0 = (xp.asarray(x if is_traced(x) else x.copy()) for x in (x1, x0))
    possible, started = allowed(process, x1), allowed(process, x0)
    # A start exactly where the noise vanishes stands for the limit from inside.
    centre = xp.where(possible.any(), x1[xp.argmax(possible)], x0[xp.argmax(started)])
    nudged = x0 + (centre - x0) * epsilon() ** _NUDGE
    x0 = xp.where(started, x0, nudged)
    started = allowed(process, x0)
    if xp is np and not started.all():
        raise DataError(
            f"x0 = {x0[~started][0]:g} is outside the domain, or the diffusion is not positive "
            "there. Check the parameters and the domain."
        )
    missing = ~started | xp.isnan(x1)
    x0 = xp.where(started, x0, centre)
    x1 = xp.where(possible, x1, x0)
    lag = xp.broadcast_to(dt, x1.shape)
    cells, edges = _read_grid(grid)
    states = xp.concatenate([x0, x1] if edges is None else [x0, x1, edges])
    span = span_of(bounds(states), wrap(process, x0), lag.min(), lag.max())
    lag_grid = _lag_grid(dt, span)
    if edges is not None:
        span = span._replace(bulk=bulk_of(edges))
    laid_out = (design_grid if xp is np else _design_traced)(process, span, cells, WIDE)
    value = on_grid(process, laid_out, lag_grid, x1, x0, lag)
    missing |= ~(lag > 0) | (lag > lag_grid.lag * lag_grid.factors[-1] * (1 + _LAG_DIGITS))
    return masked_density(value, possible, ~missing)


_design_traced = jax.jit(design_grid, static_argnums=(2, 3))


def _lag_grid(dt: Array, span: Span) -> LagGrid:
    if np.size(dt) == 1:
        return LagGrid(dt.reshape(()), 0)
    if is_traced(dt):
        return LagGrid(jax.lax.stop_gradient(span.shortest), _TRACED_OCTAVES)
    return lag_grid_for(float(dt.min()), float(dt.max()))


def _read_grid(grid: ArrayLike | None) -> tuple[int, Any]:
    """The number of cells, and the states to cover besides those asked about."""
    if grid is None:
        return _CELLS, None
    points = None if np.ndim(grid) == 0 else namespace(grid).asarray(grid, dtype=float)
    cells = grid if points is None else len(points) if len(points) > 2 else _CELLS
    if not isinstance(cells, int | np.integer) or not 16 <= cells <= 2048 or np.ndim(grid) > 1:
        raise InputError(
            "grid must be a number of cells from 16 to 2048, a pair (low, high), or an array of "
            "that many points."
        )
    if points is not None and len(points) == 2:
        points = points[0] + (points[1] - points[0]) * np.linspace(0, 1, 7)
    return int(cells) // 4 * 4, points
