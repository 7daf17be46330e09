"""One attempt at a step: choose the scheme, judge the length, then move or try again shorter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfp.model.process import Process
from jaxfp.simulate import exposure, forcing, interior, reflection, thinning, vanishing
from jaxfp.simulate.forcing import Lag
from jaxfp.simulate.local import Point, has_walls, mirror, point, ratio, walls, wrap

# Where a coefficient is discontinuous no step is short enough, so any stable step is taken that is
# below either of these fractions: of the usual step, and of the lag.
SHORTEST = 2.0**-10, 2.0**-20
MOST_ATTEMPTS = 2**22  # in one lag
RUNNING, EXPLODED, STALLED, LEFT_DOMAIN, INVALID_JUMPS = range(5)


class PathState(NamedTuple):
    here: Point
    h: jax.Array  # the length to try next
    usual: jax.Array  # the length of recent steps, averaged over time
    elapsed: jax.Array  # since the last value was due
    attempts: jax.Array  # since then
    status: jax.Array
    area: jax.Array | None  # see `exposure.integrate`
    interval: thinning.Interval | None


class Randomness(NamedTuple):
    """What one attempt consumes. Parts that the model cannot need are None."""

    z: jax.Array
    bits: jax.Array | None
    overshoot: jax.Array | None
    square_root: jax.Array | None
    area: jax.Array | None
    jump: jax.Array | None


def randomness(
    process: Process, key: jax.Array, count: int, dtype: jnp.dtype, may_vanish: bool
) -> Randomness:
    """Enough for `count` attempts; drawing them one at a time would cost more than the steps."""
    keys, more = jax.random.split(key, 4), jax.random.split(jax.random.fold_in(key, 4))
    d, model = process.dim, process.model

    def uniform(key: jax.Array, *shape: int) -> jax.Array:
        return jax.random.uniform(key, (count, *shape), dtype, minval=jnp.finfo(dtype).eps / 4)

    return Randomness(
        jax.random.normal(keys[0], (count, d), dtype),
        jax.random.bits(keys[1], (count, d), jnp.uint32) if d > 1 else None,
        uniform(keys[2], d) if has_walls(process) else None,
        uniform(keys[3], vanishing.UNIFORMS, d) if may_vanish else None,
        jax.random.normal(more[0], (count, d), dtype) if model.averaged else None,
        uniform(more[1], thinning.UNIFORMS) if model.jumps else None,
    )


def start(process: Process, x: jax.Array, lag: Lag) -> PathState:
    here = point(lag.process(process), mirror(process, wrap(process, x)))
    count, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(lag.length)
    area = jnp.zeros_like(x) if process.model.averaged else None
    interval = thinning.Interval(zero, zero, lag.length) if process.model.jumps else None
    return PathState(here, lag.length / 16, zero, zero, count, count, area, interval)


def attempt(
    process: Process, state: PathState, lag: Lag, random: Randomness, vanishes: jax.Array
) -> tuple[PathState, jax.Array, jax.Array]:
    """The state after one attempt; whether that ended the lag; and if so, the value before noise.

    No step passes a stop: the opening of the exposure, a candidate for a jump, or the lag's end.
    """
    model, elapsed = process.model, state.elapsed
    if model.inputs:
        state = state._replace(here=point(lag.process(process, elapsed), state.here.x))
    stop = opening = lag.length
    stops = model.jumps or model.averaged
    if model.averaged:
        opening = lag.length * (1 - process.exposure().astype(elapsed.dtype))
        stop = jnp.where(elapsed < opening, opening, stop)
    if model.jumps:
        state = _with_interval(process, state, lag, stop, random)
        stop = state.interval.end  # type: ignore[union-attr]
    moved, h, taken, stopped = _step(process, state, lag, stop, opening, random, vanishes)
    arrived, here = stopped & (stop == lag.length) if stops else stopped, state.here
    move = exposure.displacement(process, here.x, moved.here.x)
    if state.area is not None and random.area is not None:
        ends = here, moved.here
        area = exposure.integrate(state.area, elapsed - opening, move, ends, h, random.area)
        moved = moved._replace(area=jnp.where(taken & (elapsed >= opening), area, state.area))
    if model.jumps:
        moved = _jump(process, moved, lag, stopped, opening, random)
    value = moved.here.x
    if moved.area is not None:
        value = exposure.mean(process, value, moved.area, lag.length - opening)
        moved = moved._replace(area=jnp.where(arrived, 0, moved.area))
    if model.jumps:
        arrived &= moved.status == RUNNING
    elapsed, attempts = (jnp.where(arrived, 0, n) for n in (moved.elapsed, state.attempts + 1))
    return moved._replace(elapsed=elapsed, attempts=attempts), arrived, value


def _step(
    process: Process,
    state: PathState,
    lag: Lag,
    stop: jax.Array,
    opening: jax.Array,
    random: Randomness,
    vanishes: jax.Array,
) -> tuple[PathState, jax.Array, jax.Array, jax.Array]:
    """The diffusion's part: the new state, the step's length, whether it was taken, and whether
    it reached the stop."""
    model, here, elapsed = process.model, state.here, state.elapsed
    pieces = jnp.maximum(jnp.ceil((stop - elapsed) / state.h), 1)
    h = (stop - elapsed) / pieces
    if model.jumps or model.averaged:  # two stops may coincide
        h = jnp.maximum(h, SHORTEST[1] ** 2 * lag.length)
    slope = interior.jacobian(lag.process(process, elapsed), here.x)
    rate = interior.fastest_rate(slope)
    x, load, kept = _propose(process, state, slope, h, lag, random, vanishes)
    if process.dim > 1:
        # Noise that arrives through the drift builds up only over many steps.
        passed_on = interior.passes_noise_on(here, slope, lag.length)
        load = jnp.maximum(load, passed_on * 12 * h / lag.length)
    if model.averaged:
        curved = has_walls(process) or random.square_root is not None
        share = 0.9 * exposure.FEWEST * h / (lag.length - opening) if curved else 0
        own = jnp.maximum(share, exposure.ring_load(process, here, h))
        load = jnp.maximum(load, jnp.where(elapsed >= opening, own, 0))
    then = lag.process(process, elapsed + h)
    there = point(then, x)

    shortest = jnp.maximum(SHORTEST[0] * state.usual, SHORTEST[1] * lag.length)
    minimal = (h <= 2 * shortest) & (h * rate <= 0.5)
    taken = kept & (minimal | ((load <= 1) & there.valid))
    stopped = taken & (pieces == 1)

    factor = jnp.where(there.valid | ~kept, jnp.sqrt(0.8 / load), 0.3)
    # A step cut short by a stop says little about a longer one.
    following = jnp.clip(h * factor, 0.2 * h, jnp.maximum(1.5 * h, state.h))
    elapsed += jnp.where(taken, h, 0)
    if model.jumps or model.averaged:
        elapsed = jnp.where(stopped, stop, elapsed)
        following = jnp.where(stopped & (h < state.h / 4), state.h, following)
    weight = jnp.where(taken, h / (h + 16 * state.usual), 0)
    # A minimal step to where the model is undefined spends its time without moving.
    stayed = select(taken, point(then, here.x), here) if model.time else here
    moved = state._replace(
        here=select(taken & there.valid, there, stayed),
        h=jnp.maximum(following, jnp.minimum(shortest, 0.25 / rate)),
        usual=state.usual + weight * (h - state.usual),
        elapsed=elapsed,
        status=_status(state, rate),
    )
    return moved, h, taken, stopped


def _with_interval(
    process: Process, state: PathState, lag: Lag, stop: jax.Array, random: Randomness
) -> PathState:
    """Draw the next interval once the last is over. A refused step must not draw it again."""
    assert state.interval is not None and random.jump is not None
    left = stop - state.elapsed
    pieces = jnp.ceil(left / jnp.minimum(state.h, state.interval.longest))
    end = jnp.where(pieces > 1, state.elapsed + left / pieces, stop)
    new = thinning.next_interval(process, lag, state.elapsed, state.here, end, random.jump)
    return state._replace(interval=select(state.interval.end == 0, new, state.interval))


def _jump(
    process: Process,
    state: PathState,
    lag: Lag,
    stopped: jax.Array,
    opening: jax.Array,
    random: Randomness,
) -> PathState:
    """Close the interval if the path has reached its end, and try the candidate there."""
    assert state.interval is not None and random.jump is not None
    now, here, interval = lag.process(process, state.elapsed), state.here, state.interval
    move = thinning.jump(now, here.x, jnp.where(stopped, interval.bound, 0), random.jump)
    x, (lower, upper) = wrap(process, here.x + move), walls(process, move.dtype)
    there = point(now, mirror(process, x))
    inside = there.valid & ((x >= lower) & (x <= upper)).all()
    status = jnp.where(inside | (move == 0).all(), RUNNING, LEFT_DOMAIN)
    status = jnp.where(thinning.admissible(now, here.x), status, INVALID_JUMPS)
    exposed = jnp.maximum(state.elapsed - opening, 0)
    return state._replace(
        here=select(status == RUNNING, there, here),
        status=jnp.where(state.status == RUNNING, status, state.status).astype(jnp.int32),
        area=None if state.area is None else state.area - exposed * move,
        interval=interval._replace(end=jnp.where(stopped, 0, interval.end)),
    )


def _status(state: PathState, rate: jax.Array) -> jax.Array:
    here = state.here
    size = jnp.maximum(jnp.maximum(jnp.abs(here.x), jnp.abs(here.drift)), here.spread**2).max()
    exploded = jnp.maximum(size, rate) > float(jnp.finfo(size.dtype).max) ** 0.9
    stalled = (state.attempts >= MOST_ATTEMPTS) | ~here.valid
    status = jnp.where(exploded, EXPLODED, jnp.where(stalled, STALLED, RUNNING))
    return jnp.where(state.status == RUNNING, status, state.status).astype(jnp.int32)


def _propose(
    process: Process,
    state: PathState,
    slope: jax.Array,
    h: jax.Array,
    lag: Lag,
    random: Randomness,
    vanishes: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Where the step ends, its length as a multiple of the longest allowed, and whether the
    random numbers were usable."""
    here, elapsed = state.here, state.elapsed
    probes = interior.probe(lag.process(process, elapsed + h), here, h)
    move = interior.increment(here, probes, h, random.z, interior.signs(random.bits))
    if random.area is not None and process.dim > 1:
        move += exposure.passed_on(here, slope, h, random.area)
    drift = _worst(interior.drift_load(here, probes, slope, h))
    noise = _worst(interior.noise_load(here, probes))
    strictness, wall = reflection.wall_factor(process, here, h)
    load = jnp.maximum(strictness * jnp.maximum(drift, noise.max()), _worst(wall))
    x = reflection.reflect(process, here, probes, move, h, random.z, random.overshoot)
    if process.model.time:
        in_time, later = forcing.time_load(process, lag, elapsed, here, h)
        load = jnp.maximum(load, _worst(in_time))
    proposal = x, load, jnp.asarray(True)
    if random.square_root is not None:
        halfway = lag.process(process, elapsed + h / 2)
        middle = point(halfway, here.x) if process.model.time else here
        law = vanishing.match(halfway, middle, h)
        if process.model.time:  # the law beside the end follows the coefficients at once
            change = jnp.abs(later.drift - here.drift) / law.gain
            change += ratio(jnp.abs(later.spread - here.spread), here.spread)
            change = _worst(jnp.maximum(change / interior.RATE, in_time))
            law = law._replace(load=jnp.maximum(law.load, change))
        near = vanishes & (law.load < strictness * noise)
        other = _propose_near(halfway, middle, law, near, drift, h, lag.length, random)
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


def _worst(load: jax.Array) -> jax.Array:
    """A probe that fell where the model is undefined means that the step is too long."""
    return jnp.where(jnp.isnan(load), jnp.inf, load)


def select(condition: jax.Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
