"""A step beside an end where the diffusion vanishes in proportion to the distance.

There the process is locally a square-root process, whose law is known. Gaussian steps, however
short, miss the power law next to the end, and a likelihood is sensitive to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxfp.model.process import Process
from jaxfp.simulate.interior import RATE
from jaxfp.simulate.local import (
    LocalSDE,
    apply,
    coefficients,
    correlation,
    evaluate,
    mirror,
    ratio,
    walls,
)

UNIFORMS = 5  # consumed by `draw`, for each coordinate
CURVE = 0.1  # tolerated relative change of D2 / distance over the step's range
_OUTFLOW = 0.01  # a drift through an undeclared end, relative to the gain, that counts as none
_LEAST_SHAPE = 1e-6  # of the gamma variable, which has none at zero


class SquareRoot(NamedTuple):
    """Along each axis, `du = (inflow + slope u) dt + sqrt(2 gain u) dW` for the distance u."""

    end: jax.Array
    inward: jax.Array
    inflow: jax.Array
    slope: jax.Array
    gain: jax.Array
    error: jax.Array  # the step's length as a multiple of the longest for which this holds


def nearest_end(process: Process, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each axis the nearest wall, or else zero; the way inward; and whether it is a wall."""
    lower, upper = walls(process, x.dtype)
    below = x - lower < upper - x
    declared = jnp.minimum(x - lower, upper - x) <= jnp.abs(x)
    end = jnp.where(declared, jnp.where(below, lower, upper), 0)
    return end, jnp.where(jnp.where(declared, below, x > 0), 1, -1).astype(x.dtype), declared


def _along_axes(process: Process, x: jax.Array, to: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each coordinate's own drift and diffusion, once it alone has moved to its entry in `to`."""
    moved = jnp.where(np.eye(len(x), dtype=bool), to, x)
    drift, diffusion = jax.vmap(coefficients, (None, 0))(process, moved)
    return jnp.diag(drift), jnp.diag(diffusion.diagonal())


def vanishes(process: Process, x: jax.Array, lag: jax.Array) -> jax.Array:
    """Whether the diffusion goes linearly to zero at some wall, or at the origin of some axis."""
    here = evaluate(process, x)
    step = lag * jnp.abs(here.drift) + jnp.sqrt(lag) * here.spread
    lower, upper = walls(process, x.dtype)

    def is_linear(end: jax.Array, inward: jax.Array) -> jax.Array:
        gap = inward * jnp.minimum(jnp.abs(x - end) + step, upper - lower) / 1024
        growth = _along_axes(process, x, end + gap)[1] / _along_axes(process, x, end + gap / 16)[1]
        return jnp.abs(growth - 16) < 4

    ends = jnp.stack([lower, upper, 0 * x, 0 * x])
    return jax.vmap(is_linear)(ends, jnp.array([1, -1, 1, -1])).any()


def match(process: Process, here: LocalSDE, h: jax.Array) -> SquareRoot:
    """The square-root process closest to the model over one step.

    Its lines are secants from the end to E[u²] / E[u] at half time, which get the mean drift and
    the mean diffusion over the step right to second order.
    """
    end, inward, declared = nearest_end(process, here.x)
    u = inward * (here.x - end)
    gain = here.spread**2 / (2 * u)
    mean = u + h * jnp.maximum(inward * here.drift, 0) / 2
    typical = mean + gain * h * (u + mean) / (2 * mean)
    far, close = end + inward * typical, end + inward * typical / 16
    drift_far, diffusion_far = _along_axes(process, here.x, far)
    drift_close, diffusion_close = _along_axes(process, here.x, close)
    slope = (drift_far - drift_close) / (far - close)
    inflow = inward * (drift_close - slope * (close - end))
    gain = diffusion_far / jnp.abs(far - end)
    curve = jnp.abs(diffusion_close / jnp.abs(close - end) / gain - 1)
    bend = jnp.abs(inward * here.drift - inflow - slope * u) / gain
    error = jnp.maximum(h * jnp.abs(slope) / RATE, jnp.maximum(curve, bend) / CURVE)
    # Without a wall, an outward drift carries the path on through the origin.
    holds = (gain > 0) & jnp.isfinite(error) & (declared | (inflow > -_OUTFLOW * gain))
    holds &= ~np.asarray(process.periodic)
    return SquareRoot(end, inward, inflow, slope, gain, jnp.where(holds, error, jnp.inf))


def draw(
    law: SquareRoot, x: jax.Array, h: jax.Array, z: jax.Array, uniforms: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The new coordinates, their standardised innovations, and whether each draw is to be kept.

    A non-central chi-square is a gamma variable plus, if a Poisson process fires before the
    non-centrality, two squared normals. This needs no loop, however small the shape.
    """
    exponent = law.slope * h
    scale = law.gain * h * jnp.where(exponent == 0, 1, jnp.expm1(exponent) / exponent)
    centrality = law.inward * (x - law.end) * jnp.exp(exponent) / scale
    shape = jnp.maximum(law.inflow / law.gain, _LEAST_SHAPE)
    gamma, kept = _gamma(shape, uniforms[:3])
    left = centrality + jnp.log(uniforms[3])
    squares = (law.inward * z + jnp.sqrt(2 * left)) ** 2 + ndtri(uniforms[4]) ** 2
    total = gamma + jnp.where(left > 0, squares / 2, 0)
    innovation = law.inward * (total - shape - centrality) / jnp.sqrt(shape + 2 * centrality)
    limits = jnp.finfo(x.dtype)
    # Keep clear of the end by enough that D2 neither rounds nor underflows to zero.
    least = jnp.maximum(scale * float(limits.tiny) ** (1 / 3), limits.eps * jnp.abs(law.end))
    return law.end + law.inward * jnp.maximum(scale * total, least), innovation, kept


def _gamma(shape: jax.Array, uniforms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A trial of Marsaglia and Tsang's sampler (ACM TOMS 26, 363, 2000). 95% are kept."""
    centre = shape + 2 / 3
    z = ndtri(uniforms[0])
    cube = (1 + z / jnp.sqrt(9 * centre)) ** 3
    kept = jnp.log(uniforms[1]) < z**2 / 2 + centre * (1 - cube + jnp.log(cube))
    return centre * cube * jnp.exp(jnp.log(uniforms[2]) / shape), kept


def step(
    process: Process,
    here: LocalSDE,
    law: SquareRoot,
    near: jax.Array,
    h: jax.Array,
    z: jax.Array,
    uniforms: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The move of the coordinates that are not `near`, the new values of those that are, in one
    vector; and whether the draw is to be kept. The former follow the latter's innovations."""
    if process.dim == 1:
        drawn, _, kept = draw(law, here.x, h, z, uniforms)
        return drawn, kept[0]
    z = apply(ratio(here.sigma, here.spread[:, None]), z)
    drawn, innovation, kept = draw(law, here.x, h, z, uniforms)
    z += apply(correlation(here), jnp.where(near, innovation - z, 0))
    middle = evaluate(process, mirror(process, here.x + h * here.drift / 2))
    kick = jnp.sqrt(h) * middle.spread * z
    guess = mirror(process, jnp.where(near, drawn, here.x + h * middle.drift + kick))
    move = h * (here.drift + coefficients(process, guess)[0]) / 2 + kick
    return jnp.where(near, drawn, move), (kept | ~near).all()
