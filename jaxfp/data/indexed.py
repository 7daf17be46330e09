"""pandas, xarray and polars objects, whose index or columns may tell time and series apart."""

import re
from collections.abc import Container, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxfp.data.clocks import calendar_part, is_age, is_clock, is_frame
from jaxfp.data.dates import as_stamps, calendar_of, to_numbers
from jaxfp.errors import DataError

_BOUNDS = re.compile(r"_b(ou)?nds$")


class Indexed(NamedTuple):
    data: Any
    times: Any  # what the index says, if no times were given and dt does not suffice
    notes: tuple[str, ...]


def use_index(data: Any, dt: Any, times: Any, unit: str | None) -> Indexed:
    """The data with their tracks apart. An index that contradicts their order is refused."""
    listed = isinstance(data, list | tuple) and len(data) > 0 and _is_labelled(data[0])
    if not (listed or _is_labelled(data)):
        return Indexed(data, times, ())
    tables = [_as_pandas(member) for member in (data if listed else [data])]
    members = [track for table in tables for track in _tracks(table, times is None)]
    members = [_by_dates(member, dt is None and unit is not None) for member in members]
    notes = [f"The index divides the data into {len(members):,} series."] * (
        len(members) > len(tables)
    )
    if times is None:
        clocks = [_clock(member.index) if _is_labelled(member) else None for member in members]
        timed = [(m.index, c) for m, c in zip(members, clocks, strict=True) if c is not None]
        found = [_check(index, clock) for index, clock in timed]
        if len(timed) == len(members) and dt is None:
            times = [_forwards(index, clock) for index, clock in timed]
            name = timed[0][0].name
            notes.append(f"The times are those of {'the index' if name is None else repr(name)}.")
        elif len(timed) == len(members) and (gaps := _dropped_frames(timed)):
            times = clocks
            notes.append(f"{gaps:,} of the index's steps span several frames.")
        else:
            notes += [note for note in found if note and dt is not None][:1]
    return Indexed(members if listed or len(members) > 1 else members[0], times, tuple(notes))


def _dropped_frames(timed: list[tuple[Any, np.ndarray]]) -> int:
    """The gaps among frames that otherwise follow one another, so that dt is the time of one."""
    if not all(is_frame(index.name) and clock.dtype.kind == "f" for index, clock in timed):
        return 0
    steps = np.concatenate([np.diff(clock) for _, clock in timed])
    counted = len(steps) and steps.min() == 1 and not any((c % 1).any() for _, c in timed)
    return int((steps > 1).sum()) if counted else 0


def check_aligned(data: Any, other: Any, name: str) -> None:
    """Rows are matched by position, so two indexes of time must agree."""
    if not (_is_labelled(data) and _is_labelled(other)):
        return
    first, second = (_by_dates(_as_pandas(part), False).index for part in (data, other))
    if len(first) != len(second) or first.equals(second):
        return
    timed = _clock(first) is not None and _clock(second) is not None
    if timed or (first.is_unique and second.is_unique and first.isin(second).all()):
        raise DataError(
            f"The index of {name} differs from that of the data. Align them with "
            ".reindex(data.index), or pass .to_numpy() to match the rows by position."
        )


def _library(data: Any) -> str:
    """Subclasses, such as GeoPandas's, count as their base."""
    homes = {base.__module__.partition(".")[0] for base in type(data).__mro__}
    return min(homes & {"pandas", "xarray", "polars"}, default="")


def _is_labelled(data: Any) -> bool:
    kinds = {"Series", "DataFrame", "LazyFrame", "DataArray", "Dataset"}
    return any(base.__name__ in kinds for base in type(data).__mro__) and bool(_library(data))


def _as_pandas(data: Any) -> Any:
    import pandas as pd

    if not _is_labelled(data):
        return data
    if _library(data) == "xarray":
        data = _from_xarray(data.squeeze(drop=True))
    elif _library(data) == "polars":
        data = data.to_frame() if hasattr(data, "to_frame") else data.lazy().collect()
        columns: dict[object, np.ndarray] = {}
        for column in data.iter_columns():
            array = as_stamps(column) if column.dtype.is_temporal() else column.to_numpy()
            parts = array.reshape(len(array), -1).T if array.size else [array.ravel()]
            columns |= {(column.name, k) if k else column.name: p for k, p in enumerate(parts)}
        data = pd.DataFrame(columns)
    dates, index = _date_column(data), data.index
    # Named labels that repeat are those of tracks, which the dates must not join.
    if dates is not None and (index.nlevels > 1 or (index.name and not index.is_unique)):
        levels = map(index.get_level_values, range(index.nlevels))
        if all(_clock(level) is None and not calendar_part(level.name) for level in levels):
            return data.set_index(dates, append=True)
    return data


def _date_column(data: Any) -> Any:
    """The name of a data frame's only column of dates or durations."""
    if data.ndim < 2 or data.shape[1] < 2:
        return None
    dated = [name for name, dtype in data.dtypes.items() if dtype.kind in "mM"]
    return dated[0] if len(dated) == 1 else None


def _by_dates(data: Any, in_unit: bool) -> Any:
    """A column of dates is the index, unless that tells time. Only dates can be `in_unit`."""
    if not _is_labelled(data) or (dates := _date_column(data)) is None:
        return data
    clock = _clock(data.index)
    if clock is None or (in_unit and clock.dtype.kind == "f"):
        return data.set_index(dates)
    return data.drop(columns=dates)


