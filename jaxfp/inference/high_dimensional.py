"""Maximise over thousands of parameters, such as a network's weights, with no dense matrix."""

from dataclasses import replace

import numpy as np

from jaxfp.inference.curvature import gradient_change, principal_axes
from jaxfp.inference.lbfgs import Descent, descend
from jaxfp.inference.loss import Loss, Point
from jaxfp.inference.maximise import INVALID, OUT_OF_STEPS, Optimum
from jaxfp.inference.problem import Problem
from jaxfp.model.parameters import Limits
from jaxfp.numerics.arrays import RANK

_ROUND = 40  # steps on one layout of the solver
# A network can always fit the noise a little better. One parameter's worth a round is no gain.
_GAIN = 1.0
_PROBES = 6
_NEVER = 1e-9  # as a tolerance: the gain of a round decides when to stop


def descend_large(loss: Loss, point: Point, limits: Limits, steps: int) -> Descent:
    from scipy.sparse import eye_array

    outward = point.held(limits.lower, limits.upper)
    basis = eye_array(len(point.vector), format="csc")[:, limits.free & ~outward]
    return descend(loss, point, basis, limits, tolerance=_NEVER, radius=np.inf, steps=steps)


def maximise_large(problem: Problem, vector: np.ndarray, max_steps: int) -> Optimum:
    """Descend until the log-likelihood stops rising, on finer levels until they agree."""
    optimum = _until_no_gain(problem, vector, 0, max_steps)
    for level in range(1, problem.observation.levels):
        if optimum.failure:
            break
        vector = optimum.point.vector
        coarse, loss = optimum.point, problem.loss(vector, level)
        fine = loss(vector)
        error = _shift(problem, loss, fine, fine.gradient - coarse.gradient)
        change = abs(fine.value - coarse.value)
        optimum = replace(optimum, point=fine, level=level, solver_error=error, loss_error=change)
        if not np.isfinite(fine.value):
            return replace(optimum, failure=INVALID)
        if error <= problem.largest_error or level == problem.observation.levels - 1:
            break
        optimum = _until_no_gain(problem, vector, level, max_steps - optimum.steps).after(optimum)
    return optimum


def _until_no_gain(problem: Problem, vector: np.ndarray, level: int, max_steps: int) -> Optimum:
    used = 0
    while True:
        loss = problem.loss(vector, level)
        start = loss(vector)
        if not np.isfinite(start.value) or used >= max_steps:
            failure = OUT_OF_STEPS if np.isfinite(start.value) else INVALID
            return Optimum(start, None, failure, used, level)
        steps = min(_ROUND, max_steps - used)
        point, reason, taken = descend_large(loss, start, problem.limits, steps)
        vector, used = point.vector, used + max(taken, 1)
        if reason not in ("bound", "far") and problem.gain(start, point) < _GAIN * steps / _ROUND:
            return Optimum(point, None, None, used, level)


def _shift(problem: Problem, loss: Loss, point: Point, pull: np.ndarray) -> float:
    """How far a change of gradient moves the optimum, in standard errors, in a Krylov space."""
    directions, images = list[np.ndarray](), []
    direction = pull * problem.limits.free
    for _ in range(_PROBES):
        direction = direction - sum((direction @ known) * known for known in directions)
        if not (length := np.linalg.norm(direction)) > 0:
            break
        directions.append(direction / length)
        direction = 100 * gradient_change(loss, point, directions[-1] / 100, problem.limits, False)
        images.append(direction := direction * problem.limits.free)
    if not directions:
        return 0.0
    axes, _ = principal_axes(np.inner(directions, images), RANK)
    return np.sqrt(problem.count) * np.linalg.norm(np.inner(directions, pull) @ axes)
