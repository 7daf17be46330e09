"""Coordinates y in which paths meet no boundary.

A ring is unrolled, and beyond a wall the model continues as its own mirror image. On a half-line,
y is the power of the distance to the end that keeps the noise from vanishing there; the power zero
stands for the logarithm, which leaves no wall at all. The first axis of an array is the state's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxfp.model.process import Process
from jaxfp.numerics import stacked
from jaxfp.simulate import local

_BLUR = 0.5  # the mirror's jump in the drift is smoothed over so many standard deviations of a step
_WILD = 1e6  # coefficients so many times the usual noise belong to a path that has run away
_LEAST = 1e-3  # of that smoothing, the nearest that the model is evaluated to a wall


class DomainAxis(NamedTuple):
    end: float  # the wall at y = 0
    inward: int  # 0 if there is no wall
    length: float
    periodic: bool

    @property
    def half_line(self) -> bool:
        return self.inward != 0 and np.isinf(self.length)


def axes(process: Process) -> list[DomainAxis]:
    found = []
    for low, high, ring in zip(process.lower, process.upper, process.periodic, strict=True):
        inward = 0 if ring else 1 if np.isfinite(low) else -1 if np.isfinite(high) else 0
        found.append(DomainAxis({0: 0.0, 1: low, -1: high}[inward], inward, high - low, ring))
    return found


def to_chart(process: Process, powers: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """y, and the logarithm of the Jacobian dy/dx."""
    rows, volume = [], jnp.zeros_like(x[0])
    for axis, power, value in zip(axes(process), powers, x, strict=True):
        value = (axis.inward or 1) * (value - axis.end)
        if axis.half_line:
            log = jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))
            value = jnp.where(power > 0, jnp.exp(power * log) / _nonzero(power), log)
            volume += (power - 1) * log
        rows.append(value)
    return jnp.stack(rows), volume


def _nonzero(power: jax.Array) -> jax.Array:
    return jnp.where(power > 0, power, 1)


class _Folded(NamedTuple):
    """One coordinate, brought back into the domain."""

    x: jax.Array
    slope: jax.Array  # dy/dx
    bend: jax.Array  # its logarithmic derivative
    side: jax.Array  # 1 in the domain, -1 in its mirror image, and smooth between


def _fold(axis: DomainAxis, power: jax.Array, y: jax.Array, blur: jax.Array) -> _Folded:
    one = jnp.ones_like(y)
    if not axis.inward:
        return _Folded(y, one, 0 * one, one)
    least = _LEAST * blur
    if not axis.half_line:
        past = jnp.mod(y, 2 * axis.length) - axis.length
        distance = jnp.clip(axis.length - jnp.abs(past), least, axis.length - least)
        side = -jnp.sign(past) * jnp.tanh(jnp.minimum(distance, axis.length - distance) / blur) ** 2
        return _Folded(axis.end + distance, one, 0 * one, side)
    depth = jnp.maximum(jnp.abs(y), least)
    log = jnp.where(power > 0, jnp.log(_nonzero(power) * depth) / _nonzero(power), y)
    side = jnp.where(power > 0, jnp.sign(y) * jnp.tanh(depth / blur) ** 2, 1)
    distance, slope = axis.inward * jnp.exp(log), axis.inward * jnp.exp((power - 1) * log)
    return _Folded(axis.end + distance, slope, (power - 1) / distance, side)


def coefficients(process: Process, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """D1 and D2 at states of shape (d, lanes, m). A constant D2 has no length along m."""

    def along_lane(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        try:
            drift, diffusion = jax.vmap(local.coefficients, (None, -1), (-1, None))(process, x)
        except ValueError:  # vmap's way to say that it depends on the state
            return jax.vmap(local.coefficients, (None, -1), -1)(process, x)
        return drift, diffusion[..., None]

    return jax.vmap(along_lane, -2, -2)(x)


def euler_step(
    process: Process, powers: jax.Array, y: jax.Array, h: jax.Array, spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean and the covariance of a step of duration h, whose usual size is `spread`."""
    if not local.has_walls(process):
        drift, diffusion = coefficients(process, y)
        return h * drift, 2 * h * diffusion
    parts = map(_fold, axes(process), powers, y, _BLUR * spread)
    x, slope, bend, side = map(jnp.stack, zip(*parts, strict=True))
    drift, diffusion = coefficients(process, x)
    drift = side * slope * (drift + bend * stacked.diagonal(diffusion))
    mirrored = jnp.where(stacked.identity(diffusion) > 0, 1, side[:, None] * side[None])
    return h * drift, 2 * h * diffusion * slope[:, None] * slope[None] * mirrored


def guarded_step(
    process: Process,
    powers: jax.Array,
    y: jax.Array,
    h: jax.Array,
    spread: jax.Array,
    refuge: jax.Array,
    wild: float = _WILD,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`euler_step` and whether the model is valid at y; where it is not, the step from `refuge`.

    Masking the result would not do: a NaN would still reach the gradient.
    """
    move, covariance = euler_step(*jax.lax.stop_gradient((process, powers, y, h, spread)))
    size = stacked.diagonal(stacked.factor(covariance)[0]) / spread
    valid = ((jnp.abs(move) < wild * spread) & (size < wild) & (size > wild**-2)).all(0)
    valid = checkpoint_name(valid, "valid")
    return *euler_step(process, powers, jnp.where(valid, y, refuge), h, spread), valid
