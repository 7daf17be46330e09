"""The time column as numbers."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfp.data.clocks import calendar_part
from jaxfp.data.date_text import CLOCK, month_number, parse_dates
from jaxfp.data.dates import as_stamps, calendar_of, counting_rule, origins, to_numbers, unit_name
from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.sheet import Sheet
from jaxfp.errors import DataError

_LIMITS = {
    **{"year": (100, 9999), "quarter": (1, 4), "month": (1, 12), "day of year": (1, 366)},
    **{"day": (1, 31), "hour": (0, 24), "minute": (0, 60), "second": (0, 61)},
}


def time_values(
    sheet: Sheet, j: int, unit: str | None, order: str | None, notes: list[str]
) -> tuple[np.ndarray, float, bool]:
    """The times of column `j` in the order of the file, `Table.t0` and `Table.dated`."""
    stamps = stamps_of(sheet, j, order, notes)
    if stamps.dtype.kind == "f" and unit is not None:
        stamps = _since_epoch(stamps, sheet.name(j), notes)
    times = to_numbers(stamps, unit)
    if stamps.dtype.kind != "f":
        unit = unit_name(unit)
        notes.append(f"Time is {sheet.label(j)} in {unit}s{counting_rule(stamps, unit)}.")
    else:
        taken = f"taken to be in the unit {unit!r} already" if unit else "used as they stand"
        notes.append(f"Time is {sheet.label(j)}, whose numbers are {taken}.")
    return times, float(origins([stamps], unit)[0]), stamps.dtype.kind != "f"


def join_parts(
    sheet: Sheet, parts: list[int], order: str | None, notes: list[str]
) -> tuple[Sheet, list[int]]:
    """The sheet with the whole date in the first of the columns that hold its parts."""
    if len(parts := list(dict.fromkeys(parts))) < 2:
        return sheet, parts
    if len(parts) == 2 and _is_clock(sheet, parts[1]):
        days = stamps_of(
            replace(sheet, frame=sheet.frame.iloc[:, : parts[0] + 1]), parts[0], order, []
        )
        if days.dtype.kind != "M":
            raise DataError(f"There are no dates in {sheet.label(parts[0])}. Give the date first.")
        dates = days + parse_dates(sheet.frame[parts[1]], order, sheet.where)
    else:
        dates = _from_parts(sheet, _roles(sheet, parts, order))
    notes.append(f"The dates are made of {', '.join(map(sheet.label, parts))}.")
    frame = sheet.frame.copy(deep=False)
    frame[parts[0]] = dates
    return replace(sheet, frame=frame), parts


def date_parts(sheet: Sheet, among: Iterable[int]) -> list[int]:
    """Columns whose names make them the year and finer parts of a date."""
    roles = {calendar_part(sheet.name(j)): j for j in among}
    found = [roles[role] for role in _LIMITS if role in roles]
    return found if "year" in roles and len(found) > 1 else []


def _roles(sheet: Sheet, parts: list[int], order: str | None) -> dict[str, int]:
    named = {str(calendar_part(sheet.name(j))): j for j in parts}
    if len(named) == len(parts) and "year" in named and named.keys() <= _LIMITS.keys():
        if "day" in named and "month" not in named:
            named["day of year"] = named.pop("day")
        return named
    first = {"dmy": "day month year", "mdy": "month day year"}.get(order or "", "year month day")
    roles = dict(zip([*first.split(), "hour", "minute", "second"], parts, strict=False))
    if len(roles) < len(parts) or "year" not in roles or {"week", "quarter"} & named.keys():
        raise DataError("Give the columns of a date as year, month, day, hour, minute, second.")
    return roles


def _from_parts(sheet: Sheet, roles: dict[str, int]) -> np.ndarray:
    numbers = {role: _part(sheet, j, role) for role, j in roles.items()}
    known = np.isfinite(sum(numbers.values()))
    part = {r: np.where(known, numbers.get(r, low), low) for r, (low, _) in _LIMITS.items()}
    years = (part["year"] - 1970).astype(int).astype("M8[Y]")
    months = years + (part["month"] - 1 + 3 * (part["quarter"] - 1)).astype(int).astype("m8[M]")
    days = months + (part["day"] + part["day of year"] - 2).astype(int).astype("m8[D]")
    within = years if "day of year" in roles else months
    if (bad := days.astype(within.dtype) != within).any():
        raise DataError(f"The day in {sheet.where(int(bad.argmax()))} does not exist. Correct it.")
    seconds = 3600 * part["hour"] + 60 * part["minute"] + part["second"]
    return np.where(
        known, days + np.round(1e6 * seconds).astype("m8[us]"), np.datetime64("NaT", "us")
    )


def _part(sheet: Sheet, j: int, role: str) -> np.ndarray:
    if role == "month" and sheet.kind(j) is Kind.TEXT:
        frame = sheet.frame.copy(deep=False)
        frame[j] = frame[j].map(lambda cell: month_number(str(cell)) or cell)
        sheet = replace(sheet, frame=frame)
    values, (low, high) = sheet.floats(j), _LIMITS[role]
    whole = role not in ("hour", "minute", "second")
    if (bad := (values < low) | (values > high) | (whole & (np.floor(values) < values))).any():
        raise DataError(
            f"{values[bad][0]:g} in {sheet.where(int(bad.argmax()))}, {sheet.label(j)}, is not a "
            f"{role} from {low} to {high}. Correct it, or give the columns of the date in the "
            "order year, month, day."
        )
    return values


def stamps_of(sheet: Sheet, j: int, order: str | None, notes: list[str]) -> np.ndarray:
    column = sheet.frame[j]
    if column.dtype.kind in "mM" or calendar_of(column.dropna().iloc[:1]):
        return as_stamps(column)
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
