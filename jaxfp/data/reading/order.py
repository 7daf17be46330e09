"""Whether the rows run forwards in time, by the time column or by one that is not used."""

import re

import numpy as np

from jaxfp.data.dates import to_numbers
from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.data.reading.times import stamps_of
from jaxfp.errors import DataError

_AGE = re.compile(
    r"(?<![a-z])(ages?|(cal|k?yrs?|years|ka)? ?(bp|b2k)|ka|kya|mya|kyr|before present|ago)(?![a-z])"
)
REVERSED = "The order of the rows was reversed."
_MAX_UNUSED_DATES = 200_000


def is_age(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return _AGE.search(words) is not None


def in_order(
    times: np.ndarray,
    groups: list[np.ndarray],
    sheet: Sheet,
    j: int,
    reverse: bool,
    notes: list[str],
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each series' rows in the order in which time runs, and their increasing times."""
    rows = np.concatenate(groups)
    member = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    within = np.diff(member) == 0
    steps = np.diff(times[rows])
    falling = bool(np.sign(steps[within]).sum() < 0)
    age = is_age(sheet.name(j))
    if falling and not (reverse or age):
        where = sheet.where(rows[(within & (steps < 0)).argmax() + 1])
        raise DataError(
            f"The times are out of order: they decrease from {where} on. "
            "If the newest row comes first, give --reverse (reverse=True)."
        )
    rising = -times if falling else times
    if (bad := within & (steps >= 0 if falling else steps <= 0)).any():
        group = groups[member[bad.argmax()]]
        raise DataError(_disorder(rising[group], sheet, j, group))
    _note_rounding(rising[max(groups, key=len)], sheet, j, notes)
    if age:
        notes.append(_age_note(sheet, j, not falling, reverse))
    if reverse and not (age and falling):  # Falling ages are oldest first already.
        groups, rising = [group[::-1] for group in groups], -rising
        notes.append(REVERSED)
    return groups, [rising[group] for group in groups]


def _disorder(times: np.ndarray, sheet: Sheet, j: int, rows: np.ndarray) -> str:
    steps = np.diff(times)
    backward = (steps < 0).any()
    i = int((steps < 0 if backward else steps <= 0).argmax())
    before, after = (sheet.frame[j].iloc[rows[k]] for k in (i, i + 1))
    where = sheet.where(rows[i + 1])
    if sheet.place == "line" and sheet.lines[rows[i + 1]] != rows[i + 1] + 1:
        where += f" (data row {rows[i + 1] + 1 + sheet.offset})"
    if backward:
        return (
            f"The times are out of order at {where}: {after} follows {before}. Sort the rows by "
            "time; or, if a new series starts there, mark the series with --id or pick --rows."
        )
    remedy = "Remove the repeated rows, or give --dt in place of --time if the rows are even."
    if step := _even_step(times):
        remedy = f"The times look rounded from an even step: give --dt {step:.6g}, not --time."
    return (
        f"The time {after} repeats at {where} ({count(int((steps == 0).sum()), 'repeat')} "
        f"in all). {remedy}"
    )


def _even_step(times: np.ndarray) -> float | None:
    """The step of an even grid, if the times could be that grid rounded."""
    if len(times) < 10:
        return None
    step = (times[-1] - times[0]) / (len(times) - 1)
    steps = np.diff(times)
    # Rounding to a resolution r moves a time by r/2 at most, and makes steps differ by r.
    drift = np.abs(times - times[0] - step * np.arange(len(times))).max()
    odd = np.count_nonzero(np.abs(steps - np.median(steps)) > 1e-6 * step)
    return float(step) if step > 0 and odd > 2 and drift <= 1.01 * np.ptp(steps) else None


def _note_rounding(times: np.ndarray, sheet: Sheet, j: int, notes: list[str]) -> None:
    """Rounded times give wrong lags, and so a plausible but biased fit."""
    steps, step = np.diff(times), _even_step(times)
    if step and 0.01 * step < np.ptp(steps) < step and sheet.kind(j) is Kind.NUMBER:
        notes.append(
            f"The steps vary from {steps.min():.3g} to {steps.max():.3g}, as if even times had "
            f"been rounded. If so, give --dt {step:.6g} in place of --time."
        )


def _age_note(sheet: Sheet, j: int, rising: bool, reverse: bool) -> str:
    start = f"The name of {sheet.label(j)} suggests an age, which runs against time"
    if not rising:
        return f"{start}; the rows are oldest first, and were kept so."
    if reverse:
        return f"{start}; the oldest row now comes first."
    return f"{start}. If so, the series is backwards: give --reverse (reverse=True)."


def describe_unused(
    sheet: Sheet, used: set[int], order: str | None, reverse: bool, notes: list[str]
) -> None:
    """With no time column chosen, the rows count as even and in order. Say if they are not."""
    for j in (j for j in range(min(sheet.width, 100)) if j not in used):
        age = is_age(sheet.name(j))
        timed = re.match(r"(t|time|year|date)\b", sheet.name(j).lower())
        if not (age or timed or (sheet.frame[j].dtype.kind not in "iuf" and _dated(sheet, j))):
            continue
        try:
            steps = np.diff(to_numbers(stamps_of(sheet, j, order, []), "day"))
        except DataError:
            continue  # The column was not asked for, so its faults are no reason to stop.
        steps = steps[np.isfinite(steps)]
        if len(steps) and (note := _unused_note(sheet, j, steps, age, reverse)):
            notes.append(note)
            return


def _dated(sheet: Sheet, j: int) -> bool:
    return len(sheet) <= _MAX_UNUSED_DATES and sheet.kind(j) is Kind.DATE


def _unused_note(sheet: Sheet, j: int, steps: np.ndarray, age: bool, reverse: bool) -> str | None:
    rising, falling = bool((steps >= 0).all()), bool((steps <= 0).all())
    if age and rising:
        return _age_note(sheet, j, True, reverse)
    if falling and age == reverse and not rising:
        remedy = "leave out" if reverse else "give"
        return f"By {sheet.label(j)} the series is backwards in time: {remedy} --reverse."
    sizes = np.abs(steps)
    if (rising or falling) and sizes.max() > 1.5 * np.median(sizes) > 0:
        gaps = count(int((sizes > 1.5 * np.median(sizes)).sum()), "longer step")
        return (
            f"The rows count as evenly spaced, though {sheet.label(j)} has {gaps}. "
            f"To use its times, give --time {j + 1}."
        )
    return None
