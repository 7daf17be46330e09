"""Which rows make up each series."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfp.data.clocks import GAP
from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.request import Rows
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.errors import DataError


def pick_rows(sheet: Sheet, rows: Rows) -> Sheet:
    """Rows of data from the first to the last, both included, counted from 1."""
    ends = rows if isinstance(rows, tuple | list) else [rows]
    text = ":".join(str("" if end is None else end) for end in ends)
    span = re.fullmatch(r" *(\d*) *(?:[-:]|\.\.) *(\d*) *", text)
    if not span:
        raise DataError(f"The rows {rows!r} are not a range. Write it like 100:500, 100: or :500.")
    first, last = int(span[1] or 1), int(span[2] or len(sheet))
    if not 1 <= first <= last <= len(sheet):
        raise DataError(
            f"Rows {first} to {last} were asked for, but the rows of data run from 1 to "
            f"{len(sheet)}. Give a range within those."
        )
    sheet.note(f"Kept rows {first} to {last} of the {len(sheet):,} rows of data.")
    return replace(sheet.take(slice(first - 1, last)), offset=first - 1)


def without_spacers(sheet: Sheet) -> Sheet:
    """Drop rows of bare separators if every true row has a date, a label or a time."""
    if sheet.frame[0].notna().all():
        return sheet
    empty = sheet.frame.isna().all(axis=1).to_numpy()
    if empty.any() and any(_labels_rows(sheet, j, ~empty) for j in {0, sheet.width - 1}):
        sheet.note(
            f"Skipped {count(empty.sum(), 'empty row')} (the first is {sheet.first(empty)})."
        )
        return sheet.take(~empty)
    return sheet


def _labels_rows(sheet: Sheet, j: int, filled: np.ndarray) -> bool:
    if sheet.kind(j) in (Kind.DATE, Kind.TEXT):
        return True
    if sheet.width == 1 or not sheet.is_numeric(j):
        return False
    # A clock that does not advance across the empty rows shows that nothing is missing there.
    steps = np.diff(sheet.floats(j)[filled])
    return len(steps) > 0 and bool((steps > 0).all() and steps.max() < GAP * steps.min())


def timed_rows(sheet: Sheet, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    untimed = ~np.isfinite(times)
    if (lost := untimed & ~np.isnan(values).all(axis=1)).any():
        raise DataError(
            f"There is a value but no time in {sheet.first(lost)}. Fill it in, or remove the row."
        )
    if untimed.any():
        sheet.note(f"Skipped {count(untimed.sum(), 'row')} with neither time nor value.")
    return np.flatnonzero(~untimed)


def groups(sheet: Sheet, rows: np.ndarray, id_column: int | None) -> list[np.ndarray]:
    """`rows` divided by their id or at blank lines, or else whole."""
    if id_column is not None:
        codes = _ids(sheet.take(rows), id_column)
    elif sheet.request.blank_lines == "split":
        codes = np.searchsorted(sheet.blanks, sheet.lines[rows])
    else:
        return [rows]
    order = np.argsort(codes, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(codes[order])) + 1)


def _ids(sheet: Sheet, j: int) -> np.ndarray:
    """Numbered in order of first appearance, unless they are sorted."""
    ids = sheet.frame[j]
    if not sheet.is_numeric(j):
        ids = ids.astype("string").str.strip().str.normalize("NFKC")
    codes, names = pd.factorize(ids, sort=bool(sheet.request.sort))
    if (codes < 0).any():
        raise DataError(
            f"There is no id in {sheet.first(codes < 0)}, {sheet.label(j)}. Give every row its id."
        )
    if not sheet.is_numeric(j):
        folded = names.str.casefold().str.rstrip(".")
        if (again := folded.duplicated()).any():
            one, other = names[folded == folded[again][0]][:2]
            sheet.note(
                f"The ids {one!r} and {other!r} count as two series. Spell them alike if not."
            )
    return codes
