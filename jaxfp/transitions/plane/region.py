"""The box that a spectral solution covers, and the width of the kernels in it.

Both are judged from rough pilot paths, which show where the process goes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, bounds, namespace
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.matrices import (
    apply,
    cholesky,
    determinant,
    growth_rate,
    inverse,
    product,
    trace,
)
from jaxfp.transitions.domain import inside, wrap
from jaxfp.transitions.plane.chart import PlaneChart, fields_at
from jaxfp.transitions.plane.coefficients import coefficients, is_valid, log_volume
from jaxfp.transitions.plane.window import frames

PATHS = 512
_STAGES, _STEPS = 4, 24
_DIRECTIONS = 64
_BURN_IN = 12
OPEN, CLOSED, RING = range(3)
_OUTERMOST = 12
_STEP = 0.2  # of a burn-in, in typical times
_STIFF = 0.03  # the weight of the fastest rate in a typical one
_SLOWEST, _NARROWEST = 1e-12, 1e-30  # rate and spread, as divisors
_DEFECT = 0.005  # the squared error of a step's drift, in units of its noise
_NOISE_CHANGE = 1.5  # of log det D2 in one step
_WHOLE_TURN = 0.9  # paths that cover this share of a ring go round it


@staged()
def pilot_paths(process: Process, x0: jax.Array, lag: jax.Array) -> jax.Array:
    """Where paths from the PATHS states `x0` are at a few times up to `lag`; the last, last."""
    noise = np.random.default_rng(0).standard_normal((_STAGES * _STEPS, PATHS, 2))

    def step(x: jax.Array, kick: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = _step(process, x, (lag / len(noise))[:, None], kick)
        return x, x

    _, paths = jax.lax.scan(step, x0, jnp.asarray(noise, x0.dtype))
    return paths[_STEPS - 1 :: _STEPS].reshape(-1, 2)


@staged()
def burn_in(process: Process, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where paths from the PATHS states x end up after a long time, and that time."""
    rng = np.random.default_rng(1)
    # Early on, some paths are thrown far out, to find the wells that none would climb into.
    throws = np.zeros((_BURN_IN, PATHS, 2))
    sizes = np.geomspace(2, 12, PATHS // 4)[:, None]
    throws[_BURN_IN // 3, ::4] = sizes * rng.standard_normal((PATHS // 4, 2))

    def stage(x: jax.Array, throw: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        lag = _STEP * _STAGES * _STEPS / _rate(process, x)
        thrown = wrap(process, x + throw * x.std(axis=0))
        x = jnp.where((inside(process, thrown) & is_valid(process, thrown))[:, None], thrown, x)
        # Rolling gives each path other random numbers at every stage.
        paths = pilot_paths(process, jnp.roll(x, 4, axis=0), jnp.full(PATHS, lag))
        return _replace_lost(process, paths[-PATHS:]), (paths, lag)

    paths, lags = jax.lax.scan(stage, x, jnp.asarray(throws, x.dtype))[1]
    return paths[-2:].reshape(-1, 2), lags[-1]


def _replace_lost(process: Process, x: jax.Array) -> jax.Array:
    """Far out, where the noise varies, steps this crude can lose a thrown path. Bring it back."""
    drift, diffusion = coefficients(process, x)
    action = jnp.sum(apply(inverse(cholesky(diffusion)), drift) ** 2, axis=1)
    usual = action.reshape(-1, 4)[:, 1:].max()
    lost = (action > 10 * usual) & (diffusion != diffusion[1:2]).any(axis=(1, 2))
    return jnp.where(lost[:, None], jnp.roll(x, -1, axis=0), x)


def _rate(process: Process, x: jax.Array) -> jax.Array:
    """A typical rate of change of a sample of paths, between its fastest and its slowest."""
    slope = jax.vmap(jax.jacfwd(lambda x: coefficients(process, x)[0]))(x)
    pull = jnp.nanmedian(jnp.sqrt(jnp.abs(determinant(slope))) + _STIFF * jnp.abs(trace(slope)))
    noise = jnp.median(jnp.diagonal(coefficients(process, x)[1], axis1=1, axis2=2), axis=0)
    # Without a restoring drift, the noise takes this long to cross the sample or the domain.
    span = np.subtract(process.upper, process.lower)
    extent = jnp.where(
        np.isfinite(span), (span / 4) ** 2, x.var(axis=0) + noise / (pull + _SLOWEST)
    )
    return jnp.maximum(pull, jnp.sqrt(jnp.prod(noise / extent)))


def representatives(x: Array) -> Any:
    """The indices of PATHS states: the outermost in every direction, and others from all over."""
    xp = namespace(x)
    angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    u, v = ((a - a.mean()) / xp.maximum(a.std(), _NARROWEST) for a in x.T)
    outermost = xp.argmax(u[:, None] * np.cos(angles) + v[:, None] * np.sin(angles), 0)
    others = np.arange(PATHS - _DIRECTIONS) * len(x) // (PATHS - _DIRECTIONS)
    return xp.append(outermost, others)


def _step(process: Process, x: jax.Array, dt: jax.Array, kick: jax.Array) -> jax.Array:
    def local(x: jax.Array) -> jax.Array:
        return jnp.append(coefficients(process, x)[0], log_volume(process, x))

    drift, diffusion = coefficients(process, x)
    slopes = jnp.nan_to_num(jax.vmap(jax.jacfwd(local))(x), posinf=0.0, neginf=0.0)
    slope = slopes[:, :2] * dt[..., None] / 2
    # The implicit midpoint rule is stable for stiff drift; growth is capped to keep it regular.
    growth = growth_rate(slope)
    system = jnp.maximum(1, 0.5 + growth)[:, None, None] * jnp.eye(2, dtype=x.dtype) - slope
    root = cholesky(diffusion)
    drifted, diffused = (apply(inverse(system), v) for v in (drift * dt, apply(root, kick)))
    # A path slows down where the linearised drift would be off by a fair part of the noise.
    defect = coefficients(process, x + drifted)[0] - drift - apply(slopes[:, :2], drifted)
    defect = jnp.sum(apply(inverse(root), defect) ** 2 * dt, axis=-1, keepdims=True)
    pace = 1 / jnp.fmax(1, (defect / _DEFECT) ** 0.25)
    move = pace * drifted + jnp.sqrt(2 * pace * dt) * diffused
    # No path may jump across a line on which the noise vanishes.
    move /= jnp.maximum(
        1, jnp.abs(jnp.sum(slopes[:, 2] * move, axis=-1, keepdims=True)) / _NOISE_CHANGE
    )
    new = wrap(process, x + move)
    return jnp.where((inside(process, new) & is_valid(process, new))[:, None], new, x)


class Region(NamedTuple):
    box: Any  # by side and axis
    kinds: Any  # of each axis
    cover: Any  # the covariance of a narrow kernel


@staged()
def find_region(
    process: Process, chart: PlaneChart, sample: jax.Array, lags: jax.Array, depth: jax.Array
) -> Region:
    """For lags from lags[0] to lags[1]. The density falls by exp(-depth) from sample to edge."""
    signs = jnp.array([[-1.0], [1.0]], sample.dtype)
    index = jax.lax.top_k(signs[..., None] * sample.T, _OUTERMOST)[1]  # side, axis, rank
    outermost = sample[index]
    table = fields_at(process, chart, outermost)
    noise = jnp.stack([table.d00[:, 0], table.d11[:, 1]], axis=1).mean(axis=-1)
    inward = -signs * jnp.stack([table.a0[:, 0], table.a1[:, 1]], axis=1).mean(axis=-1)
    # The log-density falls with the slope that the drift gives it, and bends like a Gaussian.
    slope = jnp.maximum(inward / noise, 0)
    variance = jnp.minimum(2 * noise * lags[1], sample.var(axis=0))
    margin = 2 * depth / (slope + jnp.sqrt(slope**2 + 2 * depth / variance))
    box = bounds(sample) + signs * margin
    if not chart.is_affine:
        box = jnp.clip(box, *chart.box)
    # A periodic axis on which the paths keep to an arc is treated as open.
    periodic = np.array(process.periodic)
    ring = periodic & (box[1] - box[0] > _WHOLE_TURN * chart.period)
    closed = (signs * (box - chart.ends) >= 0) & ~periodic
    box = jnp.where(closed | ring, chart.ends, box)
    kinds = jnp.where(ring, RING, jnp.where(closed.any(axis=0), CLOSED, OPEN))
    sharpness = _sharpness(process, chart, sample, lags[0])
    # However wide the kernel, the coefficients vary across the box.
    lacking = jnp.maximum((8 / (box[1] - box[0])) ** 2 - jnp.diag(sharpness), 0)
    return Region(box, kinds, inverse(sharpness + jnp.diag(lacking)))


def _sharpness(process: Process, chart: PlaneChart, sample: jax.Array, lag: jax.Array) -> jax.Array:
    """The mean inverse covariance of the linearised kernels."""
    starts = sample[np.arange(256) * len(sample) // 256]
    root = frames(process, chart, starts, jnp.full((len(starts), 1), lag)).root[:, 0]
    return jnp.nanmean(inverse(product(root, root.mT)), axis=0)
