"""The chosen columns as floats: missing codes, impossible values, the logarithm."""

import numpy as np

from jaxfp.data.reading.cells import USUAL_CODES
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.errors import DataError

_SINGLE = 1e-7  # a code such as -99.99 may have passed through single precision
_HUGE = 1e30  # netCDF's and other programs' fill values lie beyond this


def column_values(sheet: Sheet, columns: list[int]) -> np.ndarray:
    """Shape (rows, columns), NaN where missing."""
    values = _without_codes(_numbers(sheet, columns), sheet)

    def refuse(bad: np.ndarray, remedy: str) -> None:
        i, k = np.argwhere(bad)[0]
        place = f"{sheet.where(i)}, {sheet.label(columns[k])}"
        raise DataError(f"The value in {place}, is {values[i, k]:g}. {remedy}")

    if (empty := np.isnan(values).all(axis=0)).any():
        label = sheet.label(columns[empty.argmax()])
        raise DataError(f"There are no values in {label}. Choose another column, or other rows.")
    if (bad := np.isinf(values)).any():
        refuse(bad, f"If it marks a missing value, give --missing={values[bad][0]} (missing=).")
    _note_codes(values, sheet)
    if sheet.request.log:
        if (bad := values <= 0).any():
            refuse(bad, "It has no logarithm: leave out --log, or declare it --missing.")
        sheet.note("The values are natural logarithms of those in the file.")
        np.log(values, out=values)
    sheet.request.notes.insert(0, _account(sheet, columns, np.isnan(values)))
    return values


def input_values(sheet: Sheet, j: int, used: np.ndarray) -> np.ndarray:
    """A column that must be known in all the rows that are `used`."""
    values = _without_codes(sheet.floats(j).copy(), sheet)
    if not (known := np.isfinite(values[used])).all():
        raise DataError(
            f"The input in {sheet.label(j)} is missing or infinite in "
            f"{sheet.where(used[known.argmin()])}. An input must be known in every row: fill it "
            "in, for example with the value before."
        )
    return values


def _numbers(sheet: Sheet, columns: list[int]) -> np.ndarray:
    frame = sheet.frame.iloc[:, columns]
    if all(dtype.kind in "iuf" for dtype in frame.dtypes):
        return frame.to_numpy(dtype=float, copy=True)
    for sign in dict.fromkeys(filter(None, map(sheet.sign, columns))):
        sheet.note(f"The values are in {sign}: the sign was dropped, and nothing was scaled.")
    return np.column_stack([sheet.floats(j) for j in columns])


def _without_codes(values: np.ndarray, sheet: Sheet) -> np.ndarray:
    for code in sheet.request.codes:
        values[np.isclose(values, code, rtol=_SINGLE, atol=0)] = np.nan
    return values


def _note_codes(values: np.ndarray, sheet: Sheet) -> None:
    """Point out an extreme value that is a customary code and lies far from all the rest."""
    for extreme in (np.nanmin(values), np.nanmax(values)):
        if -abs(extreme) not in USUAL_CODES and abs(extreme) < _HUGE:
            continue
        rest = values[np.isfinite(values) & (values != extreme)]
        if len(rest) and np.abs(rest - extreme).min() > 0.5 * np.ptp(rest):
            sheet.note(
                f"The value {extreme:g} lies far from all others and was kept. If it is a code "
                f"for no data, give --missing={extreme:g} (missing=)."
            )


def _account(sheet: Sheet, columns: list[int], absent: np.ndarray) -> str:
    labels = (
        " and ".join(map(sheet.label, columns))
        if len(columns) <= 3
        else f"{len(columns):,} columns"
    )
    gaps = "none is missing"
    if absent.any():
        first = sheet.first(absent.any(axis=1))
        gaps = f"{count(absent.sum(), 'value')} missing, the first in {first}"
    return f"Read {count(len(sheet), 'row')} of {labels} from {sheet.request.name}; {gaps}."
