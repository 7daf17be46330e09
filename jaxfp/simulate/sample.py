"""`simulate`, and many paths side by side for residuals and forecasts."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import FitWarning, InputError, ModelError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.settings import own_settings
from jaxfp.simulate import adaptive, fixed, loops
from jaxfp.simulate.exposure import measure
from jaxfp.simulate.forcing import Lag
from jaxfp.simulate.inputs import (
    as_count,
    as_key,
    as_lags,
    as_numbers,
    as_rows,
    check_starts,
    show,
    traced,
)
from jaxfp.simulate.local import mirror, point, wrap

_LONGEST = 0.5  # fixed step, in relaxation times; a linear process's variance then errs by 8%
_FAILURES = {
    adaptive.EXPLODED: "The model explodes: a path left the range of floating-point numbers, {}. "
    "Check the signs of the parameters, give the drift a restoring term, or simulate a shorter "
    "time.",
    adaptive.STALLED: "A path could not go on, {}: the diffusion became negative, a coefficient is "
    f"not finite, or it needed more than {adaptive.MOST_ATTEMPTS:,} steps in one lag. Check the "
    "parameters and the domain, at all the times and inputs of the path, or use a shorter dt.",
    adaptive.LEFT_DOMAIN: "A jump left the domain, or the states where the model is defined, on a "
    "path {}. Use Jumps(relative=True) or law='exponential' for a positive state, or widen the "
    "domain.",
    adaptive.INVALID_JUMPS: "The jumps' rate or size became negative or not finite, or their "
    "probability left 0 to 1, on a path {}. Use formulas that stay in range, such as exp(a*x).",
}


@own_settings()
def simulate(
    model: Model,
    params: Any,
    key: Any,
    x0: Any,
    dt: Any,
    n: int,
    *,
    t0: Any = 0.0,
    inputs: Any = None,
    steps: int | None = None,
    whole_state: bool = False,
) -> jax.Array:
    """A record of the model, as `fit` takes it: the variables that are seen, averaged and noisy.

    The path stays strictly inside the domain. The first value is `x0`, with measurement noise but
    not averaged. Works under `jit` (with `n` static) and `vmap`, where nothing can be raised: a
    path that fails is NaN from there on.

    Args:
        model: The equation.
        params: Its parameters.
        key: A JAX key or an integer seed.
        x0: The first state, the hidden variables included.
        dt: The time between values: one number, or n lags.
        n: The number of transitions.
        t0: The time of the first value.
        inputs: By name, one number or n + 1 values, each of which holds until the next row.
        steps: A fixed number of inner steps for each lag, which allows `jax.grad` in the
            parameters, the start and the inputs. By default they are chosen along the way.
        whole_state: Return every variable, exactly, at each row. With the same key this is the
            path behind the record.

    Returns:
        n + 1 values from `x0` on, of shape (n + 1,) or (n + 1, columns).

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> x.shape
        (2001,)
    """
    process = Process(model, params)
    n, key, start = as_count(n, "n"), as_key(key), as_numbers(x0, "x0")
    rows = as_rows(model, dt, n, t0, inputs)
    if start.size != process.dim or start.ndim > 1:
        raise InputError(
            f"x0 has shape {start.shape}, but the state is {model.state}. Give one value for each, "
            "hidden or seen; for several paths use jax.vmap."
        )
    if steps is not None and not (steps := as_count(steps, "steps")):
        raise InputError("steps must be at least 1, or None to have them chosen.")
    if steps and model.jumps:
        raise ModelError(
            "steps= is for gradients, and a path with jumps has none in their rate. Drop steps=."
        )
    start, lags = start.reshape(1, -1), rows.take(slice(n))
    check_starts(process, start, rows.take(slice(1)))
    if not n:
        path: tuple = (start[:0], start[:0])
    elif steps:
        path = _fixed_path(process, key, start, lags, steps)
    else:
        path = _adaptive_path(process, key, start, lags)
    seen, states = _observe(process, key, start, path, rows)
    return states if whole_state else seen


def _adaptive_path(
    process: Process, key: jax.Array, start: Any, lags: Lag
) -> tuple[jax.Array, jax.Array]:
    may_vanish = _may_vanish(process, start, lags.take(slice(1)))
    states, means, last = loops.path(process, key, start[0], lags, may_vanish)
    if not traced(states):
        if status := int(last.status):
            row = int(np.isfinite(states).all(axis=1).sum())
            raise ModelError(
                _FAILURES[status].format(f"near x = {show(last.here.x)}, after row {row}")
            )
        _check_resolution(process, lags.take(-1), states[-1], np.median(lags.length))
    return states, means


def _fixed_path(
    process: Process, key: jax.Array, start: Any, lags: Lag, steps: int
) -> tuple[jax.Array, jax.Array]:
    states, means, lengths = fixed.path(process, key, start[0], lags, steps)
    if not traced(states):
        if not np.isfinite(states).all():
            raise ModelError(
                f"With steps={steps} the path became infinite, or left the states where the model "
                "is defined. Take more steps, declare the domain, or drop steps= to have them "
                "chosen."
            )
        if (length := float(np.mean(lengths))) > _LONGEST:
            warnings.warn(
                f"With steps={steps} a step lasts {length:.2g} relaxation times, which distorts "
                f"the path's law. Use steps={int(np.ceil(steps * length / 0.2))} or more.",
                FitWarning,
                stacklevel=3,
            )
        _check_resolution(process, lags.take(-1), states[-1], np.median(lags.length))
    return states, means


def advance(process: Process, key: jax.Array, starts: Any, lags: Lag) -> tuple[jax.Array, ...]:
    """For each row of `starts` a draw of the state after its lag, and of its mean over the
    exposure."""
    states, means, status = loops.ensemble(
        process, key, starts, lags, _may_vanish(process, starts, lags)
    )
    if not traced(states) and (failed := np.flatnonzero(status)).size:
        where = f"from x0 = {show(starts[failed[0]])}"
        raise ModelError(_FAILURES[int(np.asarray(status)[failed[0]])].format(where))
    return states, means


def endpoints(
    process: Process, key: Any, x0: Any, lag: Any, m: int, t0: Any = None, inputs: Any = None
) -> jax.Array:
    """m independent draws of the state one lag after each start, without measurement noise.

    Starts of shape (...) give (..., m) in one dimension; (..., d) give (..., m, d) in more.
    `lag` is one number or one for each start. With forcing, each start has its time in `t0` and
    its row of the table `inputs`.
    """
    m, key, starts = as_count(m, "m"), as_key(key), as_numbers(x0, "x0")
    d = process.dim
    if d > 1 and starts.shape[-1:] != (d,):
        raise InputError(f"x0 has shape {starts.shape}; its last axis must hold the {d} states.")
    shape = (*starts.shape, m) if d == 1 else (*starts.shape[:-1], m, d)
    starts, lengths = starts.reshape(-1, d), as_numbers(lag, "lag")
    lags = Lag(as_lags(lengths.ravel() if lengths.ndim else lengths, len(starts)))
    if t0 is not None:
        lags = Lag(lags.length, as_numbers(t0, "t0"), as_numbers(inputs, "inputs"))
    if not starts.size * m:
        return jnp.zeros(shape, starts.dtype)
    check_starts(process, starts, lags)
    copies = np.arange(len(starts)).repeat(m)
    return advance(process, key, starts[copies], lags.take(copies))[0].reshape(shape)


def _may_vanish(process: Process, starts: Any, lags: Lag) -> bool:
    """Leaving the square-root step out, where it is known to be idle, changes only the speed."""
    found = loops.any_vanishes(process, starts, lags)
    return traced(found) or bool(found)


@jax.jit
def _observe(
    process: Process, key: jax.Array, start: jax.Array, path: tuple, rows: Lag
) -> tuple[jax.Array, jax.Array]:
    first = mirror(process, wrap(process, start[0]))
    states, means = (jnp.concatenate([first[None], rest]) for rest in path)
    seen = measure(process, jax.random.fold_in(key, 2), means, rows)
    return seen, states[:, 0] if process.dim == 1 else states


@jax.jit
def _spread(process: Process, last: Lag, x: jax.Array) -> jax.Array:
    return point(last.process(process, last.length), x).spread


def _check_resolution(process: Process, last: Lag, x: jax.Array, lag: Any) -> None:
    """Rounding would swallow the steps, and leave a path that looks frozen or wrong."""
    here = np.abs(np.asarray(x))
    step = np.asarray(_spread(process, last, x)) * np.sqrt(lag)
    # Noise that is small because an end is near says nothing about the path as a whole.
    beside = np.asarray(_spread(process, last, x * 0.999)) * np.sqrt(lag)
    lost = (step > 0) & (np.fmax(step, beside) < 30 * np.spacing(here))
    if lost.any() and x.dtype != np.float64:
        raise InputError(
            f"Near x = {show(x)} the noise in one dt is too small for {x.dtype} to resolve. "
            "Simulate inside `with jax.enable_x64(True):`, or measure x from a nearer origin."
        )
