"""Tables whose rows run on from one to the next, such as years by months."""

import numpy as np

from jaxfp.data.date_text import month_number
from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.columns import counts_time, listing, numeric_columns
from jaxfp.data.reading.sheet import Sheet
from jaxfp.errors import DataError

_UNEVEN = 0.01  # years of 365 and 366 days still last equally long


def columns_of(sheet: Sheet, taken: set[int]) -> list[int]:
    """The columns to unroll when none was chosen: not the year, nor a year's mean."""
    free = [j for j in range(sheet.width) if j not in taken]
    months = [j for j in free if month_number(sheet.name(j))]
    if len(months) == 12:
        return months
    numeric = numeric_columns(sheet, taken)
    yearly = sheet.kind(0) is Kind.NUMBER and _is_year(sheet.floats(0))
    if numeric[:1] == [0] and (yearly or counts_time(sheet, 0)):
        sheet.note(f"Left out {sheet.label(numeric.pop(0))}, which labels the rows.")
    if not numeric or len(numeric) == 13 or (yearly and 12 < len(numeric) < 24):
        raise DataError(
            "Which columns follow one another in time is not clear: some may be labels or means. "
            f"Choose them, as in --column 2-13, from: {listing(sheet)}."
        )
    return numeric


def _is_year(values: np.ndarray) -> bool:
    whole = ((values > 1000) & (values < 3000) & (values == np.round(values))).all()
    return bool(whole and len(values) > 1 and np.median(np.abs(np.diff(values))) == 1)


def times_of(
    clocks: list[np.ndarray], groups: list[np.ndarray], width: int, sheet: Sheet
) -> list[np.ndarray]:
    """The columns divide evenly the time from one row to the next. Whole rows may be absent."""
    steps = np.concatenate([np.diff(clock) for clock in clocks])
    if not len(steps):
        raise DataError("One row does not tell how long a row lasts. Give --dt in place of --time.")
    ratios = steps / steps.min()
    if (uneven := np.abs(ratios - np.round(ratios)) > _UNEVEN * ratios).any():
        where = sheet.where(np.concatenate([group[1:] for group in groups])[uneven.argmax()])
        raise DataError(
            f"The rows do not all last equally long (see {where}), so the times of their columns "
            "are unknown. Give --dt in place of --time, or save one value a row."
        )
    return [np.add.outer(clock, np.arange(width) * steps.min() / width).ravel() for clock in clocks]
