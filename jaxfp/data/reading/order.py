"""Whether the rows run forwards in time, by the time column or by one that is not used."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxfp.data.clocks import is_age, is_clock, is_frame
from jaxfp.data.dates import to_numbers
from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.data.reading.times import date_parts, join_parts, stamps_of
from jaxfp.errors import DataError

_REVERSED = "The order of the rows was reversed."
_MAX_UNUSED_DATES = 200_000

Groups = list[np.ndarray]


class Wishes(NamedTuple):
    reverse: bool
    sort: bool
    drop_overlap: bool
    date_order: str | None


def with_times(
    times: np.ndarray, groups: Groups, sheet: Sheet, j: int, wishes: Wishes, notes: list[str]
) -> tuple[Groups, list[np.ndarray]]:
    """Each series' rows in the order in which time runs, and their increasing times."""
    groups, reverse = _rearranged(times, groups, sheet, j, wishes, notes), wishes.reverse
    rows = np.concatenate(groups)
    member = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    within = np.diff(member) == 0
    steps = np.diff(times[rows])
    falling = bool(np.sign(steps[within]).sum() < 0)
    age = is_age(sheet.name(j))
    if falling and not (reverse or age) and not (within & (steps > 0)).any():
        where = sheet.where(rows[(within & (steps < 0)).argmax() + 1])
        raise DataError(
            f"The times are out of order: they decrease from {where} on. "
            "If the newest row comes first, give --reverse (reverse=True)."
        )
    falling = falling and (reverse or age)
    rising = -times if falling else times
    if (bad := within & (steps >= 0 if falling else steps <= 0)).any():
        group = groups[member[bad.argmax()]]
        raise DataError(_disorder(rising[group], sheet, j, group))
    _note_rounding(rising[max(groups, key=len)], sheet, j, notes)
    if age:
        notes.append(_age_note(sheet, j, not falling, reverse))
    if reverse and not (age and falling):  # Falling ages are oldest first already.
        groups, rising = [group[::-1] for group in groups], -rising
        notes.append(_REVERSED)
    return groups, [rising[group] for group in groups]


def _rearranged(
    times: np.ndarray, groups: Groups, sheet: Sheet, j: int, wishes: Wishes, notes: list[str]
) -> Groups:
    age = is_age(sheet.name(j))
    if wishes.sort:
        if wishes.reverse and not age and sheet.kind(j) is Kind.DATE:
            raise DataError("--sort puts the earliest date first. Leave out --reverse.")
        notes.append(f"Sorted the rows by {sheet.label(j)}.")
        return [g[np.argsort(-times[g] if age else times[g], kind="stable")] for g in groups]
    if wishes.drop_overlap:
        if wishes.reverse or age:
            raise DataError("--drop-overlap needs times that run forwards. Leave it out.")
        kept = [group[_not_overwritten(times[group])] for group in groups]
        dropped = count(sum(map(len, groups)) - sum(map(len, kept)), "row")
        notes.append(f"Dropped {dropped} whose times a restart went through again.")
        return kept
    return groups


def _not_overwritten(times: np.ndarray) -> np.ndarray:
    earliest_to_come = np.minimum.accumulate(times[::-1])[::-1]
    return times < np.append(earliest_to_come[1:], np.inf)


def _remedy(times: np.ndarray) -> str:
    """For times that go back. A restart does so seldom, and into the stretch just written."""
    back = np.flatnonzero(np.diff(times) < 0)
    runs = np.diff([-1, *back, len(times) - 1])
    into = (times[back + 1] > times[0]).all() and times[-1] >= times.max()
    if into and runs.min() > 2 and len(back) <= len(times) / 10:
        return (
            "It looks like a restart that overlaps the run before: give --drop-overlap "
            "(drop_overlap=True) to keep the later rows."
        )
    return (
        "Give --sort (sort=True); or, if a new series starts there, mark the series with --id or "
        "pick --rows; or, if a run was restarted, give --drop-overlap."
    )


def _disorder(times: np.ndarray, sheet: Sheet, j: int, rows: np.ndarray) -> str:
    steps = np.diff(times)
    backward = (steps < 0).any()
    i = int((steps < 0 if backward else steps <= 0).argmax())
    before, after = (sheet.frame[j].iloc[rows[k]] for k in (i, i + 1))
    where = sheet.where(rows[i + 1])
    if sheet.place == "line" and sheet.lines[rows[i + 1]] != rows[i + 1] + 1:
        where += f" (data row {rows[i + 1] + 1 + sheet.offset})"
    if backward:
        return f"The times are out of order at {where}: {after} follows {before}. {_remedy(times)}"
    remedy = (
        "Keep the last of each with --drop-overlap, mark separate series with --id, or give --dt "
        "in place of --time if the rows are even."
    )
    if sheet.kind(j) is Kind.NUMBER and "," in _flag(sheet, j):
        remedy = f"Give the whole date: --time {_flag(sheet, j)}."
    elif step := _even_step(times):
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


