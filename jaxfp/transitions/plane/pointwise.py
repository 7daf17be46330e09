"""log p(x1 | x0) and the stationary law at separate states, differentiable in everything."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import InputError
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, constant, cycled, is_traced, namespace
from jaxfp.numerics.compilation import staged
from jaxfp.transitions.domain import limits, masked_density
from jaxfp.transitions.plane.chart import PlanePairs, locate
from jaxfp.transitions.plane.chart_selection import traced_chart
from jaxfp.transitions.plane.coefficients import inspect, require_valid
from jaxfp.transitions.plane.galerkin import Spectral, make_basis
from jaxfp.transitions.plane.local import Windows
from jaxfp.transitions.plane.region import find_region, pilot_paths, representatives
from jaxfp.transitions.plane.routing import LEVELS, WORST, Routing, first_too_long, make_routing
from jaxfp.transitions.plane.stationary import lay_out_stationary, traced_stationary

_COUNTS = (40, 48, 64)
_DOUBLINGS = 12


def log_density(process: Process, x1: Array, x0: Array, dt: Array, grid: Any = None) -> Any:
    """For x1 and x0 of shape (n, 2), and one lag or one for each."""
    level, count = _level(grid), len(x1)
    xp, dtype = namespace(x1, x0, dt), jnp.result_type(float)
    x1, x0, lag = (xp.asarray(a, dtype) for a in (x1, x0, xp.broadcast_to(xp.asarray(dt), count)))
    fixed, end, start, time = _values((process, x1, x0, lag))
    possible, usable = _allowed(fixed, end), _allowed(fixed, start) & (time > 0)
    if not is_traced(usable):
        require_valid(fixed, start)
    xp = namespace(x1, x0, lag, possible, usable)
    x0 = xp.where(usable[:, None], x0, xp.asarray(start)[xp.argmax(usable)])
    x1, lag = xp.where((possible & usable)[:, None], x1, x0), xp.where(usable, lag, time.max())
    if is_traced(fixed, end, start, time):
        value = traced_log_density(process, x1, x0, lag, level, np.size(dt) == 1)
    else:
        given, weights = _values(PlanePairs(x1, x0, lag)), np.full(count, 1 / count)
        plan = make_routing(fixed, given, level, weights, is_traced(dt))[0]
        value = _evaluate(plan, process, *map(cycled, (x1, x0, lag)))[:count]
    return masked_density(value, possible, usable & ~namespace(end).isnan(end).any(axis=1))


def log_stationary(process: Process, x: Array) -> Any:
    """For x of shape (n, 2). Minus infinity where the density is zero or negligible."""
    x = namespace(x).asarray(x, jnp.result_type(float))
    fixed, states = _values((process, x))
    possible = _allowed(fixed, states)
    xp = namespace(x, possible)
    inner = xp.where(possible[:, None], x, xp.asarray(states)[xp.argmax(possible)])
    if is_traced(possible):
        law: Any = traced_stationary(fixed, jax.lax.stop_gradient(inner))
    else:
        law = lay_out_stationary(fixed, _values(inner), 1, cover=False)
    value = replace(law, x=cycled(inner)).log_density(process)[: len(x)]
    return masked_density(value, possible, ~namespace(states).isnan(states).any(axis=1))


def _values(tree: object) -> Any:
    """Without derivatives. Under `grad` alone that leaves concrete arrays, as NumPy."""
    return jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), constant(tree))


def _allowed(process: Process, x: Array) -> Array:
    return inspect(process, cycled(x))[0][: len(x)]


_evaluate = staged()(Routing.at_states)


def _level(grid: Any) -> int:
    """The grids follow the states, so of an explicit one only the size matters."""
    if grid is None:
        return 1
    if isinstance(grid, int | np.integer):
        if grid < 16:
            raise InputError("grid must be at least 16 points along each axis.")
        return min(int(grid) // 64, len(LEVELS) - 1)
    if not hasattr(grid, "__len__") or len(grid) != 2 or any(np.ndim(axis) != 1 for axis in grid):
        raise InputError(
            "In two dimensions grid is a number of points along each axis, or for each axis a "
            "pair (low, high) or an array of points."
        )
    return 1 if len(grid[0]) == 2 else _level(max(16, *map(len, grid)))


@partial(jax.jit, static_argnums=(4, 5))
def traced_log_density(
    process: Process, x1: jax.Array, x0: jax.Array, lag: jax.Array, level: int, one_lag: bool
) -> jax.Array:
    """For valid states that are unknown while tracing: the choices of `plan`, made as it runs.

    Every transition has a window; the spectral method runs if they fail.
    """
    fixed, end, start, time = jax.lax.stop_gradient((process, x1, x0, lag))
    first, count = representatives(start), len(lag)
    paths = pilot_paths(fixed, start[first], time[first])
    chart = traced_chart(fixed, jnp.concatenate([paths, start[first], end[representatives(end)]]))
    y, log_jacobian = locate(fixed, chart, jnp.concatenate([x1, x0, paths]))
    sample = jax.lax.stop_gradient(y[count:])
    sample = jnp.where(jnp.isnan(sample), jnp.nanmean(sample, axis=0), sample)
    moves = PlanePairs(y[:count], y[count : 2 * count], lag)
    windows = Windows(chart.box, time[0], level, bool(np.isfinite(limits(process)).any()))
    log_p, errors = windows.evaluate(process, chart, moves, 0)
    errors = jnp.minimum(jax.lax.stop_gradient(errors), WORST)
    setting = LEVELS[level]

    @jax.checkpoint
    def improved() -> jax.Array:
        """log p by the spectral method, wherever that is the better one."""
        shortest = first_too_long(time, errors / count, setting.tolerance)
        shortest = jnp.maximum(shortest, time.max() / 2 ** (_DOUBLINGS - 1))
        span, depth = jnp.stack([shortest, time.max()]), jnp.asarray(setting.depth, time.dtype)
        region = find_region(fixed, chart, sample, span, depth)
        basis = make_basis(region, (_COUNTS[level],) * 2, setting.modes)
        base = moves.lag[0] if one_lag else shortest
        spectral = Spectral(basis, base, setting.squarings, _DOUBLINGS, False)
        other, other_errors = spectral.evaluate(process, chart, moves, count if one_lag else 0)
        better = (
            (time >= shortest)
            & (other_errors < jnp.inf)
            & (jnp.minimum(other_errors, WORST) <= errors)
        )
        return jnp.where(better, other, log_p)

    best = jax.lax.cond(errors.mean() > setting.tolerance, improved, lambda: log_p)
    return best - log_jacobian[:count]
