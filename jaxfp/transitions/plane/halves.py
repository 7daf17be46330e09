"""The kernel as two windows of half the lag, with the state between them integrated out.

A fast flow bends a narrow kernel too much for one window. Over half the lag the bend is a
fraction of that. One lattice serves both halves, and Gauss-Hermite points follow each bridge.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import cycled
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.matrices import apply, cholesky, determinant, inverse, product
from jaxfp.transitions.plane import window
from jaxfp.transitions.plane.chart import Chart, Moves
from jaxfp.transitions.plane.local import DEGREES, STENCIL, Windows, interpolate

_LATTICES = (20, 28, 36)
_POINTS = (5, 6, 8)  # along each axis of a bridge


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Halves:
    windows: Windows
    frames: Any  # of the lattice at the layout, which place the points
    points: int = field(metadata={"static": True})

    def evaluate(
        self, process: Process, chart: Chart, moves: Moves, shared: int
    ) -> tuple[jax.Array, jax.Array]:
        """log p in y, and a guess at its error. All the moves take twice the lattice's lag."""
        table = self.windows.solve(process, chart, moves.take(slice(0)), True)
        return _compose(self, table, moves, STENCIL)


def try_halves(
    process: Process, chart: Chart, moves: Moves, level: int
) -> tuple[Halves, np.ndarray]:
    """The method for concrete moves of one lag, and their errors."""
    lag, count, moves = moves.lag[0] / 2, len(moves.lag), Moves(*map(cycled, moves))
    states = np.concatenate(moves[:2])
    slack = np.sqrt(lag) + 0.03 * np.ptp(states, axis=0)
    box = np.stack([states.min(axis=0) - slack, states.max(axis=0) + slack])
    windows = Windows(box, lag, level, False, True, _LATTICES[level])
    table = windows.table(process, chart)
    halves = Halves(windows, table[:, :5], _POINTS[level])
    (log_p, errors), (rougher, _) = (
        map(np.asarray, _compose(halves, table, moves, stencil))
        for stencil in (STENCIL, STENCIL - 2)
    )
    return halves, (errors + np.abs(log_p - rougher))[:count]


@partial(quick_jit, static=(3,), effort=1)
def _compose(
    halves: Halves, table: jax.Array, moves: Moves, stencil: int
) -> tuple[jax.Array, jax.Array]:
    windows, (y1, y0, _) = halves.windows, moves
    centre, root = _bridges(halves, *jax.lax.stop_gradient((y1, y0)))
    first = interpolate(windows, table, y0, stencil)

    def half(rows: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        return window.evaluate(rows, step - rows[:, :2], DEGREES[windows.level])

    @jax.checkpoint
    def through(z: jax.Array) -> jax.Array:
        y = centre + apply(root, z[None])
        second = interpolate(windows, table, _within(windows, y), stencil)
        return jnp.stack(half(first, y - y0)) + jnp.stack(half(second, y1 - y))

    nodes, weights = hermegauss(halves.points)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    log_weights = np.log(np.outer(weights, weights).ravel()) + np.sum(grid**2, axis=1) / 2
    log_p, errors = jax.lax.map(through, jnp.asarray(grid, y0.dtype)).swapaxes(0, 1)
    log_p += jnp.asarray(log_weights[:, None], y0.dtype)
    total = jax.nn.logsumexp(log_p, axis=0)
    error = jnp.sum(jnp.exp(log_p - total[None]) * errors, axis=0)
    return total + jnp.log(determinant(root)), jnp.where(jnp.isfinite(error), error, jnp.inf)


def _within(windows: Windows, y: jax.Array) -> jax.Array:
    slack = 0.03 * (windows.box[1:] - windows.box[:1])
    return jnp.clip(y, windows.box[:1] - slack, windows.box[1:] + slack)


def _bridges(halves: Halves, y1: jax.Array, y0: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean and the root of the covariance of the state at half time, by Gauss and Newton."""
    eye = jnp.eye(2, dtype=y0.dtype)[None]

    def flow(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows = interpolate(halves.windows, halves.frames, _within(halves.windows, y), 4)
        shift, root = window.unpack(rows)
        return y + shift, root

    middle, spread = flow(y0)

    def improve(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        points = middle[None] + apply(
            spread[None], u[None] + jnp.eye(3, 2, -1, u.dtype)[:, None] / 4
        )
        ends, roots = jax.vmap(flow)(points)
        white = inverse(roots[0])
        slope = product(white, 4 * jnp.moveaxis(ends[1:] - ends[:1], 0, -1))
        cover = inverse(eye + product(slope.mT, slope))
        step = apply(cover, apply(slope.mT, apply(white, y1 - ends[0])) - u)
        return u + step / jnp.maximum(1, jnp.linalg.norm(step, axis=1, keepdims=True) / 3), cover

    u, covers = jax.lax.scan(improve, jnp.zeros_like(y0), length=5)
    return middle + apply(spread, u), product(spread, cholesky(covers[-1]))
