"""A step of weak order two where the diffusion does not vanish, and the test of its length.

It is a variant of Platen's explicit scheme (Kloeden and Platen, Numerical Solution of Stochastic
Differential Equations, 1992, section 15.1). The Itô-Taylor terms are differences between supporting
values placed about as far away as the step can go. The same values say whether the step is too
long. They see kinks and steps that derivatives miss, and since they do not depend on the noise,
refusing a step biases nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.simulate.local import LocalSDE, apply, coefficients, evaluate, has_walls, mirror, ratio

REACH = 2.0  # distance of the supporting values, in standard deviations of the step
RATE = 0.06  # longest step in relaxation times; a linear process's variance errs by RATE² / 4
BEND = 0.03  # the drift's departure from linear at one of them, relative to the step
TILT = 0.17  # relative change of sigma over one standard deviation
_INDIRECT = 0.15  # the noise that comes through the drift in a lag matters above this share


class SupportingValues(NamedTuple):
    centre: LocalSDE  # where the drift alone leads
    ahead: LocalSDE  # the centre plus each column of sigma; the first axis runs over the columns
    behind: LocalSDE


def supporting_values(process: Process, here: LocalSDE, h: jax.Array) -> SupportingValues:
    centre = here.x + h * here.drift
    offsets = REACH * jnp.sqrt(h) * here.sigma.T

    def at(x: jax.Array) -> LocalSDE:
        if not has_walls(process):
            return evaluate(process, x)
        # Beyond a wall the model may be undefined, so continue it from inside along a line.
        image = mirror(process, x)
        first = evaluate(process, image)
        second = evaluate(process, mirror(process, image + (image - x) / 2))
        return jax.tree.map(lambda a, b: a + 2 * (a - b), first, second)._replace(x=x)

    return SupportingValues(
        at(centre), jax.vmap(at)(centre + offsets), jax.vmap(at)(centre - offsets)
    )


def increment(
    here: LocalSDE, support: SupportingValues, h: jax.Array, z: jax.Array, bits: jax.Array | None
) -> jax.Array:
    """The step for standard normal `z`; random signs from `bits` stand in for the Lévy areas."""
    centre, ahead, behind = support

    def averaged(start: jax.Array, mid: jax.Array, plus: jax.Array, minus: jax.Array) -> jax.Array:
        return (start + mid) / 2 + (plus + minus - 2 * mid).sum(0) / (4 * REACH**2)

    drift = averaged(here.drift, centre.drift, ahead.drift, behind.drift)
    drift += apply((ahead.drift - behind.drift).T, z) / (4 * REACH)
    sigma = averaged(here.sigma, centre.sigma, ahead.sigma, behind.sigma)
    areas = jnp.outer(z, z) - jnp.eye(len(z), dtype=z.dtype)
    if bits is not None:
        places = np.arange(len(bits), dtype=np.uint32) % 32
        signs = jnp.triu(jnp.where((bits[:, None] >> places) & 1, 1.0, -1.0), 1)
        areas += signs - signs.T
    return h * drift + jnp.sqrt(h) * apply(sigma, z) + skew(support, h, areas)


def skew(support: SupportingValues, h: jax.Array, areas: jax.Array) -> jax.Array:
    """Milstein's term: what the change of sigma along its own columns adds to the step."""
    change = support.ahead.sigma - support.behind.sigma
    return jnp.sqrt(h) * (change * areas[:, None]).sum((0, 2)) / (4 * REACH)


def jacobian(process: Process, x: jax.Array) -> jax.Array:
    """The drift's derivative, or zero where it has none: the supporting values see those places."""
    slope = jax.jacfwd(lambda y: coefficients(process, y)[0])(x)
    return jnp.where(jnp.isfinite(slope), slope, 0)


def fastest_rate(slope: jax.Array) -> jax.Array:
    """An estimate of the largest eigenvalue's size that does not depend on the axes' units."""
    size = jnp.abs(slope)
    if len(size) == 1:
        return size[0, 0]
    square = apply(size[:, None], size.T)
    rate = jnp.sqrt(jnp.diag(square).max())
    if len(size) == 2:
        return rate
    return jnp.maximum(rate, jnp.cbrt((square * size.T).sum(1).max()))


def drift_error(
    here: LocalSDE, support: SupportingValues, slope: jax.Array, h: jax.Array
) -> jax.Array:
    """The step's length as a multiple of the longest that the drift allows."""
    noise, travel = jnp.sqrt(h) * here.spread, h * jnp.abs(here.drift)
    sides = jax.tree.map(lambda *both: jnp.concatenate(both), support.ahead, support.behind)
    linear = apply((sides.x - here.x)[:, None], slope)
    bend, indirect = jnp.abs(sides.drift - here.drift - linear).max(0), jnp.abs(linear).max(0)
    # Where the drift outruns the noise, its error must be small beside the noise.
    strictness = jnp.sqrt(jnp.clip(2 * ratio(travel, noise).max(), 1, 36))
    bent = ratio(h * bend, noise + travel + h * indirect).max()
    return strictness * jnp.maximum(h * fastest_rate(slope) / RATE, bent / BEND)


def noise_error(here: LocalSDE, support: SupportingValues) -> jax.Array:
    """The same for the diffusion; one entry for each coordinate."""
    sides = jnp.maximum(
        jnp.abs(support.ahead.sigma - support.centre.sigma),
        jnp.abs(support.behind.sigma - support.centre.sigma),
    )
    across = ratio(jnp.sqrt((sides**2).sum((0, 2))), here.spread) / (REACH * TILT)
    along = ratio(jnp.abs(support.centre.sigma - here.sigma).max(1), here.spread) / RATE
    return jnp.maximum(across**2, along)


def has_indirect_noise(here: LocalSDE, slope: jax.Array, h: jax.Array) -> jax.Array:
    """Whether some direction gets much of its noise through the drift, as a position does."""
    induced = jnp.abs(apply(slope[:, None], here.sigma.T)).max(1)
    return (h * induced > _INDIRECT * jnp.diag(here.sigma)).any()
