"""Times of any kind as plain numbers, in a unit that the user has stated."""

import datetime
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


def to_numbers(times: Any, time_unit: str | None = None) -> np.ndarray:
    """Times as floats, NaN where missing.

    Numbers are returned as they are. Dates are counted from the first, and durations from zero,
    in `time_unit`. A year is 365.25 days, except that dates which lie whole calendar months
    apart are counted in months when the unit is a month, a quarter or a year.
    """
    array = _as_array(times)
    if array.dtype.kind not in "mM":
        return array
    unit = unit_name(time_unit)
    known = ~np.isnat(array)
    if not known.any():
        return np.full(array.shape, np.nan)
    if array.dtype.kind == "M":
        array = array.astype(np.promote_types(array.dtype, "M8[D]"))
        if counts_months(array, unit):
            array = array.astype("M8[M]")
        array = array - array[known][0]
    if np.datetime_data(array.dtype)[0] in "YM":
        return array / np.timedelta64(1, "M") / _MONTHS.get(unit, SECONDS[unit] / SECONDS["month"])
    return array / np.timedelta64(1, "s") / SECONDS[unit]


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


def counts_months(dates: np.ndarray, unit: str) -> bool:
    """Whether to count by the calendar, so that a monthly record has even steps."""
    if unit not in _MONTHS or dates.dtype.kind != "M":
        return False
    dates = dates[~np.isnat(dates)]
    months = dates.astype("M8[M]")
    since_start = dates - months.astype(dates.dtype)
    until_end = (months + np.timedelta64(1, "M")).astype(dates.dtype) - dates
    return bool((since_start == since_start[:1]).all() or (until_end == until_end[:1]).all())


def _as_array(times: Any) -> np.ndarray:
    """Floats, datetime64 in UTC, or timedelta64."""
    if isinstance(times, np.ma.MaskedArray):
        absent = np.array("NaT", times.dtype) if times.dtype.kind in "mM" else np.array(np.nan)
        times = np.where(np.ma.getmaskarray(times), absent, times.data)
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        return _from_objects(times)  # NumPy would box every date that has a zone.
    try:
        array = np.asarray(times)
    except ValueError:
        raise DataError("The times are ragged. Give one flat sequence for each series.") from None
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
            return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
        if isinstance(first, datetime.timedelta | np.timedelta64):
            return pd.to_timedelta(series).to_numpy()
        if isinstance(first, datetime.time):
            series = series.map(str, na_action="ignore")
        elif not isinstance(first, str) or pd.notna(pd.to_numeric(first, errors="coerce")):
            return pd.to_numeric(series).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"The times must be all numbers or all dates: {error}") from None
    return parse_dates(series)
