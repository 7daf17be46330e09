"""The likelihood and the paper's K as pure functions of the parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from jaxfp.data.convert import as_record
from jaxfp.errors import ModelError
from jaxfp.inference.start import set_up
from jaxfp.likelihood.selection import as_method, choose_solver
from jaxfp.model.model import Model, require_model
from jaxfp.model.process import Process
from jaxfp.model.spline import spline_kind
from jaxfp.numerics.arrays import is_traced
from jaxfp.numerics.compilation import quick_jit

_REACH = 3.0  # wider than a fit's grid, since the parameters may go anywhere


def objective(
    model: Model,
    data: Any,
    *,
    dt: float | None = None,
    times: Any = None,
    time_unit: str | None = None,
    inputs: Any = None,
    t0: Any = 0.0,
    method: str = "likelihood",
    initial: str = "conditional",
    solver: str = "auto",
    key: Any = 0,
    bins: int | None = None,
    level: int = 1,
) -> Callable[[Any], jax.Array]:
    """A pure function from parameters to minus the mean log-likelihood per transition.

    It composes with `jit`, `grad`, `jvp`, `vmap` and `hessian`, follows the caller's precision,
    and is NaN where the model is invalid. The data are reduced here, once. The solver is laid out
    for parameters that suit them.

    Args:
        level: Each, from 0, doubles the solver's resolution.
        model, data, dt, times, time_unit, inputs, t0, method, initial, solver, key, bins:
            As for `fit`.

    Returns:
        The loss, as a function of the parameters.

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> loss = jaxfp.objective(model, x, dt=0.5)
        >>> bool(loss({"g": 1.0, "D": 1.0}) < loss({"g": 2.0, "D": 1.0}))
        True
    """
    require_model(model)
    if spline_kind(model) and "frame" not in model.fixed:
        raise ModelError("A spline model gets its knots from a fit. Pass fit.model here.")
    how = as_method(method, initial, solver, key, bins)
    with jax.core.eval_context(), jax.enable_x64(True):
        record = as_record(data, dt, times, time_unit, model.columns, inputs, t0)
        problem = set_up(model, record, how).problem
    problem = replace(problem, solver=choose_solver(model, record, how, _REACH))
    if level not in range(problem.solver.levels):
        raise ModelError(f"level must be from 0 to {problem.solver.levels - 1}; got {level!r}.")

    @cache
    def parts(precision: Any) -> Any:
        with jax.core.eval_context():
            return problem.parts(problem.process.vector, level)

    def loss(params: Any) -> jax.Array:
        return _total(parts(jnp.result_type(float)), Process(model, params))

    parts(jnp.result_type(float))
    return loss


def kl_divergence(model: Model, params: Any, data: Any, **options: Any) -> jax.Array:
    """The paper's K: a finite sum over bins, never negative, differentiable in `params`.

    For many parameters on the same data, `objective(..., method="binned")` bins them only once.

    Args:
        model, params: The equation and its parameters.
        data, options: With `dt` or `times`, `time_unit`, `bins`, `initial`, `level`.

    Returns:
        K, a scalar.

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> bool(jaxfp.kl_divergence(model, {"g": 1.0, "D": 1.0}, x, dt=0.5) < 0.05)
        True
    """
    require_model(model)
    if model.params is None and not model.symbolic:
        if is_traced(params):
            raise ModelError("To trace a model of functions here, give it Model(params=...).")
        model = model.replace(params=params)
    return objective(model, data, method="binned", **options)(params)


@quick_jit
def _total(parts: Any, process: Process) -> Any:
    return sum(part.loss(process) for part in parts)
