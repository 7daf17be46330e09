"""pandas, xarray and polars objects, whose index or columns may tell time and series apart."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxfp.data.clocks import calendar_part, is_age, is_clock
from jaxfp.data.dates import as_stamps, to_numbers
from jaxfp.errors import DataError


class Indexed(NamedTuple):
    data: Any
    times: Any  # what the index says, if neither dt nor times was given
    notes: tuple[str, ...]


def use_index(data: Any, dt: Any, times: Any) -> Indexed:
    """The data with their tracks apart. An index that contradicts their order is refused."""
    listed = isinstance(data, list | tuple) and len(data) > 0 and _is_labelled(data[0])
    if not (listed or _is_labelled(data)):
        return Indexed(data, times, ())
    tables = [_as_pandas(member) for member in (data if listed else [data])]
    members = [track for table in tables for track in _tracks(table, times is None)]
    notes = [f"The index divides the data into {len(members):,} series."] * (
        len(members) > len(tables)
    )
    if times is None:
        clocks = [_clock(member.index) if _is_labelled(member) else None for member in members]
        if dt is None and all(clock is not None for clock in clocks):
            times = [_forwards(m.index, c) for m, c in zip(members, clocks, strict=True)]
            notes.append("The times are those of the index.")
        found = [_check(m.index, c) for m, c in zip(members, clocks, strict=True) if c is not None]
        notes += [note for note in found if note and dt is not None][:1]
    return Indexed(members if listed or len(members) > 1 else members[0], times, tuple(notes))


def check_aligned(data: Any, other: Any, name: str) -> None:
    """Rows are matched by position, so two indexes of time must agree."""
    if not (_is_labelled(data) and _is_labelled(other)):
        return
    first, second = _as_pandas(data).index, _as_pandas(other).index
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
        data = pd.DataFrame({column.name: column.to_numpy() for column in data.iter_columns()})
    if data.ndim == 2 and data.shape[1] > 1:
        dated = [name for name, dtype in data.dtypes.items() if dtype.kind in "mM"]
        return data.set_index(dated[0]) if len(dated) == 1 else data
    return data


def _from_xarray(data: Any) -> Any:
    dims = list(data.sizes)
    timed = [d for d in dims if is_clock(d) or is_age(d) or data[d].dtype.kind in "mM"]
    if hasattr(data, "data_vars"):
        if not dims:
            raise DataError("The dataset has no dimension of time. Pass a series.")
        frame = data.to_dataframe()[list(data.data_vars)]
        return frame if frame.shape[1] > 1 else frame.iloc[:, 0]
    if len(dims) not in (1, 2):
        raise DataError(
            f"The array has the dimensions {tuple(dims)}. Select one series with .sel, or pass a "
            "list of series."
        )
    return data.transpose(*timed[:1], ...).to_pandas()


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
