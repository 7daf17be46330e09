"""The transition density and the stationary law, for arrays of any shape and in any dimension."""

from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.arrays import as_floats
from jaxfp.errors import DataError, InputError, ModelError
from jaxfp.likelihood.fokker_planck_1d import pointwise, stationary
from jaxfp.model.model import Model, input_values
from jaxfp.model.process import Process
from jaxfp.model.structure import is_singular
from jaxfp.numerics.arrays import is_traced, namespace
from jaxfp.numerics.settings import own_settings

NO_LAW = stationary.NO_LAW


@own_settings()
def log_density(
    model: Model,
    params: Any,
    x1: Any,
    x0: Any,
    dt: Any,
    *,
    grid: Any = None,
    key: Any = 0,
    t0: Any = 0.0,
    inputs: Any = None,
) -> jax.Array:
    """log p(x1 | x0) after the time dt, elementwise; differentiable in all but the model.

    In d dimensions the last axis of x1 and x0 holds the d variables. This is the density of the
    whole state itself, without measurement noise or averaging.

    Args:
        model, params: The equation and its parameters.
        x1, x0, dt: The end, the start and the time between them.
        grid: In one dimension, a number of cells (256 by default), a pair `(low, high)` for the
            grid to cover, or an array of points that gives both.
        key: Fixes the random numbers in three dimensions and more, where paths are simulated.
        t0, inputs: For a model with time or inputs: the time at x0, and the inputs by name, which
            hold over the lag. They broadcast like dt.

    Returns:
        log p, in the shape to which x1, x0 and dt broadcast.

    Example:
        >>> round(float(jaxfp.log_density(jaxfp.Model(0, "D"), {"D": 0.5}, 1.0, 0.0, dt=1.0)), 3)
        -1.419
    """
    process = Process(model, params)
    x1, x0, dt = as_states(process, x1), as_states(process, x0), _as_array(dt)
    if not is_traced(dt) and not ((dt > 0) & np.isfinite(dt)).all():
        raise DataError("dt must be positive and finite.")
    state = () if process.dim == 1 else (process.dim,)
    forcing = [_as_array(value) for value in (t0, *input_values(model, inputs))]
    try:
        shape = np.broadcast_shapes(
            *(x.shape[: x.ndim - len(state)] for x in (x1, x0)), *(a.shape for a in (dt, *forcing))
        )
    except ValueError:
        raise DataError(
            f"x1, x0 and dt have the shapes {x1.shape}, {x0.shape} and {dt.shape}, which do not "
            "broadcast. Give one x0, dt, t0 and value of each input, or one for each x1."
        ) from None
    if 0 in shape:
        return jnp.zeros(shape)
    x1, x0 = (namespace(x).broadcast_to(x, shape + state).reshape(-1, *state) for x in (x1, x0))
    dt = dt.reshape(()) if dt.size == 1 else namespace(dt).broadcast_to(dt, shape).ravel()
    if model.forcing or model.jumps or is_singular(model):
        xp = namespace(forcing)
        columns = xp.stack([xp.broadcast_to(a, shape).ravel() for a in forcing], axis=1)
        with precision(process, x1, x0, dt, columns):
            value = _beyond_diffusion(process, x1, x0, dt, columns, grid)
    elif process.dim == 1:
        with precision(process, x1, x0, dt, grid):
            value = pointwise.log_density(process, x1, x0, dt, grid)
    elif process.dim == 2:
        from jaxfp.likelihood.fokker_planck_2d.pointwise import log_density as two_dimensional

        value = two_dimensional(process, x1, x0, dt, grid)
    else:
        from jaxfp.likelihood.bridges.pointwise import log_density as simulated

        if grid is not None:
            raise InputError("Beyond two dimensions the density is simulated. Drop grid=.")
        value = simulated(process, x1, x0, dt, key)
    return jnp.asarray(value.reshape(shape))


def _beyond_diffusion(process: Process, x1: Any, x0: Any, dt: Any, forcing: Any, grid: Any) -> Any:
    """`forcing` has a row for each transition: the time at its start, then the inputs."""
    if grid is not None:
        raise InputError("The solver for this model takes no grid. Drop grid=.")
    if process.model.forcing and process.model.jumps:
        raise ModelError("No solver handles time or inputs together with jumps. Leave one out.")
    if process.model.jumps:
        from jaxfp.likelihood.jumps.pointwise import log_density as with_jumps

        return with_jumps(process, x1, x0, dt)
    if process.dim > 1:
        from jaxfp.likelihood.filters.pointwise import log_density as filtered

        return filtered(process, x1, x0, dt, forcing)
    from jaxfp.likelihood.forced.pointwise import log_density as forced

    return forced(process, x1, x0, dt, forcing[:, 0], forcing[:, 1:])


def stationary_law(process: Process, level: int, x: np.ndarray) -> Any:
    """A pytree whose `log_density(process)` is the stationary law at x, on a fixed layout."""
    if process.dim == 1:
        return stationary.stationary_at(process, x)
    if process.dim > 2:
        raise ModelError(
            "The stationary law is computed in one and two dimensions. Use initial='conditional'."
        )
    from jaxfp.likelihood.fokker_planck_2d.stationary import lay_out_stationary

    return lay_out_stationary(process, np.asarray(x), level, cover=True)


def as_states(process: Process, x: Any) -> Any:
    x = _as_array(x)
    if process.dim > 1 and x.shape[-1:] != (process.dim,):
        raise DataError(
            f"States of shape {x.shape} do not fit a model of {process.model.state}. "
            f"Put the {process.dim} variables along the last axis."
        )
    return x


def precision(*arguments: Any) -> Any:
    """Concrete values are worked in float64, and only the result is rounded."""
    return nullcontext() if is_traced(arguments) else jax.enable_x64(True)


def _as_array(x: Any) -> Any:
    return jnp.asarray(x, dtype=float) if is_traced(x) else np.asarray(as_floats(x), dtype=float)
