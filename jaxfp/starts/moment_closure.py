"""A start from the kernel's mean and covariance, where one Euler step is far off.

Over a long lag Euler's step takes the curvature of the flow for noise, and finds a drift that is
too weak. The normal law with the moments of the flow costs little beside one exact evaluation.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.transitions import Pairs
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import repeat_to
from jaxfp.numerics.compilation import quick_jit
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.domain import wrap

SAMPLE = 1024
_STEPS = 16
_ROUNDS = 12
_FREEDOM = 8.0  # of Student's law, which keeps a few bent kernels from deciding the fit
_KNEE = 6.5  # in place of _FREEDOM beside the square, so that normal steps give their own variance


def lag_matters(process: Process, pairs: Pairs) -> bool:
    """Whether the drift changes much along a step, in a free plane with nearly even noise."""
    (before, diffusion), (after, _) = (coefficients(process, x) for x in pairs[:2])
    volume = np.linalg.det(diffusion / np.abs(diffusion).max())
    if np.isfinite([process.lower, process.upper]).any() or volume.min() < volume.max() / 2:
        return False
    change = np.std((after - before) * pairs.lag[:, None], axis=0)
    return bool((change > 0.25 * np.std(pairs.x1 - pairs.x0, axis=0)).any())


def moment_start(process: Process, pairs: Pairs, limits: Limits, metric: np.ndarray) -> Process:
    """By Fisher scoring from `process`, at which `metric` is the root of the information."""
    pairs = pairs.take(repeat_to(np.flatnonzero(pairs.lag <= 2 * np.median(pairs.lag)), SAMPLE))
    sizes = np.linalg.norm(metric, axis=0)
    free = np.flatnonzero(limits.free & (sizes > 0))
    nudges = 1e-6 * np.eye(len(sizes))[free] / sizes[free, None]

    def standardised(vector: np.ndarray) -> np.ndarray:
        return np.asarray(_standardised(process.at(vector), *pairs[:3]), float)

    vector = process.vector
    now = standardised(vector)
    for _ in range(_ROUNDS * bool(len(free))):
        slopes = np.array([standardised(vector + nudge) - now for nudge in nudges])
        step = _scoring_step(now, slopes) @ nudges
        for length in (1.0, 0.4, 0.1):
            trial = limits.clip(vector + length * step)
            if (gain := _loss(now) - _loss(reached := standardised(trial))) > 0:
                vector, now = trial, reached
                break
        if not gain > 2e-3:
            break
    return process.at(vector)


def _loss(table: np.ndarray) -> float:
    terms = table[2] + table[4] + (1 + _FREEDOM / 2) * np.log1p(_square(table) / _KNEE)
    lost = ~np.isfinite(terms)
    return np.inf if lost.mean() > 0.02 else terms[~lost].mean() + 10 * lost.mean()


def _square(table: np.ndarray) -> np.ndarray:
    return table[0] ** 2 + table[1] ** 2


def _scoring_step(table: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    kept = np.isfinite(slopes).all(axis=(0, 1))
    (u, v, first, _, second), (du, dv, d0, dt, d1) = (
        table[:, kept],
        slopes[..., kept].swapaxes(0, 1),
    )
    weight = (2 + _FREEDOM) / (_KNEE + u**2 + v**2)
    gradient = (d0 + d1 + weight * (u * du + v * dv)).sum(axis=1)
    shear = dt * np.exp(first - second)
    rows = np.hstack([du + u * d0, dv + v * d1 + u * shear, 2**0.5 * d0, 2**0.5 * d1, shear])
    return -np.linalg.lstsq(rows @ rows.T, gradient, rcond=1e-9)[0]


@partial(quick_jit, effort=1)
def _standardised(process: Process, x0: jax.Array, x1: jax.Array, lag: jax.Array) -> jax.Array:
    """The two whitened residuals; and of the covariance's root, log l00, l10 / l00 and log l11.

    The moments follow their equations, with means over four points, by the midpoint rule.
    """

    def root(state: jax.Array) -> tuple[jax.Array, ...]:
        first = jnp.sqrt(state[2])
        cross = state[3] / jnp.maximum(first, jnp.finfo(first.dtype).tiny)
        return first, cross, jnp.sqrt(jnp.maximum(state[4] - cross**2, 1e-6 * state[4]))

    def rate(state: jax.Array) -> jax.Array:
        l00, l10, l11 = root(state)
        signs = jnp.array([[1, -1, 0, 0], [0, 0, 1, -1]], state.dtype)[..., None] * 2**0.5
        u, v = signs[0] * l00[None], signs[0] * l10[None] + signs[1] * l11[None]
        x = wrap(process, jnp.stack([state[:1] + u, state[1:2] + v], axis=-1))
        drift, d = jax.vmap(jax.vmap(process.coefficients))(x)
        f, g = drift[..., 0], drift[..., 1]
        spread = f * u + d[..., 0, 0], (f * v + g * u) / 2 + d[..., 0, 1], g * v + d[..., 1, 1]
        return jnp.stack([f, g, *(2 * term for term in spread)]).mean(axis=1)

    def advance(carry: Any, whole: Any) -> tuple[Any, None]:
        state, middle = carry
        middle = state + rate(middle) * lag[None] / jnp.where(whole, _STEPS, 2 * _STEPS)
        return (jnp.where(whole, middle, state), middle), None

    begin = jnp.concatenate([x0.T, jnp.zeros((3, len(lag)), x0.dtype)])
    state = jax.lax.scan(advance, (begin, begin), np.tile([False, True], _STEPS))[0][0]
    l00, l10, l11 = root(state)
    u = (x1[:, 0] - state[0]) / l00
    v = (x1[:, 1] - state[1] - l10 * u) / l11
    return jnp.stack([u, v, jnp.log(l00), l10 / l00, jnp.log(l11)])
