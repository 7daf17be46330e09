"""Times of any kind as plain numbers, in a unit that the user has stated."""

import datetime
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxfp.errors import DataError

_YEAR = 365.25 * 86400
SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 7 * 86400.0,
    "month": _YEAR / 12,
    "quarter": _YEAR / 4,
    "year": _YEAR,
}
# "m" is left out: it is a minute to some and a month to others.
_SHORT = {
    **{"ns": "nanosecond", "us": "microsecond", "µs": "microsecond", "ms": "millisecond"},
    **{"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"},
    **{"w": "week", "wk": "week", "mo": "month", "q": "quarter", "y": "year", "yr": "year"},
}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# The calendars of climate models, by the CF conventions' names.
YEAR_DAYS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}


def to_numbers(times: Any, time_unit: str | None = None) -> np.ndarray:
    """Times as floats, NaN where missing.

    Numbers are returned as they are. Dates are counted from the first, and durations from zero,
    in `time_unit`. A year is 365.25 days, except that dates which lie whole calendar months
    apart are counted in months when the unit is a month, a quarter or a year.
    """
    array = as_stamps(times)
    if array.dtype.kind == "f":
        return array
    unit = unit_name(time_unit)
    if array.dtype == object:
        counts = _in_own_calendar([array], unit)[0]
        return counts - counts[np.isfinite(counts)][0]
    known = ~np.isnat(array)
    if not known.any():
        return np.full(array.shape, np.nan)
    if array.dtype.kind == "m":
        if np.datetime_data(array.dtype)[0] == "generic":
            raise DataError("The duration has no unit. Give it one, as in np.timedelta64(3, 'h').")
        return _in_unit(array, unit)
    array = _calendar(array, unit)
    return _between(array[known][0], array, unit)


def origins(series: Sequence[np.ndarray], time_unit: str | None) -> np.ndarray:
    """For each series of stamps, the time from 1 January of the first year to its first date."""
    if any(s.dtype == object for s in series):
        return np.array(
            [c[np.isfinite(c)][0] for c in _in_own_calendar(series, unit_name(time_unit))]
        )
    dates = [s[~np.isnat(s)] if s.dtype.kind == "M" else s[:0] for s in series]
    if not any(map(len, dates)):
        return np.zeros(len(series))
    unit = unit_name(time_unit)
    new_year = min(s.min().astype("M8[Y]") for s in dates if len(s))
    return np.array(
        [_between(new_year, _calendar(s, unit)[0], unit) if len(s) else 0 for s in dates]
    )


def calendar_of(values: Iterable[object]) -> str | None:
    """The calendar, if these are cftime's dates."""
    first = next((value for value in values if value is not None and value == value), None)
    return getattr(first, "calendar", None)


def _in_own_calendar(series: Sequence[np.ndarray], unit: str) -> list[np.ndarray]:
    """cftime's dates as the time since 1 January of the first year, whose length is their own."""
    flat = np.concatenate([s.astype(object) for s in series], axis=None)
    known, counts = np.array([date is not None for date in flat]), np.full(len(flat), np.nan)
    dates = flat[known]
    if len({getattr(date, "calendar", None) for date in dates}) > 1:
        raise DataError("The dates are of several calendars. Convert them to one.")
    new_year = min(dates).replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    if unit in _MONTHS and _on_same_day(dates):
        counts[known] = [12 * (date.year - new_year.year) + date.month - 1 for date in dates]
        counts /= _MONTHS[unit]
    else:
        counts[known] = [(date - new_year).total_seconds() for date in dates]
        days = YEAR_DAYS.get(new_year.calendar)
        year = days * SECONDS["day"] if days else _YEAR
        counts /= year * _MONTHS[unit] / 12 if unit in _MONTHS else SECONDS[unit]
    parts = np.split(counts, np.cumsum([s.size for s in series[:-1]], dtype=int))
    return [part.reshape(s.shape) for part, s in zip(parts, series, strict=True)]


def _on_same_day(dates: np.ndarray) -> bool:
    """Of the month, counted from its start or from its end."""
    clocks = {(date.hour, date.minute, date.second, date.microsecond) for date in dates}
    days = {date.day for date in dates}, {date.daysinmonth - date.day for date in dates}
    return len(clocks) == 1 and 1 in map(len, days)


def _calendar(dates: np.ndarray, unit: str) -> np.ndarray:
    dates = dates.astype(np.promote_types(dates.dtype, "M8[D]"))
    months = _whole_months(dates) if unit in _MONTHS else None
    return dates if months is None else months


def _between(first: Any, dates: Any, unit: str) -> np.ndarray:
    if np.datetime_data(dates.dtype)[0] == "M":
        return _in_unit(dates - first, unit)
    # Whole seconds apart from their fractions, since 292 years of nanoseconds overflow.
    whole, start = dates.astype("M8[s]"), first.astype("M8[s]")
    fraction = _in_unit(dates - whole, "second") - _in_unit(first - start, "second")
    return (_in_unit(whole - start, "second") + fraction) / SECONDS[unit]


