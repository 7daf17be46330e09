"""A Kalman smoother for the process linearised about a nominal path, in the coordinate y.

y has unit noise. Each row's likelihood is replaced by the normal one that has its slope and
curvature at the path, as in Durbin and Koopman (1997), Biometrika 84, 669, and that one moves with
the row's peak. The smoother only tells the filter where to put its nodes, and so lets them follow
the parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.filters.forward.discretisation import FilterMesh, Tables
from jaxfp.filters.measured import (
    Rows,
    error_size,
    is_plain,
    least_error,
    log_values,
    previous,
    starts,
)
from jaxfp.filters.peaks import peaks_on
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, Array, namespace
from jaxfp.numerics.polynomials import exprel

_SHORTEST = 1e-12  # of the grid, so that a secant has a width
_GROWTH = 0.3  # the most by which the guide lets a state be repelled in one lag, as a logarithm
_AT_END = 1e-3  # of the middle of a grid: a start so near an end lies on it
_STENCIL = np.arange(-1, 2, dtype=np.int8)
_FAINTEST = 1e-6  # precision of a row, beside that of a law as wide as the grid


class PlacedPeaks(NamedTuple):
    """The peak of each row's likelihood on a grid; with x0, that start for a series' first row."""

    y: Any
    spread: Any
    focus: Any  # (rows, 2): the same two as a position, and in cells
    centre: Any  # and in x
    width: Any

    def within(self, mesh: FilterMesh, widths: float) -> Any:
        """The positions at so many widths from the peak."""
        return mesh.locate(self.centre[:, None] + widths * self.width[:, None] * SIDES)


def placed_peaks(
    process: Process, tables: Tables, rows: Rows, state: Array, finest: Array
) -> PlacedPeaks:
    """The size of a plain error is taken at `state`."""
    xp, mesh, plain = namespace(process, tables, rows), tables.mesh, is_plain(process.model)
    if plain:
        centre = rows.values.value[:, 0]
        width = error_size(process, state[:, None], rows.values, finest)[:, 0]
    else:
        centre, width, _ = peaks_on(process, rows.values, mesh.probes)
    pinned = rows.first & bool(process.model.x0)
    if process.model.x0:
        centre = xp.where(pinned, starts(process, rows.values), centre)
    position = mesh.locate(centre)
    if process.model.x0:  # a start beyond the grid has no likelihood
        slack = _AT_END * (mesh.probes[-len(mesh.probes) // 4] - mesh.probes[len(mesh.probes) // 4])
        width = width + xp.where(
            pinned & (xp.abs(mesh.state(position)[0] - centre) > slack), np.nan, 0
        )
    at = xp.where(pinned, position, mesh.locate(state)) if plain else position
    speed = tables.speed_at(at)
    least = least_error(xp.minimum(xp.sqrt(rows.lag) / speed, 1))
    cells = xp.where(pinned, least + 0 * width, xp.minimum(width / mesh.state(at)[1], mesh.cells))
    focus = xp.column_stack([position, cells])
    return PlacedPeaks(tables.y_at(position), cells * speed, focus, centre, width)


class NominalPath(NamedTuple):
    """The points about which the process is linearised. The rows are along the last axis."""

    state: Any  # a likely one
    finest: Any  # the least scale of x that matters there
    offset: Any  # of the normal likelihood from the peak, in the peak's widths
    inflation: Any  # its deviation, likewise
    crossed: Any  # two positions that enclose the step to this row


def nominal_path(
    process: Process, tables: Tables, rows: Rows, likely: Array, peaks: PlacedPeaks | None = None
) -> tuple[NominalPath, PlacedPeaks]:
    """`likely` holds two positions for each row, about a standard deviation from its state."""
    xp, mesh, middle = namespace(tables, rows, likely), tables.mesh, likely.mean(axis=1)
    state, cell = mesh.state(middle)
    finest = cell * xp.minimum(xp.sqrt(rows.lag) / tables.speed_at(middle), 1)
    if peaks is None or is_plain(process.model):
        peaks = placed_peaks(process, tables, rows, state, finest)
    ends, width = tables.y_at(likely), peaks.spread
    half = xp.maximum(ends[:, 1] - ends[:, 0], xp.minimum(width, xp.sqrt(rows.lag))) / 2
    y, half = ends.mean(axis=1), xp.minimum(half, tables.length / 4)
    y = y if mesh.ring else xp.clip(y, tables.ends[0] + half, tables.ends[1] - half)
    x = mesh.state(tables.locate(y[:, None] + half[:, None] * _STENCIL))[0]
    below, here, above = log_values(process, x, rows.values, finest).T
    slope, miss = (above - below) / (2 * half), tables.fold(y - peaks.y)
    # In a heavy tail, or beside a sharp edge, the curvature is no guide. The other two bounds keep
    # the normal likelihood from lying far beyond the peak, and from ignoring a peak that is near.
    precision = xp.clip((2 * here - above - below) / half**2, 0, 4 / width**2)
    precision = xp.maximum(precision, xp.abs(slope) / (xp.abs(miss) + width))
    near = xp.exp(-((miss / width) ** 2) / 2) / (2 * width**2) * rows.values.present.any(axis=1)
    precision = xp.maximum(precision, near + _FAINTEST / tables.length**2)
    pinned = rows.first & bool(process.model.x0)
    offset = xp.where(pinned, 0, (miss + slope / precision) / width)
    inflation = xp.where(pinned, 1, precision**-0.5 / width)
    before = xp.where(rows.first[:, None], likely, previous(likely))
    before += mesh.cells * mesh.turns((middle[:, None] - before[:, :1]) + mesh.cells / 2)
    crossed = (hull(likely, before) + 0.5 * SIDES).T
    return NominalPath(state, finest, offset, inflation, crossed), peaks


def hull(first: Array, second: Array) -> Any:
    """The least intervals that hold both."""
    xp = namespace(first, second)
    return xp.column_stack(
        [xp.minimum(first[:, 0], second[:, 0]), xp.maximum(first[:, -1], second[:, -1])]
    )


class Conditional(NamedTuple):
    """Given one y, another is Gaussian about `target + gain * (y - origin)`."""

    origin: Any
    target: Any
    gain: Any
    variance: Any


class LinearGuide(NamedTuple):
    """Means and variances of y at each row."""

    filtered: Any
    filtered_variance: Any
    smoothed: Any
    smoothed_variance: Any
    back: Conditional  # to the row before, from the prediction of this one
    centre: Any  # the smoothed mean, held within the grid
    spread: Any  # the standard deviation that goes with it

    def onward(self) -> Conditional:
        """From the row before to this one, given all values."""
        share = self.smoothed_variance / previous(self.smoothed_variance)
        slope, variance = self.back.gain * share, self.back.variance * share
        return Conditional(previous(self.smoothed), self.smoothed, slope, variance)

    def y_at(self, reach: Array) -> Any:
        return self.centre[:, None] + self.spread[:, None] * reach


def make_guide(tables: Tables, rows: Rows, nominal: NominalPath, peaks: PlacedPeaks) -> LinearGuide:
    seen = peaks.y + nominal.offset * peaks.spread

    def update(last: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        origin, target, decay, variance, seen, error = row
        miss = tables.fold(target + decay * tables.fold(last[0] - origin) - seen)
        total = decay**2 * last[1] + variance
        kept = error / (total + error)
        return (jnp.stack([seen + kept * miss, kept * total]),) * 2

    move = _dynamics(tables, rows, nominal)
    columns = jnp.stack([*move, seen, (nominal.inflation * peaks.spread) ** 2], axis=1)
    filtered, variance = jax.lax.scan(update, jnp.ones(2, seen.dtype), columns)[1].T
    predicted = move.target + move.gain * tables.fold(previous(filtered) - move.origin)
    predicted = seen + tables.fold(predicted - seen)
    share = previous(variance) / (move.gain**2 * previous(variance) + move.variance)
    back = Conditional(predicted, previous(filtered), move.gain * share, move.variance * share)

    def retrace(later: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        origin, target, gain, variance = row
        return jnp.stack(
            [target + gain * (later[0] - origin), gain**2 * later[1] + variance]
        ), later

    last = jnp.stack([filtered[-1], variance[-1]])
    mean, rest = jax.lax.scan(retrace, last, jnp.stack(back, axis=1), reverse=True)[1].T
    return LinearGuide(
        filtered, variance, mean, rest, back, *_confined(tables, mean, jnp.sqrt(rest))
    )


def _dynamics(tables: Tables, rows: Rows, nominal: NominalPath) -> Conditional:
    y, force = tables.force_at(nominal.crossed)
    origin, push = (y[0] + y[1]) / 2, (force[0] + force[1]) / 2
    rate = (force[0] - force[1]) / jnp.maximum(y[1] - y[0], _SHORTEST * tables.length)
    relaxed = jnp.maximum(rate * rows.lag, -_GROWTH)
    step = (push * rows.lag * exprel(-relaxed), 2 * rows.lag * exprel(-2 * relaxed))
    # A series begins in the equilibrium of the linearised process, or anywhere if there is none.
    held = tables.mesh.stationary & (not tables.mesh.ring)
    precision = held * jnp.maximum(rate, 0) + 1 / tables.length**2
    shift = jnp.where(rows.first, held * push / precision, step[0])
    variance = jnp.where(rows.first, 1 / precision, step[1])
    return Conditional(
        origin, origin + shift, jnp.where(rows.first, 0, jnp.exp(-relaxed)), variance
    )


def _confined(tables: Tables, mean: jax.Array, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Roughly the mean and the standard deviation of the Gaussian cut at the ends of the grid."""
    if tables.mesh.ring:
        return mean, spread
    low, high = tables.ends
    depth = jnp.stack([mean - low, high - mean]) / spread
    root = jnp.sqrt(depth**2 + 2)
    small = 1 / (root + jnp.abs(depth))
    inset = jnp.maximum(depth, 0) + small  # a smooth maximum of the depth and zero
    centre = jnp.where(depth[0] < depth[1], low + spread * inset[0], high - spread * inset[1])
    centre += jnp.where(depth[0] < depth[1], -small[1], small[0]) * spread
    shrink = jnp.sqrt(jnp.minimum(2 * inset / root, 1).prod(axis=0))
    return jnp.clip(centre, low, high), spread * shrink
