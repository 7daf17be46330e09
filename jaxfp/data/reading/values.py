"""The chosen columns as floats: missing codes, impossible values, the logarithm."""

import numpy as np

from jaxfp.data.reading.cells import USUAL_CODES
from jaxfp.data.reading.sheet import Sheet
from jaxfp.errors import DataError


def column_values(
    sheet: Sheet, columns: list[int], codes: list[float], log: bool, notes: list[str]
) -> np.ndarray:
    """Shape (rows, columns), NaN where missing."""
    dtypes = sheet.frame.dtypes.to_numpy()
    if all(dtypes[j].kind in "iuf" for j in columns):
        values = sheet.frame.iloc[:, columns].to_numpy(dtype=float, copy=True)
    else:
        values = np.column_stack([sheet.floats(j) for j in columns])
        for sign in dict.fromkeys(filter(None, map(sheet.sign, columns))):
            notes.append(f"The values are in {sign}: the sign was dropped, and nothing was scaled.")
    _blank(values, codes)
    if (empty := np.isnan(values).all(axis=0)).any():
        label = sheet.label(columns[empty.argmax()])
        raise DataError(f"There are no values in {label}. Choose another column, or other rows.")
    if (infinite := np.isinf(values)).any():
        remedy = f"If it marks a missing value, give --missing={values[infinite][0]} (missing=)."
        _refuse(infinite, values, sheet, columns, remedy)
    _note_codes(values, notes)
    if log:
        remedy = "It has no logarithm: leave out --log, or declare it --missing."
        _refuse(values <= 0, values, sheet, columns, remedy)
        notes.append("The values are natural logarithms of those in the file.")
        np.log(values, out=values)
    return values


def input_values(sheet: Sheet, j: int, codes: list[float], used: np.ndarray) -> np.ndarray:
    """A column that must be known in all the rows that are `used`."""
    values = sheet.floats(j).copy()
    _blank(values, codes)
    if not (known := np.isfinite(values[used])).all():
        raise DataError(
            f"The input in {sheet.label(j)} is missing or infinite in "
            f"{sheet.where(used[known.argmin()])}. An input must be known in every row: fill it "
            "in, for example with the value before."
        )
    return values


def _blank(values: np.ndarray, codes: list[float]) -> None:
    for code in codes:
        # A code such as -99.99 may have passed through single precision.
        near = values == code if np.isinf(code) else np.abs(values - code) <= 1e-7 * abs(code)
        values[near] = np.nan


def _refuse(
    bad: np.ndarray, values: np.ndarray, sheet: Sheet, columns: list[int], remedy: str
) -> None:
    if bad.any():
        i, k = divmod(int(bad.argmax()), len(columns))
        place = f"{sheet.where(i)}, {sheet.label(columns[k])}"
        raise DataError(f"The value in {place}, is {values[i, k]:g}. {remedy}")


def _note_codes(values: np.ndarray, notes: list[str]) -> None:
    """Point out an extreme value that is a customary code and lies far from all the rest."""
    for extreme in (np.nanmin(values), np.nanmax(values)):
        if -abs(extreme) not in USUAL_CODES and abs(extreme) < 1e30:
            continue
        rest = values[np.isfinite(values) & (values != extreme)]
        if len(rest) and np.abs(rest - extreme).min() > 0.5 * np.ptp(rest):
            notes.append(
                f"The value {extreme:g} lies far from all others and was kept. If it is a code "
                f"for no data, give --missing={extreme:g} (missing=)."
            )
