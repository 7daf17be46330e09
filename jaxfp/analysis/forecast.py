"""The values that follow a record, drawn by simulation from the state at its end."""

import jax
import numpy as np

from jaxfp.data.record import Origin, Record
from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.replicas import draw_own, series_rows
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import ROUNDING
from jaxfp.simulate.exposure import measure
from jaxfp.simulate.forcing import Lag
from jaxfp.simulate.inputs import as_count, as_key, as_numbers, as_rows
from jaxfp.simulate.sample import advance


def _lags(usual: float, t: object, n: object) -> np.ndarray:
    if (t is None) == (n is None):
        raise InputError(
            "Say how far to forecast: either n=, a number of rows, or t=, times after the last "
            "value."
        )
    if t is None:
        lags = np.full(as_count(n, "n"), usual)
    else:
        lags = np.diff(as_numbers(t, "t").ravel(), prepend=0)
    if not lags.size or not ((lags > 0) & np.isfinite(lags)).all():
        raise InputError(
            "A forecast needs n of at least 1, or times t that are positive and rise. They count "
            "from the last value."
        )
    return lags


def forecast(
    estimate: Estimate, t: object, n: object, inputs: object, series: int, paths: int, key: object
) -> tuple[Record, np.ndarray, np.ndarray]:
    """The series up to its last value, the future times, and draws (paths, times[, columns])."""
    process, record, count = estimate.valid, estimate.data, len(estimate.data.starts)
    if not isinstance(series, int | np.integer) or not -count <= series < count:
        raise InputError(f"series must be a whole number from 0 to {count - 1}; got {series!r}.")
    if (paths := as_count(paths, "paths")) < 2:
        raise InputError("paths must be at least 2; a few thousand give steady quantiles.")
    own = series_rows(record, series % count)
    first, last = Origin.of(record).rows.searchsorted([own[0], own[-1] + 1])
    past, usual = record.given.stretch(slice(first, last)), record.dt
    if record.times is not None or usual is None:
        steps = np.diff(record.clock(own)) if len(own) > 1 else record.extent.sample.lag
        usual = float(np.median(steps))
    process = Process(process.model.declared, process.params)
    lags, origin = _lags(usual, t, n), record.clock(own[-1:])[0]
    rows = as_rows(process.model, lags, len(lags), origin, inputs)
    keys = jax.random.split(jax.random.fold_in(as_key(key), 0xF07E), (len(lags) + 1, 3))
    vectors, states = draw_own(estimate, own[-1], keys[-1, 0], paths)

    def copies(lag: Lag) -> Lag:
        lag = jax.tree.map(lambda a: np.broadcast_to(a, (paths, *np.shape(a))), lag)
        return lag._replace(vector=vectors)

    draws = []
    for k, length in enumerate(lags):
        lag = rows.take(k)
        if process.model.averaged and length > usual * (
            1 + ROUNDING
        ):  # it keeps its usual exposure
            wait = length - usual
            states = advance(process, keys[k, 0], states, copies(lag._replace(length=wait)))[0]
            lag = Lag(usual, None if lag.t0 is None else lag.t0 + wait, lag.inputs)
        states, means = advance(process, keys[k, 1], states, copies(lag))
        draws.append(measure(process, keys[k, 2], means, copies(rows.take(k + 1))))
    return past, origin + lags.cumsum(), np.stack(draws, axis=1)
