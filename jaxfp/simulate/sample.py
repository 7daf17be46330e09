"""`simulate` and `endpoints`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import InputError, ModelError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.simulate import loops
from jaxfp.simulate.inputs import as_count, as_key, as_lags, as_numbers, check_starts, show, traced
from jaxfp.simulate.local import mirror, point, wrap
from jaxfp.simulate.walk import EXPLODED, MOST_ATTEMPTS, RUNNING


def simulate(model: Model, params: Any, key: Any, x0: Any, dt: Any, n: int) -> jax.Array:
    """A path of the model.

    The inner steps are chosen along the way. The path stays strictly inside the domain; a model's
    measurement noise is then added to every value, the first included. Works under `jit` (with
    `n` static) and `vmap`, where nothing can be raised: a path that fails is NaN from there on.

    Args:
        model: The equation.
        params: Its parameters.
        key: A JAX key or an integer seed.
        x0: The first state.
        dt: The time between values: one number, or n lags.
        n: The number of transitions.

    Returns:
        n + 1 values from `x0` on, of shape (n + 1,) or (n + 1, d).

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> x.shape
        (2001,)
    """
    process = Process(model, params)
    n, key, start = as_count(n, "n"), as_key(key), as_numbers(x0, "x0")
    lags = as_lags(dt, n)
    if start.size != process.dim or start.ndim > 1:
        raise InputError(
            f"x0 has shape {start.shape}, but the state is {model.state}. Give one value for each; "
            "for several paths use jax.vmap."
        )
    start = start.reshape(1, -1)
    check_starts(process, start)
    values = jnp.zeros((0, process.dim), start.dtype)
    if n:
        may_vanish = _may_vanish(process, start, lags[:1])
        values, last = loops.path(process, key, start[0], lags, may_vanish)
        if not traced(values):
            _check_status(int(last.status), f"near x = {show(last.here.x)}")
            _check_resolution(process, values[-1], np.median(lags))
    return _observe(process, key, start, values)


def endpoints(process: Process, key: Any, x0: Any, lag: Any, m: int) -> jax.Array:
    """m independent draws of the state one lag after each start, without measurement noise.

    Starts of shape (...) give (..., m) in one dimension; (..., d) give (..., m, d) in more.
    `lag` is one number or one for each start.
    """
    m, key, starts = as_count(m, "m"), as_key(key), as_numbers(x0, "x0")
    d = process.dim
    if d > 1 and starts.shape[-1:] != (d,):
        raise InputError(f"x0 has shape {starts.shape}; its last axis must hold the {d} states.")
    shape = (*starts.shape, m) if d == 1 else (*starts.shape[:-1], m, d)
    starts, lags = starts.reshape(-1, d), as_numbers(lag, "lag")
    lags = as_lags(lags.ravel() if lags.ndim else lags, len(starts))
    if not starts.size * m:
        return jnp.zeros(shape, starts.dtype)
    check_starts(process, starts)
    may_vanish = _may_vanish(process, starts, lags)
    values, status = loops.cloud(process, key, starts.repeat(m, 0), lags.repeat(m), may_vanish)
    if not traced(values):
        worst = int(np.argmax(np.asarray(status) != RUNNING))
        _check_status(int(np.asarray(status)[worst]), f"from x0 = {show(starts[worst // m])}")
    return values.reshape(shape)


def _may_vanish(process: Process, starts: Any, lags: Any) -> bool:
    """Leaving the square-root step out, where it is known to be idle, changes only the speed."""
    found = loops.any_vanishes(process, starts, lags)
    return traced(found) or bool(found)


@jax.jit
def _observe(process: Process, key: jax.Array, start: jax.Array, rest: jax.Array) -> jax.Array:
    first = mirror(process, wrap(process, start[0]))
    values = jnp.concatenate([first[None], rest])
    if process.model.noise is not None:
        error = jax.random.normal(jax.random.fold_in(key, 2), values.shape, values.dtype)
        values += jax.vmap(process.noise)(values[:, 0])[:, None] * error
        values = jax.vmap(lambda x: wrap(process, x))(values)
    return values[:, 0] if process.dim == 1 else values


def _check_status(status: int, where: str) -> None:
    if status == EXPLODED:
        raise ModelError(
            f"The model explodes: a path left the range of floating-point numbers, {where}. "
            "Check the signs of the parameters, give the drift a restoring term, or simulate a "
            "shorter time."
        )
    if status != RUNNING:
        raise ModelError(
            f"A path needed more than {MOST_ATTEMPTS:,} steps in one lag, {where}. The model is "
            "singular there, or its fastest time scale is far below dt. Check the parameters and "
            "the domain, or use a shorter dt."
        )


@jax.jit
def _spread(process: Process, x: jax.Array) -> jax.Array:
    return point(process, x).spread


def _check_resolution(process: Process, x: jax.Array, lag: Any) -> None:
    """Rounding would swallow the steps, and leave a path that looks frozen or wrong."""
    here = np.abs(np.asarray(x))
    step = np.asarray(_spread(process, x)) * np.sqrt(lag)
    # Noise that is small because an end is near says nothing about the path as a whole.
    beside = np.asarray(_spread(process, x * 0.999)) * np.sqrt(lag)
    lost = (step > 0) & (np.fmax(step, beside) < 30 * np.spacing(here))
    if lost.any() and x.dtype != np.float64:
        raise InputError(
            f"Near x = {show(x)} the noise in one dt is too small for {x.dtype} to resolve. "
            "Simulate inside `with jax.enable_x64(True):`, or measure x from a nearer origin."
        )
