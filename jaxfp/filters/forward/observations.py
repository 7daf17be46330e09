"""The measured values in the filter's order, their errors, and the states they allow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.data.record import Record
from jaxfp.errors import ModelError
from jaxfp.filters.steps import rounded
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, namespace
from jaxfp.transitions.coefficients import in_blocks
from jaxfp.transitions.domain import allowed, wrap
from jaxfp.transitions.grid.boundaries import Span, domain_of, span_of
from jaxfp.transitions.stationary import ends_around

BATCH = 512  # the number of rows is a multiple of this
BEYOND = 0.25  # of the range of `like`: how far outside it a traced value may lie
_BULK = 0.01, 0.5, 0.99  # quantiles of the values, whose stretch of the domain is used
_NEGLIGIBLE = 0.2  # the power of the precision that the least error is, of the finest scale
_TURNS = np.arange(-2, 3)[:, None, None]  # enough for an error of half a turn


class Rows(NamedTuple):
    """The series end to end; then the first value of each again, as a series of its own.

    The likelihood conditional on the first values is that of the former less that of the latter.
    """

    value: Any
    lag: Any  # since the row before; arbitrary where a series begins
    first: Any  # whether a series begins here
    sign: Any  # 1 in the series, -1 in the repeats, and 0 in the padding


def rows_of(record: Record) -> tuple[Rows, np.ndarray]:
    """The rows, and the index in the record of each."""
    pairs = record.pairs()
    begins = np.flatnonzero(pairs.first)
    index = np.insert(pairs.row1, begins, pairs.row0[begins])
    used = len(index) + len(begins)
    extra = rounded(used, BATCH) - len(index)
    lag = np.pad(np.insert(pairs.lag, begins, pairs.lag[begins]), (0, extra), mode="edge")
    first = np.append(np.insert(np.zeros_like(pairs.first), begins, True), np.ones(extra, bool))
    sign = np.repeat([1.0, -1.0, 0.0], [len(index), len(begins), len(lag) - used])
    index = np.append(index, np.resize(pairs.row0[begins], extra))
    return Rows(np.asarray(record.values[index], dtype=float), lag, first, sign), index


def previous(values: Array) -> Any:
    """The value of the row before. The first row begins a series, and takes the last."""
    return namespace(values).roll(values, 1, axis=0)


def error_size(process: Process, x: Array, finest: Array | float) -> Any:
    """The standard deviation, held a negligible part of `finest` above zero."""
    xp, states = namespace(process, x), wrap(process, x.ravel())
    size = in_blocks(_sizes, process, states) if xp is np else _sizes(process, states)
    least = float(jnp.finfo(jnp.result_type(float)).eps) ** _NEGLIGIBLE * finest
    return xp.sqrt(size.reshape(x.shape) ** 2 + least**2)


@jax.jit
def _sizes(process: Process, x: jax.Array) -> jax.Array:
    evaluate = jax.vmap(Process.noise, (None, 0))
    # Where the formula is undefined or zero its derivative may be NaN, so that is left out.
    good = evaluate(*jax.lax.stop_gradient((process, x))) > 0
    return jnp.where(good, evaluate(process, jnp.where(good, x, x[jnp.argmax(good)])), 0)


def log_errors(process: Process, x: Array, value: Array, finest: Array) -> Any:
    """log of the density of each row's value, given each of its states."""
    period = process.upper[0] - process.lower[0] if process.periodic[0] else None
    return log_normal(value[:, None] - x, error_size(process, x, finest[:, None]), period)


def log_normal(miss: Array, size: Array, period: Array | float | None) -> Any:
    """log of the normal density, which is wrapped round a ring unless the period is None."""
    xp = namespace(miss, size)
    scale = -xp.log(size * (2 * np.pi) ** 0.5)
    if period is None:
        return scale - (miss * (1 / size)) ** 2 / 2
    miss -= period * xp.round(miss / period)
    turns = (period * _TURNS.reshape(-1, *[1] * miss.ndim)).astype(miss.dtype)
    images = xp.exp(-turns * (miss + turns / 2) / size**2).sum(axis=0)
    return scale - (miss / size) ** 2 / 2 + xp.log(images)


def chance_between(
    process: Process, x: np.ndarray, bounds: np.ndarray, finest: Array
) -> np.ndarray:
    """The chance of a value within each row's bounds, given each of its states."""
    size = error_size(process, x, finest[:, None])
    images = x + (process.upper[0] - process.lower[0]) * _TURNS if process.periodic[0] else x[None]
    low, high = (special.ndtr((bound[:, None] - images) / size).sum(axis=0) for bound in bounds.T)
    return high - low


def plausible_states(process: Process, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """For each row a state near its value, and the ends of the range that it may have come from."""
    if process.periodic[0]:
        return rows.value, np.broadcast_to(domain_of(process), (len(rows.value), 2))
    valid = allowed(process, rows.value)
    if not valid.any():
        raise ModelError(
            "No value lies in the domain where the diffusion is positive. Check the domain and "
            "the starting values."
        )
    bulk = np.quantile(rows.value[valid], _BULK, method="nearest")
    with np.errstate(all="ignore"):
        low, high = ends_around(process, bulk, (bulk[2] - bulk[0]) or 1.0).limits
    inside = rows.value[valid & (rows.value >= low) & (rows.value <= high)]
    near = np.clip(rows.value, inside.min(), inside.max())
    error = error_size(process, near, 0.0)
    # An end where the diffusion vanishes may be infinitely far in the unit-noise coordinate.
    inset = np.minimum(error / 50, (high - low) / 4)
    ranges = near[:, None] + 3 * error[:, None] * np.array([-1, 1])
    ranges = np.clip(ranges, (low + inset)[:, None], (high - inset)[:, None])
    # A value that no state could have is first taken to be like the nearest that one could.
    kept = np.flatnonzero(near == rows.value)
    like = kept[np.minimum(np.searchsorted(kept, np.arange(len(near))), len(kept) - 1)]
    return np.clip(near, *ranges.T)[like], ranges


def span_for(
    process: Process, states: np.ndarray, ranges: np.ndarray, lags: tuple[float, float]
) -> Span:
    edges = np.array([min(states.min(), ranges.min()), max(states.max(), ranges.max())])
    return span_of(domain_of(process) if process.periodic[0] else edges, states, *lags)
