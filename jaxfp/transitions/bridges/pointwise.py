"""log p(x1 | x0) from simulated bridges, for separate transitions."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import concrete_or_error

from jaxfp.errors import FitWarning
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, Seed, is_traced, namespace
from jaxfp.simulate.inputs import as_key
from jaxfp.transitions.bridges.layout import Effort, Endpoints, Schedule, lay_out, schedule
from jaxfp.transitions.bridges.plan import terms
from jaxfp.transitions.bridges.scales import (
    NEGLIGIBLE,
    chart_powers,
    likeliest_images,
    local_scales,
    vanishing_orders,
)
from jaxfp.transitions.domain import inside

_EFFORT = Effort(repeats=8, refinement=2, fewest_steps=32)
_NOISY = 0.5  # a difference in log p between two keys


def log_density(process: Process, x1: Array, x0: Array, dt: Array, key: Seed = 0) -> jax.Array:
    """For states of shape (n, d), and one lag or one for each.

    Under `jit` or `vmap` nothing can be laid out or raised, so the result is NaN for a transition
    that needs more than 32 steps, or that may reach a wall or go round a ring.
    """
    xp = namespace(x1, x0, dt)
    x1, x0 = xp.asarray(x1, dtype=float), xp.asarray(x0, dtype=float)
    missing = xp.isnan(x1).any(axis=1) | ~xp.isfinite(x0).all(axis=1)
    possible = inside(process, x1) & xp.isfinite(x1).all(axis=1)
    x0 = xp.where(missing[:, None], x0[xp.argmin(missing)], x0)
    x1 = xp.where((possible & ~missing)[:, None], x1, x0)
    lag = xp.broadcast_to(xp.asarray(dt, dtype=float), len(x0))
    ends = Endpoints(x1, x0, lag).unrolled(process)
    known = _concrete((process, ends))
    if known is None:
        chosen, served = _fixed_plan(*jax.lax.stop_gradient((process, ends)))
        missing |= ~served
    else:
        with jax.core.eval_context():
            chosen = schedule(*known)
    key, other = jax.random.split(jax.random.fold_in(as_key(key), 0xB21D))
    value = terms(lay_out(ends, chosen, key, _EFFORT), process)[: len(lag)]
    if not is_traced(value):
        rough = terms(lay_out(ends, chosen, other, _EFFORT._replace(repeats=2)), process)
        _warn_if_noisy(float(np.abs(rough[: len(lag)] - value).max()))
    return jnp.where(missing, np.nan, jnp.where(possible, value, -np.inf))


def _concrete(tree: tuple) -> Any:
    """The values, which are known under `grad` too; None under `jit` or `vmap`."""
    try:
        return jax.tree.map(lambda leaf: np.asarray(concrete_or_error(None, leaf)), tree)
    except jax.errors.ConcretizationTypeError:
        return None


def _fixed_plan(process: Process, ends: Endpoints) -> tuple[Schedule, jax.Array]:
    """One bridge for each transition, and whether that is enough."""
    powers = chart_powers(process, vanishing_orders(process, ends.x0.T))
    found = local_scales(process, powers, ends.x1.T, ends.x0.T, ends.lag)
    alone, omitted = likeliest_images(process, powers, found, 1)
    served = (_EFFORT.refinement * found.steps <= _EFFORT.fewest_steps) & ~found.confined
    served &= inside(process, ends.x0) & found.symmetric & (omitted >= NEGLIGIBLE)
    return Schedule(powers, found, alone, np.ones(len(served), int)), served


def _warn_if_noisy(gap: float) -> None:
    if gap > _NOISY:
        warnings.warn(
            f"The simulated log density changes by up to {gap:.2g} with the key: the lag is long "
            "for so nonlinear a model, or x1 is far in the tail. Average the density over keys.",
            FitWarning,
            stacklevel=4,
        )
