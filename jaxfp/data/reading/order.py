"""Whether the rows run forwards in time, by the time column or by one that is not used."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxfp.data.clocks import count_gaps, is_age, is_clock, is_frame
from jaxfp.data.dates import to_numbers
from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.data.reading.times import date_parts, join_parts, stamps_of
from jaxfp.errors import DataError

_REVERSED = "The order of the rows was reversed."
_MAX_UNUSED_DATES = 200_000
_SAME_STEP = 1e-6  # relative differences below this come from floating point
_SLACK = 0.01  # of a step: rounding finer than this does not bias a fit
_FEWEST_REPEATS = 3  # that are taken for replicates unasked
_REGULAR = 0.9  # the share of the times that have one number of rows, in a design of replicates

Groups = list[np.ndarray]


class TimeColumn:
    """The time of every row of a sheet, by its column `j`."""

    def __init__(self, sheet: Sheet, j: int, times: np.ndarray) -> None:
        self.sheet, self.j, self.times = sheet, j, times
        self.request, self.label, self.age = sheet.request, sheet.label(j), is_age(sheet.name(j))

    def ordered(self, groups: Groups) -> tuple[Groups, np.ndarray]:
        """Each series' rows in the order in which time runs, and times that increase along them."""
        groups, reverse, note = self.rearranged(groups), self.request.reverse, self.sheet.note
        rows, steps = self._steps(groups)
        falling = np.sign(steps).sum() < 0
        if falling and not (reverse or self.age or (steps > 0).any()):
            where = self.sheet.where(rows[steps < 0][0])
            raise DataError(
                f"The times are out of order: they decrease from {where} on. "
                "If the newest row comes first, give --reverse (reverse=True)."
            )
        falling = falling and (reverse or self.age)
        rising = -self.times if falling else self.times
        longest, repeats = rising[max(groups, key=len)], int((steps == 0).sum())
        backward = (steps > 0 if falling else steps < 0).any()
        if backward or (repeats and not self._are_replicates(longest, repeats)):
            wrong = np.less if backward else np.equal
            group = next(g for g in groups if wrong(np.diff(rising[g]), 0).any())
            raise DataError(self._disorder(rising[group], group))
        if repeats:
            note(f"{self.label} has {count(repeats, 'repeat')}; those rows are kept as replicates.")
        else:
            self._note_rounding(longest)
        if self.age:
            note(self._on_age(not falling, reverse))
        if reverse and not (self.age and falling):  # Falling ages are oldest first already.
            note(_REVERSED)
            return [group[::-1] for group in groups], -rising
        return groups, rising

    def rearranged(self, groups: Groups) -> Groups:
        request, times = self.request, -self.times if self.age else self.times
        if request.sort:
            if request.reverse and not self.age and self.sheet.kind(self.j) is Kind.DATE:
                raise DataError("--sort puts the earliest date first. Leave out --reverse.")
            request.note(f"Sorted the rows by {self.label}.")
            return [group[np.argsort(times[group], kind="stable")] for group in groups]
        if request.drop_overlap:
            if request.reverse or self.age:
                raise DataError("--drop-overlap needs times that run forwards. Leave it out.")
            kept = [group[_not_overwritten(times[group])] for group in groups]
            dropped = count(sum(map(len, groups)) - sum(map(len, kept)), "row")
            request.note(f"Dropped {dropped} whose times a restart went through again.")
            return kept
        return groups

    def places_every_row(self, groups: Groups) -> bool:
        repeats = self.request.sort and any(len(set(self.times[g])) < len(g) for g in groups)
        return bool(np.isfinite(self.times).all()) and not repeats

    def irregularity(self, groups: Groups, reverse: bool) -> str | None:
        """A note on what speaks against taking the rows as even and in order."""
        groups = [group[np.isfinite(self.times[group])] for group in groups]
        rows, steps = self._steps(groups)
        rising, falling = (steps >= 0).all(), (steps <= 0).all()
        if rising and falling:
            return None
        if not (rising or falling):
            sign = 1 if np.sign(steps).sum() >= 0 else -1
            row = rows[sign * steps < 0][0]
            group = next(group for group in groups if row in group)
            return (
                f"The rows are out of order by {self.label}, first at {self.sheet.where(row)}, and "
                f"were taken as they stand. {_remedy(sign * self.times[group])}"
            )
        if self.age and rising:
            return self._on_age(True, reverse)
        if falling == (self.age == reverse):
            remedy = "leave out" if reverse else "give"
            return f"By {self.label} the series is backwards in time: {remedy} --reverse."
        if np.median(steps) and (gaps := count_gaps(np.abs(steps))):
            framed = is_frame(self.sheet.name(self.j))
            how = "as well, and the time of one frame as --dt" if framed else "in place of --dt"
            return (
                f"The rows count as evenly spaced, though {self.label} has "
                f"{count(gaps, 'longer step')}. To use its times, give --time {self._flag()} {how}."
            )
        return None

    def _steps(self, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        """Within each series, the row that ends each step and its length."""
        before, after = np.concatenate([(group[:-1], group[1:]) for group in groups], axis=1)
        return after, self.times[after] - self.times[before]

    def _are_replicates(self, times: np.ndarray, repeats: int) -> bool:
        """Unless the repeats look like a slip, like rounded times, or like a part of a date."""
        sizes = np.bincount(np.unique(times, return_counts=True)[1])
        regular = sizes[2:].max(initial=0) >= _REGULAR * sizes.sum()
        partial = self.sheet.kind(self.j) is Kind.NUMBER and "," in self._flag()
        likely = repeats >= _FEWEST_REPEATS and (regular or not _even_step(times)) and not partial
        return likely or bool(self.request.replicates)

    def _disorder(self, times: np.ndarray, rows: np.ndarray) -> str:
        sheet, steps = self.sheet, np.diff(times)
        backward = (steps < 0).any()
        pair = rows[(steps < 0 if backward else steps <= 0).argmax() :][:2]
        (before, after), row = sheet.frame[self.j].iloc[pair], pair[1]
        where = sheet.where(row)
        if sheet.place == "line" and sheet.lines[row] != row + 1:
            where += f" (data row {row + 1 + sheet.offset})"
        if backward:
            return (
                f"The times are out of order at {where}: {after} follows {before}. {_remedy(times)}"
            )
        remedy = (
            "Keep the last of each with --drop-overlap, mark separate series with --id, or give "
            "--dt in place of --time if the rows are even."
        )
        if sheet.kind(self.j) is Kind.NUMBER and "," in self._flag():
            remedy = f"Give the whole date: --time {self._flag()}."
        elif step := _even_step(times):
            remedy = f"The times look rounded from an even step: give --dt {step:.6g}, not --time."
        repeats = count((steps == 0).sum(), "repeat")
        also = "If the rows are replicates, give --replicates (replicates=True)."
        return f"The time {after} repeats at {where} ({repeats} in all). {remedy} {also}"

    def _note_rounding(self, times: np.ndarray) -> None:
        """Rounded times give wrong lags, and so a plausible but biased fit."""
        steps, step = np.diff(times), _even_step(times)
        if step and _SLACK * step < np.ptp(steps) < step and self.sheet.kind(self.j) is Kind.NUMBER:
            self.sheet.note(
                f"The steps vary from {steps.min():.3g} to {steps.max():.3g}, as if even times had "
                f"been rounded. If so, give --dt {step:.6g} in place of --time."
            )

    def _on_age(self, rising: bool, reverse: bool) -> str:
        start = f"The name of {self.label} suggests an age, which runs against time"
        if not rising:
            return f"{start}; the rows are oldest first, and were kept so."
        if reverse:
            return f"{start}; the oldest row now comes first."
        return f"{start}. If so, the series is backwards: give --reverse (reverse=True)."

    def _flag(self) -> str:
        parts = date_parts(self.sheet, range(min(self.sheet.width, 100)))
        return ",".join(str(k + 1) for k in (parts if self.j in parts else [self.j]))


def without_times(sheet: Sheet, groups: Groups, unused: list[int], labelled: bool) -> Groups:
    """With no time column chosen, the rows count as even and in order. Say if they are not.

    If they are `labelled`, the first column counts time, whatever its name.
    """
    request = sheet.request
    clocks = [TimeColumn(sheet, *found) for found in _unused_times(sheet, unused, labelled)]
    reverse = request.reverse
    if request.sort or request.drop_overlap:
        clocks = [clock for clock in clocks if clock.places_every_row(groups)][:1]
        if not clocks:
            raise DataError(
                "No column of times or frames gives each row of a series a place of its own, so "
                "the rows cannot be put in order. Name the column with --time, and separate "
                "series with --id."
            )
        groups, reverse = clocks[0].rearranged(groups), reverse and not clocks[0].age
    found = (clock.irregularity(groups, reverse) for clock in clocks)
    request.notes += [*filter(None, found)][:1] + [_REVERSED] * reverse
    return [group[::-1] for group in groups] if reverse else groups


def _unused_times(
    sheet: Sheet, unused: list[int], labelled: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """The columns that tell time. They were not asked for, so their faults stop nothing."""
    sheet = replace(sheet, request=replace(sheet.request, notes=[]))
    with suppress(DataError):
        sheet, parts = join_parts(sheet, date_parts(sheet, unused))
        unused = [j for j in unused if j not in parts[1:]]
    for j in unused:
        named = any(is_clock(names[j]) for names in sheet.headers if j < len(names))
        dated = len(sheet) <= _MAX_UNUSED_DATES and sheet.kind(j) is Kind.DATE
        if named or dated or (labelled and j == 0) or is_age(sheet.name(j)):
            with suppress(DataError):
                yield j, to_numbers(stamps_of(sheet, j), "day")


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


def _even_step(times: np.ndarray) -> float | None:
    """The step of an even grid, if the times could be that grid rounded."""
    if len(times) < 10:
        return None
    step = (times[-1] - times[0]) / (len(times) - 1)
    steps = np.diff(times)
    # Rounding to a resolution r moves a time by r/2 at most, and makes steps differ by r.
    drift = np.abs(times - times[0] - step * np.arange(len(times))).max()
    odd = np.count_nonzero(np.abs(steps - np.median(steps)) > _SAME_STEP * step)
    return float(step) if step > 0 and odd > 2 and drift <= (1 + _SLACK) * np.ptp(steps) else None
