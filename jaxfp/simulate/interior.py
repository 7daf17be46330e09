"""A step of weak order two where the diffusion does not vanish, and the test of its length.

The Itô-Taylor terms are differences between probes placed about as far away as the step can go.
The same probes say whether the step is too long. They see kinks and steps that derivatives miss,
and since they do not depend on the noise, refusing a step biases nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.simulate.local import Point, apply, coefficients, has_walls, mirror, point, ratio

REACH = 2.0  # distance of the probes, in standard deviations of the step
RATE = 0.06  # longest step in relaxation times; a linear process's variance errs by RATE² / 4
BEND = 0.03  # the drift's departure from linear at a probe, relative to the step
TILT = 0.17  # relative change of sigma over one standard deviation


class Probes(NamedTuple):
    centre: Point  # where the drift alone leads
    ahead: Point  # the centre plus each column of sigma; the first axis runs over the columns
    behind: Point


def probe(process: Process, here: Point, h: jax.Array) -> Probes:
    centre = here.x + h * here.drift
    offsets = REACH * jnp.sqrt(h) * here.sigma.T

    def at(x: jax.Array) -> Point:
        if not has_walls(process):
            return point(process, x)
        # Beyond a wall the model may be undefined, so continue it from inside along a line.
        image = mirror(process, x)
        first, second = (
            point(process, image),
            point(process, mirror(process, image + (image - x) / 2)),
        )
        return Point(x, *(a + 2 * (a - b) for a, b in zip(first[1:], second[1:], strict=True)))

    return Probes(at(centre), jax.vmap(at)(centre + offsets), jax.vmap(at)(centre - offsets))


def increment(
    here: Point, probes: Probes, h: jax.Array, z: jax.Array, signs: jax.Array
) -> jax.Array:
    """The step for standard normal `z`; the antisymmetric `signs` stand in for the Lévy areas."""
    centre, ahead, behind = probes

    def averaged(start: jax.Array, mid: jax.Array, plus: jax.Array, minus: jax.Array) -> jax.Array:
        return (start + mid) / 2 + (plus + minus - 2 * mid[None]).sum(0) / (4 * REACH**2)

    drift = averaged(here.drift, centre.drift, ahead.drift, behind.drift)
    drift += apply((ahead.drift - behind.drift).T, z) / (4 * REACH)
    sigma = averaged(here.sigma, centre.sigma, ahead.sigma, behind.sigma)
    areas = z[:, None] * z[None, :] + signs - jnp.eye(len(z), dtype=z.dtype)
    return h * drift + jnp.sqrt(h) * apply(sigma, z) + skew(probes, h, areas)


def signs(bits: jax.Array | None) -> jax.Array:
    """A random antisymmetric matrix of plus and minus ones."""
    if bits is None:
        return jnp.zeros((1, 1), jnp.int8)
    places = np.arange(len(bits), dtype=np.uint32) % 32
    upper = jnp.triu(2 * ((bits[:, None] >> places[None, :]) & 1).astype(jnp.int8) - 1, 1)
    return upper - upper.T


def skew(probes: Probes, h: jax.Array, areas: jax.Array) -> jax.Array:
    """Milstein's term: what the change of sigma along its own columns adds to the step."""
    change = probes.ahead.sigma - probes.behind.sigma
    return jnp.sqrt(h) * (change * areas[:, None, :]).sum((0, 2)) / (4 * REACH)


def jacobian(process: Process, x: jax.Array) -> jax.Array:
    """The drift's derivative, with zero where it has none: the probes look after those places."""
    slope = jax.jacfwd(lambda y: coefficients(process, y)[0])(x)
    return jnp.where(jnp.isfinite(slope), slope, 0)


def fastest_rate(slope: jax.Array) -> jax.Array:
    """An estimate of the largest eigenvalue's size that does not depend on the axes' units."""
    size = jnp.abs(slope)
    if len(size) == 1:
        return size[0, 0]
    square = (size[:, :, None] * size[None, :, :]).sum(1)
    rate = jnp.sqrt(jnp.diag(square).max())
    if len(size) == 2:
        return rate
    return jnp.maximum(rate, jnp.cbrt((square * size.T).sum(1).max()))


def drift_load(here: Point, probes: Probes, slope: jax.Array, h: jax.Array) -> jax.Array:
    """The step's length as a multiple of the longest that the drift allows."""
    noise, travel = jnp.sqrt(h) * here.spread, h * jnp.abs(here.drift)
    bend, passed_on = jnp.zeros_like(noise), jnp.zeros_like(noise)
    for side in (probes.ahead, probes.behind):
        linear = ((side.x - here.x[None])[:, None, :] * slope[None]).sum(-1)
        bend = jnp.maximum(bend, jnp.abs(side.drift - here.drift[None] - linear).max(0))
        passed_on = jnp.maximum(passed_on, jnp.abs(linear).max(0))
    # Where the drift outruns the noise, its error must be small beside the noise.
    strictness = jnp.sqrt(jnp.clip(2 * ratio(travel, noise).max(), 1, 36))
    bent = ratio(h * bend, noise + travel + h * passed_on).max()
    return strictness * jnp.maximum(h * fastest_rate(slope) / RATE, bent / BEND)


def noise_load(here: Point, probes: Probes) -> jax.Array:
    """The same for the diffusion; one entry for each coordinate."""
    sides = jnp.maximum(
        jnp.abs(probes.ahead.sigma - probes.centre.sigma[None]),
        jnp.abs(probes.behind.sigma - probes.centre.sigma[None]),
    )
    across = ratio(jnp.sqrt((sides**2).sum((0, 2))), here.spread) / (REACH * TILT)
    along = ratio(jnp.abs(probes.centre.sigma - here.sigma).max(1), here.spread) / RATE
    return jnp.maximum(across**2, along)


def passes_noise_on(here: Point, slope: jax.Array, h: jax.Array) -> jax.Array:
    """Whether some direction gets much of its noise through the drift, as a position does."""
    induced = jnp.abs((slope[:, :, None] * here.sigma[None]).sum(1)).max(1)
    return (h * induced > 0.15 * jnp.diag(here.sigma)).any()
