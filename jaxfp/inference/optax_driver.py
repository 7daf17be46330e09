"""Run an optax optimiser of the user's choice."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxfp.errors import InputError
from jaxfp.inference.curvature import measure
from jaxfp.inference.loss import Loss, Point
from jaxfp.inference.maximise import Optimum
from jaxfp.inference.problem import Problem
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array
from jaxfp.starts.scoring import whiten

_ROUND = 50
_CLOSE = 0.5  # standard errors from the maximum, within which Newton's method finishes the work
_SHORT = (
    "the optimiser stopped short of the maximum. Change its learning rate, raise max_steps, or "
    "leave optimizer at its default"
)
_ARRIVED = 0.01  # standard errors from the maximum, by the metric
if TYPE_CHECKING:
    from optax import GradientTransformation, OptState


def run_custom(
    problem: Problem, vector: np.ndarray, optimizer: "GradientTransformation", max_steps: int
) -> Optimum:
    """A few parameters are whitened, so one learning rate suits data in any units."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError("optimizer must be an optax transformation, such as optax.adam(0.01).")
    limits, process = problem.limits, problem.process.at(vector)
    basis = whiten(problem.metric(vector), limits.free).basis if problem.dense else None
    # A network keeps its own pytree, which some optimisers need.
    z = _arrays(process) if basis is None else np.zeros(basis.shape[1])
    state, loss = optimizer.init(z), problem.loss(vector, 0)
    first = best = point = loss(vector)
    step, mark = 0, first.value
    while step < max_steps and np.isfinite(point.value):
        fixed = process, basis, loss.plan, loss.penalty, (limits.lower, limits.upper)
        z, state, moved = _step(optimizer, z, state, point, fixed)
        point, step = loss(np.asarray(moved)), step + 1
        best = min(best, point, key=lambda p: p.value)
        if step % _ROUND == 0:
            if np.array_equal(point.vector, vector):
                break
            if basis is None:
                if 0 <= (mark - best.value) * problem.count < 0.5 and step > 2 * _ROUND:
                    break
            elif problem.count * np.sum((best.gradient @ basis) ** 2) < _ARRIVED**2:
                break
            loss, mark = problem.loss(best.vector, 0), best.value
            best = loss(best.vector)
    return Optimum(best, None, None if _arrived(problem, loss, first, best) else _SHORT, step)


def _arrived(problem: Problem, loss: Loss, first: Point, best: Point) -> bool:
    if not problem.dense or not np.isfinite(best.value):
        return best.value < first.value
    free = problem.limits.free & ~problem.limits.touched(best.vector)
    known = measure(
        loss, best, whiten(problem.metric(best.vector), free), problem.limits, problem.count
    )
    return known.distance(best.gradient) <= _CLOSE


def _arrays(process: Process) -> Any:
    """The parameters, without the leaves that are not numbers."""
    leaves = jax.tree.leaves(process.params)
    kept = [
        None if shape is None else leaf
        for leaf, shape in zip(leaves, process.layout.shapes, strict=True)
    ]
    return jax.tree.unflatten(process.layout.structure, kept)


@partial(jax.jit, static_argnums=0)
def _step(
    optimizer: "GradientTransformation", z: Array, state: "OptState", point: Point, fixed: tuple
) -> tuple[Any, Any, Any]:
    process, basis, plan, penalty, bounds = fixed

    def unbounded(z: Array) -> jax.Array:
        if basis is None:
            return jax.numpy.concatenate([leaf.ravel() for leaf in jax.tree.leaves(z)])
        return process.vector + basis @ z

    def value(z: Array) -> Any:
        vector = unbounded(z).clip(*bounds)
        rough = 0 if penalty is None else ((penalty @ vector) ** 2).sum() / 2
        return plan.loss(process.at(vector)) + rough

    import optax

    # A gradient that pushes a parameter further past its bound is dropped.
    (gradient,) = jax.vjp(unbounded, z)[1](point.gradient * ~point.held(*bounds))
    update, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, z, value=point.value, grad=gradient, value_fn=value
    )
    z = optax.apply_updates(z, update)
    return z, state, unbounded(z).clip(*bounds)
