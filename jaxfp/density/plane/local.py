"""The kernel from windows: one for each transition, or a lattice of them to interpolate in."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.density.plane import window
from jaxfp.density.plane.arrays import einsum, over_devices
from jaxfp.density.plane.chart import Chart
from jaxfp.density.plane.walls import log_reflection
from jaxfp.model.process import Process

DEGREES = (6, 8, 10)
LATTICES = (14, 20, 30)
_BATCH = 1024
_STENCIL = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windows:
    """The last `direct` transitions get a window each; the others share the lattice's."""

    box: jax.Array  # of the lattice
    lag: jax.Array  # of the lattice
    level: int = field(metadata={"static": True})
    walls: bool = field(metadata={"static": True})

    def log_density(
        self,
        process: Process,
        chart: Chart,
        y1: jax.Array,
        y0: jax.Array,
        lag: jax.Array,
        shared: int,
    ) -> jax.Array:
        """log p in y. The first `shared` transitions have the lattice's lag and lie in its box."""
        degree, size = DEGREES[self.level], LATTICES[self.level] if shared else 0
        points = _lattice(self.box, size) if shared else y0[:0]
        starts = jnp.concatenate([points, y0[shared:]])
        lags = jnp.concatenate([jnp.full(size**2, self.lag), lag[shared:]])
        rows = over_devices(partial(_solve, degree), (process, chart), (starts, lags))
        if shared:
            table = rows[: size**2].reshape(size, size, -1)
            rows = jnp.concatenate([_interpolate(table, self.box, y0[:shared]), rows[size**2 :]])
        shift, root = window.unpack(rows)
        residual = y1 - y0 - shift
        ring = np.array([process.periodic])
        period = chart.period[None]
        turns = jnp.where(ring, jnp.round(residual / period) * period, 0.0)
        result = window.evaluate(rows, residual - turns, degree)
        if self.walls:
            result += log_reflection(process, chart, y1 - turns, y0, lag, self.level % 2)
        if ring.any():
            result += _other_turns(root, residual - turns, jnp.where(ring, period, 0.0)[0], ring[0])
        return result


def _solve(degree: int, shared: Any, rows: Any) -> jax.Array:
    count = len(rows[0])
    if count <= _BATCH:
        return window.solve(*shared, *rows, degree)
    # In batches that are recomputed for the gradient, memory does not grow with the count.
    batches = -(-count // (_BATCH // 2))
    index = (np.arange(batches * -(-count // batches)) % count).reshape(batches, -1)
    solve = jax.checkpoint(lambda batch: window.solve(*shared, *batch, degree))
    result = jax.lax.map(solve, (rows[0][index], rows[1][index]))
    return result.reshape(index.size, -1)[:count]


def _other_turns(
    root: jax.Array, residual: jax.Array, period: jax.Array, ring: np.ndarray
) -> jax.Array:
    """What the neighbouring images on periodic axes add, in the frame's normal law."""
    steps = [(-1, 0, 1) if periodic else (0,) for periodic in ring]
    images = jnp.array([(i, j) for i in steps[0] for j in steps[1]], root.dtype) * period[None]
    moved = residual[None] + images[:, None]
    z0 = moved[..., 0] / root[None, :, 0, 0]
    z1 = (moved[..., 1] - root[None, :, 1, 0] * z0) / root[None, :, 1, 1]
    exponents = -(z0**2 + z1**2) / 2
    return jax.nn.logsumexp(exponents, axis=0) - exponents[len(images) // 2]


def _spacing(size: int) -> np.ndarray:
    """Points of [0, 1] that crowd mildly towards the ends, where the stencils are one-sided."""
    return 0.5 + np.arcsin(-0.9 * np.cos(np.linspace(0, np.pi, size))) / (2 * np.arcsin(0.9))


def _lattice(box: jax.Array, size: int) -> jax.Array:
    unit = np.stack(np.meshgrid(_spacing(size), _spacing(size), indexing="ij"), axis=-1)
    return box[:1] + (box[1:] - box[:1]) * jnp.asarray(unit.reshape(-1, 2), box.dtype)


def _interpolate(table: jax.Array, box: jax.Array, y: jax.Array) -> jax.Array:
    """Lagrange interpolation on the nearest points, so that a hard corner spoils only itself."""
    size = len(table)
    points = jnp.asarray(_spacing(size), y.dtype)
    s = ((y - box[:1]) / (box[1:] - box[:1])).ravel()
    first = jnp.clip(jnp.sum(s[:, None] > points[None], 1) - _STENCIL // 2, 0, size - _STENCIL)
    index = first[:, None] + jnp.arange(_STENCIL)[None]
    near, own = points[index], np.eye(_STENCIL, dtype=bool)[None]
    gaps = jnp.where(own, 1.0, near[:, :, None] - near[:, None, :])
    weights = jnp.where(own, 1.0, (s[:, None] - near)[:, None, :] / gaps).prod(axis=-1)
    dense = jnp.where(index[..., None] == jnp.arange(size)[None, None], weights[..., None], 0.0)
    dense = dense.sum(axis=1).reshape(-1, 2, size)
    both = (dense[:, 0, :, None] * dense[:, 1, None, :]).reshape(len(y), -1)
    return einsum("ns,sk->nk", both, table.reshape(size**2, -1))
