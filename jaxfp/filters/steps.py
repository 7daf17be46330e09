"""A record as the sequence of steps that a filter takes: predict over a lag, then read a row."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.model.model import Model
from jaxfp.numerics.arrays import Array, namespace

_USUAL, _JITTER = 0.9, 1.01  # a lag is divided beyond this quantile, times this allowance


class Steps(NamedTuple):
    """The steps lie along the last axis. A missing row is a step in which nothing is read."""

    value: Any  # (columns, n); where it is missing, the nearest earlier one
    present: Any  # (columns, n)
    lag: Any  # of the first step of a series: the lag that its exposure belongs to
    during: Any  # (1 + inputs, n): the time at the start of the step, and the inputs over it
    after: Any  # the same at its end
    first: Any  # whether a series begins here
    counted: Any  # whether it ends a transition
    row: Any  # of the record; -1 for a step that only divides a long lag
    anchored: Any  # whether its series begins at the model's x0

    def take(self, index: Array) -> "Steps":
        return Steps(*(column[..., index] for column in self))

    def earlier(self, marked: np.ndarray) -> np.ndarray:
        """How many steps before each, in its series, are marked."""
        before = np.cumsum(marked, axis=-1) - marked
        return before - np.maximum.accumulate(before * self.first, axis=-1)

    def excerpt(self, size: int) -> "Steps":
        """At most `size` steps, in unbroken stretches from all over the record."""
        if len(self.lag) <= size:
            return self
        if self.anchored.any():  # a stretch cannot begin elsewhere
            return self.take(np.arange(size))
        read, length = np.flatnonzero(self.present.any(axis=0)), size // 16
        wanted = np.linspace(0, len(self.lag) - length, 16)
        begins = read[np.searchsorted(read, wanted, side="right") - 1]
        index = np.unique(np.add.outer(begins, range(length)))
        part = self.take(index)
        first = part.first | (np.diff(index, prepend=-2) > 1)
        return part._replace(first=first, counted=part.counted & ~first)


def steps_of(model: Model, record: Record, *, divide: bool, ends: bool) -> Steps:
    """`divide` cuts unusually long lags; `ends` keeps missing rows at the ends of a series.

    With an x0 a series keeps its first row, and needs only one value. `counted` still marks the
    values that follow another, though the first has a density too.
    """
    values = np.asarray(record.values, dtype=float).reshape(len(record.values), -1)
    rows, time = np.arange(len(values)), np.asarray(record.clock(), dtype=float)
    series = np.searchsorted(record.starts, rows, side="right") - 1
    filled = ~np.isnan(values).all(axis=1)
    before = np.cumsum(filled) - filled
    before -= before[record.starts][series]
    total = np.bincount(series, filled)[series]
    anchored = bool(model.x0)
    anchor = anchored & np.isin(rows, record.starts)
    within = (anchored | (before > 0)) & (before < total)
    kept = np.isfinite(time) & (total + anchored > 1) & (ends | filled | within)
    if ((np.diff(time[kept]) <= 0) & (np.diff(series[kept]) == 0)).any():
        kept &= filled | anchor  # only the times of rows with a value are known to be in order
    rows = rows[kept]
    first = np.diff(series[rows], prepend=-1) > 0
    lag = np.diff(time[rows], prepend=0) if record.dt is None else np.full(len(rows), record.dt)
    lone = first & np.roll(first, -1)
    usual = np.median(lag[~first]) if lone.any() and not first.all() else 1.0
    lag = np.where(lone, usual, np.where(first, np.roll(lag, -1), lag)).astype(float)
    after = np.vstack([time[rows], record.input_table(model.inputs, rows).T])
    during = np.where(first, after, np.roll(after, 1, axis=1))
    during[0] = after[0] - lag
    present = ~np.isnan(values[rows].T)
    value = np.array([_held(column, series[rows]) for column in values[rows].T])
    if not model.measurement:  # an exact value of x0 itself has no density
        present[[model.state[k] in model.x0 for k in model.observed]] &= ~first
    counted, marks = (filled & (before > 0))[rows], np.full(len(rows), anchored)
    steps = Steps(value, present, lag, during, after, first, counted, rows, marks)
    return _divided(steps) if divide and model.averaged is None else steps


def with_traced(model: Model, steps: Steps, values: Array) -> Steps:
    """The same steps, reading other values that are missing in the same places."""
    series, columns = np.cumsum(steps.first), []
    for j, k in enumerate(model.observed):
        rows = _held(np.where(steps.present[j], steps.row, np.nan), series).astype(int)
        column = values.reshape(len(values), -1)[rows, j]
        turn = model.domain.upper[k] - model.domain.lower[k]
        columns.append(jnp.unwrap(column, period=turn) if model.domain.periodic[k] else column)
    return steps._replace(value=jnp.stack(columns))


def _held(column: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Each missing value becomes the one before it in its series, or else the next."""
    known = np.flatnonzero(~np.isnan(column))
    if not len(known):
        return np.zeros_like(column)
    place = np.searchsorted(known, np.arange(len(column)), side="right")
    earlier, later = known[np.maximum(place - 1, 0)], known[np.minimum(place, len(known) - 1)]
    return column[np.where(series[earlier] == series, earlier, later)]


