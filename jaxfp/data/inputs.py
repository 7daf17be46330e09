"""Measured inputs and the origin of time, laid along the rows of a record."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from jaxfp.data.arrays import as_floats
from jaxfp.data.clocks import is_clock
from jaxfp.data.dates import as_stamps, origins
from jaxfp.data.record import Record
from jaxfp.data.table import Table
from jaxfp.errors import DataError, ModelError
from jaxfp.model.model import Model

# Parameters have such names so often that a column may share one by chance.
_SYMBOL = re.compile(
    r"([a-z]|alpha|beta|gamma|delta|eps|eta|theta|kappa|lam|mu|nu|xi|rho|sigma|tau|phi|psi|omega)"
    r"_?\d*",
    re.IGNORECASE,
)


def check_columns(model: Model, data: object) -> object:
    """`data`, unless a formula would fit one of its file's columns as if it were a constant."""
    if not isinstance(data, Table):
        return data
    for name in (name for name in model.unknown if name in data.names):
        if name in data.columns:
            remedy = (
                f"If it is the variable, call it {model.state[0]}, or give --state {name} (state=)."
            )
        elif is_clock(name):
            remedy = f"If it is time, declare it with --clock {name} (Model(time={name!r}))."
        else:
            remedy = (
                f"If it is a measured input, declare it with --inputs {name} (inputs={name!r} in "
                "both read and Model)."
            )
        text = f"{name} is a column of the file, but a constant parameter in the formulas. {remedy}"
        if name == "t" or not _SYMBOL.fullmatch(name):
            raise ModelError(f"{text} If not, rename it or give it a starting value.")
        if not (name in data.columns and isinstance(data.values, list)):
            data = replace(data, notes=(*data.notes, text))
    return data


def with_forcing(record: Record, inputs: object, t0: object, pairs: bool = False) -> Record:
    """`pairs` says that the record's times, if any, were made from lags and so have no origin."""
    if isinstance(t0, datetime.date | np.datetime64):
        t0 = origins([as_stamps([t0])], record.time_unit)[0]
    origin = as_floats(t0).astype(float)
    if origin.shape not in ((), record.starts.shape) or not np.isfinite(origin).all():
        raise DataError(f"t0 must be a finite number, or one for each series; got {t0!r}.")
    if origin.any() and record.times is None:
        record = replace(record, t0=origin[()])
    elif origin.any() and pairs:
        record = replace(
            record, times=record.times + np.resize(origin, len(record.starts)).repeat(2)
        )
    elif origin.any():
        raise DataError(
            "t0 goes with dt alone, unless the model has an x0. Times are used as they stand: drop "
            "t0, or add it to them."
        )
    if inputs is None:
        return record
    if not isinstance(inputs, Mapping) and not hasattr(inputs, "columns"):
        raise DataError("inputs must be a dict from names to values, as in inputs={'u': u}.")
    table = cast(Mapping, inputs)  # or a data frame
    names = getattr(inputs, "columns", table)
    return replace(record, inputs={name: _column(record, name, table[name]) for name in names})


def _column(record: Record, name: str, given: object) -> np.ndarray:
    lengths = record.lengths
    if isinstance(given, list | tuple) and any(map(np.ndim, given)):
        parts = list(map(as_floats, given))
    elif (array := as_floats(given)).ndim == 2 and len(array) == len(lengths) > 1:
        parts = list(array)
    elif array.shape != lengths.shape:
        parts = [array] * len(lengths)
    elif len(lengths) > 1 and (lengths == len(lengths)).all() and np.ptp(array):
        raise DataError(
            f"The input {name} has {len(array)} values, which may be one for each series or one "
            "for each row. Give a list with an array for each series."
        )
    else:
        parts = list(array)
    if len(parts) != len(lengths):
        raise DataError(f"There are {len(lengths)} series, but the input {name} has {len(parts)}.")
    for part, length in zip(parts, lengths, strict=True):
        if part.shape not in ((), (length,), (length, 1)):
            raise DataError(
                f"The input {name} has length {len(part)} (shape {part.shape}), but a series has "
                f"{length} rows. Give one value for each row, or one number for each series."
            )
    column = np.concatenate(list(map(np.resize, parts, lengths)), dtype=float)
    if not np.isfinite(column).all():
        raise DataError(
            f"The input {name} is missing or infinite at "
            f"{record.locate(int(np.argmin(np.isfinite(column))))}. An input must be known in "
            "every row: fill it in, for example with the value before."
        )
    return column
