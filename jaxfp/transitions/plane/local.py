"""The kernel from windows: one for each transition, or a lattice of them to interpolate in."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, WithError, cycled
from jaxfp.numerics.compilation import over_devices, staged
from jaxfp.numerics.interpolation import Stencil, lagrange_weights
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.pytrees import checkpointed, in_batches, pytree, static, take
from jaxfp.transitions.plane import window
from jaxfp.transitions.plane.chart import (
    PlaneChart,
    PlanePairs,
    fields_at,
    product_grid,
    singular_ends,
)

DEGREES = (6, 8, 10)
LATTICES = (14, 20, 30)
_BATCH = 1024
PROBE = 128
STENCIL = 8
_CROWDING = 0.9  # of the lattice: zero is even, and one is Chebyshev's
_CORNER, _FOOT = 0.3, 0.3  # in the second variant of a reflection: a power, and a share of a width
_LEAST_IMAGE = -0.99  # a wall leaves some of the density


@pytree
class Windows:
    box: Any  # of the lattice
    lag: Any  # of the lattice
    level: int = static()
    walls: bool = static()
    guided: bool = static(default=False)  # see `window.guided_frames`
    side: int = static(default=0)  # of the lattice, if not the level's

    @property
    def size(self) -> int:
        return self.side or LATTICES[self.level]

    def evaluate(
        self, process: Process, chart: PlaneChart, moves: PlanePairs, shared: int
    ) -> WithError:
        """log p in y, and a guess at its error. The first `shared` moves use the lattice."""
        rows = self.solve(process, chart, take(moves, slice(shared, None)), shared > 0)
        if shared:
            between = interpolate(self, rows[: self.size**2], moves.y0[:shared], STENCIL)
            rows = jnp.concatenate([between, rows[self.size**2 :]])
        return _read(self, process, chart, moves, rows)

    def solve(
        self, process: Process, chart: PlaneChart, moves: PlanePairs, lattice: bool
    ) -> jax.Array:
        """The windows of the lattice, if asked for, and then one for each move."""
        count = lattice * self.size**2
        starts = jnp.concatenate([self._lattice()[:count], moves.y0])
        lags = jnp.concatenate([jnp.full(count, self.lag), moves.lag])
        solve = partial(_solve, DEGREES[self.level], self.guided)
        return over_devices(solve, (process, chart), (starts, lags))

    def table(self, process: Process, chart: PlaneChart) -> np.ndarray:
        """The windows of the lattice, for concrete parameters."""
        return self._rows(process, chart, self._lattice(), np.full(self.size**2, self.lag))

    def probe(self, process: Process, chart: PlaneChart, moves: PlanePairs) -> np.ndarray:
        """The errors of concrete moves with a window each."""
        rows = self._rows(process, chart, moves.y0, moves.lag)
        return _read(self, process, chart, PlanePairs(*map(cycled, moves)), cycled(rows))[1][
            : len(rows)
        ]

    def probe_lattice(self, process: Process, chart: PlaneChart, moves: PlanePairs) -> np.ndarray:
        """The errors of concrete moves on the lattice: of its windows, and of interpolation."""
        table, count = self.table(process, chart), len(moves.lag)
        moves = PlanePairs(*map(cycled, moves))
        (log_p, errors), (rougher, _) = (
            _read(self, process, chart, moves, interpolate(self, table, moves.y0, stencil))
            for stencil in (STENCIL, STENCIL - 2)
        )
        return np.stack([errors, np.abs(log_p - rougher)])[:, :count]

    def _rows(self, process: Process, chart: PlaneChart, starts: Array, lags: Array) -> np.ndarray:
        """In batches of one size, so that every probe shares one compilation."""
        return in_batches(
            partial(_solve_staged, DEGREES[self.level], self.guided, (process, chart)),
            (starts, lags),
            PROBE,
        )

    def _lattice(self) -> Any:
        return product_grid(self.box, _spacing(self.size))


@staged()
def _read(
    windows: Windows, process: Process, chart: PlaneChart, moves: PlanePairs, rows: jax.Array
) -> WithError:
    y1, y0, lag = moves
    shift, root = window.unpack(rows)
    ring, period = np.array(process.periodic), chart.period
    if ring.any():
        y1 -= jnp.where(ring, jnp.round((y1 - y0 - shift) / period) * period, 0.0)
    log_p, errors = window.evaluate(rows, y1 - y0 - shift, DEGREES[windows.level])
    if windows.walls:
        variants = [log_reflection(process, chart, PlanePairs(y1, y0, lag), v) for v in (0, 1)]
        log_p += variants[windows.level % 2]
        errors += 4 * jnp.abs(variants[1] - variants[0])
    if not chart.is_affine:
        errors += _near_singular_ends(process, chart, moves)
    if ring.any():
        turns = _other_turns(root, y1 - y0 - shift, jnp.where(ring, period, 0.0), ring)
        log_p, errors = log_p + turns, errors + turns
    return log_p, jnp.where(jnp.isfinite(log_p + errors), errors, jnp.inf)


def _near_singular_ends(process: Process, chart: PlaneChart, moves: PlanePairs) -> jax.Array:
    """A window cannot see its own error where its paths touch an end at which the noise dies."""
    singular = singular_ends(process, chart)
    first, second = (y[:, None] - jnp.where(singular, chart.ends, 0.0) for y in moves[:2])
    touching = jnp.exp(-jnp.abs(first * second) / moves.lag[:, None, None])
    return jnp.sum(touching * singular, axis=(1, 2))


def _solve(degree: int, guided: bool, shared: tuple, rows: tuple) -> jax.Array:
    def solve(rows: tuple) -> jax.Array:
        return window.solve(process, chart, rows[0], rows[1], degree, guided)

    (process, chart), count = shared, len(rows[0])
    if count <= _BATCH:
        return solve(rows)
    return checkpointed(solve, rows, math.ceil(count / math.ceil(2 * count / _BATCH)))


_solve_staged = staged(0, 1)(_solve)


def _other_turns(
    root: jax.Array, residual: jax.Array, period: jax.Array, ring: np.ndarray
) -> jax.Array:
    """What the neighbouring images on periodic axes add, in the frame's normal law."""
    steps = [(-1, 0, 1) if periodic else (0,) for periodic in ring]
    images = jnp.array([(i, j) for i in steps[0] for j in steps[1]], root.dtype) * period
    moved = residual + images[:, None]
    z0 = moved[..., 0] / root[:, 0, 0]
    z1 = (moved[..., 1] - root[:, 1, 0] * z0) / root[:, 1, 1]
    exponents = -(z0**2 + z1**2) / 2
    return jax.nn.logsumexp(exponents, axis=0) - exponents[len(images) // 2]


def _spacing(size: int) -> np.ndarray:
    """Points of [0, 1] that crowd mildly towards the ends, where the stencils are one-sided."""
    return 0.5 + np.arcsin(-_CROWDING * np.cos(np.linspace(0, np.pi, size))) / (
        2 * np.arcsin(_CROWDING)
    )


@staged(3)
def interpolate(windows: Windows, table: jax.Array, y: jax.Array, stencil: int) -> jax.Array:
    """Lagrange interpolation on the nearest points, so that a hard corner spoils only itself."""
    size, box = windows.size, windows.box
    points = jnp.asarray(_spacing(size), y.dtype)
    s = ((y - box[0]) / (box[1] - box[0])).ravel()
    first = jnp.clip(jnp.sum(s[:, None] > points, 1) - stencil // 2, 0, size - stencil)
    near = [points[first + k] for k in range(stencil)]
    dense = Stencil(first, lagrange_weights(s, near)).matrix(size).reshape(-1, 2, size)
    both = (dense[:, 0, :, None] * dense[:, 1, None, :]).reshape(len(y), -1)
    return matmul(both, table)


def log_reflection(
    process: Process, chart: PlaneChart, moves: PlanePairs, variant: int
) -> jax.Array:
    """log of p with walls over p without, from the exact law of reflected motion with drift.

    The kernel must be much narrower than the domain. The coefficients are frozen near the wall, and
    corners are taken as square. Refining the windows does not reduce those errors, so there are two
    variants, equally accurate, whose gap shows their size.
    """
    total = jnp.zeros_like(moves.lag)
    found = []
    for side, axis in zip(*np.nonzero(np.isfinite([process.lower, process.upper])), strict=True):
        if process.periodic[axis]:
            continue
        image, correlation = _image(process, chart, moves, int(side), int(axis), variant)
        image = jnp.where(chart.walls[side, axis], image, 0.0)
        total += jnp.log1p(image)
        found.append((side, axis, image / (1 + image), correlation))
    for side, axis, share, correlation in found:
        for other_side, other_axis, other_share, _ in found:
            if axis < other_axis:
                # In whitened coordinates a corner is a wedge, and its angle sets the density.
                angle = jnp.arccos(-correlation if side == other_side else correlation)
                depth = jnp.minimum(4 * share * other_share, 1.0) ** (_CORNER if variant else 0.5)
                total += jnp.log(np.pi / 2 / angle) * depth
    return total


def _image(
    process: Process, chart: PlaneChart, moves: PlanePairs, side: int, axis: int, variant: int
) -> tuple[jax.Array, jax.Array]:
    (y1, y0, lag), sign = moves, 1 - 2 * side
    wall = jnp.where(chart.walls[side, axis], chart.ends[side, axis], 0.0)
    # Twelve widths from the wall its image is nothing, and the coefficients there no concern.
    width = jnp.sqrt(2 * lag)
    d0, d1 = (jnp.clip(sign * (y[:, axis] - wall), 0, 40 * width) for y in (y0, y1))
    depths = jnp.stack([d0 / 2, d1 / 2, jnp.zeros_like(d0), width / 4])
    share = (
        (d0 + _FOOT * width) / (d0 + d1 + 2 * _FOOT * width) if variant else jnp.full_like(d0, 0.5)
    )
    foot = y0 + share[:, None] * (y1 - y0)
    points = jnp.broadcast_to(foot, (4, *foot.shape)).at[..., axis].set(wall + sign * depths)
    f = fields_at(process, chart, points)
    noise, drift = f.diffusion[..., axis, axis], sign * f.drift[..., axis]
    # Distances and drift in the coordinate that has unit noise across the wall.
    d0, d1 = d0 / jnp.sqrt(noise[0]), d1 / jnp.sqrt(noise[1])
    slope = (noise[3] - noise[2]) / (width / 4)
    push = (drift[2] + variant * (drift[3] - drift[2]) / 2 - slope / 2) / jnp.sqrt(noise[2])
    reach = jnp.clip((d0 + d1 + push * lag) / width, -8, 80)
    mills = np.sqrt(np.pi / 2).item() * _erfcx(reach / 2**0.5)
    image = jnp.exp(-d0 * d1 / lag) * (1 - push * width * mills)
    return jnp.maximum(image, _LEAST_IMAGE), f.d01[2] / jnp.sqrt(f.d00[2] * f.d11[2])


def _erfcx(x: jax.Array) -> jax.Array:
    near, far = jnp.minimum(x, 6), jnp.maximum(x, 6)
    series = (1 - 1 / 2 / far**2 + 3 / 4 / far**4 - 15 / 8 / far**6) / (far * np.pi**0.5)
    return jnp.where(x < 6, jnp.exp(near**2) * jax.scipy.special.erfc(near), series)
