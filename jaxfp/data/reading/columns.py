"""Which columns the user means."""

import re
from collections.abc import Sequence
from numbers import Integral

import numpy as np

from jaxfp.data.reading.cells import Kind
from jaxfp.data.reading.request import Column, as_list
from jaxfp.data.reading.sheet import Sheet
from jaxfp.errors import DataError

_LISTED = 60
# Of its range: a clock's rounding leaves it this close to a line, and noise does not.
_STRAIGHT = 1e-3
_UNIT = re.compile(r"(?<=.)([(\[]| # ).*")


def find(sheet: Sheet, column: Column) -> int:
    """The index of a column given by its name, in any letter case, or its number from 1."""
    text = str(column).strip()
    if text.isdecimal() and 1 <= int(text) <= sheet.width:
        return int(text) - 1
    for simplify in (str.strip, _folded, _without_unit):
        for names in sheet.headers:
            found = [j for j, n in enumerate(names[: sheet.width]) if simplify(n) == simplify(text)]
            if len(found) == 1:
                return found[0]
            if found:
                numbers = " and ".join(str(j + 1) for j in found)
                raise DataError(f"Columns {numbers} are both called {text!r}. Give the number.")
    raise DataError(
        f"There is no column {text!r}. Give a name or a number from 1: {listing(sheet)}."
    )


def several(sheet: Sheet, wanted: object) -> list[int]:
    """The columns in a list, in a range, or in one text with commas."""
    return [j for one in as_list(wanted) for j in _expand(sheet, one)]


def of_inputs(sheet: Sheet) -> dict[str, int]:
    wanted = sheet.request.input_columns
    for name, column in wanted.items():
        if not isinstance(column, str | Integral):
            raise DataError("read takes the columns of the inputs. Give their values to fit.")
        if not str(name).isidentifier():
            raise DataError(
                f"A formula cannot call an input {name!r}. Give it a plain name, as in "
                f"--inputs u={name!r} (inputs={{'u': {name!r}}})."
            )
    return {name: find(sheet, column) for name, column in wanted.items()}


def identifiers(sheet: Sheet) -> tuple[str, ...]:
    """The words by which a formula might mean a column."""
    names = [_UNIT.sub("", name).strip() for row in sheet.headers for name in row[:1000]]
    names += [name.lower() for name in names if len(name) > 1]
    return tuple(dict.fromkeys(filter(str.isidentifier, names)))


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())


def _without_unit(name: str) -> str:
    return _folded(_UNIT.sub("", name))


def listing(sheet: Sheet, columns: Sequence[int] | None = None) -> str:
    columns = range(sheet.width) if columns is None else columns
    if not sheet.headers and len(columns) > 8:
        return f"{columns[0] + 1} to {columns[-1] + 1}, with no names"
    items = [
        f"{j + 1} " + (sheet.name(j) or f"(starts {sheet.frame[j].iloc[0]})")
        for j in columns[:_LISTED]
    ]
    return ", ".join(items) + (f", ... ({len(columns)} in all)" if len(columns) > _LISTED else "")


def choose(sheet: Sheet, taken: set[int]) -> list[int]:
    """The columns of values. `taken` already serve as time or id."""
    wanted = as_list(sheet.request.column)
    if not wanted:
        return _unchosen(sheet, taken)
    chosen = several(sheet, wanted)
    for text in filter(str.isdecimal, map(str, wanted)):
        if sheet.headers and text in sheet.headers[0] and sheet.name(find(sheet, text)) != text:
            number = sheet.headers[0].index(text) + 1
            sheet.note(f"{text} was taken as a position; the column named so is number {number}.")
    seen = set(taken)
    for j in chosen:
        if j in seen:
            raise DataError(f"{sheet.label(j).capitalize()} is asked for twice. Give it one role.")
        if not sheet.is_numeric(j) and sheet.kind(j) is Kind.DATE:
            raise DataError(
                f"Column {j + 1} holds dates, not values. Give it as --time, and choose "
                f"--column from: {listing(sheet, numeric_columns(sheet, taken))}."
            )
        seen.add(j)
    return chosen


def _expand(sheet: Sheet, request: Column) -> list[int]:
    span = re.fullmatch(r"(\d+)[-:](\d+)", str(request))
    if span and not any(request in names for names in sheet.headers):
        first, last = sorted((find(sheet, span[1]), find(sheet, span[2])))
        return list(range(first, last + 1))
    try:
        return [find(sheet, request)]
    except DataError:
        part = re.compile(rf"{re.escape(str(request).strip())}_\d+", re.IGNORECASE)
        for names in sheet.headers:
            if matrix := [j for j, name in enumerate(names[: sheet.width]) if part.fullmatch(name)]:
                return matrix
        if "," not in str(request):
            raise
    return several(sheet, str(request).split(","))


def numeric_columns(sheet: Sheet, taken: set[int]) -> list[int]:
    return [j for j in range(sheet.width) if j not in taken and sheet.kind(j) is Kind.NUMBER]


def _unchosen(sheet: Sheet, taken: set[int]) -> list[int]:
    numeric = numeric_columns(sheet, taken)
    ensemble = sheet.request.ensemble or sheet.request.unroll
    if len(numeric) > 1:
        # Row labels, as pandas and R write them, and an ensemble's time are nobody's data.
        unnamed = [0] if sheet.headers and not sheet.name(0) and 0 in numeric else []
        ends = {numeric[0], numeric[-1]} if ensemble else unnamed
        for j in sorted(j for j in ends if counts_time(sheet, j)):
            sheet.note(f"Left out {sheet.label(j)}, which counts rows or time.")
            numeric.remove(j)
    plain = [j for j in numeric if sheet.sign(j) != "%"] if len(numeric) < 100 else numeric
    if len(plain) == 1 < len(numeric) and not (
        sheet.sign(plain[0]) or counts_time(sheet, plain[0])
    ):
        sheet.note("Left out a column of percentages; --column chooses it.")
        numeric = plain
    if not numeric:
        raise DataError(
            f"No column of numbers is left to fit. The columns are: {listing(sheet)}. "
            "Name the one with the values as --column (column=)."
        )
    if len(numeric) > 1 and not ensemble:
        turned = " If the series run along the rows, give --transpose."
        months = " If they are the months of each year, give --unroll." * (len(numeric) in (12, 13))
        raise DataError(
            f"There are several columns of numbers and none was chosen: {listing(sheet, numeric)}. "
            "Choose with --column (column=), once for each coordinate, or give --ensemble if "
            f"each is a separate run.{turned if len(numeric) > len(sheet) else ''}{months}"
        )
    return numeric


def counts_time(sheet: Sheet, j: int) -> bool:
    if re.fullmatch(r"t|time|step|frame|index|age|year|date", _without_unit(sheet.name(j))):
        return True
    values = sheet.floats(j)
    if len(values) < 5 or not np.isfinite(values).all():
        return False
    # A noisy run may rise for a while, but neither for long nor along a straight line.
    even = np.linspace(values[0], values[-1], len(values))
    straight = np.abs(values - even).max() < _STRAIGHT * (values[-1] - values[0])
    steps = np.diff(values)
    return bool((steps >= 0).all() and (straight or len(values) > 100))
