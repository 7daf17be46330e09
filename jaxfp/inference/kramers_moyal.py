"""The direct estimate of drift and diffusion: moments of the steps, in bins of the state.

Siegert, Friedrich and Peinke (1998), Physics Letters A 243, 275.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from jaxfp.data.convert import as_record
from jaxfp.data.record import Record
from jaxfp.errors import DataError

_FEWEST = 5  # transitions in a bin
_MOST_BINS = 250_000
_BINS = 1.3  # along each axis by default, times n^(1 / (d + 2)), the best rate for a histogram
_ONE_TURN = 1.001  # angles within this many turns came wrapped, and perhaps rounded


@dataclass(frozen=True, eq=False)
class KramersMoyal:
    """The result of `kramers_moyal`, with one entry for each of m bins.

    Attributes:
        x: The mean state in the bin: shape `(m,)`, or `(m, d)`.
        drift: D1 = <dx> / tau, in the shape of `x`.
        diffusion: D2 = <dx²> / (2 tau): shape `(m,)`, or `(m, d, d)`.
        drift_stderr, diffusion_stderr: Errors of sampling. They leave out the bias of the lag.
        count: The number of transitions that start in the bin.
    """

    x: np.ndarray
    drift: np.ndarray
    diffusion: np.ndarray
    drift_stderr: np.ndarray
    diffusion_stderr: np.ndarray
    count: np.ndarray


def kramers_moyal(
    data: object,
    *,
    dt: float | None = None,
    times: object = None,
    time_unit: str | None = None,
    bins: object = None,
    period: float | Sequence[float | None] | None = None,
) -> KramersMoyal:
    """Drift <dx> / tau and diffusion <dx²> / (2 tau) in bins of the state, with no model.

    These tend to D1 and D2 only as the lag tau goes to zero; `fit` has no such bias. Where lags
    differ, each step is divided by its own, and steps shorter than the median lag weigh less in
    the drift.

    Args:
        data, dt, times, time_unit: As for `fit`.
        bins: The most bins along each axis, or their edges; in d dimensions, also a list with one
            of these for each axis. By default they follow the data. In one dimension sparse bins
            are merged, unless edges are given; otherwise those with under 5 steps are left out.
        period: For angles, their period; or one for each coordinate, None where there is none.
            Steps go the shorter way round.

    Returns:
        For each bin `x`, `drift`, `diffusion`, their errors, and `count`.

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> int(jaxfp.kramers_moyal(x, dt=0.5).count.sum())
        2000
    """
    record = as_record(data, dt, times, time_unit)
    _check(record)
    periods = as_periods(period, record.dim)
    wanted = _per_axis(bins, record)
    origin = _origins(record, periods, wanted)
    sample = _fold(record.extent.sample.x0.reshape(-1, record.dim), origin, periods)
    edges = [b if np.ndim(b) else _edges(x, b) for x, b in zip(sample.T, wanted, strict=True)]
    sums = np.sum(record.gather(_sums(record, edges, origin, periods)), axis=0)
    if record.dim == 1 and np.ndim(wanted[0]) == 0:
        sums = _merged(sums, max(_FEWEST, record.n_transitions // (20 * wanted[0])))
    if not (full := sums[0] >= _FEWEST).any():
        raise DataError(
            f"No bin holds {_FEWEST} transitions. Give fewer bins, or edges that cover the data, "
            "or leave bins out to have them chosen."
        )
    return _moments(sums[:, full], record.dim)


def as_periods(period: object, dim: int) -> np.ndarray:
    """The period of each coordinate, NaN where it has none."""
    try:
        periods = np.broadcast_to(np.array(period, dtype=float), dim)  # None becomes NaN
    except (TypeError, ValueError):
        periods = np.zeros(dim)
    if (periods <= 0).any() or np.isinf(periods).any():
        raise DataError(
            f"period must be a positive number, or one (or None) for each of the {dim} "
            f"coordinates; got {period!r}."
        )
    return periods


def wrap(step: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The shorter way round, in the coordinates that have a period."""
    return _fold(step, -periods / 2, periods)


def _fold(x: np.ndarray, origin: np.ndarray, periods: np.ndarray) -> np.ndarray:
    if np.isnan(periods).all():
        return x
    return np.where(np.isnan(periods), x, x - periods * np.floor((x - origin) / periods))


def _check(record: Record) -> None:
    extent = record.extent
    if extent.count < _FEWEST:
        raise DataError(
            f"The data are too short: the Kramers-Moyal estimate needs {_FEWEST} transitions, and "
            f"there are {extent.count}. Use a longer record."
        )
    if len(flat := np.flatnonzero(extent.low == extent.high)):
        what = "The data are" if record.dim == 1 else f"Coordinate {flat[0]} of the data is"
        raise DataError(f"{what} constant. Check that this is the right column.")


