"""The arguments of a simulation: converted always, and checked where their values are known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import InputError, ModelError
from jaxfp.model.model import Model, input_values
from jaxfp.model.process import Process
from jaxfp.simulate import thinning
from jaxfp.simulate.forcing import Lag
from jaxfp.simulate.local import coefficients, mirror, point, walls

_GENERATORS: dict[tuple[int, ...], str] = {
    (2,): "threefry2x32",
    (4,): "rbg",
}  # by the shape of a raw key


def traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_key(key: Any) -> jax.Array:
    """A typed JAX key from one of either kind, or from an integer seed."""
    if isinstance(key, int | np.integer | np.ndarray | jax.Array):
        if jax.dtypes.issubdtype(jnp.result_type(key), jax.dtypes.prng_key) and not jnp.ndim(key):
            return jnp.asarray(key)
        if jnp.issubdtype(jnp.result_type(key), jnp.integer) and not jnp.ndim(key):
            return jax.random.key(key)
        if jnp.result_type(key) == jnp.uint32 and jnp.shape(key) in _GENERATORS:
            return jax.random.wrap_key_data(jnp.asarray(key), impl=_GENERATORS[jnp.shape(key)])
    raise InputError(
        f"key must be one JAX key, such as jax.random.key(0), or an integer; got {key!r}. "
        "For several keys use jax.vmap."
    )


def as_count(value: Any, name: str) -> int:
    whole = isinstance(value, float) and value.is_integer()
    if not whole and (traced(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "iu"):
        raise InputError(f"{name} must be a whole number (static under jit); got {value!r}.")
    if value < 0:
        raise InputError(f"{name} cannot be negative; got {value}.")
    return int(value)


def as_numbers(value: Any, name: str) -> Any:
    """An array in the caller's precision, which stays on the host unless it is traced."""
    dtype = jnp.result_type(float)
    if traced(value):
        return jnp.asarray(value, dtype)
    try:
        with np.errstate(over="ignore"):
            return np.asarray(value, dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be made of numbers; got {value!r}.") from error


def as_lags(dt: Any, n: int) -> Any:
    lags = as_numbers(dt, "dt")
    if lags.shape not in ((), (n,)):
        raise InputError(f"dt must be one number or {n} lags; it has shape {lags.shape}.")
    if traced(lags):
        return jnp.broadcast_to(lags, (n,))
    good = (lags > 0) & np.isfinite(lags)
    if not good.all():
        raise InputError(f"dt must be positive and finite; got {lags[~good][0]}.")
    return np.broadcast_to(lags, (n,))


def as_rows(model: Model, dt: Any, n: int, t0: Any, inputs: Any) -> Lag:
    """The lag that starts at each of n + 1 rows. The last leads nowhere, and has length one."""
    lags = as_lags(dt, n)
    columns = [
        _as_column(value, name, n + 1)
        for name, value in zip(model.inputs, input_values(model, inputs), strict=True)
    ]
    origin = as_numbers(t0, "t0")
    if origin.shape or not (traced(origin) or np.isfinite(origin)):
        raise InputError(f"t0 must be one finite number; got {t0!r}.")
    xp: Any = jnp if traced(dt, t0, columns) else np
    lengths = xp.concatenate([lags, xp.ones(1, lags.dtype)])
    if not model.forcing:
        return Lag(lengths)
    exact = xp.asarray(dt, dtype=float)  # summed before it is rounded, where that can be done
    times = xp.append(0, exact.cumsum()) if exact.ndim else xp.arange(n + 1) * exact
    times = as_numbers(xp.asarray(t0, dtype=float) + times, "t0")
    table = xp.stack(columns, axis=1) if columns else xp.zeros((n + 1, 0), lags.dtype)
    if model.time and n and not traced(times, lags):
        last = np.abs(times).max()
        if 16 * np.spacing(last) > np.median(lags):
            raise InputError(
                f"Near {model.time} = {last:.6g}, dt is too short for {times.dtype} to resolve. "
                "Simulate inside `with jax.enable_x64(True):`, or count time from a nearer origin."
            )
    return Lag(lengths, times, table)


def _as_column(value: Any, name: str, rows: int) -> Any:
    column = as_numbers(value, f"The input {name}")
    if column.shape not in ((), (rows,), (rows, 1)):
        raise InputError(
            f"The input {name} has shape {column.shape}, but the path has {rows} rows. Give one "
            "number, or a value for each row, the first included; each holds until the next row."
        )
    if traced(column):
        return jnp.broadcast_to(column.ravel(), (rows,))
    if not np.isfinite(column).all():
        raise InputError(
            f"The input {name} is missing or infinite at index {np.argmin(np.isfinite(column))}. "
            "An input must be known in every row: fill it in."
        )
    return np.broadcast_to(column.ravel(), (rows,))


def check_starts(process: Process, starts: Any, lags: Lag) -> None:
    """Refuse any row of `starts` from which no path can set out."""
    if traced(starts):
        return
    lower, upper = walls(process, starts.dtype)
    inside = (np.isfinite(starts) & (starts >= lower) & (starts <= upper)).all(1)
    if not inside.all():
        domain = ", ".join(map(str, zip(process.lower, process.upper, strict=True)))
        raise InputError(
            f"x0 = {show(starts[~inside][0])} is not in the domain {domain}. Start from a finite "
            "value inside it, or widen the domain."
        )
    found = _inspect(process, starts, lags)
    if traced(found):
        return
    for good, problem in zip(found, _PROBLEMS, strict=True):
        if not np.all(good):
            raise ModelError(problem.format(show(starts[~np.asarray(good)][0])))


_PROBLEMS = (
    "The drift is not finite at x0 = {}. Check the parameters, or start elsewhere.",
    "The diffusion matrix is not symmetric at x0 = {}. Make it so, or pass the matrix as sigma.",
    "The diffusion is negative (in some direction) or not finite at x0 = {}. Check the "
    "parameters, or start where it is positive.",
    "At x0 = {} the jumps have a rate or a size that is negative or not finite, or a probability "
    "outside 0 to 1. Check the parameters.",
    "The exposure (averaged=) must be from 0 to 1. Check the parameters.",
)


@jax.jit
def _inspect(process: Process, starts: jax.Array, lags: Lag) -> tuple[jax.Array, ...]:
    def one(process: Process, x: jax.Array) -> tuple[jax.Array, ...]:
        x = mirror(process, x)
        drift, diffusion = coefficients(process, x)
        here = point(process, x)
        slack = jnp.finfo(x.dtype).eps ** 0.4 * here.spread[:, None] * here.spread[None, :]
        rebuilt = (here.sigma[:, None, :] * here.sigma[None, :, :]).sum(-1)
        return (
            jnp.isfinite(drift).all(),
            ~(jnp.abs(diffusion - diffusion.T) > slack).any(),
            (jnp.abs(rebuilt - 2 * diffusion) <= 2 * slack).all(),
            thinning.admissible(process, x) if process.model.jumps else jnp.asarray(True),
            jnp.isfinite(process.exposure()),
        )

    return jax.vmap(lambda x, lag: one(lag.process(process), x))(starts, lags)


def show(state: Any) -> str:
    text = ", ".join(f"{value:.6g}" for value in np.ravel(state))
    return text if np.size(state) == 1 else f"({text})"
