"""`fit`, for one record; `fit_many` and `fit_rolling`, for many."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfp.checks.notes import with_notes
from jaxfp.data.hosts import across_hosts
from jaxfp.data.inputs import check_columns
from jaxfp.data.record import Record
from jaxfp.data.table import Table
from jaxfp.errors import ConvergenceWarning, DataError, InputError
from jaxfp.inference.batch import fit_each
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.initial import with_suitable_start
from jaxfp.inference.loss import Evaluator
from jaxfp.inference.preparation import prepare, record_for
from jaxfp.likelihood import as_method
from jaxfp.model.model import Model, require_model
from jaxfp.numerics.arrays import Seed
from jaxfp.numerics.settings import float64
from jaxfp.report.progress import progress_bar
from jaxfp.result import Fit
from jaxfp.transitions.protocol import Method

if TYPE_CHECKING:
    from optax import GradientTransformation


def fit(
    model: Model,
    data: object,
    *,
    dt: float | None = None,
    times: object = None,
    time_unit: str | None = None,
    inputs: object = None,
    t0: object = None,
    method: str = "likelihood",
    initial: str = "conditional",
    optimizer: "GradientTransformation | None" = None,
    max_steps: int | None = None,
    solver: str = "auto",
    key: Seed = 0,
    bins: int | None = None,
    distributed: bool = False,
    progress: bool | None = None,
) -> Fit:
    """The maximum-likelihood parameters of the model, with their standard errors.

    Args:
        model: The equation, and how it is seen.
        data: One series, `(n,)` or `(n, d)`; a list of series; `Transitions`; a `Table`; or a
            memory map or an iterator of chunks. NaN marks a missing value. If the model has a
            measurement error, rows at one time are replicates.
        dt, times: The time between samples, or the time of each: numbers, or dates. Together,
            `times` are the numbers of frames and `dt` is the time of one.
        time_unit: The unit in which dates are counted, such as "year".
        inputs: The values of the model's inputs by name: one for each row, held until the next
            row, or one number for each series of an ensemble.
        t0: With `dt`, the time of the first row, 0 by default. With `times`, the time of the
            model's `x0`, by default each series' first. Dates count from 1 January of the first
            year.
        method: "likelihood"; "binned", the paper's finite sum; or "euler", which ignores the lag.
        initial: "stationary" adds log P(x0) for each series. "diffuse" starts a filter flat, as
            the default does by itself for a transient or a hidden variable that never settles.
        optimizer: Any optax transformation, in place of L-BFGS.
        max_steps: Of the optimiser: by default 500, or 3000 for a network or a custom optimiser.
        solver: "fokker-planck", "simulation" (bridges) or "kernel"; by default by dimension.
        key: Fixes the random numbers of a simulated likelihood.
        bins: Along each axis, for `method="binned"`.
        distributed: The data are this process's share; see `jax.distributed.initialize`.
        progress: Whether to show it; by default, for long work.

    Returns:
        A `Fit`. If it has not converged it says why, and a `ConvergenceWarning` is given.

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> round(jaxfp.fit(model, x, dt=0.5).params["g"])
        1
    """
    require_model(model)
    how = as_method(method, initial, solver, key, bins)
    record = record_for(model, check_columns(model, data), dt, times, time_unit, inputs, t0)
    record = across_hosts(record) if distributed else record
    with float64(), progress_bar(progress, "evaluations") as tick:
        result = Fit(_fit(model, record.detached(), how, Evaluator(tick), optimizer, max_steps))
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def _fit(model: Model, record: Record, how: Method, *options: Any) -> Estimate:
    model, record = prepare(model, record, how.initial)
    return with_notes(with_suitable_start(model, record, how, *options))


def fit_many(
    model: Model,
    datasets: Iterable[Any] | Table,
    *,
    dt: Any = None,
    times: Any = None,
    time_unit: str | None = None,
    inputs: object = None,
    t0: Any = None,
    optimizer: "GradientTransformation | None" = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Fit]:
    """A separate fit to each dataset. Those that are alike share one plan, on all local devices.

    A dataset that cannot be fitted gives a `Fit` with NaN estimates and the reason in its
    `message`.

    Args:
        datasets: A list, each member in any form that `fit` takes; or a `Table` of several series.
        dt, times, inputs, t0: One for all datasets, or a list with one for each.
        model, time_unit, optimizer, max_steps, progress, options: As for `fit`.

    Returns:
        The fits, in the order of the datasets.

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> [fit.n_transitions for fit in jaxfp.fit_many(model, [x[:900], x[900:]], dt=0.5)]
        [899, 1100]
    """
    require_model(model)
    datasets = datasets.series() if isinstance(datasets, Table) else datasets
    listed = isinstance(datasets, Iterable) and not isinstance(datasets, Mapping | str)
    if not listed or hasattr(datasets, "shape"):
        raise DataError(
            "datasets must be a list. Pass list(data) if each row is a series, list(data.T) if "
            "each column is, or list(data.values()) for a dict."
        )
    how, datasets = as_method(**options), list(datasets)
    lags = [dt] * len(datasets) if np.ndim(dt) == 0 else list(dt)
    shared = times is None or len(times) == 0 or np.ndim(np.asarray(times[:1])[0]) == 0
    clocks = [times] * len(datasets) if shared else list(times)
    origins = [t0] * len(datasets) if np.ndim(t0) == 0 else list(t0)
    drives = list(inputs) if isinstance(inputs, list | tuple) else [inputs] * len(datasets)
    if not len(lags) == len(clocks) == len(origins) == len(drives) == len(datasets):
        raise DataError(
            f"There are {len(datasets)} datasets. Give dt, times, inputs and t0 once for all of "
            "them, or as a list with one for each."
        )
    if dt is None and times is None and datasets:
        record_for(model, datasets[0])  # a missing dt is no fault of one dataset

    def read(data: object, dt: Any, times: object, inputs: object, t0: object) -> Record:
        data = check_columns(model, data)
        return record_for(model, data, dt, times, time_unit, inputs, t0).detached()

    def alone(record: Record) -> Estimate:
        return _fit(model, record, how, Evaluator(), optimizer, max_steps)

    sources = [partial(read, *a) for a in zip(datasets, lags, clocks, drives, origins, strict=True)]
    share = optimizer is None and max_steps is None and not model.x0
    with float64(), progress_bar(progress, "fits", len(sources)) as tick:
        results = [*map(Fit, fit_each(model, how, sources, alone, tick, share))]
    if failed := [k for k, result in enumerate(results) if not result.converged]:
        warnings.warn(
            f"{len(failed)} of {len(results)} fits did not converge. The first is number "
            f"{failed[0]}. {results[failed[0]].message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return results


def fit_rolling(
    model: Model,
    data: object,
    *,
    window: int,
    step: int | None = None,
    dt: float | None = None,
    times: object = None,
    time_unit: str | None = None,
    inputs: object = None,
    t0: object = None,
    **options: Any,
) -> tuple[np.ndarray, list[Fit]]:
    """Fits to windows of `window` values, `step` apart (half a window by default).

    Args:
        window, step: Numbers of rows.
        model, data, dt, times, time_unit, inputs, t0, options: As for `fit_many`, but of one
            series.

    Returns:
        The time at the middle of each window, and the fits.

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> jaxfp.fit_rolling(model, x, dt=0.5, window=1001)[0].tolist()
        [250.0, 500.0, 750.0]
    """
    require_model(model)
    data = check_columns(model, data)
    if model.x0:
        raise InputError("x0 is the state at the start, not at that of each window. Leave it out.")
    record = record_for(model, data, dt, times, time_unit, inputs, t0)
    length, whole = len(record.values), int | np.integer
    if len(record.starts) > 1:
        raise DataError("Rolling windows need one series. Pass each member of the ensemble alone.")
    if not isinstance(window, whole) or not 3 < window <= length:
        raise InputError(f"window is a number of values, from 4 to {length}; got {window!r}.")
    if not isinstance(step := window // 2 if step is None else step, whole) or step < 1:
        raise InputError(f"step must be a positive whole number; got {step!r}.")
    firsts = np.arange(0, length - window + 1, step)
    clock = record.clock() if model.time or record.times is None else record.times
    windows = [record.stretch(slice(first, first + window)) for first in firsts]
    return (clock[firsts] + clock[firsts + window - 1]) / 2, fit_many(model, windows, **options)
