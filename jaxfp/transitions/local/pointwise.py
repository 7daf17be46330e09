"""The transition density with time or inputs, at any points."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import constant, is_traced, namespace
from jaxfp.numerics.compilation import quick_jit
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.domain import wrap
from jaxfp.transitions.local.intervals import Interval, ends_of, intervals_of
from jaxfp.transitions.local.routing import Rule, assign, either
from jaxfp.transitions.protocol import Plan
from jaxfp.transitions.traced_pairs import TracedPairs

_LEVEL = 2
_BLOCK = 64


def log_density(process: Process, x1: Any, x0: Any, dt: Any, t0: Any, inputs: Any) -> Any:
    """x1, x0 and t0 have shape (n,), dt that or none, and inputs (n, names)."""
    traced = is_traced(process, x1, x0, dt, t0, inputs)
    xp = jnp if traced else np
    x0, x1, starts, stops = _inside(process, intervals_of(x0, x1, t0, dt, inputs))
    steps = intervals_of(x0, xp.where(stops, x1, x0), t0, dt, inputs)
    steps = jax.tree.map(xp.asarray, steps)
    # What cannot be solved gives its place to a transition that can.
    steps = steps.take(xp.where(starts, xp.arange(len(x0)), xp.argmax(starts)))
    if traced:
        values = _traced(process, steps, _LEVEL)
    elif starts.any():
        rule = Rule(_LEVEL + process.periodic[0])  # a ring's cells must span the whole turn
        values = assign(process, ends_of(process, steps), steps, rule)[1][:, 0]
    else:
        return np.full(len(x0), np.nan)
    return xp.where(starts & ~xp.isnan(x1), xp.where(stops, values, -np.inf), np.nan)


def _inside(process: Process, steps: Interval) -> tuple[Any, Any, Any, Any]:
    """x0 and x1, moved just off a zero of the diffusion, and whether the process can be there."""
    xp, count = namespace(process, steps), len(steps.x0)
    x, when = xp.append(steps.x0, steps.x1), xp.append(steps.t0, steps.t0 + steps.lag)
    forcing = [when] * bool(process.model.time) + list(xp.tile(steps.inputs[:, 0].T, 2))
    low, high = (-np.inf, np.inf) if process.periodic[0] else (process.lower[0], process.upper[0])
    finite = xp.isfinite(x)

    def valid(x: Any) -> Any:
        points = xp.stack([wrap(process, xp.where(finite, x, 0)), *forcing], axis=1)
        return (
            finite & (x >= low) & (x <= high) & (coefficients(*constant((process, points)))[1] > 0)
        )

    good, precision = valid(x), float(jnp.finfo(jnp.result_type(float)).eps)
    plain = xp.where(finite, constant(x), 0)
    inward = plain[xp.argmax(good)] - plain
    moved = x + ~good * 64 * precision * (inward + xp.sign(inward) * xp.abs(plain))
    good = valid(moved)
    return moved[:count], moved[count:], good[:count], good[count:]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedLocalPlan(Plan):
    """For values that JAX traces: each transition is laid out as the code runs."""

    pairs: TracedPairs
    level: int = field(metadata={"static": True})

    def loss(self, process: Process) -> jax.Array:
        x0, x1, lag, weights, forcing = self.pairs[:5]
        timed = bool(process.model.time)
        steps = intervals_of(x0, x1, forcing[:, 0] * timed, lag, forcing[:, int(timed) :])
        states = jnp.stack([x0, x1])
        inside = ((states >= process.lower[0]) & (states <= process.upper[0])).all()
        total = -jnp.sum(weights * _traced(process, steps, self.level))
        return total * jnp.where(inside | process.periodic[0], 1, np.nan)


@partial(quick_jit, static=(2,))
def _traced(process: Process, steps: Interval, level: int) -> jax.Array:
    count, ends = len(steps.x0), ends_of(process, steps)
    size = min(count, _BLOCK)
    rows = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    one = jax.checkpoint(lambda block: either(process, ends, block, level, 1.0))
    return jnp.ravel(jax.lax.map(one, steps.take(rows)))[:count]
