"""A path in a fixed number of steps, which reverse-mode differentiation can go back through.

With the noise held fixed the path is a smooth function of the parameters and the start, so the mean
of its gradient is the gradient of its mean. The step is the adaptive scheme's, of weak order two.
"""

import jax
import jax.numpy as jnp

from jaxfp.model.process import Process
from jaxfp.model.terms import constants
from jaxfp.simulate import exposure, interior
from jaxfp.simulate.forcing import Lag
from jaxfp.simulate.local import evaluate, mirror, wrap

_SHORTEST = 1e-12  # of the lag, for an exposure of zero, since the root of zero has no derivative


def path(
    process: Process, key: jax.Array, x0: jax.Array, lags: Lag, steps: int
) -> tuple[jax.Array, jax.Array]:
    """For each lag the state after it and its mean over the exposure, (lags, 2, d), and the mean
    length of its steps in relaxation times. An exposure and the time before it get `steps` each."""
    averaged = process.model.averaged

    @jax.checkpoint  # memory then grows with the values, and not with the steps
    def one_lag(x: jax.Array, given: tuple[jax.Array, Lag]) -> tuple:
        (before, during), lag = jax.random.split(given[0]), given[1]
        length = lag.length * process.exposure().astype(x.dtype) if averaged else lag.length
        opening = lag.length - length
        stiffness = jnp.zeros_like(length)
        if averaged and constants(averaged) != [1]:
            x, _, stiffness = _stretch(process, before, x, lag, 0 * opening, opening, steps)
        x, area, exposed = _stretch(process, during, x, lag, opening, length, steps)
        mean = exposure.mean(process, x, area, length) if averaged else x
        return x, (jnp.stack([x, mean]), jnp.maximum(stiffness, exposed))

    return jax.lax.scan(one_lag, x0, (jax.random.split(key, len(lags.length)), lags))[1]


def _stretch(
    process: Process,
    key: jax.Array,
    x: jax.Array,
    lag: Lag,
    begin: jax.Array,
    length: jax.Array,
    steps: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    h = jnp.maximum(length, _SHORTEST * lag.length) / steps
    for_normals, for_bits = jax.random.split(key)
    normals = jax.random.normal(for_normals, (steps, 2, len(x)), x.dtype)
    bits = jax.random.bits(for_bits, (steps, len(x)), jnp.uint32) if len(x) > 1 else None

    def step(carry: tuple, given: tuple) -> tuple:
        (x, area), (count, (z, within), bits) = carry, given
        now, then = (lag.process(process, begin + k * h) for k in (count, count + 1))
        here = evaluate(now, x)
        move = interior.increment(here, interior.supporting_values(then, here, h), h, z, bits)
        if process.model.averaged and len(x) > 1:
            move += exposure.indirect_noise(here, interior.jacobian(now, x), h, within)
        there = evaluate(then, mirror(process, x + move))
        if process.model.averaged:
            area = exposure.integrate(area, count * h, there.x - x, here, there, h, within)
        slope = interior.jacobian(*jax.lax.stop_gradient((now, x)))
        return (wrap(process, there.x), area), interior.fastest_rate(slope)

    counts = jnp.arange(steps, dtype=x.dtype)
    rates: jax.Array
    (x, area), rates = jax.lax.scan(step, (x, jnp.zeros_like(x)), (counts, normals, bits))
    return x, area, jax.lax.stop_gradient(h) * rates.mean()
