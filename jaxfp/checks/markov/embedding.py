"""Delay embedding: a state that holds its own recent past."""

from dataclasses import replace

import numpy as np

from jaxfp.data.convert import as_record
from jaxfp.data.table import Table
from jaxfp.errors import DataError


def delay_embed(x: object, dim: int = 2, lag: int = 1) -> np.ndarray | list[np.ndarray] | Table:
    """Rows `(x[t], x[t - lag], ..., x[t - (dim - 1) * lag])`: the recent past as part of the state.

    `lag` is in rows. The result is shorter than `x` by `(dim - 1) * lag`, and an ensemble or a
    `Table` comes back as one. If `lag` is above 1, test and fit every `lag`-th row of the result:
    the rows between hold past values that the state lacks.

    Args:
        x: One series or an ensemble.
        dim, lag: How many values make a row, and how many rows lie between them.

    Returns:
        The rows, as an array, a list of arrays or a `Table`.

    Example:
        >>> jaxfp.delay_embed([1, 2, 3]).tolist()
        [[2.0, 1.0], [3.0, 2.0]]
    """
    dim, lag = whole(dim, "dim"), whole(lag, "lag")
    source = x.values if isinstance(x, Table) else x
    record, lost = as_record(source, dt=1.0), (dim - 1) * lag
    members = np.split(np.asarray(record.values, dtype=float), record.starts[1:])
    if (longest := max(map(len, members))) <= lost:
        raise DataError(
            f"An embedding with dim={dim} and lag={lag} needs more than {lost} values, but there "
            f"are {longest}. Lower dim or lag."
        )
    embedded = [
        np.column_stack([m[lost - i * lag :][: max(len(m) - lost, 0)] for i in range(dim)])
        for m in members
    ]
    ensemble = len(members) > 1 or (isinstance(source, list) and np.ndim(source[0]) > 0)
    values = embedded if ensemble else embedded[0]
    if not isinstance(x, Table):
        return values
    times = x.times
    if times is not None:
        times = [t[lost:] for t in times] if isinstance(times, list) else times[lost:]
    names = tuple(f"{c}[-{i * lag}]" if i else c for i in range(dim) for c in x.columns)
    return replace(x, values=values, times=times, columns=names)


def whole(value: object, name: str) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise DataError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)
