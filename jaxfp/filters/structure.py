"""What kind of equation a model is, whatever the values of its parameters."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxfp.errors import ModelError
from jaxfp.model.model import Model
from jaxfp.model.process import Process, first_process
from jaxfp.model.spline import spline_kind
from jaxfp.transitions.coefficients import coefficients

_NONLINEAR = 2
_LINEAR = [
    "add",
    "add_any",
    "sub",
    "neg",
    "broadcast_in_dim",
    "concatenate",
    "stack",
    "unstack",
    "split",
    "slice",
    "squeeze",
    "reshape",
    "transpose",
    "rev",
    "pad",
    "reduce_sum",
    "cumsum",
    "copy",
    "copy_p",
]
_INDEXED = ("div", "gather", "dynamic_slice")  # linear in the first operand
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")


def is_linear(model: Model) -> bool:
    """Whether the drift is affine in the state, nothing else depends on it, and it has no walls."""
    if spline_kind(model) or np.isfinite([model.domain.lower, model.domain.upper]).any():
        return False
    drift, diffusion, noise = state_degrees(first_process(model))
    return drift <= 1 and diffusion == noise == 0


def state_degrees(process: Process) -> list[int]:
    """Of the drift, the diffusion and the noise: 0 if constant, 1 if affine, and otherwise 2."""
    model = process.model

    def terms(x: jax.Array, vector: jax.Array, forcing: jax.Array) -> Any:
        frozen = process.at(vector).frozen(forcing[0], forcing[1:])
        return *frozen.coefficients(x), frozen.noise(x)

    state = np.zeros(model.dim if model.dim > 1 else ())
    program = jax.make_jaxpr(terms)(state, process.vector, np.zeros(1 + len(model.inputs)))
    return _degrees(program.jaxpr, [1, 0, 0])


def _degrees(program: Jaxpr, given: list[int]) -> list[int]:
    """The degree in the state of each result. An operation that is not known is nonlinear."""
    known = dict(zip(program.invars, given, strict=True))

    def degree(variable: Any) -> int:
        return 0 if isinstance(variable, Literal) else known.get(variable, 0)

    for equation in program.eqns:
        name, inputs = equation.primitive.name, [degree(v) for v in equation.invars]
        if name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            known.update(zip(equation.outvars, _degrees(inner.jaxpr, inputs), strict=True))
            continue
        if name == "convert_element_type":
            linear = np.issubdtype(equation.params["new_dtype"], np.floating)
        elif name == "integer_pow":
            linear = equation.params["y"] == 1
        else:
            linear = (
                name in _LINEAR
                or (name in ("mul", "dot_general") and not all(inputs))
                or (name in _INDEXED and not any(inputs[1:]))
                or (name == "select_n" and not inputs[0])
            )
        result = max(inputs, default=0) if linear else _NONLINEAR * any(inputs)
        known.update(dict.fromkeys(equation.outvars, result))
    return [degree(v) for v in program.outvars]


def generic(process: Process) -> Process:
    """With parameters near these, but at no special value such as zero."""
    shifts = np.random.default_rng(0).uniform(0.01, 0.1, len(process.vector))
    return process.at(process.vector + shifts * np.where(process.vector == 0, 1, process.vector))


def is_singular(model: Model) -> bool:
    """Whether some combination of the variables has no noise of its own, in every state."""
    if model.dim == 1:
        return False
    states = np.random.default_rng(0).uniform(0.1, 0.9, (32, model.dim))
    states *= np.geomspace(0.01, 100, len(states))[:, None]
    try:
        with jax.core.eval_context(), jax.enable_x64(True):
            process = generic(first_process(model)).frozen(0.5, [0.5] * len(model.inputs))
            diffusion = coefficients(process, states)[1]
    except ModelError:  # a function that has no parameters to be tried with
        return False
    diffusion = diffusion[diffusion.any(axis=(1, 2))]
    size = np.sqrt(np.abs(np.diagonal(diffusion, axis1=1, axis2=2)))
    size[size == 0] = 1
    least = np.linalg.svd(diffusion / size[:, None] / size[..., None], compute_uv=False)[:, -1]
    return bool(len(least) and (least < 1e-12).all())
