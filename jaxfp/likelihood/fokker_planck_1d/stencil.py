"""Six-point interpolation between the vertices of a grid, and between tabulated lags."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfp.likelihood.fokker_planck_1d.chart import Chart
from jaxfp.numerics.arrays import namespace

POINTS = 6


class Stencil(NamedTuple):
    first: Any  # index of the first point
    weights: Any  # the points along the first axis

    @property
    def indices(self) -> Any:
        offsets = np.arange(len(self.weights))
        return self.first + offsets.reshape(-1, *[1] * np.ndim(self.first))

    def apply(self, values: Any) -> Any:
        return (self.weights * namespace(values, self).take(values, self.indices)).sum(axis=0)

    def matrix(self, size: int) -> np.ndarray:
        """The interpolation as a dense matrix, one row for each point."""
        matrix = np.zeros((len(self.first), size))
        matrix[np.arange(len(self.first)), self.indices] = self.weights
        return matrix


def _lagrange(at: Any, points: Any) -> Any:
    gaps = [at - point for point in points]
    before, after = [1.0, gaps[0]], [1.0, gaps[-1]]
    for k in range(1, POINTS - 1):
        before.append(before[-1] * gaps[k])
        after.append(after[-1] * gaps[-1 - k])
    scales = [
        math.prod(p - q for j, q in enumerate(points) if j != k) for k, p in enumerate(points)
    ]
    weights = [before[k] * after[-1 - k] * (1 / scales[k]) for k in range(POINTS)]
    return namespace(at).stack(weights)


def even_stencil(position: Any, size: int) -> Stencil:
    """Interpolate among `size` points at the integers."""
    xp = namespace(position)
    first = xp.clip(xp.floor(position) - (POINTS // 2 - 1), 0, size - POINTS)
    return Stencil(first.astype(int), _lagrange(position - first, range(POINTS)))


def overhang(cells: int, periodic: bool) -> int:
    """A ring is unrolled by this many vertices each way, so that no transition crosses a seam."""
    return cells // 2 + POINTS // 2 if periodic else 0


def vertex_count(cells: int, periodic: bool) -> int:
    return cells + 1 + 2 * overhang(cells, periodic)


def locate(chart: Chart, cells: int, periodic: bool, x: Any) -> Stencil:
    """On a ring, x may lie up to half a turn outside the domain."""
    position = chart.position(x) * cells + overhang(cells, periodic)
    return even_stencil(position, vertex_count(cells, periodic))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LagGrid:
    """The lags with a table: `lag` alone, or `lag` times 1/2, 3/4, 1, 3/2, 2, 3, 4, ..."""

    lag: Any
    octaves: int = field(metadata={"static": True})

    @property
    def factors(self) -> np.ndarray:
        return (
            np.outer(2.0 ** np.arange(self.octaves), [0.5, 0.75]).ravel()
            if self.octaves
            else np.ones(1)
        )

    def locate(self, lag: Any) -> Stencil:
        xp = namespace(self, lag)
        if not self.octaves:
            return Stencil(np.zeros(np.shape(lag), dtype=int), np.ones((1, *np.shape(lag))))
        rungs = np.log2(self.factors)
        at = xp.log2(lag / self.lag)
        first = xp.clip(
            xp.searchsorted(rungs, at, side="right") - POINTS // 2, 0, len(rungs) - POINTS
        )
        at = at - xp.take(rungs, first)
        # The rungs repeat every octave, so there are only two shapes of stencil.
        even, odd = rungs[:POINTS] - rungs[0], np.append(rungs[1:POINTS], 2.0) - rungs[1]
        return Stencil(first, xp.where(first % 2 == 0, _lagrange(at, even), _lagrange(at, odd)))


def lag_grid_for(shortest: float, longest: float) -> LagGrid:
    if longest <= shortest * (1 + 1e-9):
        return LagGrid((shortest + longest) / 2, 0)
    octaves = math.ceil(math.log2(longest / shortest) + 2)
    return LagGrid(shortest, max(4, octaves + octaves % 2))
