"""The coefficients of a jump diffusion at fixed states, and the moments of its jumps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import ModelError
from jaxfp.model.jumps import Jumps
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, is_traced
from jaxfp.numerics.compilation import quick_jit
from jaxfp.transitions.coefficients import in_blocks

_QUANTILES = np.linspace(0.01, 0.99, 32)
_AT_WALL = 1e-6  # of the way from a wall to a state, where the noise is that of the wall


def local_terms(process: Process, x: Array) -> jax.Array:
    """D1, D2, the rate and the law's arguments at one state."""
    return jnp.stack([*process.coefficients(x), *process.jump_terms(x).values()])


@quick_jit
def tabulate_terms(process: Process, x: jax.Array) -> jax.Array:
    evaluate = jax.vmap(local_terms, (None, 0))
    good = jnp.isfinite(evaluate(jax.lax.stop_gradient(process), x)).all(axis=1)
    # Masking the result is not enough: a NaN there would still reach the gradient.
    return jnp.where(good[:, None], evaluate(process, jnp.where(good, x, x[good.argmax()])), 0)


def terms_at(process: Process, x: Array) -> Any:
    """`local_terms` at each state, in NumPy unless traced; zeros where the model is not finite."""
    return (
        tabulate_terms(process, x)
        if is_traced(process, x)
        else in_blocks(tabulate_terms, process, x)
    )


def jumps_of(process: Process) -> Jumps:
    assert process.model.jumps is not None
    return process.model.jumps


def jump_moments(law: str, sizes: Array | list) -> tuple[Any, Any]:
    """The mean and the variance of one jump. The law's arguments run along the first axis."""
    if law == "normal":
        return sizes[0], sizes[1] ** 2
    if law == "exponential":
        return sizes[0], sizes[0] ** 2
    p, up, down = sizes
    mean = p * up - (1 - p) * down
    return mean, 2 * (p * up**2 + (1 - p) * down**2) - mean**2


def terms_allowed(process: Process, terms: Array) -> Any:
    """Whether D2 is positive, and the rate and the sizes are within their limits, in every row."""
    jumps = jumps_of(process)
    low, high = np.transpose([jumps.limits(name) for name, _ in jumps.terms])
    return (terms[:, 1] > 0).all() & ((terms[:, 2:] >= low) & (terms[:, 2:] <= high)).all()


def probes_over(record: Record) -> np.ndarray:
    """States all over the data."""
    extent = record.extent
    even = np.linspace(extent.low, extent.high, 32)
    return np.append(even, np.quantile(extent.sample.x0, _QUANTILES))


def check_terms(process: Process, x: np.ndarray) -> None:
    """Raise an error that names the term which is out of its range at one of the states."""
    model: Any = process.model
    terms = terms_at(process, x)
    if not (terms[:, 1] > 0).all():
        raise ModelError(
            f"The diffusion is not positive, or the model is not finite, at {model.state[0]} = "
            f"{x[terms[:, 1].argmin()]:g}. Change the formula, or give other parameters."
        )
    for (name, _), values in zip(model.jumps.terms, terms.T[2:], strict=True):
        low, high = model.jumps.limits(name)
        if len(bad := np.flatnonzero((values < low) | (values > high))):
            rule = "must be from 0 to 1" if high == 1 else "cannot be negative"
            raise ModelError(
                f"The jumps' {name} {rule}, but it is {values[bad[0]]:g} at {model.state[0]} = "
                f"{x[bad[0]]:g}. Change its formula, or give other parameters."
            )


def check_wall(process: Process, x0: np.ndarray, lag: np.ndarray) -> None:
    """Refuse a lower end at which the noise does not vanish, if steps from x0 would meet it."""
    model: Any = process.model
    wall = max(process.lower[0], 0.0 if model.jumps.relative else -np.inf)
    if np.isinf(wall):
        return
    x = x0[k := np.argmin((x0 - wall) / np.sqrt(lag))]
    near, here = terms_at(process, wall + (x - wall) * np.array([_AT_WALL, 1]))[:, 1]
    if near > here / 2 and x - wall < 3 * np.sqrt(2 * here * lag[k]):
        raise ModelError(
            f"The noise does not vanish at {wall:g}, and steps from {x:g} would be reflected "
            "there. Jumps together with a reflecting wall are not built. Let the noise vanish, as "
            "in sigma='s*sqrt(x)', or use additive jumps and no domain."
        )
