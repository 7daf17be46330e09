"""A chart that follows straight zeros of the diffusion, where parameters move them.

A fixed chart ends at the old zero, so its gradient lacks the effect of moving the end. Here an
affine map carries the chart onto the present zeros at each evaluation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.matrices import einsum, matmul
from jaxfp.transitions.domain import limits
from jaxfp.transitions.plane.chart import PlaneChart, position, singular_ends
from jaxfp.transitions.plane.coefficients import zero_along

_SAME = 1e-3  # of a ray; a zero so near a declared end is that end
_STILL = 1e-4  # of a ray; a zero that a parameter moves less stays put


class Follower(NamedTuple):
    origins: Any  # of two rays to each end
    rays: Any
    shares: Any  # of each ray, at which the zero was at the layout
    response: Any  # by ray: the shift, and the change of the two axes, for a unit change of that

    def chart(self, process: Process, chart: PlaneChart) -> PlaneChart:
        moved = zero_along(process, self.origins, self.rays) - self.shares
        change = einsum("k,kij->ij", moved, self.response)
        series = chart.series + matmul(chart.series, change[1:])
        return chart._replace(series=series.at[0, 0].add(change[0]))


def find_follower(process: Process, chart: PlaneChart) -> Follower | None:
    """For concrete parameters; None unless an end of the chart moves with them."""
    singular = singular_ends(process, chart)
    sides, axes = np.repeat(np.nonzero(singular), 2, axis=1)
    if chart.is_affine or not len(axes):
        return None
    rows, box = np.arange(len(axes)), chart.box
    inner = np.tile(box.mean(axis=0), (len(rows), 1))
    inner[rows, 1 - axes] += np.ptp(box, axis=0)[1 - axes] * (rows % 2 - 0.5) / 4
    outer = inner.copy()
    outer[rows, axes] = chart.ends[sides, axes]
    near, far = np.split(_offsets(chart, np.concatenate([inner, outer])), 2)
    declared = (
        np.abs((chart.origin + far)[:, None] - limits(process)) < _SAME * abs(far - near)[:, None]
    )
    if declared.any(axis=(1, 2)).all():
        return None
    origins, rays = chart.origin + near, 2 * (far - near)
    shares, slopes = _zeros(process, origins, rays)
    found = np.isfinite(shares)
    if not (np.abs(slopes[found]) * np.maximum(np.abs(process.vector), 1) > _STILL).any():
        return None
    response = np.zeros((len(rows), 3, 2), box.dtype)
    for axis in np.unique(axes[found]):
        own = np.flatnonzero(found & (axes == axis))
        # Along its own axis a chart with one end is only shifted, and one with two is stretched.
        points = far[own] if len(own) > 2 else np.concatenate([far[own], near[own]])
        fit = np.linalg.pinv(np.column_stack([np.ones(len(points)), points]))
        fit = fit.reshape(3, -1, len(own)).sum(axis=1)
        response[own] = fit.T[:, :, None] * rays[own, None]
    return Follower(origins[found], rays[found], shares[found], response[found])


@staged()
def _offsets(chart: PlaneChart, y: jax.Array) -> jax.Array:
    return position(chart, y)[0]


@staged()
def _zeros(process: Process, origins: jax.Array, rays: jax.Array) -> tuple[jax.Array, jax.Array]:
    slopes, shares = jax.jacfwd(
        lambda vector: (zero_along(process.at(vector), origins, rays),) * 2, has_aux=True
    )(jnp.asarray(process.vector))
    return shares, slopes
