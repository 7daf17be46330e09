"""Records simulated from a fit, with the data's own times, inputs and missing values."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.numerics.arrays import Array
from jaxfp.simulate.sample import simulate

_BANDS = np.array([0.3, 0.7, 0.95, 0.999])  # whose ends stand for a filter's law of the state


def series_rows(record: Record, series: int) -> np.ndarray:
    """The rows of one series from its first value to its last, but for those that have no time."""
    rows = np.arange(*np.append(record.starts, len(record.values))[series : series + 2])
    known = np.isfinite(record.values[rows]).reshape(len(rows), record.dim)
    present = rows[known.any(axis=1) if record.partial else known.all(axis=1)]
    if len(present) < 2:
        raise InputError(f"Series {series} has fewer than two values. Choose another.")
    return _timed(record, present)


def _timed(record: Record, present: np.ndarray) -> np.ndarray:
    """These rows, and the missing ones between them whose times are in order."""
    rows = np.arange(present[0], present[-1] + 1)
    times, following = record.clock(rows), present[present.searchsorted(rows)]
    times = np.where((rows == following) | (times < record.clock(following)), times, np.nan)
    return rows[times > np.append(-np.inf, np.fmax.accumulate(times)[:-1])]


def draw_states(estimate: Estimate, rows: np.ndarray, key: jax.Array, size: int) -> np.ndarray:
    """The whole state at rows that have a value, given the data: (rows, size, d)."""
    process = estimate.valid
    seen = np.asarray(estimate.data.values[rows], dtype=float).reshape(len(rows), 1, -1)
    if process.model.is_markov and np.isfinite(seen).all():
        return seen.repeat(size, axis=1)
    solver, seed = estimate.solver(), int(jax.random.bits(key)) >> 1
    if hasattr(solver, "draw_states"):
        states = solver.draw_states(process, rows, seed, size)
    else:
        rng = np.random.default_rng(seed)
        ends = np.sort([end[rows] for p in _BANDS for end in solver.smooth(process, p)[1:]], 0)
        chances = np.sort((1 + np.append(_BANDS, -_BANDS)) / 2)
        states = np.array([np.interp(rng.random(size), chances, q) for q in ends.T])[..., None]
    # A normal belief has tails beyond the walls.
    return np.where(process.periodic, states, np.clip(states, process.lower, process.upper))


def simulator(estimate: Estimate, keys: jax.Array) -> Callable[[int], Record]:
    """A replica for each key. Each series keeps its first row, on which the fit is conditional."""
    process, record = estimate.valid, estimate.data
    model, pairs = process.model, record.pairs()
    firsts = np.flatnonzero(pairs.first)
    series = list(map(np.append, pairs.row0[firsts], np.split(pairs.row1, firsts[1:])))
    if model.inputs or model.averaged:  # a missing row still ends an exposure and changes inputs
        series = [_timed(record, rows) for rows in series]
    lengths = np.array([len(rows) for rows in series])
    used = np.arange(1, lengths.max()) < lengths[:, None]
    table = np.array([np.pad(rows, (0, lengths.max() - len(rows)), "edge") for rows in series])
    times = record.clock(table)
    lags = np.diff(table) * record.dt if record.times is None else np.diff(record.times[table])
    lags = np.where(used, lags, pairs.lag.min())
    inputs = {name: record.inputs[name][table] for name in model.inputs}
    starts = draw_states(estimate, table[:, 0], jax.random.fold_in(keys[0], 1), len(keys))

    @jax.jit
    def paths(key: jax.Array, starts: jax.Array) -> jax.Array:
        def one(key: jax.Array, x0: Array, dt: Array, t0: Array, inputs: dict) -> jax.Array:
            return simulate(model, process.params, key, x0, dt, len(dt), t0=t0, inputs=inputs)

        return jax.vmap(one)(jax.random.split(key, len(starts)), starts, lags, times[:, 0], inputs)

    def draw(index: int) -> Record:
        drawn = np.asarray(paths(keys[index], starts[:, index]))[:, 1:][used]
        if np.isnan(drawn).any():
            raise InputError("The simulated path failed.")
        values = np.array(record.values, dtype=float)
        values[table[:, 1:][used]] = drawn
        return replace(record, values=np.where(np.isnan(record.values), np.nan, values))

    return draw