def _per_axis(bins: object, record: Record) -> list[Any]:
    """For each axis, a number of bins or their edges."""
    n, d = record.n_transitions, record.dim
    if bins is None:
        return [max(1, int(min(_BINS * n ** (1 / (d + 2)), min(n / 10, 1000) ** (1 / d), 60)))] * d
    listed = bins if isinstance(bins, list | tuple) and len(bins) == d > 1 else [bins] * d
    wanted = list(map(_checked, listed))
    if prod(len(b) - 1 if np.ndim(b) else b for b in wanted) > _MOST_BINS:
        raise DataError(f"There can be at most {_MOST_BINS:,} bins in all. Ask for fewer.")
    return wanted


def _checked(bins: object) -> Any:
    if isinstance(bins, int | np.integer) and bins > 0:
        return int(bins)
    try:
        edges = np.asarray(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise DataError(f"bins must be a positive whole number or increasing edges; got {bins!r}.")
    return edges


def _origins(record: Record, periods: np.ndarray, wanted: list[Any]) -> np.ndarray:
    """Where each ring is cut: at the first edge given, or so that wrapped angles stay put."""
    low, high = record.extent.low, record.extent.high
    chosen = np.where(high - low <= _ONE_TURN * periods, low, 0.0)
    given = np.array([b[0] if np.ndim(b) else np.nan for b in wanted])
    return np.where(np.isfinite(given), given, chosen)


def _edges(x: np.ndarray, bins: int) -> np.ndarray:
    """Halfway between equal counts, which blur the tails, and equal widths, which blur the bulk."""
    rank = np.linspace(0, 1, 1001)
    knots = np.quantile(x, rank)
    inner = np.clip(knots, knots[1], knots[-2]) - knots[1]
    height = rank + inner / (inner[-1] or 1)
    cuts = np.interp(np.linspace(0, height[-1], bins + 1)[1:-1], height, knots)
    return np.unique([-np.inf, *cuts, np.inf])


def _sums(
    record: Record, edges: list[np.ndarray], origin: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """For each bin, the sums that `_moments` needs: shape (terms, bins)."""
    d, size = record.dim, prod(len(e) - 1 for e in edges)
    typical = np.median(record.extent.sample.lag)
    total = np.zeros((3 + 4 * d + 2 * d * d, size + 1))
    for pairs in record.chunks():
        x = _fold(pairs.x0.reshape(-1, d), origin, periods).T
        step = wrap((pairs.x1 - pairs.x0).reshape(-1, d), periods).T
        # The variance of a rate falls with its lag, but a long gap must not outweigh all else.
        weight = np.minimum(pairs.lag / typical, 1)
        rate = step / pairs.lag
        pull = weight * rate
        square = (step[:, None] * rate / 2).reshape(d * d, -1)
        terms = [None, weight, weight**2, *x, *pull, *pull * weight, *pull**2, *square, *square**2]
        index = _bin_of(x, edges, size)
        total += [np.bincount(index, term, size + 1) for term in terms]
    return total[:, :-1]


def _bin_of(x: np.ndarray, edges: list[np.ndarray], outside: int) -> np.ndarray:
    index, inside = np.zeros(x.shape[1], dtype=int), np.ones(x.shape[1], dtype=bool)
    for values, cuts in zip(x, edges, strict=True):
        index = index * (len(cuts) - 1) + np.searchsorted(cuts[1:-1], values, side="right")
        inside &= (values >= cuts[0]) & (values <= cuts[-1])
    return np.where(inside, index, outside)


def _merged(sums: np.ndarray, fewest: int) -> np.ndarray:
    """Neighbours joined until each bin holds `fewest`; what is left over joins the last."""
    starts = [0]
    before = np.append(0, sums[0].cumsum())
    for i, count in enumerate(before):
        if count - before[starts[-1]] >= fewest and before[-1] - count >= fewest:
            starts.append(i)
    return np.add.reduceat(sums, starts, axis=1)


def _moments(sums: np.ndarray, d: int) -> KramersMoyal:
    cuts = np.cumsum([1, 1, 1, d, d, d, d, d * d])
    n, weight, weight2, x, pull, cross, pull2, square, square2 = np.hsplit(sums.T, cuts)
    drift, diffusion = pull / weight, square / n
    scatter = np.maximum(pull2 - 2 * drift * cross + drift**2 * weight2, 0)
    variance = np.maximum(square2 / n - diffusion**2, 0)
    vector, matrix = ((-1,), (-1,)) if d == 1 else ((-1, d), (-1, d, d))
    return KramersMoyal(
        x=(x / n).reshape(vector),
        drift=drift.reshape(vector),
        diffusion=diffusion.reshape(matrix),
        drift_stderr=(np.sqrt(scatter * n / (n - 1)) / weight).reshape(vector),
        diffusion_stderr=np.sqrt(variance / (n - 1)).reshape(matrix),
        count=n.ravel().astype(int),
    )
