"""The exact kernel of unit-noise diffusion between two walls, or with constant drift on a ring.

Each function returns the logarithm of that kernel over the Gaussian of variance 2 lag. Mirror
images converge fast at short lags and the Fourier series at long ones.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.fokker_planck_1d.time_stepping import product


def between_walls(y: jax.Array, lags: jax.Array) -> jax.Array:
    length = y[-1] - y[0]
    low, high = (y - y[0]) / length, (y[-1] - y) / length
    gap = low - low[:, None]
    time = (lags / length**2)[:, None, None]
    short = time < 0.06
    mirrors = (low * low[:, None], high * high[:, None], 1 - gap, 1 + gap)
    images = 1 + sum(jnp.exp(mirror * (-1 / time)) for mirror in mirrors)
    waves = np.pi * np.arange(6.0)
    modes = jnp.cos(low[:, None] * waves)
    amplitude = jnp.exp(-(waves**2) * time) * np.where(waves > 0, 2.0, 1.0)
    series = product(modes * amplitude * jnp.sqrt(4 * np.pi * time), modes.T)
    return jnp.log(jnp.where(short, images, series)) + jnp.where(short, 0, 0.25 / time) * gap**2


def on_ring(y: jax.Array, length: jax.Array, drift: jax.Array, lags: jax.Array) -> jax.Array:
    gap = (y - y[:, None]) / length
    time = (lags / length**2)[:, None, None]
    short = time < 0.028
    shift = drift * length * time
    shift += jnp.round(gap - shift)
    offset = gap - shift
    images = 1 + sum(jnp.exp((sign * 2 * offset - 1) / (4 * time)) for sign in (-1, 1))
    angle = jnp.cos(2 * np.pi * offset)
    harmonics = (angle, 2 * angle**2 - 1, angle * (4 * angle**2 - 3))
    series = 1 + 2 * sum(
        jnp.exp(-((2 * np.pi * k) ** 2) * time) * h for k, h in enumerate(harmonics, 1)
    )
    series *= jnp.sqrt(4 * np.pi * time)
    exponent = jnp.where(short, shift * (gap + offset), gap**2) / (4 * time)
    return jnp.log(jnp.where(short, images, series)) + exponent
