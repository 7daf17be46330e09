"""Which rows make up each series."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.errors import DataError

Rows = str | tuple[int | None, int | None]


def pick_rows(sheet: Sheet, rows: Rows, notes: list[str]) -> Sheet:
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
    notes.append(f"Kept rows {first} to {last} of the {len(sheet):,} rows of data.")
    return replace(sheet.take(slice(first - 1, last)), offset=first - 1)


def empty_rows(sheet: Sheet) -> np.ndarray:
    if sheet.frame[0].notna().all():
        return np.zeros(len(sheet), bool)
    return sheet.frame.isna().all(axis=1).to_numpy()


def without_spacers(sheet: Sheet, notes: list[str]) -> Sheet:
    """Drop rows of bare separators if every true row has a date, a label or a time."""
    empty = empty_rows(sheet)
    if empty.any() and any(_labels_rows(sheet, j, ~empty) for j in {0, sheet.width - 1}):
        first = sheet.where(int(empty.argmax()))
        notes.append(f"Skipped {count(int(empty.sum()), 'empty row')} (the first is {first}).")
        return sheet.take(~empty)
    return sheet


def _labels_rows(sheet: Sheet, j: int, filled: np.ndarray) -> bool:
    if sheet.kind(j) in (Kind.DATE, Kind.TEXT):
        return True
    if sheet.width == 1 or sheet.frame[j].dtype.kind not in "iuf":
        return False
    # A clock that does not advance across the empty rows shows that nothing is missing there.
    steps = np.diff(sheet.floats(j)[filled])
    return len(steps) > 0 and bool((steps > 0).all() and steps.max() < 1.5 * steps.min())


def groups(
    sheet: Sheet, rows: np.ndarray, id_column: int | None, split: bool, sort: bool
) -> list[np.ndarray]:
    """`rows` divided by their id or at blank lines, or else whole."""
    if id_column is not None:
        return _by_id(sheet, id_column, rows, sort)
    if split:
        blocks = np.searchsorted(sheet.blanks, sheet.lines[rows])
        return _cut(rows, np.flatnonzero(np.diff(blocks)) + 1)
    return [rows]


def _by_id(sheet: Sheet, j: int, rows: np.ndarray, sort: bool) -> list[np.ndarray]:
    """The rows of each id, in order of first appearance unless they are sorted."""
    ids = sheet.frame[j].iloc[rows]
    ids = ids if ids.dtype.kind in "iuf" else ids.astype("string").str.strip()
    codes, _ = pd.factorize(ids, sort=sort)
    if (codes < 0).any():
        where = sheet.where(rows[(codes < 0).argmax()])
        raise DataError(f"There is no id in {where}, {sheet.label(j)}. Give every row its id.")
    order = np.argsort(codes, kind="stable")
    return _cut(rows[order], np.flatnonzero(np.diff(codes[order])) + 1)


def _cut(rows: np.ndarray, cuts: np.ndarray) -> list[np.ndarray]:
    return [rows[a:b] for a, b in zip([0, *cuts], [*cuts, len(rows)], strict=True)]
