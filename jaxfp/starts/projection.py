"""Variable projection: coordinates in which the curved valleys of a nonlinear model are straight.

In c*exp(x/V) a small change of V needs a large change of c, and no straight step follows that far.
Here a vector v stands for the parameters that equal v, except that the amplitudes are solved for:
the drift and the log diffusion over the data then change as their tangents at the origin predict,
as nearly as amplitudes can make them.
"""

import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import RANK, ROUNDING, TINY
from jaxfp.transitions.coefficients import coefficients, in_blocks, sensitivities
from jaxfp.transitions.moments import Moments

_NODES = 512
_SHRINK = 0.8  # the largest share of a noise's amplitude that one step takes away


class Projection:
    """A `Reparametrisation` about `process`, in the entries that `amplitudes` marks."""

    def __init__(self, process: Process, moments: Moments, amplitudes: np.ndarray) -> None:
        filled = np.flatnonzero(moments.share)
        some = filled[:: -(-len(filled) // _NODES)]
        self._process, self._nodes, self._own = process, moments.nodes[some], amplitudes
        with np.errstate(all="ignore"):
            self._curves, self._slopes = self._evaluate(process.vector)
            diffusion = np.exp(self._curves.reshape(2, len(some), -1)[1])
            drift = moments.time[some, None] / diffusion
            weights = np.sqrt(np.append(drift, np.repeat(moments.share[some], process.dim)))
            rows = np.nan_to_num(self._slopes[:, amplitudes] * weights[:, None])
        self._norms = np.linalg.norm(rows, axis=0) + TINY
        self._test = np.nan_to_num(np.linalg.qr(rows / self._norms)[0].T * weights)

    def __call__(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        own, origin, point = self._own, self._process.vector, vector.copy()
        tangent = self._test @ self._slopes
        wanted, point[own] = tangent @ (vector - origin), origin[own]
        size = np.abs(self._test) @ np.abs(self._curves)
        for _ in range(30):
            with np.errstate(all="ignore"):
                curves, slopes = self._evaluate(point)
                miss, slopes = wanted - self._test @ (curves - self._curves), self._test @ slopes
                norms = np.linalg.norm(slopes[:, own], axis=0)
                matrix = slopes[:, own] / norms
                if not np.isfinite(miss.sum() + matrix.sum()) or np.linalg.cond(matrix) > 1 / RANK:
                    return None
                inverse = np.linalg.inv(matrix) / norms[:, None]
                step = inverse @ miss
            if (np.abs(miss) <= ROUNDING * size).all():
                jacobian = np.eye(len(vector))
                with np.errstate(all="ignore"):
                    jacobian[own] = inverse @ (tangent - slopes * ~own)
                point[own] += step
                return (point, jacobian) if np.isfinite(jacobian).all() else None
            # An amplitude of the noise acts through its logarithm, and keeps its sign.
            half = len(curves) // 2
            shrinks = step * np.sign(point[own]) < -_SHRINK * np.abs(point[own])
            noisy = self._slopes[half:, own].any(axis=0) & shrinks
            point[own] += np.where(noisy, -_SHRINK * point[own], step)
        return None

    def _evaluate(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """D1 and then the logarithm of D2's diagonal, and their derivatives in the parameters."""
        process, m = self._process.at(vector), len(self._nodes)
        drift, diffusion = coefficients(process, self._nodes)
        drifts, diffusions = in_blocks(sensitivities, process, self._nodes)
        diagonal, size = slice(None, None, process.dim + 1), len(vector)
        diffusion = diffusion.reshape(m, -1)[:, diagonal].ravel()
        diffusions = diffusions.reshape(m, -1, size)[:, diagonal].reshape(-1, size)
        slopes = np.vstack([drifts.reshape(-1, size), diffusions / diffusion[:, None]])
        return np.append(drift, np.log(diffusion)), slopes
