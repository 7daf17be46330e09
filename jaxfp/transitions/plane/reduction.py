"""A long record as a few thousand of its own transitions, with weights.

log p is a smooth function of the start and the step. The weights make the few transitions give
the same sum as the whole record for every polynomial of these up to a high degree. Unusual
transitions are drawn more often, and outliers are kept as they are.

The draw is the priority sampling of Duffield, Lund and Thorup (2007), Journal of the ACM 54, and
the weights are calibrated as by Deville and Särndal (1992), Journal of the American Statistical
Association 87.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs, join
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import cycled
from jaxfp.numerics.matrices import determinant
from jaxfp.numerics.polynomials import FAR, Polynomials
from jaxfp.transitions.plane.chart import PlaneChart, place
from jaxfp.transitions.plane.coefficients import inspect, require_valid
from jaxfp.transitions.plane.moving_ends import find_follower
from jaxfp.transitions.plane.routing import commonest, is_lag, pilot_chart

_BLOCK = 1 << 12
_BASE = 0.2  # the importance of any transition, beside a mean leverage of one
_FAVOUR = 0.1  # what nearness to a zero adds to that, over the share of those nearer
_RIDGE = 1e-5  # keeps the weights near those of the draw

Selector = Callable[[Pairs], np.ndarray]
Coordinates = Callable[[Pairs], tuple[np.ndarray, np.ndarray]]  # of the starts and of the steps


class Coreset:
    """The transitions with the commonest lag, and the others, are reduced apart."""

    def __init__(self, record: Record, process: Process, most: int) -> None:
        sample = record.extent.sample
        require_valid(process, np.concatenate([sample.x0, sample.x1]))
        chart, _, rim = pilot_chart(process, sample.x1, sample.x0, sample.lag)
        lag, favour = commonest(sample.lag), None
        if rim or find_follower(process, chart):
            favour = partial(_near_zero, process, np.sort(_least_noise(process, sample)))
        self._kinds = []
        for common in (True, False):
            belongs = partial(_has_lag, lag, common)
            if (own := _sample(record, belongs)) is not None:
                coordinates = partial(_coordinates, process, chart, None if common else lag)
                share = 1 if np.mean(belongs(sample)) > 0.25 else 4
                self._kinds.append((_Kind(record, belongs, own, coordinates, favour, most), share))

    def weighted(self, size: int) -> tuple[Pairs, np.ndarray]:
        """About `size` transitions, with weights that sum to the number of all."""
        pairs, weights = zip(*(kind.weighted(size // n) for kind, n in self._kinds), strict=True)
        return join(list(pairs)), np.concatenate(weights)


def _near_zero(process: Process, usual: np.ndarray, pairs: Pairs) -> np.ndarray:
    """The few transitions nearest a zero of the diffusion hold most of what places it."""
    return _FAVOUR * len(usual) / (np.searchsorted(usual, _least_noise(process, pairs)) + _FAVOUR)


def _least_noise(process: Process, pairs: Pairs) -> np.ndarray:
    starts, ends = (determinant(inspect(process, cycled(x))[1])[: len(x)] for x in pairs[:2])
    return np.minimum(starts, ends)


def _has_lag(lag: float, wanted: bool, pairs: Pairs) -> np.ndarray:
    return is_lag(pairs.lag, lag) == wanted


def _sample(record: Record, belongs: Selector) -> Pairs | None:
    """Some thousands of the selected transitions, or as many as there are."""
    sample = record.extent.sample
    if np.sum(belongs(sample)) > 2000:
        return sample.take(belongs(sample))
    thinned = slice(None, None, 1 + (record.n_transitions >> 19))
    own = [chunk.take(belongs(chunk)).take(thinned) for chunk in record.chunks()]
    sample = join([part for host in record.gather(own) for part in host])
    return sample if len(sample.lag) else None


def _coordinates(
    process: Process, chart: PlaneChart, unit: float | None, pairs: Pairs
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the steps in the chart. Where lags vary, a step includes its lag."""
    starts = place(process, chart, pairs.x0)[0].astype(float)
    # In a series nearly every end is the next start.
    ends = np.roll(starts, -1, axis=0)
    apart = (pairs.x1 != np.roll(pairs.x0, -1, axis=0)).any(axis=1)
    if apart.any():
        ends[apart] = place(process, chart, pairs.x1[apart])[0]
    steps = ends - starts
    steps -= np.where(process.periodic, np.round(steps / chart.period) * chart.period, 0)
    steps /= np.sqrt(pairs.lag)[:, None]
    if unit is None:
        return starts, steps
    return starts, np.column_stack([steps, np.round(np.log(pairs.lag / unit), 6)])


