"""What the name of a column or an index says about time."""

import re

import numpy as np

GAP = 1.5  # steps: halfway to one lost row, and beyond the jitter of months or of rounded times
_AGE = re.compile(
    r"(?<![a-z])(ages?|(cal|k?yrs?|years|ka)? ?(bp|b2k)|ka|kya|mya|kyr|before present|ago)(?![a-z])"
)
_CLOCK = re.compile(
    r"(t|times?|years?|dates?|datetime|timestamp|timestep|frames?|step|position t)( .*)?"
)
_PARTS = {
    "year": r"years?|yr|yy(yy)?",
    "quarter": r"quarter|qtr",
    "month": r"months?|mon?|mth",
    "week": r"week",
    "day of year": r"doy|day ?of ?year|yday|jday",
    "day": r"days?|dy|dd",
    "hour": r"hours?|hr|hh",
    "minute": r"minutes?|min",
    "second": r"seconds?|sec|ss",
}


def _words(name: object) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", "" if name is None else str(name))
    return re.sub(r"[\W_]+", " ", spaced).strip().lower()


def is_age(name: object) -> bool:
    return _AGE.search(_words(name)) is not None


def is_clock(name: object) -> bool:
    """Whether it counts time or frames. A capital T is as often a temperature."""
    return _CLOCK.fullmatch(_words(name)) is not None and not re.match(r"T(?![a-zA-Z])", str(name))


def is_frame(name: object) -> bool:
    return re.fullmatch(r"frames?( .*)?", _words(name)) is not None


def count_gaps(steps: np.ndarray) -> int:
    """The steps that are far longer than the usual one."""
    return int((steps > GAP * np.median(steps)).sum()) if len(steps) else 0


def calendar_part(name: object) -> str | None:
    """Such as "year" or "month", if the name is that of one part of a date."""
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, _words(name))), None)
