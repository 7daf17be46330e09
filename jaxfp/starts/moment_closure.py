"""A start from the kernel's mean and covariance, where one Euler step is far off.

Over a long lag Euler's step takes the curvature of the flow for noise, and finds a drift that is
too weak. The normal law with the moments of the flow costs little beside one exact evaluation.

Särkkä and Solin (2019), Applied Stochastic Differential Equations, chapter 9.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.transitions import Pairs
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, repeat_to
from jaxfp.numerics.compilation import quick_jit
from jaxfp.starts.scoring import Evaluation, Linearisation, by_scoring
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.domain import wrap

SAMPLE = 1024
_STEPS = 16
_ROUNDS = 12
_FREEDOM = 8.0  # of Student's law, which keeps a few bent kernels from deciding the fit
_SCALE = 6.5  # in place of _FREEDOM beside the square, so that normal steps give their own variance
_NUDGE = 1e-6  # for differences, in units of the metric
_GAIN = 2e-3  # of the loss; the closure is no nearer than this to the exact likelihood
_LOST = 0.02, 10  # the share of steps whose moments may overflow, and the loss of each
_THINNEST = 1e-6  # share of the second variance that is left beside the first variable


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

    def standardised(at: Process) -> np.ndarray:
        return np.asarray(_standardised(at, *pairs[:3]), float)

    def evaluate(at: Process) -> Evaluation:
        table = standardised(at)

        def linearised() -> Linearisation:
            slopes = np.zeros((len(sizes), *table.shape))
            for k in np.flatnonzero(limits.free & (sizes > 0)):
                nudged = at.vector + np.eye(len(sizes))[k] * (nudge := _NUDGE / sizes[k])
                slopes[k] = (standardised(at.at(nudged)) - table) / nudge
            return _linearised(table, slopes)

        return _loss(table), linearised

    return by_scoring(evaluate, process, limits, _ROUNDS, _GAIN)[1]


def _loss(table: np.ndarray) -> float:
    u, v, first, _, second = table
    terms = first + second + (1 + _FREEDOM / 2) * np.log1p((u**2 + v**2) / _SCALE)
    lost = ~np.isfinite(terms)
    return np.inf if lost.mean() > _LOST[0] else terms[~lost].mean() + _LOST[1] * lost.mean()


def _linearised(table: np.ndarray, slopes: np.ndarray) -> Linearisation:
    kept = np.isfinite(slopes).all(axis=(0, 1))
    u, v, first, _, second = table[:, kept]
    du, dv, d0, dt, d1 = slopes[..., kept].swapaxes(0, 1)
    weight = (2 + _FREEDOM) / (_SCALE + u**2 + v**2)
    score = -(d0 + d1 + weight * (u * du + v * dv)).sum(axis=1)
    shear = dt * np.exp(first - second)
    rows = np.hstack([du + u * d0, dv + v * d1 + u * shear, 2**0.5 * d0, 2**0.5 * d1, shear])
    return rows.T / SAMPLE**0.5, score / SAMPLE


@partial(quick_jit, effort=1)
def _standardised(process: Process, x0: jax.Array, x1: jax.Array, lag: jax.Array) -> jax.Array:
    """The two whitened residuals; and of the covariance's root, log l00, l10 / l00 and log l11.

    The moments follow their equations, with means over four points, by the midpoint rule.
    """

    def root(state: jax.Array) -> tuple[jax.Array, ...]:
        first = jnp.sqrt(state[2])
        cross = state[3] / jnp.maximum(first, jnp.finfo(first.dtype).tiny)
        return first, cross, jnp.sqrt(jnp.maximum(state[4] - cross**2, _THINNEST * state[4]))

    def rate(state: jax.Array) -> jax.Array:
        l00, l10, l11 = root(state)
        signs = jnp.array([[1, -1, 0, 0], [0, 0, 1, -1]], state.dtype)[..., None] * 2**0.5
        u, v = signs[0] * l00[None], signs[0] * l10[None] + signs[1] * l11[None]
        x = wrap(process, jnp.stack([state[:1] + u, state[1:2] + v], axis=-1))
        drift, d = jax.vmap(jax.vmap(process.coefficients))(x)
        f, g = drift[..., 0], drift[..., 1]
        spread = f * u + d[..., 0, 0], (f * v + g * u) / 2 + d[..., 0, 1], g * v + d[..., 1, 1]
        return jnp.stack([f, g, *(2 * term for term in spread)]).mean(axis=1)

    def advance(carry: tuple, whole: Array) -> tuple[tuple, None]:
        state, middle = carry
        middle = state + rate(middle) * lag[None] / jnp.where(whole, _STEPS, 2 * _STEPS)
        return (jnp.where(whole, middle, state), middle), None

    begin = jnp.concatenate([x0.T, jnp.zeros((3, len(lag)), x0.dtype)])
    state = jax.lax.scan(advance, (begin, begin), np.tile([False, True], _STEPS))[0][0]
    l00, l10, l11 = root(state)
    u = (x1[:, 0] - state[0]) / l00
    v = (x1[:, 1] - state[1] - l10 * u) / l11
    return jnp.stack([u, v, jnp.log(l00), l10 / l00, jnp.log(l11)])
