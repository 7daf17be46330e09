"""The model's coefficients at many states, and where they describe a diffusion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.process import Process
from jaxfp.numerics.calculus import with_slope
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.matrices import determinant, trace
from jaxfp.transitions.domain import inside, periods, wrap
from jaxfp.transitions.validity import require_definite


def find_seam(process: Process, sample: jax.Array) -> jax.Array:
    """Where to cut each periodic axis: in the middle of the sample's widest gap."""
    if not any(process.periodic):
        return jnp.zeros(2, sample.dtype)
    rising = jnp.sort(wrap(process, sample), axis=0)
    gaps = jnp.diff(rising, axis=0, append=rising[:1] + periods(process))
    return (rising + gaps / 2)[jnp.argmax(gaps, axis=0), np.arange(2)]


def coefficients(process: Process, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    drift, diffusion = jax.vmap(process.coefficients)(wrap(process, x).reshape(-1, 2))
    return drift.reshape(x.shape), diffusion.reshape(*x.shape, 2)


def is_valid(process: Process, x: jax.Array) -> jax.Array:
    """Whether the drift is finite and the diffusion positive definite beyond rounding."""
    drift, diffusion = coefficients(*jax.lax.stop_gradient((process, x)))
    first, second = diffusion[..., 0, 0], diffusion[..., 1, 1]
    overlap = (diffusion[..., 0, 1] / first) * (diffusion[..., 1, 0] / second)
    definite = (first > 0) & (second > 0) & (overlap < 1 - 64 * jnp.finfo(x.dtype).eps)
    return definite & jnp.isfinite(first + second + drift[..., 0] + drift[..., 1])


def log_volume(process: Process, x: jax.Array) -> jax.Array:
    """log det D2, without the underflow that small units would cause."""
    diffusion = coefficients(process, x)[1]
    rows = jnp.diagonal(diffusion, axis1=-2, axis2=-1)
    return jnp.log(rows).sum(axis=-1) + jnp.log(determinant(diffusion / rows[..., None]))


def zero_along(process: Process, origins: jax.Array, rays: jax.Array) -> jax.Array:
    """The share of each ray at which D2 first has a simple zero, or NaN. It has derivatives."""
    dtype, fixed = rays.dtype, jax.lax.stop_gradient(process)
    shares = jnp.linspace(0, 1, 17, dtype=dtype)

    def zoom(bracket: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, jax.Array]:
        low, width = bracket
        t = low[:, None] + width * shares[None, 1:]
        bad = ~is_valid(fixed, origins[:, None] + t[..., None] * rays[:, None])
        return (low + width * shares[jnp.argmax(bad, axis=1)], width / 16), bad.any(axis=1)

    start = jnp.zeros(len(rays), dtype), jnp.ones((), dtype)
    (t, width), met = jax.lax.scan(zoom, start, length=6 if dtype == jnp.float64 else 3)
    units = jnp.diagonal(coefficients(fixed, origins)[1], axis1=1, axis2=2)

    def least(t: jax.Array) -> jax.Array:
        """About the smaller eigenvalue, but smooth where both vanish."""
        d = coefficients(process, origins + t[:, None] * rays)[1] / units[..., None]
        return determinant(d) / trace(d)

    # Newton's step is from inside, since beyond the zero the model may be undefined.
    value, slope = with_slope(least, t - width)
    step = -value / jax.lax.stop_gradient(slope)
    return jnp.where(met[0] & (step > width / 2) & (step < 3 * width), t - width + step, jnp.nan)


@staged()
def inspect(process: Process, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether the process can be at each state, and D2 there."""
    return is_valid(process, x) & inside(process, x), coefficients(process, x)[1]


def is_uneven(process: Process, x: np.ndarray) -> bool:
    """Whether the noise falls by much among concrete states, as it does near a zero."""
    diffusion = inspect(process, x)[1]
    volume = determinant(diffusion / np.abs(diffusion).max())
    return bool(volume.min() < volume.max() / 2)


def require_valid(process: Process, x: np.ndarray) -> None:
    """Raise unless the model is a diffusion at every one of the states."""
    if not (within := inside(process, x)).all():
        raise ModelError(
            f"The state {x[np.argmin(within)]} lies outside the model's domain. Widen the domain, "
            "or remove that state."
        )
    require_definite(process, x)
