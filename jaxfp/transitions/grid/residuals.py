"""The probability integral transform: where each value falls within its transition density."""

from typing import Any

import numpy as np

from jaxfp.data.transitions import Pairs
from jaxfp.model.process import Process
from jaxfp.numerics.interpolation import even_stencil
from jaxfp.transitions.grid.grid import Grid, LagGrid, locate, overhang
from jaxfp.transitions.grid.kernel import Kernel
from jaxfp.transitions.grid.pointwise import nearest_turn

_MESH = np.linspace(0, 1, 65)
_BLOCK = 512
_DEPTH = 18  # the window ends where the density has fallen by this many factors of e
_FITS = 0.6  # the share of a window that the kernel must fill


def uniforms(
    process: Process, kernel: Kernel, grid: Grid, lag_grid: LagGrid, pairs: Pairs
) -> np.ndarray:
    kernel = Kernel(*map(np.asarray, kernel))  # type: ignore[arg-type]
    blocks = (pairs.take(slice(i, i + _BLOCK)) for i in range(0, len(pairs.lag), _BLOCK))
    return np.concatenate([_block(process, kernel, grid, lag_grid, block) for block in blocks])


def _block(
    process: Process, kernel: Kernel, grid: Grid, lag_grid: LagGrid, pairs: Pairs
) -> np.ndarray:
    x0, x1 = nearest_turn(process, pairs.x0, pairs.x1)
    cells, ring, count = grid.cells, grid.periodic, len(x0)
    start, when = locate(grid.chart, cells, ring, x0), lag_grid.locate(pairs.lag)
    rows: Any = sum(
        np.einsum("an,anv->nv", start.weights * weight, kernel.table[k, start.indices])
        for k, weight in zip(when.indices, when.weights, strict=True)
    ) + (0 if ring else np.log(grid.stretch[::3]))
    size, y = len(kernel.steps) + 1, np.append(0, np.cumsum(kernel.steps))
    y0, offsets = start.apply(y)[:, None], size * np.arange(count)[:, None]
    s0, s1 = (grid.chart.position(x) * cells + overhang(cells, ring) for x in (x0, x1))

    def log_mass(s: np.ndarray) -> np.ndarray:
        at = even_stencil(s, size)
        smooth = at._replace(first=at.first + offsets).apply(rows.ravel())
        return smooth - (at.apply(y) - y0) ** 2 / (4 * pairs.lag[:, None])

    # Zoom in until the window fits the kernel, which may be far narrower than a cell.
    limits = (s0 - cells / 2, s0 + cells / 2) if ring else (0 * s0, 0 * s0 + cells)
    s = np.broadcast_to(np.arange(size, dtype=float), (count, size))
    mass = rows - (y - y0) ** 2 / (4 * pairs.lag[:, None])
    outside = (s < limits[0][:, None]) | (s > limits[1][:, None])
    low, high = np.clip(_window(s, np.where(outside, -np.inf, mass)), *limits)
    for _ in range(8):
        s = low[:, None] + (high - low)[:, None] * _MESH
        mass = log_mass(s)
        tighter = _window(s, mass)
        if (tighter[1] - tighter[0] > _FITS * (high - low)).all():
            break
        low, high = tighter
    top, width = mass.max(axis=1, keepdims=True), (s[:, -1] - s[:, 0]) * _MESH[1]
    below, total = _integrals(np.exp(mass - top), (s1 - s[:, 0]) / width)
    return np.clip(below / total, 0, 1)


def _window(s: np.ndarray, mass: np.ndarray) -> np.ndarray:
    kept = mass >= mass.max(axis=1, keepdims=True) - _DEPTH
    first, last = kept.argmax(axis=1), s.shape[1] - 1 - kept[:, ::-1].argmax(axis=1)
    return s[np.arange(len(s)), np.clip([first - 1, last + 1], 0, s.shape[1] - 1)]


def _integrals(density: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each row up to its position and up to its end, by cubic pieces."""
    slope = np.gradient(density, axis=1, edge_order=2)
    sums = density.cumsum(axis=1) - (density + density[:, :1]) / 2 - (slope - slope[:, :1]) / 12
    position = np.clip(position, 0, density.shape[1] - 1)
    cell = np.minimum(position.astype(int), density.shape[1] - 2)
    t, where = position - cell, (np.arange(len(cell)), np.stack([cell, cell + 1]))
    (a, b), (da, db) = sums[where], density[where]
    below = a + (b - a) * t**2 * (3 - 2 * t) + t * (1 - t) * (da * (1 - t) - db * t)
    return below, sums[:, -1]
