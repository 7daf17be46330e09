"""The law of each hidden state, from its masses at the nodes of a window."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate

from jaxfp.numerics.quadrature import stretched_lobatto

_FINE = 256


class Marginals(NamedTuple):
    window: np.ndarray  # (rows, 2), as positions
    log_mass: np.ndarray  # (rows, nodes); the masses of a row sum to one

    @property
    def positions(self) -> np.ndarray:
        return self._at(stretched_lobatto(self.log_mass.shape[1])[0])

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the position."""
        mass, positions = np.exp(self.log_mass), self.positions
        mean = (mass * positions).sum(axis=1)
        return mean, np.sqrt((mass * (positions - mean[:, None]) ** 2).sum(axis=1))

    def depths(self) -> np.ndarray:
        """How far out a Gaussian would be as far below its peak as each node is."""
        density = self.log_mass - np.log(stretched_lobatto(self.log_mass.shape[1])[1])
        return np.sqrt(2 * (density.max(axis=1, keepdims=True) - density))

    def extent(self, depth: float) -> np.ndarray:
        """The outermost positions at that depth, or the ends of the window."""
        depths, points = self.depths(), stretched_lobatto(self.log_mass.shape[1])[0]
        rows, ends = np.arange(len(depths)), []
        for side in (1, -1):
            seen, at = depths[:, ::side], points[::side]
            inner = np.argmax(seen <= depth, axis=1)
            outer = np.maximum(inner - 1, 0)
            fall = np.maximum(seen[rows, outer] - seen[rows, inner], 1e-9)
            share = np.minimum((depth - seen[rows, inner]) / fall, 1)
            ends.append(at[inner] + share * (at[outer] - at[inner]))
        return self._at(np.column_stack(ends))

    def centred(self, window: np.ndarray, turn: int) -> np.ndarray:
        """Windows on a ring, with those that go all round it opened opposite the mass."""
        middle = window.mean(axis=1, keepdims=True)
        waves = np.exp(self.log_mass + 2j * np.pi / turn * (self.positions - middle))
        shift = np.angle(waves.sum(axis=1, keepdims=True)) * turn / (2 * np.pi)
        return window + shift * (np.diff(window) > 0.999 * turn)

    def quantiles(self, chances: np.ndarray) -> np.ndarray:
        """Positions, by a spline through the running sum of the masses."""
        points, weights = stretched_lobatto(self.log_mass.shape[1])
        fine = np.interp(np.linspace(0, 1, _FINE), np.linspace(0, 1, len(points)), points)
        basis = interpolate.make_interp_spline(points, np.diag(1 / weights), k=5)
        below = np.exp(self.log_mass) @ basis.antiderivative()(fine).T
        below /= below[:, -1:]
        after = np.argmax(below[:, None] >= chances[:, None], axis=2)
        low, high = (np.take_along_axis(below, k, axis=1) for k in (after - 1, after))
        return self._at(fine[after] - (high - chances) / (high - low) * np.diff(fine)[after - 1])

    def _at(self, shares: np.ndarray) -> np.ndarray:
        return self.window[:, :1] + np.diff(self.window) * shares
