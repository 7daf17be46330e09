"""`simulate`, and many paths side by side for residuals and forecasts."""

import warnings
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfp.errors import FitWarning, InputError, ModelError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import cycled_size, is_traced
from jaxfp.numerics.compilation import staged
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
    as_start,
    check_starts,
    show,
    with_drawn_effects,
)
from jaxfp.simulate.local import confine, evaluate

_LONGEST = 0.5  # fixed step, in relaxation times; a linear process's variance then errs by 8%
_ADVISED = 0.2  # the step that a warning asks for; the error is then 1%
_BESIDE = 0.999  # a state near another, to tell noise that is small from an end that is near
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
    params: object,
    key: int | jax.Array,
    x0: ArrayLike | Mapping[str, ArrayLike] | None = None,
    dt: ArrayLike | None = None,
    n: int | None = None,
    *,
    t0: ArrayLike = 0.0,
    inputs: Mapping[str, ArrayLike] | None = None,
    steps: int | None = None,
    whole_state: bool = False,
) -> jax.Array:
    """A record of the model, as `fit` takes it: the variables that are seen, as they are measured.

    The path stays strictly inside the domain. The first value is `x0`, with measurement noise but
    not averaged. Works under `jit` (with `n` static) and `vmap`, where nothing can be raised: a
    path that fails is NaN from there on. With random effects each call is a new series, whose own
    values are drawn from the key.

    Args:
        model: The equation.
        params: Its parameters.
        key: A JAX key or an integer seed.
        x0: The first state, the hidden variables included, or a dict by variable. What is left
            out is the model's x0.
        dt: The time between values: one number, or n lags.
        n: The number of transitions.
        t0: The time of the first value.
        inputs: By name, one number or n + 1 values, held or interpolated as the model says.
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
    process, n, key = Process(model, params), as_count(n, "n"), as_key(key)
    rows = as_rows(model, dt, n, t0, inputs)
    if model.random:
        process = with_drawn_effects(process, jax.random.fold_in(key, 3))
    start = as_start(rows.take(0).process(process), x0)
    if steps is not None and not (steps := as_count(steps, "steps")):
        raise InputError("steps must be at least 1, or None to have them chosen.")
    if steps and model.jumps:
        raise ModelError(
            "steps= is for gradients, and a path with jumps has none in their rate. Drop steps=."
        )
    vanishes = check_starts(process, start[None], rows.take(slice(1)))
    # Long paths of similar length share their compiled code. The padding is never stepped through.
    size = n if steps or 8 * n < loops.BLOCK else cycled_size(n)
    padded = rows.take(np.minimum(np.arange(size + 1), n))
    found = _record(process, key, start, padded, n, None if steps else vanishes, steps)
    if not is_traced(found):
        found = jax.device_get(found)
    seen, states, outcome = found[0][: n + 1], found[1][: n + 1], found[2]
    if n and not is_traced(found):
        if steps:
            _check_steps(states, outcome.mean(), steps)
        elif status := int(outcome.status):
            row = np.isfinite(states).all(axis=1).sum() - 1
            where = f"near x = {show(outcome.here.x)}, after row {row}"
            raise ModelError(_FAILURES[status].format(where))
        if "measurement" in model.features and not whole_state:
            _check_measured(seen, states)
        _check_resolution(process, rows.take(n - 1), states[-1], np.median(rows.length[:n]))
    if whole_state:
        seen = states[:, 0] if process.dim == 1 else states
    return jax.device_put(seen)


@partial(jax.jit, static_argnames="steps")
def _record(
    process: Process,
    key: jax.Array,
    start: jax.Array,
    rows: Lag,
    n: jax.Array,
    vanishes: jax.Array | None,
    steps: int | None,
) -> tuple:
    """What is seen, the states behind it, and what the scheme has to report."""
    x0 = confine(process, start)
    values, outcome = (
        fixed.path(process, key, x0, rows.take(slice(-1)), steps)
        if steps
        else loops.path(process, key, x0, rows, n, vanishes)
    )
    states, means = (jnp.concatenate([x0[None], values[:, k]]) for k in range(2))
    return measure(process, jax.random.fold_in(key, 2), means, rows), states, outcome


def _check_steps(states: np.ndarray, length: float, steps: int) -> None:
    if not np.isfinite(states).all():
        raise ModelError(
            f"With steps={steps} the path became infinite, or left the states where the model "
            "is defined. Take more steps, declare the domain, or drop steps= to have them chosen."
        )
    if length > _LONGEST:
        warnings.warn(
            f"With steps={steps} a step lasts {length:.2g} relaxation times, which distorts "
            f"the path's law. Use steps={int(np.ceil(steps * length / _ADVISED))} or more.",
            FitWarning,
            stacklevel=4,
        )


def _check_measured(seen: np.ndarray, states: np.ndarray) -> None:
    if (rows := np.flatnonzero(np.isnan(seen).reshape(len(seen), -1).any(axis=1))).size:
        raise ModelError(
            f"At x = {show(states[rows[0]])}, in row {rows[0]}, an argument of the measurement is "
            "out of its range, as a negative mean count is. Use a formula that stays in range, "
            "such as exp(x), or give a domain."
        )


def _check_resolution(process: Process, last: Lag, x: np.ndarray, lag: float) -> None:
    """Rounding would swallow the steps, and leave a path that looks frozen or wrong."""
    if x.dtype == np.float64:
        return
    step, beside = (_spread(process, last, y) * np.sqrt(lag) for y in (x, _BESIDE * x))
    if ((step > 0) & (np.fmax(step, beside) < 30 * np.spacing(np.abs(x)))).any():
        raise InputError(
            f"Near x = {show(x)} the noise in one dt is too small for {x.dtype} to resolve. "
            "Simulate inside `with jax.enable_x64(True):`, or measure x from a nearer origin."
        )


@staged()
def _spread(process: Process, last: Lag, x: jax.Array) -> jax.Array:
    return evaluate(last.process(process, last.length), x).spread


def advance(
    process: Process, key: jax.Array, starts: np.ndarray, lags: Lag, copies: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `starts`, draws of the state after its lag and of its mean over the
    exposure. The arguments are concrete."""
    vanishes, index = check_starts(process, starts, lags), np.arange(len(starts)).repeat(copies)
    found = loops.ensemble(process, key, starts[index], lags.take(index), vanishes)
    states, means, status = jax.device_get(found)
    if (failed := np.flatnonzero(status)).size:
        where = f"from x0 = {show(starts[index[failed[0]]])}"
        raise ModelError(_FAILURES[status[failed[0]]].format(where))
    return states, means


def endpoints(
    process: Process,
    key: int | jax.Array,
    x0: np.ndarray,
    lag: np.ndarray,
    m: int,
    t0: np.ndarray | None = None,
    inputs: np.ndarray | None = None,
) -> np.ndarray:
    """m independent draws of the state one lag after each start, without measurement noise.

    Starts of shape (n,) give (n, m), and (n, d) give (n, m, d). Each has its lag and, with forcing,
    its time in `t0` and its row of the table `inputs`.
    """
    lags = Lag(as_lags(lag, len(x0)), t0, inputs)
    starts, lags = jax.tree.map(lambda a: as_numbers(a, "x0"), (x0, lags))
    ends = advance(process, as_key(key), starts.reshape(len(x0), -1), lags, m)[0]
    return ends.reshape(len(x0), m, *x0.shape[1:])
