"""Rough sample paths, which show the region that a grid has to cover."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.density.plane.arrays import apply, cholesky, inverse, repeat_to
from jaxfp.density.plane.coefficients import coefficients, inside, is_valid, log_volume, wrap
from jaxfp.model.process import Process

PATHS = 512
_STAGES, _STEPS = 4, 24


def explore(process: Process, x0: jax.Array, lag: jax.Array) -> jax.Array:
    """Where paths from the PATHS states `x0` are at a few times up to `lag`; the last, last."""
    noise = np.random.default_rng(0).standard_normal((_STAGES * _STEPS, PATHS, 2))

    def step(x: jax.Array, kick: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = _step(process, x, (lag / len(noise))[:, None], kick)
        return x, x

    _, paths = jax.lax.scan(step, x0, jnp.asarray(noise, x0.dtype))
    return paths[_STEPS - 1 :: _STEPS].reshape(-1, 2)


def spread_out(count: int, size: int = PATHS) -> np.ndarray:
    """`size` indices from all over `count` rows."""
    return repeat_to(np.arange(count), size) if count < size else np.arange(size) * count // size


def _step(process: Process, x: jax.Array, dt: jax.Array, kick: jax.Array) -> jax.Array:
    def local(x: jax.Array) -> jax.Array:
        return jnp.append(coefficients(process, x)[0], log_volume(process, x))

    drift, diffusion = coefficients(process, x)
    slopes = jnp.nan_to_num(jax.vmap(jax.jacfwd(local))(x), posinf=0.0, neginf=0.0)
    slope = slopes[:, :2] * dt[..., None] / 2
    # The implicit midpoint rule is stable for stiff drift; growth is capped to keep it regular.
    half = (slope[:, 0, 0] + slope[:, 1, 1]) / 2
    square = (slope[:, 0, 0] - half) ** 2 + slope[:, 0, 1] * slope[:, 1, 0]
    growth = half + jnp.sqrt(jnp.maximum(square, 0))
    system = jnp.maximum(1, 0.5 + growth)[:, None, None] * jnp.eye(2, dtype=x.dtype)[None] - slope
    move = apply(inverse(system), drift * dt + jnp.sqrt(2 * dt) * apply(cholesky(diffusion), kick))
    # No path may jump across a line on which the noise vanishes.
    move /= jnp.maximum(1, jnp.abs(jnp.sum(slopes[:, 2] * move, axis=-1, keepdims=True)) / 1.5)
    new = wrap(process, x + move)
    return jnp.where((inside(process, new) & is_valid(process, new))[:, None], new, x)
