"""From a model and a record to an estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.high_dimensional import maximise_large
from jaxfp.inference.maximise import REMEDY, Optimum, converge, refine
from jaxfp.inference.optax_driver import run_custom
from jaxfp.inference.problem import Problem
from jaxfp.inference.smoothing import effective_parameters, smooth, with_penalty
from jaxfp.inference.start import Start, first_process, noise_names, restarts, set_up
from jaxfp.inference.validation import check_length
from jaxfp.likelihood.coefficients import coefficients, in_blocks, tabulate_noise
from jaxfp.likelihood.fokker_planck_1d.pointwise import allowed
from jaxfp.likelihood.fokker_planck_1d.solver import FokkerPlanck1D
from jaxfp.likelihood.selection import Method
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.spline import spline_kind


def estimate(
    model: Model,
    record: Record,
    how: Method,
    optimizer: Any = None,
    max_steps: int | None = None,
    tick: Callable[[], Any] = lambda: None,
) -> Estimate:
    """Needs float64."""
    if max_steps is not None and (not isinstance(max_steps, int | np.integer) or max_steps < 1):
        raise InputError(f"max_steps must be a positive whole number; got {max_steps!r}.")
    check_length(record, len(set(model.names) - set(model.fixed)))
    start = set_up(model, record, how, tick)
    problem, vector = start.problem, start.problem.process.vector
    splines = spline_kind(model) is not None
    check_length(record, 10 if splines else problem.limits.free.sum() * problem.dense)
    budget = max_steps or (500 if problem.dense and optimizer is None else 3000)
    if optimizer is not None or max_steps is not None:
        vector = vector if start.given is None else start.given
    if optimizer is not None:
        custom = run_custom(
            with_penalty(problem) if splines else problem, vector, optimizer, budget
        )
        if custom.failure:
            return _collect(start, problem, vector, custom, ())
        problem, optimum = _maximise(problem, custom.point.vector, budget)
        optimum = replace(optimum, steps=optimum.steps + custom.steps)
    else:
        problem, optimum = _maximise(problem, vector, budget)
    if optimizer is None and max_steps is None:
        optimum = _second_search(problem, optimum)
    if quiet := _noise_free(problem, optimum):
        plain, pinned = quiet
        optimum = refine(plain, converge(plain, plain.process.vector, 0, budget), budget)
        names = ", ".join(np.array(plain.process.layout.names)[pinned])
        note = f"The measurement noise {names} is at zero, so this is the fit without noise."
        found = _collect(start, plain, vector, optimum, (note,))
        freedom = found.n_parameters + pinned.sum()
        return replace(found, at_bound=found.at_bound | pinned, n_parameters=freedom)
    if problem.dense:
        optimum = refine(problem, optimum, budget)
    return _collect(start, problem, vector, optimum, ())


def no_estimate(model: Model, how: Method, reason: str) -> Estimate:
    """What stands in a batch for a dataset that could not be fitted."""
    process = first_process(model)[0]
    unknown = np.full(len(process.vector), np.nan)
    no = np.zeros(len(unknown), dtype=bool)
    blank = (None, unknown, None, None, None, no, no, np.nan, 0, np.nan, (np.nan, np.nan), None)
    return Estimate(process.at(unknown), how, *blank, "none", np.nan, 0, reason, ())


def _maximise(problem: Problem, vector: np.ndarray, budget: int) -> tuple[Problem, Optimum]:
    if spline_kind(problem.process.model):
        return smooth(problem, vector, budget)
    if not problem.dense:
        return problem, maximise_large(problem, vector, budget)
    return problem, converge(problem, vector, 0, budget)


def _second_search(problem: Problem, optimum: Optimum) -> Optimum:
    """A parameter inside a function or a divisor can run off to infinity, past the maximum."""
    model, known = problem.process.model, optimum.curvature
    sound = not optimum.failure and known is not None and not known.undetermined().any()
    if sound or not model.symbolic or not isinstance(problem.solver, FokkerPlanck1D):
        return optimum
    for vector in restarts(problem):
        other = converge(problem, vector, 0, 150)
        gain = (optimum.point.value - other.point.value) * problem.count
        if not other.failure and gain > (-0.05 if optimum.failure else 0.05):
            optimum = other
            if other.curvature is not None and not other.curvature.undetermined().any():
                break
    return optimum


def _noise_free(problem: Problem, optimum: Optimum) -> tuple[Problem, np.ndarray] | None:
    """If the best measurement noise is none: the problem without it, and the entries at zero."""
    process, record, limits = (
        problem.process.at(optimum.point.vector),
        problem.record,
        problem.limits,
    )
    if process.model.noise is None or not problem.dense:
        return None
    nodes = problem.naive.moments.nodes
    size, slopes = in_blocks(tabulate_noise, process, nodes)
    pinned = limits.free & ~problem.naive.metric(process).any(axis=0)
    pinned &= slopes.any(axis=0) | np.isin(process.layout.names, noise_names(process.model))
    silent = process.at(limits.clip(np.where(pinned, 0.0, process.vector)))
    if not pinned.any() or in_blocks(tabulate_noise, silent, nodes)[0].any():
        return None
    if not allowed(silent, np.array([record.extent.low, record.extent.high])).all():
        return None
    step = np.sqrt(2 * np.median(coefficients(process, nodes)[1]) * record.extent.shortest)
    # The log-likelihood falls by about n (s / step)⁴ / 2 from its maximum, which is then trifling.
    if np.median(size) > step * (0.002 / problem.count) ** 0.25:
        return None
    limits = limits.pin(pinned, 0.0)
    return replace(problem, process=silent, solver=FokkerPlanck1D(record), limits=limits), pinned


def _collect(
    start: Start, problem: Problem, began: np.ndarray, optimum: Optimum, notes: tuple[str, ...]
) -> Estimate:
    record, limits, known = problem.record, problem.limits, optimum.curvature
    vector, size = optimum.point.vector, len(began)
    failure, remarks = _judge(problem, optimum)
    signs = _signs(problem, vector)
    covariance = np.full((size, size), np.nan) if problem.dense else None
    if known is not None and not optimum.failure:
        covariance = known.covariance() * signs * signs[:, None]
    log_likelihood = _log_likelihood(problem, optimum)
    if optimum.failure and np.array_equal(vector, began):
        vector, log_likelihood = np.where(limits.free, np.nan, vector), np.nan
    return Estimate(
        process=problem.process.at(vector * signs),
        how=problem.how,
        record=record,
        start=began if start.given is None else start.given,
        naive=None if start.naive is None else start.naive * _signs(problem, start.naive),
        covariance=covariance,
        penalty=problem.penalty,
        at_bound=limits.touched(vector),
        undetermined=np.zeros(size, dtype=bool) if known is None else known.undetermined(),
        log_likelihood=log_likelihood,
        n_transitions=problem.count,
        n_parameters=effective_parameters(problem, optimum),
        lags=(record.extent.shortest, record.extent.longest),
        time_unit=record.time_unit,
        solver=problem.solver.name,
        solver_error=optimum.solver_error,
        steps=optimum.steps,
        failure=failure,
        notes=notes + remarks,
    )


def _judge(problem: Problem, optimum: Optimum) -> tuple[str | None, tuple[str, ...]]:
    """The reason for failure, if any, and remarks on the solver's accuracy."""
    close, close_loss = problem.solver.tolerance
    if optimum.failure:
        return optimum.failure, ()
    if np.isnan(optimum.solver_error):
        return "the solver's error could not be measured, since its coarse levels failed", ()
    if optimum.solver_error > max(0.1, 2.5 * close):
        return (
            f"at its finest level the solver could still move the estimate by "
            f"{optimum.solver_error:.2g} standard errors. {REMEDY}"
        ), ()
    if optimum.loss_error > 5 * close_loss:
        change = optimum.loss_error * problem.count
        return None, (
            f"The solver's last refinement still moved the log-likelihood by {change:.2g}.",
        )
    return None, ()


