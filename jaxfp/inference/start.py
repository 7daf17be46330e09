"""Set a problem up, with starting values from the Kramers-Moyal moments."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import ModelError
from jaxfp.inference.high_dimensional import descend_large
from jaxfp.inference.loss import Loss
from jaxfp.inference.problem import DENSE, Problem
from jaxfp.inference.validation import check_data, check_symmetric, invalid_model
from jaxfp.likelihood.euler.guesses import guesses, sweep
from jaxfp.likelihood.euler.moments import start_and_step, with_nodes
from jaxfp.likelihood.euler.scoring import EulerFit, euler_fit
from jaxfp.likelihood.fokker_planck_1d.boundaries import domain_of
from jaxfp.likelihood.fokker_planck_1d.stationary import NO_LAW
from jaxfp.likelihood.selection import Method, choose_solver
from jaxfp.model.coordinate import best_coordinate
from jaxfp.model.model import Model
from jaxfp.model.parameters import Limits, limits_of
from jaxfp.model.process import Process
from jaxfp.model.spline import place_knots, spline_kind
from jaxfp.model.terms import Formulas
from jaxfp.numerics.arrays import padded


class Start(NamedTuple):
    problem: Problem  # its process holds the best values found
    given: np.ndarray | None  # the user's own values, if they are complete and valid
    naive: np.ndarray | None  # the Euler estimate


def set_up(
    model: Model,
    record: Record,
    how: Method,
    tick: Callable[[], Any] = lambda: None,
    trim: float = 0.0,
) -> Start:
    check_data(model, record)
    solver = choose_solver(model, record, how)
    signal, noise = (record, 0.0) if model.noise is None else _without_noise(model, record, trim)
    if spline_kind(model) and "frame" not in model.fixed:
        model = _with_knots(model, signal)
    process, complete = first_process(model)
    limits = limits_of(model, process.layout, process.vector)
    process = process.at(limits.clip(process.vector))
    naive = euler_fit(process, signal)
    check_symmetric(process, naive.moments.nodes)
    given = process.vector if complete and np.isfinite(naive.loss(process)) else None
    if given is None and model.formulas and not spline_kind(model):
        options = _from_formulas(process, naive, limits)
    else:
        options = [process if spline_kind(model) else _polished(process, naive, limits)]
    if not np.isfinite(naive.loss(options[0])):
        if model.noise is not None and trim < 0.2:  # noise may have left the natural domain
            return set_up(model, record, how, tick, trim + 0.1)
        raise invalid_model(options[0], record, naive.moments.nodes)
    problem = Problem(process, record, how, solver, limits, naive, None, tick)
    euler = options[0] if problem.dense and not spline_kind(model) else None
    if euler and how.method != "euler" and (calmer := naive.where_noisy(euler)):
        options.insert(0, _refit(euler, calmer, limits))
    if model.noise is not None:
        options = [_with_noise(option, naive, noise) for option in options]
        euler = euler and euler_fit(euler, record).fit(euler, limits)
    elif euler is not None and model.dim == 1 and how.method != "euler":
        options += _from_coordinate(options[0], signal, limits)
        options += [] if given is None else [process]
    chosen = _most_likely(problem, options if model.dim == 1 else options[:1])
    return Start(replace(problem, process=chosen), given, euler.vector if euler else None)


def first_process(model: Model) -> tuple[Process, bool]:
    """With ones for the names of formulas that were given no value; and whether there were none."""
    if not model.formulas:
        return Process(model, model.params), True
    known = {**(model.params or {}), **model.fixed}
    missing = dict.fromkeys((name for name in model.names if name not in known), 1.0)
    return Process(model, {**missing, **(model.params or {})}), not missing


def _polished(process: Process, naive: EulerFit, limits: Limits) -> Process:
    if limits.free.sum() <= DENSE:
        return naive.fit(process, limits)
    loss = Loss(process, [with_nodes(naive.moments, padded(naive.moments.nodes))])
    return process.at(descend_large(loss, loss(process.vector), limits, 40).point.vector)


def _from_formulas(process: Process, naive: EulerFit, limits: Limits) -> list[Process]:
    """Distinct minima of the Euler likelihood, the best first."""
    model, params = process.model, process.params
    for given in ({**(model.params or {}), **model.fixed}, model.fixed):
        known: Mapping[str, Any] = {name: params[name] for name in model.names if name in given}
        tried = [
            process.at(limits.clip(Process(model, params | values).vector))
            for values in guesses(model, naive.moments, known)
        ]
        if len(tried) > 3:
            tried = [naive.fit(_outer_fit(option, naive, limits), limits, 6) for option in tried]
            tried = tried[:1] + sorted(tried[1:], key=naive.loss)[:3]
        options = [naive.fit(option, limits) for option in tried]
        losses = np.array([naive.loss(option) for option in options])
        if np.isfinite(losses).any():
            # Among equals the plainest guess wins, since it has the signs that people expect.
            rank = np.round((losses - losses.min()) / 1e-6)
            return [options[k] for k in np.unique(rank, return_index=True)[1] if rank[k] < 5e4]
    return options


def restarts(problem: Problem) -> list[np.ndarray]:
    """Guesses that the Euler likelihood has not moved, since it may have led the first astray."""
    process, naive, limits = problem.process, problem.naive, problem.limits
    model, fixed = process.model, {name: process.params[name] for name in process.model.fixed}
    vectors = [limits.clip(Process(model, g).vector) for g in guesses(model, naive.moments, fixed)]
    options = [_outer_fit(process.at(vector), naive, limits) for vector in vectors[1:]]
    valid = [option.vector for option in options if np.isfinite(naive.loss(option))]
    return sorted(valid, key=lambda vector: problem.loss(vector, 0)(vector).value)[:5]


def _outer_fit(process: Process, naive: EulerFit, limits: Limits) -> Process:
    """Amplitudes first: while they are far off, they would drag the other parameters with them."""
    model = process.model
    inner = [name for formula in model.formulas for name in formula.inner_names]
    spread = [name for formula in getattr(model.spread, "entries", ()) for name in formula.names]
    for names in (inner + spread, inner):  # a wrong drift would at first inflate the diffusion
        held = np.isin(process.layout.names, names)
        process = naive.fit(process, limits.pin(held, process.vector[held]), steps=3)
    return process


def _from_coordinate(process: Process, record: Record, limits: Limits) -> list[Process]:
    """At a long lag one Gaussian step is far better in a coordinate where the noise is even."""
    if process.periodic[0]:
        return []
    pairs, extent = record.sample(1024), record.extent
    coordinate = best_coordinate(*pairs[:3], (extent.low, extent.high), domain_of(process))
    if coordinate.kind == "linear":
        return []
    naive = euler_fit(process, record.excerpt(1 << 17) if record.is_local else record, coordinate)
    return [_refit(process, naive, limits)]


def _refit(process: Process, naive: EulerFit, limits: Limits) -> Process:
    options = [naive.fit(process, limits)]
    if process.model.symbolic:
        options += _from_formulas(process, naive, limits)[:1]
    return min(options, key=naive.loss)


def _most_likely(problem: Problem, options: list[Process]) -> Process:
    if len(options) == 1 and problem.how.initial == "conditional":
        return options[0]

    def score(option: Process) -> float:
        if not np.isfinite(problem.naive.loss(option)):
            return np.inf
        try:
            return problem.loss(option.vector, 0)(option.vector).value
        except ModelError:
            if problem.how.initial == "conditional":
                raise
            return np.inf

    scores = [score(option) for option in options]
    if np.isfinite(scores).any() or problem.how.initial == "conditional":
        return options[int(np.argmin(scores))]
    # A short record can suggest a drift that points outward, though the model allows a law.
    vector, free = options[0].vector, np.flatnonzero(problem.limits.free)[:8]
    for flipped in itertools.chain(*(itertools.combinations(free, k) for k in (1, 2))):
        signs = np.where(np.isin(range(len(vector)), flipped), -1, 1)
        if np.isfinite(score(option := options[0].at(problem.limits.clip(vector * signs)))):
            return option
    raise ModelError(f"{NO_LAW} Or use initial='conditional'.")


def _with_knots(model: Model, record: Record) -> Model:
    pairs, extent = record.extent.sample, record.extent
    blank = Process(
        Model("0", "1", **{k: model.arguments()[k] for k in ("domain", "boundary")}), {}
    )
    x0, step = (column[:, 0] for column in start_and_step(blank, record, pairs))
    x1 = x0 + step if model.domain.periodic[0] else pairs.x1
    return place_knots(model, x0, x1, pairs.lag, (extent.low, extent.high))


def _without_noise(model: Model, record: Record, trim: float) -> tuple[Record, float]:
    """A record like the hidden path, inside the domain, and the size of the noise."""
    from jaxfp.likelihood.filters.grid.start import denoised, noise_level

    (low,), (high,), (ring,) = model.domain.lower, model.domain.upper, model.domain.periodic
    period = high - low if ring else None
    level, pairs = noise_level(record, period), record.extent.sample
    signal = denoised(record, level, period)
    # The likelihood is even in the noise, so a start at zero would never leave it.
    level = max(level, 0.15 * np.median(np.abs(pairs.x1 - pairs.x0)), 1e-3 * pairs.x0.std())
    if ring:
        return signal, level
    margin = min(level / 4, (high - low) / 10)
    values = np.clip(signal.values, *np.nanquantile(signal.values, [trim, 1 - trim]))
    return replace(signal, values=np.clip(values, low + margin, high - margin)), level


def _with_noise(process: Process, naive: EulerFit, level: float) -> Process:
    model, moments = process.model, naive.moments
    if not isinstance(model.noise, Formulas):
        return process
    (formula,), given = model.noise.entries, {**(model.params or {}), **model.fixed}
    names = [name for name in noise_names(model) if name not in given]

    def misfit(values: dict[str, Any]) -> np.ndarray:
        size = np.abs(formula.evaluate(values | {model.state[0]: moments.nodes}, np)) / level
        return np.nan_to_num((moments.share * (size - 1) ** 2).sum(axis=-1), nan=np.inf)

    values = sweep(model, process.params, names, misfit, level * 2 ** np.arange(-99, 99, 0.25))
    return process.at(Process(model, values).vector)


def noise_names(model: Model) -> list[str]:
    """The parameters of formulas that belong to the measurement noise alone."""
    terms = [term for term in model.terms if isinstance(term, Formulas) and term is not model.noise]
    used = {name for term in terms for formula in term.entries for name in formula.names}
    return [name for name in model.names if name not in used]
