"""A frame that moves and grows with the kernel: the mean and spread of the linearised process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfp.likelihood.fokker_planck_2d.chart import Chart, Fields, fields, singular_ends
from jaxfp.model.process import Process
from jaxfp.numerics.matrices import (
    apply,
    cholesky,
    congruence,
    growth_rate,
    inverse,
    matrix,
    product,
)

_DOUBLINGS = 8
_GROWTH = 3.0


class Frame(NamedTuple):
    """y = start + shift + root z. Arrays are indexed by start and time."""

    shift: jax.Array
    root: jax.Array  # lower triangular
    velocity: jax.Array  # d shift / dt
    growth: jax.Array  # root⁻¹ d root / dt


def softened(
    process: Process, chart: Chart, first: jax.Array, second: jax.Array, width: jax.Array
) -> Fields:
    """`fields`, held back by `width[r]` from the singular ends, where the drift is infinite."""
    singular = singular_ends(process, chart)
    ends = jnp.where(singular, chart.ends, 0.0)

    def hold(y: jax.Array, axis: int, width: jax.Array) -> jax.Array:
        for side, sign in enumerate((1.0, -1.0)):
            excess = 3 * (1 - sign * (y - ends[side, axis]) / width)
            y += jnp.where(singular[side, axis], sign * width / 3 * jax.nn.softplus(excess), 0.0)
        return y

    if len(chart.series) > 2:
        first, second = hold(first, 0, width), hold(second, 1, width[:, None])
    return fields(process, chart, first, second)


def frames(process: Process, chart: Chart, starts: jax.Array, times: jax.Array) -> Frame:
    """The frames of the starts, (n, 2), at the times, (n, m), of which the last is the lag."""
    drift, slope, noise = (a[:, None] for a in _linearise(process, chart, starts, times[:, -1]))
    h = (times / 2**_DOUBLINGS)[..., None, None]
    eye = jnp.eye(2, dtype=starts.dtype)[None, None]
    # One step of the implicit midpoint rule, doubled up to the whole time.
    half = inverse(eye - h / 2 * slope)

    def double(state: Any, _: None) -> tuple[Any, None]:
        flow, shift, cover = state
        return (
            product(flow, flow),
            shift + apply(flow, shift),
            cover + congruence(flow, cover),
        ), None

    first = 2 * half - eye, h[..., 0] * apply(half, drift), h * congruence(half, noise)
    (_, shift, cover), _ = jax.lax.scan(double, first, length=_DOUBLINGS)
    root = cholesky(cover)
    push = product(slope, cover)
    rate = congruence(inverse(root), push + push.mT + noise)
    growth = matrix(
        rate[..., 0, 0] / 2, jnp.zeros_like(times), rate[..., 1, 0], rate[..., 1, 1] / 2
    )
    return Frame(shift, root, drift + apply(slope, shift), growth)


def _linearise(
    process: Process, chart: Chart, starts: jax.Array, lag: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Drift, its slope, and 2 D2. Any slope gives a valid frame, so differences serve."""
    width = jnp.minimum(jnp.sqrt(lag), 0.02 * jnp.min(chart.box[1] - chart.box[0]))
    steps = width[:, None] * jnp.array([[-0.5, 0.0, 0.5]], starts.dtype)
    first, second = starts[:, :1] + steps, jnp.repeat(starts[:, 1:] + steps, 3, axis=0)
    table = softened(process, chart, first.ravel(), second, jnp.repeat(width, 3))
    drift = table.drift.reshape(-1, 3, 3, 2)
    slope = jnp.stack([drift[:, 2, 1] - drift[:, 0, 1], drift[:, 1, 2] - drift[:, 1, 0]], axis=-1)
    noise = 2 * table.diffusion.reshape(-1, 3, 3, 2, 2)[:, 1, 1]
    slope /= width[:, None, None]
    # At a saddle the linearised kernel would grow without bound, unlike the true one.
    excess = jnp.maximum(growth_rate(slope) - _GROWTH / lag, 0)
    slope -= excess[:, None, None] * jnp.eye(2, dtype=starts.dtype)[None]
    return drift[:, 1, 1], slope, noise