def _log_likelihood(problem: Problem, optimum: Optimum) -> float:
    vector, value = optimum.point.vector, optimum.point.value
    if problem.how.method == "binned" and np.isfinite(value):
        exact = replace(problem, solver=FokkerPlanck1D(problem.record))
        value = exact.loss(vector, max(optimum.level, 1))(vector).value
    rough = 0.0 if problem.penalty is None else np.sum((problem.penalty @ vector) ** 2) / 2
    return -problem.count * (value - rough)


def _signs(problem: Problem, vector: np.ndarray) -> np.ndarray:
    """Minus one for a negative parameter whose sign does not matter, as in sigma = s."""
    nodes, signs = problem.naive.moments.nodes, np.ones(len(vector))

    def values(process: Process) -> np.ndarray:
        noise = () if process.model.noise is None else in_blocks(tabulate_noise, process, nodes)[:1]
        return np.concatenate([v.ravel() for v in (*coefficients(process, nodes), *noise)])

    negative = np.flatnonzero(
        (vector < 0) & (-vector <= problem.limits.upper) & problem.limits.free
    )
    for k in negative if len(negative) <= 12 else ():
        flipped = np.where(np.arange(len(vector)) == k, -vector, vector)
        if np.array_equal(values(problem.process.at(vector)), values(problem.process.at(flipped))):
            signs[k] = -1
    return signs
