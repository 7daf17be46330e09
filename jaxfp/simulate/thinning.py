"""The times and sizes of jumps, by thinning (Lewis and Shedler, Naval Research Logistics
Quarterly 26, 403, 1979).

Over a short interval, candidates arrive at a constant rate that bounds the true one wherever the
path can get to. The path is stepped exactly to a candidate's time, and jumps with probability
rate / bound. So any number of jumps fit in a lag, and each relaxes for the time that is left.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxfp.model.process import Process
from jaxfp.model.terms import Function, names_in
from jaxfp.simulate.forcing import Lag
from jaxfp.simulate.local import LocalSDE, mirror, wrap

UNIFORMS = 4  # for one attempt: the waiting time, the thinning, the size and its sign
_OFFSETS = np.arange(-5.0, 6.0)  # where the rate is sampled, in standard deviations of the interval


class ThinningInterval(NamedTuple):
    """A stretch of the lag with no candidate before its end."""

    end: jax.Array
    bound: jax.Array  # zero if no candidate waits at the end
    longest: jax.Array  # for the next one; a bound over a long interval is wastefully high


def _terms(process: Process, x: jax.Array) -> dict[str, jax.Array]:
    x = wrap(process, x)
    return process.jump_terms(x[0] if process.dim == 1 else x)


def _directions(process: Process) -> np.ndarray:
    """The diagonals of a box in the variables that the rate holds, and its axes."""
    model = process.model
    rate = model.dynamics[2]
    held = [isinstance(rate, Function) or name in names_in(rate) for name in model.state]
    corners = np.array([*itertools.product(*[(1, -1) if h else (0,) for h in held])])
    return np.unique([*corners[: -(-len(corners) // 2)], *np.diag(held)[held]], axis=0)


def admissible(process: Process, x: jax.Array) -> jax.Array:
    """Whether the rate and the arguments of the law are in their ranges at this state."""
    assert process.model.jumps is not None
    good = jnp.asarray(True)
    for name, value in _terms(process, x).items():
        low, high = process.model.jumps.limits(name)
        good &= jnp.isfinite(value) & (value >= low) & (value <= high)
    return good


def next_interval(
    process: Process,
    lag: Lag,
    elapsed: jax.Array,
    here: LocalSDE,
    end: jax.Array,
    uniforms: jax.Array,
) -> ThinningInterval:
    """From `elapsed` to `end`, or to the first candidate before that."""
    length = end - elapsed

    def rate(offset: jax.Array, share: jax.Array) -> jax.Array:
        time = share * length
        x = here.x + time * here.drift + offset * jnp.sqrt(length) * here.spread
        return _terms(lag.process(process, elapsed + time), mirror(process, x))["rate"]

    shares = (0, 0.5, 1) if process.model.time else (0, 1)
    offsets = np.multiply.outer(_OFFSETS, _directions(process)).reshape(-1, process.dim)
    pairs = offsets.repeat(len(shares), axis=0), np.tile(shares, len(offsets))
    rates = jax.vmap(rate)(*jax.tree.map(lambda a: a.astype(length.dtype), pairs))
    rates = jnp.where(jnp.isfinite(rates) & (rates > 0), rates, 0)
    bound = rates.max() + (rates.max() - rates.min()) / 4
    wait = -jnp.log(uniforms[0]) / bound
    return ThinningInterval(
        jnp.where(wait < length, jnp.minimum(elapsed + wait, end), end),
        jnp.where(wait < length, bound, 0),
        jnp.maximum(2 / bound, length / 4),
    )


def jump(process: Process, x: jax.Array, bound: jax.Array, uniforms: jax.Array) -> jax.Array:
    """The move at a candidate; zero if it is thinned out."""
    jumps, terms = process.model.jumps, _terms(process, x)
    assert jumps is not None
    if jumps.law == "normal":
        size = terms["mean"] + terms["sd"] * ndtri(uniforms[2])
    elif jumps.law == "exponential":
        size = -terms["mean"] * jnp.log(uniforms[2])
    else:
        scale = jnp.where(uniforms[3] < terms["p"], terms["up"], -terms["down"])
        size = -scale * jnp.log(uniforms[2])
    happens = (bound > 0) & (uniforms[1] * bound < terms["rate"])
    happens &= np.arange(process.dim) == process.model.jumping
    return jnp.where(happens, x * jnp.expm1(size) if jumps.relative else size, 0)
