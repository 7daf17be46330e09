"""What reflecting walls add to a kernel that is much narrower than the domain."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.fokker_planck_2d.chart import Chart, fields_at
from jaxfp.model.process import Process


def log_reflection(
    process: Process, chart: Chart, y1: jax.Array, y0: jax.Array, lag: jax.Array, variant: int
) -> jax.Array:
    """log of p with walls over p without, from the exact law of reflected motion with drift.

    The coefficients are frozen near the wall, and corners are taken as square. Refining the
    windows does not reduce those errors, so there are two variants, equally accurate, whose gap
    shows their size.
    """
    total = jnp.zeros_like(lag)
    found = []
    for side, axis in zip(*np.nonzero(np.isfinite([process.lower, process.upper])), strict=True):
        if process.periodic[axis]:
            continue
        image, correlation = _image(process, chart, y1, y0, lag, int(side), int(axis), variant)
        image = jnp.where(chart.walls[side, axis], image, 0.0)
        total += jnp.log1p(image)
        found.append((side, axis, image / (1 + image), correlation))
    for side, axis, share, correlation in found:
        for other_side, other_axis, other_share, _ in found:
            if axis < other_axis:
                # In whitened coordinates a corner is a wedge, and its angle sets the density.
                angle = jnp.arccos(-correlation if side == other_side else correlation)
                depth = jnp.minimum(4 * share * other_share, 1.0) ** (0.3 if variant else 0.5)
                total += jnp.log(np.pi / 2 / angle) * depth
    return total


def _image(
    process: Process,
    chart: Chart,
    y1: jax.Array,
    y0: jax.Array,
    lag: jax.Array,
    side: int,
    axis: int,
    variant: int,
) -> tuple[jax.Array, jax.Array]:
    sign = 1 - 2 * side
    wall = jnp.where(chart.walls[side, axis], chart.ends[side, axis], 0.0)
    # Twelve widths from the wall its image is nothing, and the coefficients there no concern.
    width = jnp.sqrt(2 * lag)
    d0, d1 = (jnp.clip(sign * (y[:, axis] - wall), 0, 40 * width) for y in (y0, y1))
    depths = jnp.stack([d0 / 2, d1 / 2, jnp.zeros_like(d0), width / 4])
    share = (d0 + 0.3 * width) / (d0 + d1 + 0.6 * width) if variant else jnp.full_like(d0, 0.5)
    foot = y0 + share[:, None] * (y1 - y0)
    points = jnp.broadcast_to(foot, (4, *foot.shape)).at[..., axis].set(wall + sign * depths)
    f = fields_at(process, chart, points)
    noise, drift = f.diffusion[..., axis, axis], sign * f.drift[..., axis]
    # Distances and drift in the coordinate that has unit noise across the wall.
    d0, d1 = d0 / jnp.sqrt(noise[0]), d1 / jnp.sqrt(noise[1])
    slope = (noise[3] - noise[2]) / (width / 4)
    push = (drift[2] + variant * (drift[3] - drift[2]) / 2 - slope / 2) / jnp.sqrt(noise[2])
    reach = jnp.clip((d0 + d1 + push * lag) / width, -8, 8e1)
    mills = np.sqrt(np.pi / 2).item() * _erfcx(reach / 2**0.5)
    image = jnp.exp(-d0 * d1 / lag) * (1 - push * width * mills)
    return jnp.maximum(image, -0.99), f.d01[2] / jnp.sqrt(f.d00[2] * f.d11[2])


def _erfcx(x: jax.Array) -> jax.Array:
    near, far = jnp.minimum(x, 6.0), jnp.maximum(x, 6.0)
    series = (1 - 0.5 / far**2 + 0.75 / far**4 - 1.875 / far**6) / (far * np.pi**0.5)
    return jnp.where(x < 6, jnp.exp(near**2) * jax.scipy.special.erfc(near), series)
