"""The Markov test at the sampling lag, and the search for a lag at which it passes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxfp.checks.markov.embedding import whole
from jaxfp.checks.markov.evidence import evidence
from jaxfp.checks.markov.result import MarkovTest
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


def markov_test(
    data: Any,
    *,
    dt: float | None = None,
    times: Any = None,
    time_unit: str | None = None,
    period: float | Sequence[float | None] | None = None,
    level: float = 0.05,
    strides: Sequence[int] | None = None,
) -> MarkovTest:
    """Test whether the past tells anything about the future once the present is known.

    No model is needed. The test is made at the sampling lag, and on every k-th row for the
    shortest lag at which the data can be fitted as a Markov process.

    Args:
        data: One series or an ensemble, in any form that `fit` takes.
        dt, times, time_unit: As for `fit`. With neither, lags are counted in rows.
        period: For angles, their period; or one for each coordinate, None where there is none.
        level: The test fails at a p-value below this.
        strides: The values of k to try besides 1. By default k rises to 1024, as far as the
            data allow, or until the test has passed three times.
    """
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
    return MarkovTest(lags, used, p_values, counts, level, record.time_unit, resolution, seen)


def _record(data: Any, dt: float | None, times: Any, time_unit: str | None) -> Record:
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
    return float(steps[steps > 0].min()) if 0.1 < np.mean(steps == 0) < 1 else None
