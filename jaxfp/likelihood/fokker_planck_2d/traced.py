"""log p where nothing is known while tracing: the choices of `plan`, made as the code runs."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxfp.likelihood.fokker_planck_2d.basis import make_basis
from jaxfp.likelihood.fokker_planck_2d.chart import Chart, Moves, locate
from jaxfp.likelihood.fokker_planck_2d.cloud import explore, representatives
from jaxfp.likelihood.fokker_planck_2d.coefficients import limits
from jaxfp.likelihood.fokker_planck_2d.galerkin import Spectral
from jaxfp.likelihood.fokker_planck_2d.local import Windows
from jaxfp.likelihood.fokker_planck_2d.plan import LEVELS, WORST, first_too_long
from jaxfp.likelihood.fokker_planck_2d.region import find_region
from jaxfp.likelihood.fokker_planck_2d.survey import traced_chart
from jaxfp.model.process import Process

_COUNTS = (40, 48, 64)
_DOUBLINGS = 12


@partial(jax.jit, static_argnums=(4, 5))
def traced_log_density(
    process: Process, x1: jax.Array, x0: jax.Array, lag: jax.Array, level: int, one_lag: bool
) -> jax.Array:
    """For valid states. Every transition has a window; the spectral method runs if they fail."""
    fixed, end, start, time = jax.lax.stop_gradient((process, x1, x0, lag))
    first, count = representatives(start), len(lag)
    paths = explore(fixed, start[first], time[first])
    chart = traced_chart(fixed, jnp.concatenate([paths, start[first], end[representatives(end)]]))
    y, log_jacobian = locate(fixed, chart, jnp.concatenate([x1, x0, paths]))
    cloud = jax.lax.stop_gradient(y[count:])
    cloud = jnp.where(jnp.isnan(cloud), jnp.nanmean(cloud, axis=0, keepdims=True), cloud)
    moves = Moves(y[:count], y[count : 2 * count], lag)
    windows = Windows(chart.box, time[0], level, bool((abs(limits(process)) < jnp.inf).any()))
    log_p, errors = windows.evaluate(process, chart, moves, 0)
    errors = jnp.minimum(jax.lax.stop_gradient(errors), WORST)
    improved = jax.lax.cond(
        errors.mean() > LEVELS[level].tolerance,
        jax.checkpoint(partial(_improve, level, one_lag)),
        lambda *arguments: arguments[-2],
        *(process, chart, cloud, moves, log_p, errors),
    )
    return improved - log_jacobian[:count]


def _improve(
    level: int,
    one_lag: bool,
    process: Process,
    chart: Chart,
    cloud: jax.Array,
    moves: Moves,
    log_p: jax.Array,
    errors: jax.Array,
) -> jax.Array:
    """log p by the spectral method, wherever that is the better one."""
    setting, (fixed, lag) = LEVELS[level], jax.lax.stop_gradient((process, moves.lag))
    shortest = first_too_long(lag, errors / len(lag), setting.tolerance)
    shortest = jnp.maximum(shortest, lag.max() / 2 ** (_DOUBLINGS - 1))
    span, depth = jnp.stack([shortest, lag.max()]), jnp.asarray(setting.depth, lag.dtype)
    region = find_region(fixed, chart, cloud, span, depth)
    basis = make_basis(region, (_COUNTS[level],) * 2, setting.modes)
    base = moves.lag[0] if one_lag else shortest
    spectral = Spectral(basis, base, setting.squarings, _DOUBLINGS, False)
    other, doubt = spectral.evaluate(process, chart, moves, len(lag) if one_lag else 0)
    better = (lag >= shortest) & (doubt < jnp.inf) & (jnp.minimum(doubt, WORST) <= errors)
    return jnp.where(better, other, log_p)
