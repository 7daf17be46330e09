"""`jaxfp.read`: a file as a `Table`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfp.data.reading import binary, columns, opening, order, series, times, unrolling, variables
from jaxfp.data.reading.cells import missing_codes
from jaxfp.data.reading.columns import Column
from jaxfp.data.reading.sheet import Sheet, count
from jaxfp.data.reading.text import TextOptions, parse_text
from jaxfp.data.reading.values import column_values, input_values
from jaxfp.data.table import Places, Table
from jaxfp.errors import DataError


def read(
    path: opening.Source,
    column: Column | Sequence[Column] | None = None,
    *,
    time: Column | Sequence[Column] | None = None,
    time_unit: str | None = None,
    reverse: bool = False,
    missing: float | str | Sequence[float | str] | None = None,
    ensemble: bool = False,
    id: Column | None = None,
    rows: series.Rows | None = None,
    every: int = 1,
    log: bool = False,
    date_order: str | None = None,
    blank_lines: str = "skip",
    transpose: bool = False,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip: int = 0,
    inputs: str | Sequence[str] | Mapping[str, Column] | None = None,
    sort: bool = False,
    drop_overlap: bool = False,
    unroll: bool = False,
) -> Table:
    """Read text, xlsx, npy, npz, MATLAB, Parquet, HDF5 or netCDF, compressed or not.

    The layout is found from the content. What cannot be told from it raises `DataError`, and
    `Table.notes` says what was read, skipped and missing.

    Args:
        path: A path, an open file, or "-" for standard input.
        column: A name, a number from 1 or a range like "2-5"; or a list of them, one for each
            coordinate. Needed if more than one column holds numbers.
        time: The column of times or dates, or the columns of a date's parts, as in
            `("year", "month", "day")`. Without it, give `dt` to `fit`; also if it counts frames.
        time_unit: The unit in which dates are counted, such as "day" or "year".
        reverse: The last row is the earliest, as on an age scale.
        missing: Codes for a missing value, such as -999, besides empty cells, "." and "NA".
        ensemble: Each column is a separate series of the same process.
        id: The column that says which series a row belongs to.
        rows: `(first, last)` rows of data, from 1 and inclusive, in the order of the file.
        every: Keep every k-th point of each series.
        log: Take the natural logarithm of the values.
        date_order: "dmy" or "mdy", for dates like 01/02/2024.
        blank_lines: "skip" them, take them as "missing" values, or "split" the series at them.
        transpose: The series run along the rows of the file.
        sheet: The worksheet's name or number from 1; or one variable or group of a file of arrays.
        separator, decimal, encoding, header: Override what is found from the content.
        skip: Ignore this many lines at the top.
        inputs: The names of columns that are a model's inputs, or a dict from its names to columns.
        sort: Order the rows by `id` and `time`; without `time`, by the column of times or frames.
        drop_overlap: Where a run was restarted from an earlier time, keep the later rows.
        unroll: The columns of each row follow one another in time, as in years by months.

    Returns:
        A `Table`, which `fit` takes as its data.

    Example:
        >>> import io
        >>> jaxfp.read(io.StringIO("t,x\\n0,1.5\\n2,2.5\\n3,2\\n"), "x", time="t").values.tolist()
        [1.5, 2.5, 2.0]
    """
    _check_types(locals())
    _check_options(every, skip, date_order, blank_lines, ensemble, id)
    _check_pairs(unroll, ensemble, sort, drop_overlap)
    name, notes = opening.name_of(path), list[str]()
    words, codes = missing_codes(missing)
    options = TextOptions(separator, decimal, header, skip, transpose, blank_lines, words)
    cells = _load(
        path, options, sheet, encoding, columns.mentioned(column, time, id, inputs), notes
    )
    if blank_lines != "missing":
        cells = series.without_spacers(cells, notes)
    if rows is not None:
        cells = series.pick_rows(cells, rows, notes)

    cells, parts = times.join_parts(cells, columns.several(cells, time), date_order, notes)
    time_column = parts[0] if parts else None
    id_column = None if id is None else columns.find(cells, id)
    drivers = columns.by_name(cells, inputs)
    taken = {*parts, *drivers.values(), *([] if id_column is None else [id_column])}
    if unroll and column is None:
        chosen = unrolling.columns_of(cells, taken, notes)
    else:
        chosen = columns.choose(cells, column, taken, ensemble or unroll, notes)
    values = column_values(cells, chosen, codes, log, notes)
    notes.insert(0, _account(name, cells, chosen, values))

    clock, t0, dated, kept = None, 0.0, False, np.arange(len(cells))
    if time_column is not None:
        clock, t0, dated = times.time_values(cells, time_column, time_unit, date_order, notes)
        kept = _timed_rows(cells, clock, values, notes)
    groups = series.groups(cells, kept, id_column, blank_lines == "split", sort)
    wishes = order.Wishes(bool(reverse), sort, drop_overlap, date_order)
    if clock is None or time_column is None:
        unused = sorted({*range(min(cells.width, 100))} - {*chosen, id_column})
        labels = unrolling.labels(cells, chosen) if unroll else []
        groups, clocks = order.without_times(groups, cells, unused, labels, wishes, notes), None
    else:
        groups, clocks = order.with_times(clock, groups, cells, time_column, wishes, notes)

    if unroll:
        notes.append(f"The {len(chosen):,} columns of each row were taken one after another.")
        members = [values[group].ravel() for group in groups]
        clocks = clocks and unrolling.times_of(clocks, groups, len(chosen), cells)
        groups = [group.repeat(len(chosen)) for group in groups]
    elif ensemble:
        members = [run for group in groups for run in np.ascontiguousarray(values[group].T)]
        clocks = clocks and [clock for clock in clocks for _ in chosen]
        groups = [group for group in groups for _ in chosen]
    else:
        members = [values[group, 0] if len(chosen) == 1 else values[group] for group in groups]
    if every > 1:
        notes.append(f"Kept one point in every {every}.")
    if several := len(members) > 1 or ensemble or id is not None:
        notes.append(f"The data are an ensemble of {len(members):,} series.")

    def shaped(arrays: list[np.ndarray]) -> Any:
        return [array[::every] for array in arrays] if several else arrays[0][::every]

    used = np.concatenate([group[::every] for group in groups])
    measured = {key: input_values(cells, j, codes, used) for key, j in drivers.items()}
    return Table(
        shaped(members),
        shaped(clocks) if clocks else None,
        time_unit,
        tuple(cells.name(j) or str(j + 1) for j in chosen),
        tuple(notes),
        every,
        {key: shaped([u[group] for group in groups]) for key, u in measured.items()} or None,
        t0,
        columns.identifiers(cells),
        Places(cells.place, cells.lines[used]),
        dated,
    )


def _check_types(given: Mapping[str, Any]) -> None:
    for key in ("separator", "decimal", "encoding", "date_order", "blank_lines"):
        if not isinstance(given[key], str | None):
            raise DataError(f"{key} must be text, not {given[key]!r}.")
    for key in ("reverse", "ensemble", "log", "transpose", "sort", "drop_overlap", "unroll"):
        if not isinstance(given[key], int | np.integer | np.bool_ | None):
            raise DataError(f"{key} must be True or False, not {given[key]!r}.")


def _check_pairs(unroll: bool, ensemble: bool, sort: bool, drop_overlap: bool) -> None:
    if unroll and ensemble:
        raise DataError("--unroll joins the columns and --ensemble keeps them apart. Give one.")
    if sort and drop_overlap:
        raise DataError("--drop-overlap goes by the order of the file. Leave out --sort.")


def _check_options(
    every: int, skip: int, date_order: str | None, blank_lines: str, ensemble: bool, id: object
) -> None:
    for what, value, least in (("every", every, 1), ("skip", skip, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise DataError(f"{what} must be a whole number from {least} up, not {value!r}.")
    if date_order not in (None, "dmy", "mdy"):
        raise DataError(f"date_order must be 'dmy' or 'mdy', not {date_order!r}.")
    if blank_lines not in ("skip", "missing", "split"):
        raise DataError(f"blank_lines must be 'skip', 'missing' or 'split', not {blank_lines!r}.")
    if id is not None and (ensemble or blank_lines == "split"):
        raise DataError("--id already divides the series. Leave out --ensemble and --blank-lines.")


def _load(
    path: opening.Source,
    options: TextOptions,
    sheet: str | int | None,
    encoding: str | None,
    wanted: set[str],
    notes: list[str],
) -> Sheet:
    name, raw = opening.name_of(path), opening.load(path)
    if raw.startswith(binary.ZIP) and not variables.format_of(raw):
        if (member := binary.unzip(raw, name)) is None:
            text = binary.workbook_as_text(raw, name, sheet, notes)
            cells = parse_text(text, name, replace(options, separator="\t"), notes)
            return cells if cells.place != "line" else replace(cells, place="row")
        raw = member
    if variables.format_of(raw):
        return variables.parse(raw, name, sheet, wanted, options.transpose, notes)
    if sheet is not None:
        raise DataError(f"{name} is not a workbook, so it has no sheets. Leave out --sheet.")
    if raw.startswith(binary.NPY):
        return binary.parse_npy(raw, name, options.transpose)
    return parse_text(opening.as_text(raw, name, encoding, notes), name, options, notes)


def _account(name: str, cells: Sheet, chosen: list[int], values: np.ndarray) -> str:
    labels = " and ".join(map(cells.label, chosen[:3]))
    labels = labels if len(chosen) <= 3 else f"{len(chosen):,} columns"
    absent = np.isnan(values)
    gaps = "none is missing"
    if n := int(absent.sum()):
        first = cells.where(int(absent.any(axis=1).argmax()))
        gaps = f"{count(n, 'value')} missing, the first in {first}"
    return f"Read {count(len(cells), 'row')} of {labels} from {name}; {gaps}."


def _timed_rows(
    cells: Sheet, clock: np.ndarray, values: np.ndarray, notes: list[str]
) -> np.ndarray:
    untimed = ~np.isfinite(clock)
    if (lost := untimed & ~np.isnan(values).all(axis=1)).any():
        where = cells.where(int(lost.argmax()))
        raise DataError(f"There is a value but no time in {where}. Fill it in, or remove the row.")
    if untimed.any():
        notes.append(f"Skipped {count(int(untimed.sum()), 'row')} with neither time nor value.")
    return np.flatnonzero(~untimed)
