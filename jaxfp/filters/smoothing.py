"""The Rauch-Tung-Striebel smoother, from each step's joint law of its two ends.

Given the state after a step, later rows say nothing more about the state before it. So the
regression of one on the other carries the smoothed law backwards, with or without an exposure.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.numerics.arrays import Array, padded
from jaxfp.numerics.compilation import quick_jit
from jaxfp.transitions.linear import Normal

# What rounding leaves: of a value, of the usual variance, and of a correlation's eigenvalue.
_DIGITS, _SHRUNK, _COLLINEAR = 1e-12, 1e-13, 1e-10


def smoothed(joint: Normal, first: np.ndarray) -> Normal:
    """The steps are the last axis of `joint`, and the first of the result."""
    mean, covariance, d = joint.mean.T, np.moveaxis(joint.covariance, -1, 0), len(joint.mean) // 2
    after, before = slice(d), slice(d, None)
    variance = np.diagonal(covariance[:, after, after], axis1=1, axis2=2)
    # A variable that is seen exactly keeps only rounding errors, which must not be regressed on.
    known = variance <= np.maximum((_DIGITS * mean[:, after]) ** 2, _SHRUNK * variance.mean(axis=0))
    unit = np.sqrt(np.where(known, np.inf, variance))[:, None]
    correlation = covariance[:, after, after] / unit / unit.swapaxes(1, 2)
    inverse = np.linalg.pinv(np.nan_to_num(correlation), _COLLINEAR, hermitian=True)
    gain = np.roll((covariance[:, before, after] / unit) @ inverse / unit, -1, axis=0)
    filtered = Normal(mean[:, after], covariance[:, after, after])
    next_mean, next_covariance = np.roll(mean, -1, axis=0), np.roll(covariance, -1, axis=0)
    explained = gain @ next_covariance[:, after, after] @ gain.swapaxes(1, 2)
    last = np.roll(first, -1)[:, None]
    offset = next_mean[:, before] - (gain @ next_mean[:, after, None])[..., 0]
    rest = next_covariance[:, before, before] - explained
    terms = (
        np.where(last[..., None], 0, gain),
        np.where(last, filtered.mean, offset),
        np.where(last[..., None], filtered.covariance, rest),
    )
    return Normal(*(np.asarray(a)[: len(first)] for a in _backwards(*map(padded, terms))))


@quick_jit
def _backwards(gains: Array, offsets: Array, rests: Array) -> Normal:
    def step(law: Normal, terms: tuple) -> tuple[Normal, Normal]:
        gain, offset, rest = terms
        return (Normal(gain @ law.mean + offset, gain @ law.covariance @ gain.T + rest),) * 2

    blank = Normal(jnp.zeros_like(offsets[0]), jnp.zeros_like(rests[0]))
    return jax.lax.scan(step, blank, (gains, offsets, rests), reverse=True)[1]
