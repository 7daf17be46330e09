"""A histogram of transitions whose bins follow the data at any lag.

Rows are bins of x0. Columns are bins of x1 less its linear forecast, over its spread. Square bins
would hold no information at a short lag, where nearly every step stays within its bin.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs
from jaxfp.errors import InputError
from jaxfp.likelihood.fokker_planck_1d.boundaries import domain_of
from jaxfp.likelihood.fokker_planck_1d.pointwise import nearest_turn
from jaxfp.model.coordinate import Coordinate, best_coordinate
from jaxfp.model.process import Process
from jaxfp.numerics.binning import bin_count, bin_levels

_SPLIT = 4  # starts that stand for each row, at each octave of the lag


@dataclass(frozen=True)
class Bins:
    coordinate: Coordinate
    middle: float
    rate: float  # of relaxation towards the middle
    splits: np.ndarray  # inner edges in u(x0); every few make a row
    shift: np.ndarray  # of the residual in each row
    scale: np.ndarray
    edges: np.ndarray  # inner edges of the standardised residual

    def forecast(self, u0: np.ndarray, lag: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, ...]:
        """The centre and the width of the columns, in u(x1)."""
        width = np.sqrt(-np.expm1(-2 * self.rate * lag))
        centre = u0 + (u0 - self.middle) * np.expm1(-self.rate * lag)
        return centre + width * self.shift[row], width * self.scale[row]

    def place(self, process: Process, pairs: Pairs) -> tuple[np.ndarray, ...]:
        """u(x0), the part of a row that it is in, and the standardised residual."""
        u0, u1 = (self.coordinate(x) for x in nearest_turn(process, pairs.x0, pairs.x1))
        part = np.searchsorted(self.splits, u0)
        centre, width = self.forecast(u0, pairs.lag, part // _SPLIT)
        return u0, part, (u1 - centre) / width


@dataclass(frozen=True)
class Histogram:
    bins: Bins
    counts: np.ndarray  # (rows, columns)
    # The starts over which the model's probabilities are averaged, as the data's are.
    u0: np.ndarray
    lag: np.ndarray
    row: np.ndarray
    weight: np.ndarray


def histogram(process: Process, record: Record, size: int | None = None) -> Histogram:
    size = bin_count(record.n_transitions) if size is None else size
    if not isinstance(size, int | np.integer) or not 2 <= size <= 200:
        raise InputError(f"bins is the number along each axis, from 2 to 200; got {size!r}.")
    bins, extent = _choose(process, record, size), record.extent
    octaves = int(np.log2(extent.longest / extent.shortest) + 0.3) + 1
    counts, sums = np.zeros(size * size), np.zeros((3, octaves * size * _SPLIT))
    for pairs in record.chunks():
        u0, part, residual = bins.place(process, pairs)
        cell = part // _SPLIT * size + np.searchsorted(bins.edges, residual)
        counts += np.bincount(cell, minlength=size * size)
        length = np.log2(pairs.lag / extent.shortest)
        group = part * octaves + (length + 0.3).astype(int)
        sums += [np.bincount(group, w, sums.shape[1]) for w in (None, u0, length)]
    counts, sums = record.total(counts), record.total(sums)
    (used,) = np.nonzero(sums[0])
    weight, u0, length = sums[:, used]
    lag, row = extent.shortest * 2 ** (length / weight), used // (octaves * _SPLIT)
    return Histogram(bins, counts.reshape(size, size), u0 / weight, lag, row, weight)


def _choose(process: Process, record: Record, size: int) -> Bins:
    pairs, extent = record.extent.sample, record.extent
    x0, x1 = nearest_turn(process, pairs.x0, pairs.x1)
    coordinate, decay = Coordinate(), 0.0
    if not process.periodic[0]:
        seen = extent.low, extent.high
        coordinate = best_coordinate(x0, x1, pairs.lag, seen, domain_of(process))
    u0, u1 = coordinate(x0), coordinate(x1)
    if not process.periodic[0] and np.ptp(u0) > 0:
        decay = np.mean((u0 - u0.mean()) * (u0 - u1)) / u0.var()
    rate = -np.log1p(-np.clip(decay, 1e-12, 0.98)) / pairs.lag.mean()
    levels = bin_levels(size)
    fine = np.interp(np.arange(1, size * _SPLIT) / _SPLIT, range(size + 1), [0, *levels, 1])
    splits = np.quantile(u0, fine)
    bins = Bins(coordinate, u0.mean(), rate, splits, np.zeros(size), np.ones(size), levels)
    _, part, residual = bins.place(process, pairs)
    row, pooled = part // _SPLIT, residual.std() or 1.0
    # A few imagined members keep the shift and scale of a sparse row sensible.
    members = np.bincount(row, minlength=size) + 5
    shift = (np.bincount(row, residual, size) + 5 * residual.mean()) / members
    miss = np.abs(residual - shift[row])
    scale = (np.bincount(row, miss, size) + 5 * (miss.mean() or pooled)) / members * 1.25
    edges = np.quantile((residual - shift[row]) / scale[row], levels)
    return replace(bins, shift=shift, scale=scale, edges=edges)
