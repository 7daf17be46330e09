"""From the containers users have to one array of rows, and the first row of each series."""

import tempfile
from collections.abc import Iterator
from typing import TypeGuard

import numpy as np

from jaxfp.errors import DataError

_MAX_GUESSED_DIM = 8


def as_floats(data: object) -> np.ndarray:
    """An array with NaN for every kind of missing value. A memory map is not read."""
    if isinstance(data, np.memmap) and data.dtype.kind in "fiu":
        return data
    if type(data) is np.ndarray and data.dtype == np.float64:
        return data
    if type(data).__name__.endswith("Tracer"):
        raise DataError(
            "The data are being traced by JAX, so they cannot be reduced. To differentiate or "
            "map over data, use jaxfp.estimator, objective or log_density."
        )
    try:
        if isinstance(data, np.ma.MaskedArray):
            return np.ma.filled(data.astype(float), np.nan)
        array = np.asarray(data)
        if array.dtype == object:
            import pandas as pd

            array = np.where(pd.isna(array), np.nan, array)
        if array.dtype.kind not in "fiubO" and array.dtype.name != "bfloat16":
            raise TypeError(f"their type is {array.dtype}")
        return array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"The data must be real numbers ({error}). Pass the values alone, with times apart "
            "in times=; read a file with jaxfp.read."
        ) from None


def as_rows(data: object, dim: int | None) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(data, Iterator):
        data = _spool(data, dim)
    if not _is_ensemble(data, dim):
        return _as_series(data, dim), np.zeros(1, dtype=int)
    members = [_as_series(member, dim) for member in data]
    if len({member.shape[1:] for member in members}) > 1:
        raise DataError("The series of an ensemble must all have the same number of variables.")
    return np.concatenate(members), np.cumsum([0] + [len(member) for member in members[:-1]])


def _is_ensemble(data: object, dim: int | None) -> TypeGuard[list]:
    if not isinstance(data, list | tuple) or not data or isinstance(data[0], str):
        return False
    try:
        depth = np.ndim(data[0])
    except ValueError:
        raise DataError("The first series is ragged. Give every row as many values.") from None
    if depth == 0 and any(isinstance(item, list | tuple) for item in data):
        raise DataError("The list mixes numbers and series. Pass one or the other.")
    return depth >= (1 if dim in (None, 1) else 2)


def _as_series(data: object, dim: int | None) -> np.ndarray:
    array = as_floats(data)
    shape = array.shape
    if array.size == 0:
        return np.zeros((0,) if dim in (None, 1) else (0, dim or 1))
    if dim in (None, 1) and (array.ndim == 1 or (array.ndim == 2 and 1 in shape)):
        return array.reshape(-1)
    if array.ndim == 2 and (
        shape[1] == dim if dim else shape[1] <= min(_MAX_GUESSED_DIM, shape[0])
    ):
        return array
    if array.ndim == 0:
        raise DataError("The data are a single value. Pass a series.")
    if array.ndim == 2 and dim in (None, 1):
        raise DataError(
            f"An array of shape {shape} is ambiguous here. Pass list(data) if each row is a "
            "series, or list(data.T) if each column is. For one series of several variables, "
            "put time first and give the model as many states, or name as many in observe=. "
            "For gauges of one variable, give measurement= a list with one law for each column."
        )
    if array.ndim == 3:
        raise DataError(
            f"An array of shape {shape} is ambiguous. Pass list(data) if the first axis counts "
            "the series, or list(data.swapaxes(0, 1)) if the second does."
        )
    raise DataError(
        f"The data have shape {shape}, but the model needs (n, {dim}) with time first. Pass "
        "data.T if time runs along the rows, or a list of such arrays for an ensemble."
    )


def _spool(chunks: Iterator[object], dim: int | None) -> np.ndarray:
    """Consecutive chunks of one series, kept on disk because a fit reads them more than once."""
    with tempfile.TemporaryFile() as file:
        rows, widths = 0, set()
        for chunk in chunks:
            block = _as_series(np.atleast_1d(as_floats(chunk)), dim)
            file.write(np.ascontiguousarray(block, dtype=float).data)
            rows += len(block)
            widths.add(block.shape[1:])
        if len(widths) > 1:
            raise DataError("The chunks must all have the same number of variables.")
        if rows == 0:
            return np.zeros(0)
        file.flush()
        return np.memmap(file, dtype=float, mode="r", shape=(rows, *widths.pop()))