def is_bounds(name: object, variables: Iterable[Any]) -> bool:
    """Whether a netCDF variable holds the edges of another's cells, by the others' attributes."""
    named = (attrs.get(key) for attrs in variables for key in ("bounds", "climatology"))
    return bool(_BOUNDS.search(str(name))) or any(str(value) == name for value in named)


def _from_xarray(data: Any) -> Any:
    def tells_time(dim: str) -> bool:
        dated = data[dim].dtype.kind in "mM" or calendar_of(data[dim].values[:1])
        return bool(dated or is_clock(dim) or is_age(dim))

    timed = list(filter(tells_time, data.sizes))
    if hasattr(data, "data_vars"):
        attributes = [v.attrs | v.encoding for v in data.variables.values()]
        names = [
            name
            for name, variable in data.data_vars.items()
            if variable.dims and not is_bounds(name, attributes)
        ]
        names = [name for name in names if {*timed} & {*data[name].dims}] or names
        if not names:
            raise DataError("The dataset has no dimension of time. Pass a series.")
        frame = data[names].to_dataframe()[names]
        return _unnamed(frame if len(names) > 1 else frame.iloc[:, 0], data.coords)
    dims = list(data.sizes)
    if len(dims) not in (1, 2):
        raise DataError(
            f"The array has the dimensions {tuple(dims)}. Select one series with .sel, or pass a "
            "list of series."
        )
    return _unnamed(data.transpose(*timed[:1], ...).to_pandas(), data.coords)


def _unnamed(table: Any, coordinates: Container[str]) -> Any:
    """A dimension with no coordinate only numbers the rows, whatever its name."""
    bare = table.index.nlevels == 1 and table.index.name not in coordinates
    return table.rename_axis(None) if bare else table


def _tracks(data: Any, divide: bool) -> list[Any]:
    """A `MultiIndex` of tracks and times as one series for each track."""
    if not _is_labelled(data) or (index := data.index).nlevels == 1:
        return [data]
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    timed = [k for k, level in enumerate(levels) if _clock(level) is not None]
    varying = [k for k, level in enumerate(levels) if level.nunique(dropna=False) > 1]
    if len(varying) <= 1:
        return [data.set_axis(levels[(varying or [-1])[0]])]
    if all(k in timed or calendar_part(index.names[k]) for k in varying):
        coded = [levels[k] for k in varying if levels[k].dtype.kind in "iufmM"]
        if divide and not type(index).from_arrays(coded or [[]]).is_monotonic_increasing:
            raise DataError(
                f"The rows are out of order by the index levels {list(index.names)}. Put the "
                "coarsest level first and use .sort_index(), or pass .to_numpy()."
            )
        return [data]
    others = [k for k in varying if k not in timed]
    if divide and timed and not any(calendar_part(index.names[k]) for k in others):
        tracks = data.groupby(
            level=others if others[1:] else others[0], sort=False, dropna=False, observed=True
        )
        return [track.set_axis(track.index.get_level_values(timed[-1])) for _, track in tracks]
    raise DataError(
        f"The index has the levels {list(index.names)}, which may divide the data into series. "
        f"If so, pass [track for _, track in data.groupby(level={others[0]})], each with its own "
        "times; if it is one series, pass .to_numpy()."
    )


def _clock(index: Any) -> np.ndarray | None:
    """The index as numbers or dates, if it tells time: row labels may stand in any order."""
    if index.nlevels > 1 or not len(index):
        return None
    if index.dtype.kind in "iufb":
        named = is_clock(index.name) or is_age(index.name)
        return as_stamps(index.astype(float)) if named else None
    with suppress(DataError):
        if not isinstance(first := index[0], str) or is_clock(index.name) or _is_date(first):
            return as_stamps(index)
    return None


def _is_date(text: str) -> bool:
    from jaxfp.data.date_text import LOOKS_LIKE_DATE

    return LOOKS_LIKE_DATE.fullmatch(text.strip()) is not None


def _forwards(index: Any, clock: Any) -> np.ndarray:
    return -clock if is_age(index.name) and clock.dtype.kind == "f" else clock


def _check(index: Any, clock: np.ndarray) -> str | None:
    """Refuse rows that run against the index, and give a note if `dt` would belie it."""
    times = to_numbers(_forwards(index, clock), "day")
    rows = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[rows])
    if (steps < 0).any():
        before, after = index[rows[(steps < 0).argmax() :][:2]]
        order = "runs backwards in time" if (steps <= 0).all() else "is out of order"
        raise DataError(
            f"The index {order}: {after} follows {before}. Sort the rows with .sort_index("
            f"{'ascending=False' * is_age(index.name)}); or pass separate series as a list; or, "
            "to take the rows as they stand, pass .to_numpy()."
        )
    if (steps == 0).any():
        return (
            f"The index repeats {index[rows[(steps == 0).argmax()]]}, but the rows count as one "
            "series with even steps. If they are of several series, pass a list."
        )
    if len(steps) and (gaps := int((steps > 1.5 * np.median(steps)).sum())):
        return (
            f"The rows count as evenly spaced, though {gaps:,} of the index's steps are longer. "
            "To use its times, leave out dt."
        )
    return None