class _Draw(NamedTuple):
    """The transitions of highest priority, highest first."""

    pairs: Pairs
    importance: np.ndarray
    priority: np.ndarray
    sums: np.ndarray  # over all transitions, of each polynomial of the start times each of the step


class _Kind:
    """One pass over the transitions that `belongs` selects; then weights for any size."""

    def __init__(
        self,
        record: Record,
        belongs: Selector,
        sample: Pairs,
        coordinates: Coordinates,
        favour: Selector | None,
        most: int,
    ) -> None:
        self._coordinates, self._favour, self._most = coordinates, favour, most
        starts, steps = (np.nan_to_num(a) for a in coordinates(sample))
        self._degree = 10 if steps.shape[1] == 2 else 5
        self._starts = Polynomials(starts, self._degree)
        # Polynomials of the step less its regression on the start are nearly independent of it.
        self._slope = np.linalg.lstsq(self._centred(starts), steps)[0]
        self._steps = Polynomials(steps - self._centred(starts) @ self._slope, self._degree)
        self._kept = 1.0 * (self._starts.degrees[:, None] + self._steps.degrees <= self._degree)
        draws: list[_Draw] = []
        for draw in self._draws(record, belongs):
            draws.append(draw)
            if sum(len(d.priority) for d in draws) > 3 * most:
                draws = [self._merge(draws)]
        hosts = record.gather([self._merge(draws)] if draws else [])
        self._draw = self._merge([draw for host in hosts for draw in host])

    def weighted(self, size: int) -> tuple[Pairs, np.ndarray]:
        """At most `size` transitions, with weights that sum to the number of all."""
        pairs, importance, priority, sums = self._draw
        if len(priority) <= size:
            return pairs, np.ones(len(priority))
        pairs = pairs.take(slice(size))
        weights = np.maximum(1, priority[size] / importance[:size])
        first, second, _ = self._features(pairs)
        i, j = np.nonzero(self._kept)
        # Each weight moves in proportion to the number of other transitions it stands for.
        gram, room = np.zeros((len(i), len(i))), weights - 1
        for block in np.array_split(np.arange(size), -(-size // _BLOCK)):
            table = first[block][:, i] * second[block][:, j] * np.sqrt(room[block, None])
            gram += table.T @ table
        gram += _RIDGE * room.sum() * np.eye(len(gram))
        missing, multipliers = sums - (first.T * weights) @ second, np.zeros_like(sums)
        multipliers[i, j] = linalg.cho_solve(linalg.cho_factor(gram), missing[i, j])
        return pairs, weights + room * np.sum((first @ multipliers) * second, axis=1)

    def _centred(self, starts: np.ndarray) -> np.ndarray:
        return starts - self._starts.mean

    def _features(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts, steps = self._coordinates(pairs)
        first, remote = self._starts(starts)
        second, long = self._steps(steps - self._centred(starts) @ self._slope)
        return first, second, np.maximum(remote, long)

    def _draws(self, record: Record, belongs: Selector) -> Iterator[_Draw]:
        # Data simulated from the same seed would be drawn by their own noise, so it is a rare one.
        rng = np.random.default_rng(0x9E3779B97F4A7C15)
        for chunk in record.chunks():
            chunk = chunk.take(belongs(chunk))
            for begin in range(0, len(chunk.lag), _BLOCK):
                pairs = chunk.take(slice(begin, begin + _BLOCK))
                first, second, distance = self._features(pairs)
                leverage = np.sum(first**2 @ self._kept * second**2, axis=1) / self._kept.sum()
                importance = np.where(distance < FAR, _BASE + leverage, distance**2)
                importance += self._favour(pairs) if self._favour else 0
                priority = importance / (1 - rng.random(len(distance)))
                yield _Draw(pairs, importance, priority, first.T @ second)

    def _merge(self, draws: list[_Draw]) -> _Draw:
        pairs, importance, priority, sums = zip(*draws, strict=True)
        ranks = np.concatenate(priority)
        best = np.argsort(-ranks)[: self._most + 1]
        kept = join(list(pairs)).take(best)
        return _Draw(kept, np.concatenate(importance)[best], ranks[best], np.sum(sums, axis=0))