def without_times(
    groups: Groups,
    sheet: Sheet,
    unused: list[int],
    labels: list[int],
    wishes: Wishes,
    notes: list[str],
) -> Groups:
    """With no time column chosen, the rows count as even and in order. Say if they are not.

    `labels` are columns known to count time, whatever their names.
    """
    clocks = list(_clocks(sheet, unused, labels, wishes.date_order))
    reverse = wishes.reverse
    if wishes.sort or wishes.drop_overlap:
        j, times = _finest(clocks, groups, wishes.sort)
        groups = _rearranged(times, groups, sheet, j, wishes, notes)
        clocks, reverse = [(j, times)], reverse and not is_age(sheet.name(j))
    found = (_unused_note(sheet, j, times, groups, reverse) for j, times in clocks)
    notes += [*filter(None, found)][:1] + [_REVERSED] * reverse
    return [group[::-1] for group in groups] if reverse else groups


def _clocks(
    sheet: Sheet, unused: list[int], labels: list[int], order: str | None
) -> Iterator[tuple[int, np.ndarray]]:
    """The columns that tell time. They were not asked for, so their faults stop nothing."""
    with suppress(DataError):
        sheet, parts = join_parts(sheet, date_parts(sheet, unused), order, [])
        unused = [j for j in unused if j not in parts[1:]]
    for j in unused:
        named = any(is_clock(names[j]) for names in sheet.headers if j < len(names))
        if named or j in labels or is_age(sheet.name(j)) or _dated(sheet, j):
            with suppress(DataError):
                yield j, to_numbers(stamps_of(sheet, j, order, []), "day")


def _dated(sheet: Sheet, j: int) -> bool:
    return len(sheet) <= _MAX_UNUSED_DATES and sheet.kind(j) is Kind.DATE


def _finest(
    clocks: list[tuple[int, np.ndarray]], groups: Groups, distinct: bool
) -> tuple[int, np.ndarray]:
    for j, times in clocks:
        repeats = distinct and any(len(np.unique(times[g])) < len(g) for g in groups)
        if np.isfinite(times).all() and not repeats:
            return j, times
    raise DataError(
        "No column of times or frames gives each row of a series a place of its own, so the rows "
        "cannot be put in order. Name the column with --time, and separate series with --id."
    )


def _unused_note(
    sheet: Sheet, j: int, times: np.ndarray, groups: Groups, reverse: bool
) -> str | None:
    groups = [group[np.isfinite(times[group])] for group in groups]
    if not len(steps := np.concatenate([np.diff(times[group]) for group in groups])):
        return None
    rising, falling, age = (steps >= 0).all(), (steps <= 0).all(), is_age(sheet.name(j))
    if not (rising or falling):
        sign = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
        rows = next(g for g in groups if (sign * np.diff(times[g]) < 0).any())
        where = sheet.where(rows[(sign * np.diff(times[rows]) < 0).argmax() + 1])
        return (
            f"The rows are out of order by {sheet.label(j)}, first at {where}, and were taken as "
            f"they stand. {_remedy(sign * times[rows])}"
        )
    if age and rising:
        return None if falling else _age_note(sheet, j, True, reverse)
    if rising != falling and falling == (age == reverse):
        remedy = "leave out" if reverse else "give"
        return f"By {sheet.label(j)} the series is backwards in time: {remedy} --reverse."
    sizes = np.abs(steps)
    if sizes.max() > 1.5 * np.median(sizes) > 0:
        gaps = count(int((sizes > 1.5 * np.median(sizes)).sum()), "longer step")
        how = (
            "as well, and the time of one frame as --dt"
            if is_frame(sheet.name(j))
            else "in place of --dt"
        )
        return (
            f"The rows count as evenly spaced, though {sheet.label(j)} has {gaps}. "
            f"To use its times, give --time {_flag(sheet, j)} {how}."
        )
    return None


def _flag(sheet: Sheet, j: int) -> str:
    parts = date_parts(sheet, range(min(sheet.width, 100)))
    return ",".join(str(k + 1) for k in (parts if j in parts else [j]))
