"""The box that a spectral solution covers, and the width of the kernels in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.fokker_planck_2d.chart import Chart, fields_at
from jaxfp.likelihood.fokker_planck_2d.frames import frames
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.matrices import inverse, product

OPEN, CLOSED, RING = range(3)
_OUTERMOST = 12


class Region(NamedTuple):
    box: Any  # by side and axis
    kinds: Any  # of each axis
    cover: Any  # the covariance of a narrow kernel


@staged()
def find_region(
    process: Process, chart: Chart, cloud: jax.Array, lags: jax.Array, depth: jax.Array
) -> Region:
    """For lags from lags[0] to lags[1]. The density falls by exp(-depth) from cloud to edge."""
    signs = jnp.array([[-1.0], [1.0]], cloud.dtype)
    index = jax.lax.top_k(signs[..., None] * cloud.T[None], _OUTERMOST)[1]  # side, axis, rank
    outermost = cloud[index]
    table = fields_at(process, chart, outermost)
    noise = jnp.stack([table.d00[:, 0], table.d11[:, 1]], axis=1).mean(axis=-1)
    inward = -signs * jnp.stack([table.a0[:, 0], table.a1[:, 1]], axis=1).mean(axis=-1)
    # The log-density falls with the slope that the drift gives it, and bends like a Gaussian.
    slope = jnp.maximum(inward / noise, 0)
    variance = jnp.minimum(2 * noise * lags[1], cloud.var(axis=0)[None])
    margin = 2 * depth / (slope + jnp.sqrt(slope**2 + 2 * depth / variance))
    box = jnp.stack([cloud.min(axis=0), cloud.max(axis=0)]) + signs * margin
    if len(chart.series) > 2:
        box = jnp.clip(box, chart.box[:1], chart.box[1:])
    # A periodic axis on which the paths keep to an arc is treated as open.
    periodic = np.array(process.periodic)
    ring = periodic & (box[1] - box[0] > 0.9 * chart.period)
    closed = (signs * (box - chart.ends) >= 0) & ~periodic[None]
    box = jnp.where(closed | ring[None], chart.ends, box)
    kinds = jnp.where(ring, RING, jnp.where(closed.any(axis=0), CLOSED, OPEN))
    sharpness = _sharpness(process, chart, cloud, lags[0])
    # However wide the kernel, the coefficients vary across the box.
    lacking = jnp.maximum((8 / (box[1] - box[0])) ** 2 - jnp.diag(sharpness), 0)
    return Region(box, kinds, inverse(sharpness + jnp.diag(lacking)))


def _sharpness(process: Process, chart: Chart, cloud: jax.Array, lag: jax.Array) -> jax.Array:
    """The mean inverse covariance of the linearised kernels."""
    starts = cloud[np.arange(256) * len(cloud) // 256]
    root = frames(process, chart, starts, jnp.full((len(starts), 1), lag)).root[:, 0]
    return jnp.nanmean(inverse(product(root, root.mT)), axis=0)
