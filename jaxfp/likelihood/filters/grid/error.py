"""The law of a measured value, given the hidden state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.likelihood.coefficients import in_blocks
from jaxfp.likelihood.fokker_planck_1d.boundaries import wrap
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import namespace

_TURNS = np.arange(-2, 3)[:, None, None]  # enough for an error of half a turn


def error_size(process: Process, x: Any, finest: Any) -> Any:
    """The standard deviation, held a negligible part of `finest` above zero."""
    xp, states = namespace(process, x), wrap(process, x.ravel())
    size = in_blocks(_sizes, process, states) if xp is np else _sizes(process, states)
    least = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.2 * finest
    return xp.sqrt(size.reshape(x.shape) ** 2 + least**2)


@jax.jit
def _sizes(process: Process, x: jax.Array) -> jax.Array:
    evaluate = jax.vmap(Process.noise, (None, 0))
    # Where the formula is undefined or zero its derivative may be NaN, so that is left out.
    good = evaluate(*jax.lax.stop_gradient((process, x))) > 0
    return jnp.where(good, evaluate(process, jnp.where(good, x, x[jnp.argmax(good)])), 0)


def log_errors(process: Process, x: Any, value: Any, finest: Any) -> Any:
    """log of the density of each row's value, given each of its states."""
    xp = namespace(process, x)
    size, miss = error_size(process, x, finest[:, None]), value[:, None] - x
    scale = -xp.log(size * (2 * np.pi) ** 0.5)
    if not process.periodic[0]:
        return scale - (miss / size) ** 2 / 2
    period = process.upper[0] - process.lower[0]
    miss -= period * xp.round(miss / period)
    turns = (period * _TURNS).astype(miss.dtype)
    images = xp.exp(-turns * (miss + turns / 2) / size**2).sum(axis=0)
    return scale - (miss / size) ** 2 / 2 + xp.log(images)


def chance_between(process: Process, x: np.ndarray, bounds: np.ndarray, finest: Any) -> np.ndarray:
    """The chance of a value within each row's bounds, given each of its states."""
    size = error_size(process, x, finest[:, None])
    images = x + (process.upper[0] - process.lower[0]) * _TURNS if process.periodic[0] else x[None]
    low, high = (special.ndtr((bound[:, None] - images) / size).sum(axis=0) for bound in bounds.T)
    return high - low
