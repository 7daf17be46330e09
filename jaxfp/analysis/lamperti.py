"""The change of variable that makes the noise the same everywhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfp.analysis.frozen import freeze
from jaxfp.errors import ModelError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import is_traced
from jaxfp.numerics.settings import own_settings
from jaxfp.transitions.domain import allowed

# The tanh-sinh rule crowds both ends of the path, so it needs no knowledge of the model's scale.
_T = np.arange(-160, 161) / 48
_GAP = 1 / (1 + np.exp(np.pi * np.abs(np.sinh(_T))))
_WEIGHT = np.pi / 48 * np.cosh(_T) * _GAP * (1 - _GAP)
_SOLVED = 0.4  # the inverse is NaN if it misses by more than this power of the precision


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lamperti:
    """y(x) = ∫ sqrt(diffusion / D2) dx from `origin`, in which D2 is the constant `diffusion`."""

    process: Process
    origin: Any
    diffusion: Any

    def forward(self, x: ArrayLike) -> jax.Array:
        """y(x), elementwise."""
        return _each(_forward, self, jnp.asarray(x, dtype=float))

    __call__ = forward

    def inverse(self, y: ArrayLike) -> jax.Array:
        """x(y); NaN where no state has that y."""
        return _each(_inverse, self, jnp.asarray(y, dtype=float))

    def drift(self, y: ArrayLike) -> jax.Array:
        """D1 of the transformed process, between any jumps."""
        return _each(_drift, self, self.inverse(y))


@own_settings()
def lamperti(
    model: Model,
    params: object,
    *,
    origin: ArrayLike | None = None,
    diffusion: ArrayLike = 1.0,
    t: object = None,
    inputs: object = None,
) -> Lamperti:
    """The unit-noise transformation of a one-dimensional model.

    Args:
        model, params: The equation and its parameters.
        origin: The state where y = 0. By default 0 or, if the noise vanishes there, 1.
        diffusion: The constant D2 of y. Use 0.5 for sigma = 1.
        t, inputs: For a model with time or inputs, the values at which to freeze them. The drift
            of y is then that of the frozen process, without the term ∂y/∂t.

    Returns:
        A pytree with `forward(x)`, `inverse(y)` and `drift(y)`.

    Example:
        >>> round(float(jaxfp.lamperti(jaxfp.Model("-x", "D"), {"D": 4}).forward(3.0)), 3)
        1.5
    """
    process = freeze(Process(model, params), t, inputs)
    if process.dim > 1:
        raise ModelError("The Lamperti transformation is defined for one dimension only.")
    low, high = model.domain.intervals[0]
    usual = [0.0, 1.0, (low + high) / 2, low + 1, high - 1, 0.5, -1.0]
    options: Any = np.array(usual) if origin is None else jnp.atleast_1d(origin) * 1.0
    usable = allowed(process, options)
    if not is_traced(usable) and not usable.any():
        raise ModelError("The diffusion is not positive at the origin of y. Pass origin=.")
    return Lamperti(process, jnp.asarray(options)[jnp.argmax(usable)], diffusion)


@partial(jax.jit, static_argnums=0)
@own_settings()
def _each(function: Callable, change: Lamperti, values: jax.Array) -> jax.Array:
    flat = jax.lax.map(lambda value: function(change, value), values.ravel(), batch_size=4096)
    return flat.reshape(values.shape)


def _slope(change: Lamperti, x: jax.Array) -> jax.Array:
    return jnp.sqrt(change.diffusion / change.process.coefficients(x)[1])


def _forward(change: Lamperti, x: jax.Array) -> jax.Array:
    process, length = change.process, x - change.origin
    path = jnp.where(_T < 0, change.origin + length * _GAP.copy(), x - length * _GAP.copy())
    y = length * jnp.sum(_WEIGHT.copy() * jax.vmap(_slope, (None, 0))(change, path))
    inside = process.periodic[0] | ((x >= process.lower[0]) & (x <= process.upper[0]))
    return jnp.where(inside, y, jnp.nan)


def _inverse(change: Lamperti, y: jax.Array) -> jax.Array:
    held, goal = jax.lax.stop_gradient((change, y))
    eps = jnp.finfo(y.dtype).eps

    def improve(state: tuple) -> tuple:
        x, miss, length, count = state
        step = -length * miss / _slope(held, x)
        trial = _forward(held, x + step) - goal
        # A step over a zero of the noise lands on another branch, where y means nothing.
        better = (jnp.abs(trial) < jnp.abs(miss)) & ((x * (x + step) > 0) | crosses_zero)
        x, miss = jnp.where(better, x + step, x), jnp.where(better, trial, miss)
        return x, miss, jnp.where(better, jnp.minimum(2 * length, 1), length / 3), count + 1

    def unfinished(state: tuple[jax.Array, ...]) -> jax.Array:
        return (jnp.abs(state[1]) > 16 * eps * jnp.abs(goal)) & (state[2] > eps) & (state[3] < 500)

    crosses_zero = jnp.isfinite(_slope(held, jnp.zeros_like(goal)))
    start = (held.origin + 0 * goal, -goal, jnp.ones_like(goal), jnp.zeros((), int))
    x, miss, *_ = jax.lax.while_loop(unfinished, improve, start)
    # One more Newton step carries the derivatives.
    x -= (_forward(change, x) - y) / _slope(held, x)
    return jnp.where(jnp.abs(miss) <= eps**_SOLVED * jnp.abs(goal), x, jnp.nan)


def _drift(change: Lamperti, x: jax.Array) -> jax.Array:
    (drift, _), (_, rise) = jax.jvp(change.process.coefficients, (x,), (jnp.ones_like(x),))
    return _slope(change, x) * (drift - rise / 2)
