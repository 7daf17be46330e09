"""The time column as numbers."""

import re

import numpy as np
import pandas as pd

from jaxfp.data.date_text import CLOCK, parse_dates
from jaxfp.data.dates import counts_months, to_numbers, unit_name
from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.sheet import Sheet


def time_values(
    sheet: Sheet, j: int, unit: str | None, order: str | None, notes: list[str]
) -> np.ndarray:
    """The times of column `j` in the order of the file."""
    stamps = stamps_of(sheet, j, order, notes)
    if stamps.dtype.kind == "f" and unit is not None:
        stamps = _since_epoch(stamps, sheet.name(j), notes)
    times = to_numbers(stamps, unit)
    if stamps.dtype.kind in "mM":
        unit = unit_name(unit)
        rule = "by calendar months" if counts_months(stamps, unit) else "with 365.25 days a year"
        rule = f", counted {rule}" if unit in ("month", "quarter", "year") else ""
        notes.append(f"Time is {sheet.label(j)} in {unit}s{rule}.")
    else:
        taken = f"taken to be in the unit {unit!r} already" if unit else "used as they stand"
        notes.append(f"Time is {sheet.label(j)}, whose numbers are {taken}.")
    return times


def stamps_of(sheet: Sheet, j: int, order: str | None, notes: list[str]) -> np.ndarray:
    column = sheet.frame[j]
    if column.dtype.kind in "mM":
        return column.to_numpy()
    if sheet.kind(j) in (Kind.NUMBER, Kind.MISSING):
        return _numbers_or_dates(sheet.floats(j), sheet.name(j), notes)
    if j + 1 < sheet.width and _is_clock(sheet, j + 1) and ":" not in str(column.iloc[0]):
        notes.append(f"The time of day is in {sheet.label(j + 1)}.")
        days = parse_dates(column, order, sheet.where)
        return days + parse_dates(sheet.frame[j + 1], order, sheet.where)
    return parse_dates(column, order, sheet.where)


def _is_clock(sheet: Sheet, j: int) -> bool:
    return re.fullmatch(CLOCK, str(sheet.frame[j].iloc[0]).strip()) is not None


def _numbers_or_dates(values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Dates can pose as numbers, whose differences would then be wrong lags."""
    known = values[np.isfinite(values)]
    if not len(known):
        return values
    dated = re.search(r"(?<![a-z])date|date$|datum|yyyy", name.lower()) is not None
    if _is_year_dot_month(known):
        notes.append("The times were read as dates of the form YYYY.MM.")
        return _numbers_or_dates(np.round(100 * values), name, [])
    for scale, spelling, shown in ((1e4, "%Y%m%d", "YYYYMMDD"), (1e2, "%Y%m", "YYYYMM")):
        years = known.min() // scale, known.max() // scale
        plausible = 1700 <= years[0] <= years[1] <= 2200 and (known % 1 == 0).all()
        if plausible and (dated or np.ptp(known // 100) > 0):
            text = pd.Series(values).astype("Int64").astype("string")
            dates = pd.to_datetime(text, format=spelling, errors="coerce").to_numpy()
            if (~np.isnat(dates)).sum() == len(known):
                notes.append(f"The times were read as dates of the form {shown}.")
                return dates
    if dated and known.min() > 3000 and known.max() < 80_000:
        notes.append("The dates are numbers, and were read as a spreadsheet's count of days.")
        return np.datetime64("1899-12-30") + np.round(values * 86_400_000).astype("m8[ms]")
    return values


def _is_year_dot_month(values: np.ndarray) -> bool:
    """As decimal years, 1871.01 to 1871.12 would crowd a year's rows into its first weeks."""
    if not 1700 <= values.min() < values.max() - 1 < 2200:
        return False
    return set(np.round(100 * (values % 1), 6)) == set(range(1, 13))


def _since_epoch(values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Unix timestamps as dates, so that the stated unit converts them and does not relabel them."""
    known = values[np.isfinite(values)]
    if len(known) and re.search(r"stamp|epoch|unix|date", name.lower()):
        for unit, micros in (("seconds", 1e6), ("milliseconds", 1e3)):
            if known.min() * micros > 3e14 and known.max() * micros < 4e15:  # 1979 to 2096
                notes.append(f"The times were read as Unix timestamps, in {unit} since 1970.")
                return np.round(values * micros).astype("M8[us]")
    return values
