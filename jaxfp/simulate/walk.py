"""One attempt at a step: choose the scheme, judge the length, then move or try again shorter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.simulate import interior, reflection, vanishing
from jaxfp.simulate.local import Point, has_walls, mirror, point, wrap

# Where a coefficient jumps no step is short enough, so any stable step is taken that is below
# either of these fractions: of the usual step, and of the lag.
SHORTEST = 2.0**-10, 2.0**-20
MOST_ATTEMPTS = 2**22  # in one lag
RUNNING, EXPLODED, STALLED = 0, 1, 2


class Walker(NamedTuple):
    here: Point
    h: jax.Array  # the length to try next
    usual: jax.Array  # the length of recent steps, averaged over time
    elapsed: jax.Array  # since the last value was due
    attempts: jax.Array  # since then
    status: jax.Array


class Randomness(NamedTuple):
    """What one attempt consumes. Parts that the model cannot need are None."""

    z: jax.Array
    bits: jax.Array | None
    overshoot: jax.Array | None
    square_root: jax.Array | None


def randomness(
    process: Process, key: jax.Array, count: int, dtype: jnp.dtype, may_vanish: bool
) -> Randomness:
    """Enough for `count` attempts; drawing them one at a time would cost more than the steps."""
    keys = jax.random.split(key, 4)
    d = process.dim

    def uniform(key: jax.Array, *shape: int) -> jax.Array:
        return jax.random.uniform(key, (count, *shape), dtype, minval=jnp.finfo(dtype).eps / 4)

    return Randomness(
        jax.random.normal(keys[0], (count, d), dtype),
        jax.random.bits(keys[1], (count, d), jnp.uint32) if d > 1 else None,
        uniform(keys[2], d) if has_walls(process) else None,
        uniform(keys[3], vanishing.UNIFORMS, d) if may_vanish else None,
    )


def start(process: Process, x: jax.Array, lag: jax.Array) -> Walker:
    here = point(process, mirror(process, wrap(process, x)))
    zero = jnp.zeros((), jnp.int32)
    return Walker(here, lag / 16, jnp.zeros_like(lag), jnp.zeros_like(lag), zero, zero)


def attempt(
    process: Process, walker: Walker, lag: jax.Array, random: Randomness, vanishes: jax.Array
) -> tuple[Walker, jax.Array]:
    """The walker after one attempt, and whether that brought it to the end of the lag."""
    here = walker.here
    pieces = jnp.maximum(jnp.ceil((lag - walker.elapsed) / walker.h), 1)
    h = (lag - walker.elapsed) / pieces
    slope = interior.jacobian(process, here.x)
    rate = interior.fastest_rate(slope)
    x, load, kept = _propose(process, here, slope, h, lag, random, vanishes)
    if process.dim > 1:
        # Noise that arrives through the drift builds up only over many steps.
        load = jnp.maximum(load, interior.passes_noise_on(here, slope, lag) * 12 * h / lag)
    there = point(process, x)

    shortest = jnp.maximum(SHORTEST[0] * walker.usual, SHORTEST[1] * lag)
    forced = (h <= 2 * shortest) & (h * rate <= 0.5)
    taken = kept & (forced | ((load <= 1) & there.valid))
    arrived = taken & (pieces == 1)

    factor = jnp.where(there.valid | ~kept, jnp.sqrt(0.8 / load), 0.3)
    # A step cut short by the end of the lag says little about a longer one.
    following = jnp.clip(h * factor, 0.2 * h, jnp.maximum(1.5 * h, walker.h))
    weight = jnp.where(taken, h / (h + 16 * walker.usual), 0)
    return Walker(
        # A forced step to where the model is undefined spends its time without moving.
        select(taken & there.valid, there, here),
        jnp.maximum(following, jnp.minimum(shortest, 0.25 / rate)),
        walker.usual + weight * (h - walker.usual),
        jnp.where(arrived, 0, walker.elapsed + jnp.where(taken, h, 0)),
        jnp.where(arrived, 0, walker.attempts + 1),
        _status(walker, rate),
    ), arrived


def _status(walker: Walker, rate: jax.Array) -> jax.Array:
    here = walker.here
    size = jnp.maximum(jnp.maximum(jnp.abs(here.x), jnp.abs(here.drift)), here.spread**2).max()
    exploded = jnp.maximum(size, rate) > float(jnp.finfo(size.dtype).max) ** 0.9
    stalled = (walker.attempts >= MOST_ATTEMPTS) | ~here.valid
    status = jnp.where(exploded, EXPLODED, jnp.where(stalled, STALLED, RUNNING))
    return jnp.where(walker.status == RUNNING, status, walker.status).astype(jnp.int32)


def _propose(
    process: Process,
    here: Point,
    slope: jax.Array,
    h: jax.Array,
    lag: jax.Array,
    random: Randomness,
    vanishes: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Where the step ends, its length as a multiple of the longest allowed, and whether the
    random numbers were usable."""
    probes = interior.probe(process, here, h)
    move = interior.increment(here, probes, h, random.z, _signs(random.bits))
    drift = _worst(interior.drift_load(here, probes, slope, h))
    noise = _worst(interior.noise_load(here, probes))
    strictness, wall = reflection.wall_factor(process, here, h)
    load = jnp.maximum(strictness * jnp.maximum(drift, noise.max()), _worst(wall))
    x = reflection.reflect(process, here, probes, move, h, random.z, random.overshoot)
    proposal = x, load, jnp.asarray(True)
    if random.square_root is not None:
        law = vanishing.match(process, here, h)
        near = vanishes & (law.load < strictness * noise)
        other = _propose_near(process, here, law, near, drift, h, lag, random)
        proposal = select(near.any() & (other[1] < load), other, proposal)
    return wrap(process, mirror(process, proposal[0])), proposal[1], proposal[2]


def _propose_near(
    process: Process,
    here: Point,
    law: vanishing.SquareRoot,
    near: jax.Array,
    drift_load: jax.Array,
    h: jax.Array,
    lag: jax.Array,
    random: Randomness,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The same, with square-root steps for the coordinates that are `near` an end."""
    assert random.square_root is not None
    mixed, kept = vanishing.step(process, here, law, near, h, random.z, random.square_root)
    load = jnp.where(near, law.load, 0).max()
    if process.dim == 1:
        return mixed, load, kept
    # The remaining coordinates follow at first order, so they take shorter steps.
    rest = Point(here.x, jnp.where(near, 0, here.drift), jnp.where(near[:, None], 0, here.sigma))
    probes = interior.probe(process, rest, h)
    noise = jnp.where(near, 0, _worst(interior.noise_load(rest, probes))).max()
    load = jnp.maximum(jnp.maximum(load, 8 * h / lag), 2 * jnp.maximum(drift_load, noise))
    move, no_skew = jnp.where(near, 0, mixed), probes._replace(behind=probes.ahead)
    x = reflection.reflect(process, rest, no_skew, move, h, random.z, random.overshoot)
    return jnp.where(near, mixed, x), load, kept


def _signs(bits: jax.Array | None) -> jax.Array:
    """A random antisymmetric matrix of plus and minus ones."""
    if bits is None:
        return jnp.zeros((1, 1), jnp.int8)
    places = np.arange(len(bits), dtype=np.uint32) % 32
    upper = jnp.triu(2 * ((bits[:, None] >> places[None, :]) & 1).astype(jnp.int8) - 1, 1)
    return upper - upper.T


def _worst(load: jax.Array) -> jax.Array:
    """A probe that fell where the model is undefined means that the step is too long."""
    return jnp.where(jnp.isnan(load), jnp.inf, load)


def select(condition: jax.Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