def _in_unit(spans: Any, unit: str) -> np.ndarray:
    if np.datetime_data(spans.dtype)[0] in ("Y", "M"):
        return spans / np.timedelta64(1, "M") / _MONTHS.get(unit, SECONDS[unit] / SECONDS["month"])
    return spans / np.timedelta64(1, "s") / SECONDS[unit]


def unit_name(time_unit: str | None) -> str:
    """The full name of a unit in which dates can be counted."""
    units = ", ".join(SECONDS)
    if time_unit is None:
        raise DataError(
            "The times are dates or durations, so the fitted rates need a unit of time. "
            f"Give time_unit= (--time-unit) as one of: {units}."
        )
    word = str(time_unit).strip().lower()
    for spelling in (word, word.removesuffix("s") if len(word) > 2 else word):
        if (name := _SHORT.get(spelling, spelling)) in SECONDS:
            return name
    raise DataError(f"Dates cannot be counted in the unit {time_unit!r}. Use one of: {units}.")


def duration(text: str) -> float | None:
    """The seconds in a text such as "15 min", or None if it is not a number and a unit."""
    if match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([^\W\d]+)\s*", text):
        with suppress(DataError):
            return float(match[1]) * SECONDS[unit_name(match[2])]
    return None


def counting_rule(stamps: np.ndarray, unit: str) -> str:
    """For a note: how months and years were counted."""
    if unit not in _MONTHS:
        return ""
    if calendar := calendar_of(stamps):
        return f", counted in the calendar {calendar}"
    monthly = stamps.dtype.kind == "M" and _whole_months(stamps) is not None
    return f", counted {'by calendar months' if monthly else 'with 365.25 days a year'}"


def _whole_months(dates: np.ndarray) -> np.ndarray | None:
    """The month of each date, if they lie whole months apart, give or take summer time."""
    if dates.size > 64 and _whole_months(dates.ravel()[:64]) is None:
        return None
    known, hour = ~np.isnat(dates), np.timedelta64(1, "h")
    exact, dates = dates, dates.astype("M8[s]")
    # In UTC, a local date may fall in the month before or after.
    for shift in (0 * hour, 14 * hour, -14 * hour):
        months = (dates + shift).astype("M8[M]")
        for edge in (months, months + np.timedelta64(1, "M")):
            spread = np.ptp((dates - edge)[known]) if known.any() else 0 * hour
            if spread <= 2 * hour and len(np.unique(months)) == len(np.unique(exact)):
                return months
    return None


def as_stamps(times: Any) -> np.ndarray:
    """Floats, datetime64 with no zone, timedelta64, or cftime's dates with None where missing."""
    if isinstance(times, np.ma.MaskedArray):
        absent = np.array("NaT", times.dtype) if times.dtype.kind in "mM" else np.array(np.nan)
        times = np.where(np.ma.getmaskarray(times), absent, times.data)
    dtype = getattr(times, "dtype", None)
    if zone := getattr(dtype, "time_zone", None):  # polars hands NumPy the times of Greenwich
        import pandas as pd

        return _from_objects(pd.DatetimeIndex(np.asarray(times), tz="UTC").tz_convert(zone))
    if getattr(dtype, "tz", None) is not None:
        return _from_objects(times)  # NumPy would box every date that has a zone.
    try:
        array = np.asarray(times)
    except (TypeError, ValueError):
        raise DataError(
            "The times are ragged or no array. Give one flat sequence for each series."
        ) from None
    if array.dtype.kind in "mM":
        return array
    if array.dtype.kind in "iuf":
        return array.astype(float, copy=False)
    if array.dtype.kind not in "OUST":
        raise DataError(f"Times must be real numbers or dates, not {array.dtype}.")
    flat = array.astype(str).ravel() if array.dtype.kind == "S" else array.ravel()
    return _from_objects(flat).reshape(array.shape)


def _from_objects(times: Any) -> np.ndarray:
    import pandas as pd

    from jaxfp.data.date_text import parse_dates

    series = pd.Series(times).reset_index(drop=True)
    known = series.dropna()
    first = known.iloc[0] if len(known) else np.nan
    try:
        if isinstance(first, pd.Period):
            return pd.PeriodIndex(series).to_timestamp().to_numpy()
        if isinstance(first, datetime.date | np.datetime64):
            dates = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
            if not isinstance(first, datetime.datetime) or first.tzinfo is None:
                return dates
            # One offset for all keeps the lags true, and puts the first date on its own calendar.
            return dates + np.timedelta64(first.utcoffset()).astype("m8[s]")
        if isinstance(first, datetime.timedelta | np.timedelta64):
            return pd.to_timedelta(series).to_numpy()
        if hasattr(first, "calendar"):
            return series.astype(object).where(series.notna(), None).to_numpy()
        if isinstance(first, datetime.time):
            series = series.map(str, na_action="ignore")
        elif not isinstance(first, str) or pd.notna(pd.to_numeric(first, errors="coerce")):
            return pd.to_numeric(series).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"The times must be all numbers or all dates: {error}") from None
    return parse_dates(series)
