"""The stationary law of a process."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxfp.errors import ModelError
from jaxfp.likelihood.fokker_planck_1d import stationary
from jaxfp.likelihood.pointwise import as_states, precision
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import namespace


def stationary_density(model: Model, params: Any, x: Any) -> jax.Array:
    """The density that the process settles to, elementwise; zero where it cannot be.

    A model without one raises `ModelError`, or gives NaN if it is being traced.

    Args:
        model, params: The equation and its parameters.
        x: States; in two dimensions their last axis holds the variables.

    Returns:
        The density at each state.

    Example:
        >>> round(float(jaxfp.stationary_density(jaxfp.Model("-x", "D"), {"D": 1}, 0.0)), 3)
        0.399
    """
    process = Process(model, params)
    x = as_states(process, x)
    if process.dim > 2:
        raise ModelError(
            "The stationary law is computed in one and two dimensions. Beyond that, take a "
            "histogram of a long path from jaxfp.simulate."
        )
    shape = x.shape if process.dim == 1 else x.shape[:-1]
    if 0 in shape:
        return jnp.zeros(shape)
    if process.dim == 1:
        with precision(process, x):
            value = stationary.log_stationary(process, x.ravel())
    else:
        from jaxfp.likelihood.fokker_planck_2d.pointwise import log_stationary

        value = log_stationary(process, x.reshape(-1, 2))
    return jnp.asarray(namespace(value).exp(value).reshape(shape))
