"""The kernel from windows: one for each transition, or a lattice of them to interpolate in."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import cycled
from jaxfp.numerics.compilation import over_devices, staged
from jaxfp.numerics.interpolation import Stencil, lagrange_weights
from jaxfp.numerics.matrices import matmul
from jaxfp.transitions.plane import window
from jaxfp.transitions.plane.chart import (
    Chart,
    Moves,
    fields_at,
    product_grid,
    singular_ends,
)

DEGREES = (6, 8, 10)
LATTICES = (14, 20, 30)
_BATCH = 1024
PROBE = 128
STENCIL = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windows:
    box: Any  # of the lattice
    lag: Any  # of the lattice
    level: int = field(metadata={"static": True})
    walls: bool = field(metadata={"static": True})
    guided: bool = field(default=False, metadata={"static": True})  # see `window.guided_frames`
    side: int = field(default=0, metadata={"static": True})  # of the lattice, if not the level's

    @property
    def size(self) -> int:
        return self.side or LATTICES[self.level]

    def evaluate(
        self, process: Process, chart: Chart, moves: Moves, shared: int
    ) -> tuple[jax.Array, jax.Array]:
        """log p in y, and a guess at its error. The first `shared` moves use the lattice."""
        rows = self.solve(process, chart, moves.take(slice(shared, None)), shared > 0)
        if shared:
            between = interpolate(self, rows[: self.size**2], moves.y0[:shared], STENCIL)
            rows = jnp.concatenate([between, rows[self.size**2 :]])
        return _read(self, process, chart, moves, rows)

    def solve(self, process: Process, chart: Chart, moves: Moves, lattice: bool) -> jax.Array:
        """The windows of the lattice, if asked for, and then one for each move."""
        count = lattice * self.size**2
        starts = jnp.concatenate([self._lattice()[:count], moves.y0])
        lags = jnp.concatenate([jnp.full(count, self.lag), moves.lag])
        solve = partial(_solve, DEGREES[self.level], self.guided)
        return over_devices(solve, (process, chart), (starts, lags))

    def table(self, process: Process, chart: Chart) -> np.ndarray:
        """The windows of the lattice, for concrete parameters."""
        return self._rows(process, chart, self._lattice(), np.full(self.size**2, self.lag))

    def probe(self, process: Process, chart: Chart, moves: Moves) -> np.ndarray:
        """The errors of concrete moves with a window each."""
        rows = self._rows(process, chart, moves.y0, moves.lag)
        return _read(self, process, chart, Moves(*map(cycled, moves)), cycled(rows))[1][: len(rows)]

    def probe_lattice(self, process: Process, chart: Chart, moves: Moves) -> np.ndarray:
        """The errors of concrete moves on the lattice: of its windows, and of interpolation."""
        table, count = self.table(process, chart), len(moves.lag)
        moves = Moves(*map(cycled, moves))
        (log_p, errors), (rougher, _) = (
            _read(self, process, chart, moves, interpolate(self, table, moves.y0, stencil))
            for stencil in (STENCIL, STENCIL - 2)
        )
        return np.stack([errors, np.abs(log_p - rougher)])[:, :count]

    def _rows(self, process: Process, chart: Chart, starts: Any, lags: Any) -> np.ndarray:
        """In batches of one size, so that every probe shares one compilation."""
        index = np.arange(len(lags) + -len(lags) % PROBE).reshape(-1, PROBE) % len(lags)
        degree = DEGREES[self.level]
        rows = [
            _solve_staged(process, chart, starts[i], lags[i], degree, self.guided) for i in index
        ]
        return np.concatenate(rows)[: len(lags)]

    def _lattice(self) -> Any:
        return product_grid(self.box, _spacing(self.size))


_solve_staged = staged(4, 5)(window.solve)


@staged()
def _read(
    windows: Windows, process: Process, chart: Chart, moves: Moves, rows: jax.Array
) -> tuple[jax.Array, jax.Array]:
    y1, y0, lag = moves
    shift, root = window.unpack(rows)
    ring, period = np.array([process.periodic]), chart.period[None]
    if ring.any():
        y1 -= jnp.where(ring, jnp.round((y1 - y0 - shift) / period) * period, 0.0)
    log_p, errors = window.evaluate(rows, y1 - y0 - shift, DEGREES[windows.level])
    if windows.walls:
        variants = [log_reflection(process, chart, Moves(y1, y0, lag), v) for v in (0, 1)]
        log_p += variants[windows.level % 2]
        errors += 4 * jnp.abs(variants[1] - variants[0])
    if len(chart.series) > 2:
        errors += _near_singular_ends(process, chart, moves)
    if ring.any():
        turns = _other_turns(root, y1 - y0 - shift, jnp.where(ring, period, 0.0)[0], ring[0])
        log_p, errors = log_p + turns, errors + turns
    return log_p, jnp.where(jnp.isfinite(log_p + errors), errors, jnp.inf)


def _near_singular_ends(process: Process, chart: Chart, moves: Moves) -> jax.Array:
    """A window cannot see its own error where its paths touch an end at which the noise dies."""
    singular = singular_ends(process, chart)
    first, second = (y[:, None] - jnp.where(singular, chart.ends, 0.0)[None] for y in moves[:2])
    touching = jnp.exp(-jnp.abs(first * second) / moves.lag[:, None, None])
    return jnp.sum(touching * singular[None], axis=(1, 2))


def _solve(degree: int, guided: bool, shared: Any, rows: Any) -> jax.Array:
    (process, chart), (starts, lags) = shared, rows
    count = len(lags)
    if count <= _BATCH:
        return window.solve(process, chart, starts, lags, degree, guided)
    # In batches that are recomputed for the gradient, memory does not grow with the count.
    batches = -(-count // (_BATCH // 2))
    index = (np.arange(batches * -(-count // batches)) % count).reshape(batches, -1)
    solve = jax.checkpoint(
        lambda i: window.solve(process, chart, starts[i], lags[i], degree, guided)
    )
    return jax.lax.map(solve, index).reshape(index.size, -1)[:count]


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


@staged(3)
def interpolate(windows: Windows, table: jax.Array, y: jax.Array, stencil: int) -> jax.Array:
    """Lagrange interpolation on the nearest points, so that a hard corner spoils only itself."""
    size, box = windows.size, windows.box
    points = jnp.asarray(_spacing(size), y.dtype)
    s = ((y - box[:1]) / (box[1:] - box[:1])).ravel()
    first = jnp.clip(jnp.sum(s[:, None] > points[None], 1) - stencil // 2, 0, size - stencil)
    near = [points[first + k] for k in range(stencil)]
    dense = Stencil(first, lagrange_weights(s, near)).matrix(size).reshape(-1, 2, size)
    both = (dense[:, 0, :, None] * dense[:, 1, None, :]).reshape(len(y), -1)
    return matmul(both, table)


def log_reflection(process: Process, chart: Chart, moves: Moves, variant: int) -> jax.Array:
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
                depth = jnp.minimum(4 * share * other_share, 1.0) ** (0.3 if variant else 0.5)
                total += jnp.log(np.pi / 2 / angle) * depth
    return total


def _image(
    process: Process, chart: Chart, moves: Moves, side: int, axis: int, variant: int
) -> tuple[jax.Array, jax.Array]:
    (y1, y0, lag), sign = moves, 1 - 2 * side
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