def _divided(steps: Steps) -> Steps:
    """So that one number of substeps suits every step. The record at most doubles in length."""
    longest = max(_JITTER * np.quantile(steps.lag, _USUAL), steps.lag[~steps.first].mean())
    parts = np.where(steps.first, 1, np.ceil(steps.lag / longest)).astype(int)
    owner = np.repeat(np.arange(len(parts)), parts)
    left = np.cumsum(parts)[owner] - 1 - np.arange(len(owner))
    cut, last = steps.take(owner), left == 0
    lag = cut.lag / parts[owner]
    cut.after[0] -= left * lag
    cut.during[0] = cut.after[0] - lag
    return cut._replace(
        present=cut.present & last,
        lag=lag,
        counted=cut.counted & last,
        row=np.where(last, cut.row, -1),
    )


def distinct(model: Model, lag: np.ndarray, forcing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of the lag over the forcing, and the place of each step among them."""
    table = np.vstack([lag, forcing[:1] * bool(model.time), forcing[1:]])
    if (table == table[:, :1]).all():
        return table[:, :1], np.zeros(len(lag), dtype=int)
    table, place = np.unique(table, axis=1, return_inverse=True)
    return table[:, padded_range(table.shape[1])], place.ravel()  # NumPy 2.0.0 keeps both axes


def stretches(first: np.ndarray, read: np.ndarray, burn: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut steps into stretches that run side by side, each after a burn-in on those before it.

    A stretch begins at a step that is `read`, and is padded with that step. Gives the step at each
    place and whether its result is used, both of shape (length of a stretch, stretches).
    """
    count = rounded(max(len(first) // max(3 * burn, 64), 1))
    edges = np.arange(count + 1) * len(first) // count
    read, firsts = np.flatnonzero(read), np.flatnonzero(first)
    earliest = firsts[np.searchsorted(firsts, edges[:-1], side="right") - 1]
    wanted = np.maximum(edges[:-1] - max(burn, 1), earliest)
    begins = read[np.searchsorted(read, wanted, side="right") - 1]
    index = begins + np.arange(rounded((edges[1:] - begins).max()))[:, None]
    owned = (index >= edges[:-1]) & (index < edges[1:])
    return np.where(index >= edges[1:], begins, index), owned


def rounded(size: int, least_unit: int = 1) -> int:
    """One of four sizes in each octave, so that records of like length share compiled code."""
    unit = max(1 << max(int(size).bit_length() - 3, 0), least_unit)
    return -(-int(size) // unit) * unit


def padded_range(size: int) -> np.ndarray:
    """The indices, with the last repeated up to a `rounded` number."""
    return np.minimum(np.arange(rounded(size)), size - 1)


def step_moments(steps: Steps, seen: Array) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the root mean square of the steps of each column."""
    xp = namespace(seen)
    moves = xp.diff(seen, axis=1) * (steps.present & steps.counted)[:, 1:]
    count = xp.maximum((moves != 0).sum(axis=1), 1)
    return moves.sum(axis=1) / count, xp.sqrt((moves**2).sum(axis=1) / count)
