"""The transitions of a record whose values JAX traces."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs
from jaxfp.model.model import Model
from jaxfp.numerics.arrays import Array

_SLACK = 1e-5  # of a lag, for rounding in single precision


class TracedPairs(NamedTuple):
    """One for each row but a series' first. One that ends in no value repeats another."""

    x0: Any
    x1: Any
    lag: Any
    weights: Any  # in the mean over transitions; NaN for a lag that the solver was not made for
    forcing: Any  # the values of `Model.forcing` at the start, in columns
    first: Any  # whether this is the first transition of its series
    span: Any  # the rows that it crosses; zero if it only repeats another


def traced_pairs(model: Model, record: Record, values: Array) -> TracedPairs:
    """As `Record.chunks`, in shapes that do not depend on which values are missing."""
    rows = np.arange(len(record.values))
    ends = np.setdiff1d(rows, record.starts)
    begins = record.starts[np.searchsorted(record.starts, ends, side="right") - 1]
    present = ~jnp.isnan(values).reshape(len(rows), -1).any(axis=1)
    before = jax.lax.cummax(jnp.where(present, rows, -1))[ends - 1]
    counted = present[ends] & (before >= begins)
    row0, row1 = (jnp.where(counted, r, r[jnp.argmax(counted)]) for r in (before, jnp.array(ends)))
    if record.times is None:
        lag = (row1 - row0) * jnp.asarray(record.dt, values.dtype)
    else:  # in two parts, since float32 would lose the lags between large times
        large = record.times.astype(values.dtype)
        parts = jnp.asarray(np.stack([large, record.times - large]).astype(values.dtype))
        lag = (parts[:, row1] - parts[:, row0]).sum(axis=0)
    shortest, longest = record.extent.shortest, record.extent.longest
    served = (lag > shortest * (1 - _SLACK)) & (lag < longest * (1 + _SLACK))
    served &= (row1 - row0 == 1) | (not model.inputs)  # an input may change across a gap
    weights = jnp.where(served, counted / counted.sum().astype(values.dtype), np.nan)
    tally = jnp.append(0, jnp.cumsum(present))
    first = counted & (tally[ends] - tally[begins] == 1)
    forcing = record.input_table(model.inputs)
    forcing = np.column_stack([record.clock(), forcing]) if model.time else forcing
    return TracedPairs(
        values[row0],
        values[row1],
        lag,
        weights,
        jnp.array(forcing)[row0],
        first,
        counted * (row1 - row0),
    )


def traced_places(record: Record, pairs: Pairs) -> np.ndarray:
    """Where the record's own transitions stand among the traced ones."""
    return pairs.row1 - np.searchsorted(record.starts, pairs.row1)
