"""Time and inputs along a path. Time runs on within a lag, while the inputs hold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfp.model.process import Process
from jaxfp.simulate.local import LocalSDE, evaluate, ratio

_LONGEST = 1 / 3.6  # of the lag: four steps at least, so that a shorter pulse is seen
CURVATURE = 2e-3  # tolerated error of the trapezoidal rule in time, relative to the step
_INNER = 0.381966  # irrational, so that no period brings all three samples to the same phase


class Lag(NamedTuple):
    """The interval from one value to the next, or a stack of them."""

    length: Any
    t0: Any = None  # None, like the inputs, if the model has no forcing
    inputs: Any = None  # the last axis follows the model's order
    vector: Any = None  # of the parameters, if each path has its own

    def process(self, process: Process, elapsed: ArrayLike = 0) -> Process:
        """The process frozen at some time into the lag."""
        process = process if self.vector is None else process.at(self.vector)
        return process if self.t0 is None else process.frozen(self.t0 + elapsed, self.inputs)

    def take(self, index: ArrayLike | slice) -> "Lag":
        return jax.tree.map(lambda column: column[index], self)


def time_error(
    process: Process, lag: Lag, elapsed: jax.Array, here: LocalSDE, h: jax.Array
) -> tuple[jax.Array, LocalSDE]:
    """The step's length as a multiple of the longest over which the coefficients at this state
    are linear in time; and those coefficients at its end."""
    inner, last = (evaluate(lag.process(process, elapsed + s * h), here.x) for s in (_INNER, 1))

    def departure(start: jax.Array, between: jax.Array, end: jax.Array) -> jax.Array:
        return jnp.abs(between - start - _INNER * (end - start))

    spread, share = jnp.maximum(here.spread, last.spread), h / lag.length
    step = jnp.sqrt(h) * spread + h * jnp.maximum(jnp.abs(here.drift), jnp.abs(last.drift))
    drift = ratio(h * departure(here.drift, inner.drift, last.drift), step)
    noise = ratio(4 * share * departure(here.spread, inner.spread, last.spread), spread)
    return jnp.maximum(jnp.maximum(drift, noise).max() / CURVATURE, share / _LONGEST), last
