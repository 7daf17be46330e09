"""The transition density with time or inputs, at any points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import ModelError
from jaxfp.likelihood.forced.routing import Rule, assign, either
from jaxfp.likelihood.forced.transitions import Transition, ends_of, transitions_of
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import is_traced, namespace
from jaxfp.numerics.compilation import quick_jit

_LEVEL = 2
_BLOCK = 64


def log_density(process: Process, x1: Any, x0: Any, dt: Any, t0: Any, inputs: Any) -> Any:
    """x1, x0 and t0 have shape (n,), dt that or none, and inputs (n, names)."""
    if process.dim > 1:
        raise ModelError("With time or inputs the density is computed in one dimension only.")
    xp, traced = namespace(x1, x0), is_traced(process, x1, x0, dt, t0, inputs)
    low, high = (-np.inf, np.inf) if process.periodic[0] else (process.lower[0], process.upper[0])
    starts = xp.isfinite(x0) & (x0 >= low) & (x0 <= high)
    stops = xp.isfinite(x1) & (x1 >= low) & (x1 <= high)
    known = starts & ~xp.isnan(x1)
    x0 = xp.where(starts, x0, x0[xp.argmax(starts)])
    steps = transitions_of(x0, xp.where(stops, x1, x0), t0, dt, inputs)
    if traced:
        values = _traced(process, steps)
    elif starts.any():
        values = assign(process, ends_of(process, steps), steps, Rule(_LEVEL))[1]
    else:
        return np.full(len(x0), np.nan)
    xp = namespace(values)
    return xp.where(known, xp.where(stops, values, -np.inf), np.nan)


@quick_jit
def _traced(process: Process, steps: Transition) -> jax.Array:
    count, ends = len(steps.x0), ends_of(process, steps)
    size = min(count, _BLOCK)
    rows = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    one = jax.checkpoint(lambda block: either(process, ends, block, _LEVEL, 1.0))
    return jnp.ravel(jax.lax.map(one, steps.take(rows)))[:count]
