"""The arguments of a simulation: converted always, and checked where their values are known."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfp.errors import InputError, ModelError
from jaxfp.model.model import Model, input_values
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import is_traced, namespace
from jaxfp.numerics.compilation import staged
from jaxfp.simulate import thinning, vanishing
from jaxfp.simulate.forcing import Lag
from jaxfp.simulate.local import apply, cholesky, coefficients, evaluate, mirror, walls

# By the shape of a raw key.
_GENERATORS: dict[tuple, str] = {(2,): "threefry2x32", (4,): "rbg"}
_ROUNDING = 0.4  # a diffusion matrix may be asymmetric or negative by this power of the precision


def as_key(key: object) -> jax.Array:
    """A typed JAX key from one of either kind, or from an integer seed."""
    if isinstance(key, int | np.integer | np.ndarray | jax.Array):
        dtype, shape = jnp.result_type(key), jnp.shape(key)
        if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and not shape:
            return jnp.asarray(key)
        if jnp.issubdtype(dtype, jnp.integer) and not shape:
            return jax.random.key(key)
        if dtype == jnp.uint32 and shape in _GENERATORS:
            return jax.random.wrap_key_data(jnp.asarray(key), impl=_GENERATORS[shape])
    raise InputError(
        f"key must be one JAX key, such as jax.random.key(0), or an integer; got {key!r}. "
        "For several keys use jax.vmap."
    )


def as_count(value: object, name: str) -> int:
    count = np.asarray(None if is_traced(value) else value)
    whole = isinstance(value, float) and value.is_integer()
    if not whole and (count.ndim or count.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a whole number (static under jit); got {value!r}.")
    if count < 0:
        raise InputError(f"{name} cannot be negative; got {value}.")
    return int(count)


def as_numbers(value: object, name: str) -> Any:
    """An array in the caller's precision, which stays on the host unless it is traced."""
    try:
        with np.errstate(over="ignore"):
            return namespace(value).asarray(value, jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be made of numbers; got {value!r}.") from error


def as_lags(dt: object, n: int) -> Any:
    if dt is None:
        raise InputError("Give dt, the time between values.")
    lags = as_numbers(dt, "dt")
    if lags.shape not in ((), (n,)):
        raise InputError(f"dt must be one number or {n} lags; it has shape {lags.shape}.")
    if not is_traced(lags) and not (good := (lags > 0) & np.isfinite(lags)).all():
        raise InputError(f"dt must be positive and finite; got {lags[~good][0]}.")
    return namespace(lags).broadcast_to(lags, (n,))


def as_rows(model: Model, dt: object, n: int, t0: object, inputs: object) -> Lag:
    """The lag that starts at each of n + 1 rows. The last leads nowhere, and has length one."""
    lags = as_lags(dt, n)
    columns = [
        _as_column(value, name, n + 1)
        for name, value in zip(model.inputs, input_values(model, inputs), strict=True)
    ]
    origin = as_numbers(t0, "t0")
    if origin.shape or not (is_traced(origin) or np.isfinite(origin)):
        raise InputError(f"t0 must be one finite number; got {t0!r}.")
    xp = namespace(dt, t0, columns)
    lengths = xp.concatenate([lags, xp.ones(1, lags.dtype)])
    if not model.forcing:
        return Lag(lengths)
    exact = xp.asarray(dt, dtype=float)  # summed before it is rounded, where that can be done
    times = xp.append(0, exact.cumsum()) if exact.ndim else xp.arange(n + 1) * exact
    times = as_numbers(xp.asarray(t0, dtype=float) + times, "t0")
    if model.ramps:
        ramps = (columns[model.inputs.index(name)] for name in model.ramps)
        derived = [*(xp.diff(u, append=u[-1:]) / lengths for u in ramps), times]
        first = len(model.given_inputs)
        columns[first : first + len(derived)] = derived
    table = xp.stack(columns, axis=1) if columns else xp.zeros((n + 1, 0), lags.dtype)
    if model.time and n and not is_traced(times, lags):
        last = np.abs(times).max()
        if 16 * np.spacing(last) > np.median(lags):
            raise InputError(
                f"Near {model.given_time or 't'} = {last:.6g}, dt is too short for {times.dtype} "
                "to resolve. Simulate inside `with jax.enable_x64(True):`, or count time from a "
                "nearer origin."
            )
    return Lag(lengths, times, table)


def _as_column(value: object, name: str, rows: int) -> Any:
    column = as_numbers(value, f"The input {name}")
    if column.shape not in ((), (rows,), (rows, 1)):
        raise InputError(
            f"The input {name} has shape {column.shape}, but the path has {rows} rows. Give one "
            "number, or a value for each row, the first included; each holds until the next row."
        )
    if not is_traced(column) and not np.isfinite(column).all():
        raise InputError(
            f"The input {name} is missing or infinite at index {np.argmin(np.isfinite(column))}. "
            "An input must be known in every row: fill it in."
        )
    return namespace(column).broadcast_to(column.ravel(), (rows,))


def as_start(process: Process, x0: object) -> Any:
    """The first state, of shape (d,). `process` is frozen at its time."""
    model = process.model
    if isinstance(x0, Mapping | None):
        given = dict(x0 or {})
        if model.x0:
            own: Any = process.start()
            own = own if is_traced(own) else np.asarray(own)
            given = {name: own[model.state.index(name)] for name in model.x0} | given
        if wrong := given.keys() ^ set(model.state):
            raise InputError(
                f"x0 needs a value for each of the variables {model.state}, and no other; see "
                f"{min(wrong)}. Give x0= here, or in the model."
            )
        x0 = [given[name] for name in model.state]
    start = as_numbers(x0, "x0")
    if start.size != process.dim or start.ndim > 1:
        raise InputError(
            f"x0 has shape {start.shape}, but the state is {model.state}. Give one value for each, "
            "hidden or seen; for several paths use jax.vmap."
        )
    return start.ravel()


def with_drawn_effects(process: Process, key: jax.Array) -> Process:
    """With one series' own values in place of the medians."""
    model, vector = process.model, jnp.asarray(process.vector)
    own, sds, pairs = (
        np.array([process.layout.names.index(name) for name in names], dtype=int)
        for names in (model.random, model.effect_sds, model.effect_correlations)
    )
    upper = jnp.zeros((len(own), len(own)), vector.dtype)
    if model.correlated:
        upper = upper.at[np.triu_indices(len(own), 1)].set(vector[pairs])
    root = cholesky(upper + upper.T + jnp.eye(len(own), dtype=vector.dtype))
    if not is_traced(root) and np.isnan(root).any():
        raise ModelError("No law has these correlations of the effects together. Weaken them.")
    shift = vector[sds] * apply(root, jax.random.normal(key, (1, len(own)), vector.dtype))
    logged = np.array([law == "lognormal" for law in model.random.values()])
    values = jnp.where(logged, vector[own] * jnp.exp(shift * logged), vector[own] + shift)
    return process.at(vector.at[own].set(values))


def check_starts(process: Process, starts: np.ndarray, lags: Lag) -> jax.Array | None:
    """Refuse any row of `starts` from which no path can set out.

    Returns whether the diffusion vanishes at an end, and None if it is known not to: the
    square-root step is then not compiled.
    """
    if not is_traced(starts):
        lower, upper = walls(process, starts.dtype)
        inside = (np.isfinite(starts) & (starts >= lower) & (starts <= upper)).all(1)
        if not inside.all():
            domain = ", ".join(map(str, process.model.domain.intervals))
            raise InputError(
                f"x0 = {show(starts[~inside][0])} is not in the domain {domain}. Start from a "
                "finite value inside it, or widen the domain."
            )
    *found, vanishes = _inspect(process, starts, lags)
    if is_traced(found, vanishes):
        return vanishes.any()
    for good, problem in zip(found, _PROBLEMS, strict=True):
        if not good.all():
            raise ModelError(problem.format(show(starts[~good][0])))
    return vanishes.any() or None


_PROBLEMS = (
    "The drift is not finite at x0 = {}. Check the parameters, or start elsewhere.",
    "The diffusion matrix is not symmetric at x0 = {}. Make it so, or pass the matrix as sigma.",
    "The diffusion is negative (in some direction) or not finite at x0 = {}. Check the "
    "parameters, or start where it is positive.",
    "At x0 = {} the jumps have a rate or a size that is negative or not finite, or a probability "
    "outside 0 to 1. Check the parameters.",
    "The exposure (averaged=) must be from 0 to 1. Check the parameters.",
)


@staged()
@partial(jax.vmap, in_axes=(None, 0, 0))
def _inspect(process: Process, start: jax.Array, lag: Lag) -> tuple[ArrayLike, ...]:
    process, x = lag.process(process), mirror(process, start)
    here, diffusion = evaluate(process, x), coefficients(process, x)[1]
    slack = jnp.finfo(x.dtype).eps ** _ROUNDING * jnp.outer(here.spread, here.spread)
    return (
        jnp.isfinite(here.drift).all(),
        ~(jnp.abs(diffusion - diffusion.T) > slack).any(),
        (jnp.abs(apply(here.sigma[:, None], here.sigma) / 2 - diffusion) <= slack).all(),
        not process.model.jumps or thinning.admissible(process, x),
        jnp.isfinite(process.exposure()),
        vanishing.vanishes(process, start, lag.length),
    )


def show(state: ArrayLike) -> str:
    text = ", ".join(f"{value:.6g}" for value in np.ravel(state))
    return text if np.size(state) == 1 else f"({text})"
