"""Whether a maximum lies where the model reduces to a simpler one."""

from typing import Any

import numpy as np

from jaxfp.inference.loss import Point
from jaxfp.inference.maximise import converge
from jaxfp.inference.problem import Problem
from jaxfp.model.process import Process
from jaxfp.starts.surrogate import Nested
from jaxfp.transitions.coefficients import coefficients, in_blocks, tabulate_noise
from jaxfp.transitions.domain import allowed


def nested_model(problem: Problem, point: Point) -> Nested | None:
    process = problem.process.at(point.vector)
    features = process.model.features & problem.observation.features
    if "jumps" in features:
        return _without_jumps(problem, point)
    if "noise" not in features:
        return None
    if "hidden" in problem.observation.features:
        return _gaussian_without_error(problem, process)
    return _forward_without_error(problem, process)


def _without_jumps(problem: Problem, point: Point) -> Nested | None:
    """If they gain no more than chance would give them."""
    surrogate: Any = problem.surrogate
    null = surrogate.null(problem.process.at(point.vector), problem.limits)
    if null is None or null.rough_gain > 5 * null.chance + 0.02 * problem.count:
        return None
    plain = problem.nested(null.nested())
    vector = converge(plain, null.process.vector, 0, 100).point.vector
    gain = problem.count * (plain.loss(vector, 1)(vector).value - point.value)
    return null.nested() if gain < null.chance else None


def _gaussian_without_error(problem: Problem, process: Process) -> Nested | None:
    from jaxfp.filters.information import error_rows

    observation: Any = problem.observation
    limits, known = problem.limits, observation.sensitivity(process)
    errors = error_rows(process, known)
    slopes, sizes = np.asarray(known.slopes), np.asarray(known.values * known.weights)[errors]
    own = limits.free & slopes[errors].any(axis=0) & ~np.delete(slopes, errors, 0).any(axis=0)
    pinned, silent = np.zeros_like(own), process
    for k in np.flatnonzero(own & (limits.lower <= 0) & (limits.upper >= 0)):
        if np.linalg.norm(sizes[slopes[errors, k] != 0]) > 0.2:
            continue
        trial = silent.at(np.where(np.arange(len(own)) == k, 0.0, silent.vector))
        terms = observation.terms(process, 0)
        if np.sum(terms(trial) - terms(process)) > -0.002:
            pinned[k], silent = True, trial
    return _without_error(silent, pinned, False) if pinned.any() else None


def _forward_without_error(problem: Problem, process: Process) -> Nested | None:
    from jaxfp.starts.noise import noise_names

    surrogate: Any = problem.surrogate
    limits, nodes, extent = problem.limits, surrogate.euler.moments.nodes, problem.record.extent
    size, slopes = in_blocks(tabulate_noise, process, nodes)
    pinned = limits.free & ~surrogate.euler.metric(process).any(axis=0)
    pinned &= slopes.any(axis=0) | np.isin(process.layout.names, noise_names(process.model))
    silent = process.at(limits.clip(np.where(pinned, 0.0, process.vector)))
    if not pinned.any() or in_blocks(tabulate_noise, silent, nodes)[0].any():
        return None
    if not allowed(silent, np.array([extent.low, extent.high])).all():
        return None
    step = np.sqrt(2 * np.median(coefficients(process, nodes)[1]) * extent.shortest)
    # The log-likelihood is about n (s / step)⁴ / 2 below its maximum, which is then trifling.
    if np.median(size) > step * (0.002 / extent.count) ** 0.25:
        return None
    return _without_error(silent, pinned, True)


def _without_error(silent: Process, pinned: np.ndarray, plain: bool) -> Nested:
    names = ", ".join(np.array(silent.layout.names)[pinned])
    note = f"The measurement noise {names} is at zero, so this is the fit without noise."
    return Nested(silent, pinned, note, plain)
