"""The Markov test at the sampling lag, and the search for a lag at which it passes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxfp.checks.causes import ROWS, causes_in_data
from jaxfp.checks.diagnosis import Cause
from jaxfp.checks.markov.embedding import whole
from jaxfp.checks.markov.evidence import Evidence, evidence
from jaxfp.checks.markov.score import Score, score
from jaxfp.checks.markov.triples import Triples, triples
from jaxfp.data.convert import as_record
from jaxfp.data.record import Record
from jaxfp.data.table import Table
from jaxfp.data.transitions import Transitions
from jaxfp.errors import DataError
from jaxfp.inference.kramers_moyal import as_periods

_STRIDES = (2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024)
_FEWEST = 15  # triples for each coordinate
_FEWEST_SUBSAMPLED = 60  # with fewer, a pass would show only the lack of data

Row = tuple[int, float, float, int]  # stride, lag, p-value, triples

_COARSE = 0.1  # the share of zero steps at which rounding matters


@dataclass(frozen=True, eq=False)
class MarkovScan:
    """The Markov test at each lag tried.

    Attributes:
        lags, strides, p_values, counts: For each lag tried, the sampling lag first: its length in
            time and in rows, its p-value, and the number of triples of observations behind that.
        level: The test fails at a p-value below this.
        resolution: The spacing of the values, if they are rounded so coarsely that it matters.
    """

    lags: np.ndarray
    strides: np.ndarray
    p_values: np.ndarray
    counts: np.ndarray
    level: float
    time_unit: str | None
    resolution: float | None
    evidence: Evidence = field(repr=False)
    _record: Record = field(repr=False)  # an excerpt
    _periods: np.ndarray = field(repr=False)

    @cached_property
    def causes(self) -> tuple[Cause, ...]:
        """Where the memory comes from, the strongest first; nothing if the test passed."""
        found = () if self.passed else causes_in_data(self._record, self._periods)
        return tuple(cause for cause in found if cause.name != "jumps")  # which have no memory

    @property
    def p_value(self) -> float:
        """At the sampling lag. Small values speak against the Markov property."""
        return float(self.p_values[0])

    @property
    def passed(self) -> bool:
        return self.p_value >= self.level

    @property
    def markov_lag(self) -> float | None:
        """The shortest of `lags` at which the test passes, if there is one."""
        passing = self.lags[self.p_values >= self.level]
        return float(passing[0]) if len(passing) else None


def scan(
    data: object,
    dt: float | None,
    times: object,
    time_unit: str | None,
    period: object,
    level: float,
    strides: Sequence[int] | None,
) -> MarkovScan:
    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.05; got {level}.")
    record = _record(data, dt, times, time_unit)
    periods = as_periods(period, record.dim)
    first = triples(record, 1)
    result = _score_or_refuse(first, periods)
    rows = [(1, first.lag, result.p_value, len(first.present))]
    for row in _subsampled(record, periods, strides):
        rows.append(row)
        if strides is None and sum(p >= level for _, _, p, _ in rows) == 3:
            break
    used, lags, p_values, counts = map(np.array, zip(*rows, strict=True))
    seen = evidence(result, first.present)
    resolution = _resolution(first, seen.coordinate)
    kept = seen, record.excerpt(ROWS).detached(), periods
    return MarkovScan(lags, used, p_values, counts, level, record.time_unit, resolution, *kept)


def p_value_at_sampling_lag(record: Record, periods: np.ndarray) -> float | None:
    """None if the data are too short for the test, or have no noise."""
    try:
        return _score_or_refuse(triples(record, 1), periods).p_value
    except DataError:
        return None


def _record(data: object, dt: float | None, times: object, time_unit: str | None) -> Record:
    timed = isinstance(data, Record | Transitions) or (
        isinstance(data, Table) and data.times is not None
    )
    in_rows = dt is None and times is None and not timed
    record = as_record(data, 1.0 if in_rows else dt, times, "row" if in_rows else time_unit)
    _ = record.extent  # refuses infinite values and times that are out of order
    return record


def _score_or_refuse(data: Triples, periods: np.ndarray) -> Score:
    count, dim = data.present.shape
    if count < _FEWEST * dim:
        raise DataError(
            f"The data are too short for the Markov test: it needs {_FEWEST * dim} runs of three "
            f"successive values, and there are {count}. Use a longer record, or longer series."
        )
    if (result := score(data, periods)) is None:
        raise DataError(
            "The data are constant, or each value follows exactly from its neighbour, so the "
            "Markov test has no noise to judge. Check that this is the right column."
        )
    return result


def _subsampled(
    record: Record, periods: np.ndarray, strides: Sequence[int] | None
) -> Iterator[Row]:
    """The test on every k-th row, for each k that leaves enough data."""
    fewest = record.dim * (_FEWEST_SUBSAMPLED if strides is None else _FEWEST)
    for k in sorted({whole(k, "A stride") for k in (_STRIDES if strides is None else strides)}):
        if k > 1 and len(record.values) >= k * fewest:
            sample = triples(record, k)
            if len(sample.present) >= fewest and (result := score(sample, periods)):
                yield k, sample.lag, result.p_value, len(sample.present)


def _resolution(data: Triples, j: int) -> float | None:
    """The resolution of the values, if it is coarse enough to act as measurement noise."""
    steps = np.abs(data.future[:, j] - data.present[:, j])
    return float(steps[steps > 0].min()) if _COARSE < np.mean(steps == 0) < 1 else None
