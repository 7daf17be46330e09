"""The values of a record in the order that the filter reads them."""

from typing import Any, NamedTuple

import numpy as np

from jaxfp.data.record import Record
from jaxfp.numerics.arrays import namespace

SLAB = 512  # the number of rows is a multiple of this


class Rows(NamedTuple):
    """The series end to end; then the first value of each again, as a series of its own.

    The likelihood conditional on the first values is that of the former less that of the latter.
    """

    value: Any
    lag: Any  # since the row before; arbitrary where a series begins
    first: Any  # whether a series begins here
    sign: Any  # 1 in the series, -1 in the repeats, and 0 in the padding


def rows_of(record: Record) -> tuple[Rows, np.ndarray]:
    """The rows, and the index in the record of each one whose sign is 1."""
    pairs = record.pairs()
    begins = np.flatnonzero(pairs.first)
    index = np.insert(pairs.row1, begins, pairs.row0[begins])
    used = len(index) + len(begins)
    extra = padded_size(used) - len(index)
    value = np.append(
        np.insert(pairs.x1, begins, pairs.x0[begins]), np.resize(pairs.x0[begins], extra)
    )
    lag = np.pad(np.insert(pairs.lag, begins, pairs.lag[begins]), (0, extra), mode="edge")
    first = np.append(np.insert(np.zeros_like(pairs.first), begins, True), np.ones(extra, bool))
    sign = np.repeat([1.0, -1.0, 0.0], [len(index), len(begins), len(value) - used])
    return Rows(value, lag, first, sign), index


def padded_size(count: int) -> int:
    """One of four sizes in each octave, so that similar records share compiled code."""
    unit = max(1 << max(count.bit_length() - 3, 0), SLAB)
    return -(-count // unit) * unit


def previous(values: Any) -> Any:
    """The value of the row before. The first row begins a series, and takes the last."""
    return namespace(values).roll(values, 1, axis=0)
