"""log p(x1 | x0) and the stationary law at separate states, differentiable in everything."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import InputError
from jaxfp.likelihood.fokker_planck_2d.arrays import padded
from jaxfp.likelihood.fokker_planck_2d.chart import Moves, locate, place
from jaxfp.likelihood.fokker_planck_2d.coefficients import inspect, require_valid
from jaxfp.likelihood.fokker_planck_2d.plan import LEVELS, Plan, make_plan, survey
from jaxfp.likelihood.fokker_planck_2d.stationary import lay_out_stationary, traced_stationary
from jaxfp.likelihood.fokker_planck_2d.traced import traced_log_density
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import is_traced, namespace
from jaxfp.numerics.compilation import staged


def log_density(process: Process, x1: Any, x0: Any, dt: Any, grid: Any = None) -> Any:
    """For x1 and x0 of shape (n, 2), and one lag or one for each."""
    level, count = _level(grid), len(x1)
    xp, dtype = namespace(x1, x0, dt), jnp.result_type(float)
    x1, x0, lag = (xp.asarray(a, dtype) for a in (x1, x0, xp.broadcast_to(xp.asarray(dt), count)))
    fixed, end, start, time = _values((process, x1, x0, lag))
    possible, usable = _allowed(fixed, end), _allowed(fixed, start) & (time > 0)
    if not is_traced(usable):
        require_valid(fixed, start)
    xp = namespace(x1, x0, lag, possible, usable)
    x0 = xp.where(usable[:, None], x0, xp.asarray(start)[xp.argmax(usable)][None])
    x1, lag = xp.where((possible & usable)[:, None], x1, x0), xp.where(usable, lag, time.max())
    if is_traced(fixed, end, start, time):
        value = traced_log_density(process, x1, x0, lag, level, np.size(dt) == 1)
    else:
        end_or_start, start, time = _values((x1, x0, lag))
        plan = _plan(fixed, end_or_start, start, time, level, is_traced(dt))
        value = _evaluate(plan, process, *map(padded, (x1, x0, lag)))[:count]
    xp = namespace(value, usable, possible, end)
    known = usable & ~xp.isnan(end).any(axis=1)
    return xp.where(known, xp.where(possible, value, -np.inf), np.nan)


def log_stationary(process: Process, x: Any) -> Any:
    """For x of shape (n, 2). Minus infinity where the density is zero or negligible."""
    x = namespace(x).asarray(x, jnp.result_type(float))
    fixed, states = _values((process, x))
    possible = _allowed(fixed, states)
    xp = namespace(x, possible)
    inner = xp.where(possible[:, None], x, xp.asarray(states)[xp.argmax(possible)][None])
    if is_traced(possible):
        law = traced_stationary(fixed, jax.lax.stop_gradient(inner))
    else:
        law = lay_out_stationary(fixed, _values(inner), 1, cover=False)
    value = replace(law, x=padded(inner)).log_density(process)[: len(x)]
    xp = namespace(value, possible)
    return xp.where(xp.isnan(states).any(axis=1), np.nan, xp.where(possible, value, -np.inf))


def _values(tree: Any) -> Any:
    """Without derivatives. Under `grad` alone that leaves concrete arrays, as NumPy."""

    def strip(leaf: Any) -> Any:
        leaf = jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
        return leaf if is_traced(leaf) else np.asarray(leaf)

    return jax.tree.map(strip, tree)


def _allowed(process: Process, x: Any) -> Any:
    _, _, valid, within = inspect(process, padded(x))
    return (valid & within)[: len(x)]


def _plan(process: Process, x1: Any, x0: Any, lag: Any, level: int, exact_lags: bool) -> Plan:
    chart, cloud = survey(process, x1, x0, lag)
    moves = Moves(place(process, chart, x1)[0], place(process, chart, x0)[0], lag)
    weights = np.full(len(lag), 1 / len(lag))
    return make_plan(process, chart, cloud, moves, level, weights, exact_lags)


@staged()
def _evaluate(plan: Plan, process: Process, x1: Any, x0: Any, lag: Any) -> jax.Array:
    y, log_jacobian = locate(process, plan.chart, jnp.concatenate([x1, x0]))
    moves = Moves(y[: len(lag)], y[len(lag) :], lag)
    return plan.log_density(process, moves) - log_jacobian[: len(lag)]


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
