"""The likelihood away from its maximum: profile intervals, and K over two parameters.

The root of twice the drop is the profile t of Bates and Watts (1988), Nonlinear Regression
Analysis and Its Applications, chapter 6.
"""

from dataclasses import replace

import numpy as np

from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.maximise import converge
from jaxfp.inference.objective import REACH
from jaxfp.inference.problem import Problem
from jaxfp.inference.start import set_up
from jaxfp.inference.uncertainty import normal_quantile
from jaxfp.likelihood import choose

_FURTHEST = 300  # standard errors
_CLOSE = 0.003  # to the goal, in standard errors
_NARROWEST = 1e-3  # bracket, likewise
_INSIDE = 0.03, 0.97  # of the bracket, so that it shrinks from both ends
# Beyond this share of the goal the root is extrapolated, with this overshoot, to close the bracket.
_NEAR, _OVERSHOOT = 0.8, 1.02


def problem_of(estimate: Estimate) -> Problem:
    process = estimate.valid
    problem = set_up(process.model.replace(params=process.params), estimate.data, estimate.how)[0]
    return replace(problem, process=process, penalty=estimate.information.penalty)


def profile_intervals(estimate: Estimate, level: float) -> np.ndarray:
    """For each parameter, the values at which the best fit is just significantly worse."""
    goal = normal_quantile(level)
    if estimate.failure or estimate.information.covariance is None:
        raise InputError("Profile intervals need a converged fit with at most 200 parameters.")
    problem, vector = problem_of(estimate), estimate.valid.vector
    lowest = problem.point(vector, 0).value
    ends = np.stack([vector, vector], axis=1)
    for k in np.flatnonzero(problem.limits.free).tolist():
        ends[k] = [_end(problem, estimate, k, sign, lowest, goal) for sign in (-1, 1)]
    return ends


def _end(
    problem: Problem, estimate: Estimate, k: int, sign: int, lowest: float, goal: float
) -> float:
    """Find where the root of twice the drop reaches the goal; it is nearly linear in the value."""
    limits, vector, error = problem.limits, estimate.valid.vector, estimate.stderr[k]
    bound = (limits.upper if sign > 0 else limits.lower)[k]
    if vector[k] == bound or np.isinf(error):
        return bound
    unit = sign * (error or problem.rough_errors()[k])  # on a bound it has no error
    trend = np.nan_to_num(np.asarray(estimate.information.covariance)[k]) / (error**2 or np.inf)
    room, length = min((bound - vector[k]) / unit, _FURTHEST), goal
    inner, outer = (0.0, 0.0), (np.inf, np.inf)  # each a length and its root
    for _ in range(30):
        length = min(length, room)
        value = np.clip(vector[k] + length * unit, limits.lower[k], limits.upper[k])
        pinned = replace(problem, limits=limits.pin([k], value))
        guesses = (vector + trend * (value - vector[k]), vector)
        valid = filter(problem.admits, map(pinned.limits.clip, guesses))
        points = [pinned.point(guess, 0) for guess in valid]
        best = min(points, key=lambda p: p.value, default=None)
        best = best and converge(pinned, best.vector, 0, 100).point
        root = np.sqrt(2 * problem.count * max(best.value - lowest, 0)) if best else np.inf
        if abs(root - goal) < _CLOSE or outer[0] - inner[0] < _NARROWEST:
            return vector[k] + unit * length * (goal / root if abs(root - goal) < _CLOSE else 1)
        if best and root < goal:
            if length >= room:
                return bound
            inner, trend = (length, root), (best.vector - vector) / (value - vector[k])
        else:
            outer = length, root
        if np.isinf(outer[0]):
            length *= _OVERSHOOT * goal / root if root > _NEAR * goal else 2
        else:
            share = (goal - inner[1]) / (outer[1] - inner[1]) if np.isfinite(outer[1]) else 0.5
            length = inner[0] + np.clip(share, *_INSIDE) * (outer[0] - inner[0])
    return bound if np.isinf(outer[0]) else vector[k] + unit * outer[0]


def surface(estimate: Estimate, entries: list[int], axes: list[np.ndarray]) -> np.ndarray:
    """K less its value at the estimate, with the second parameter along the rows."""
    problem, vector = problem_of(estimate), estimate.valid.vector
    solver = choose(problem.process.model, problem.record, problem.how, REACH)
    loss = replace(problem, observation=solver).loss(vector, 0)
    points = np.tile(vector, (len(axes[1]), len(axes[0]), 1))
    points[..., entries[0]], points[..., entries[1]] = np.meshgrid(*axes)
    return np.array([[loss(point).value for point in row] for row in points]) - loss(vector).value
