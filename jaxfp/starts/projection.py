"""Variable projection: coordinates in which the curved valleys of a nonlinear model are straight.

In c*exp(x/V) a small change of V needs a large change of c, and no straight step follows that far.
Here a vector v stands for the parameters that equal v, except that the amplitudes are solved for:
the drift and the log diffusion over the data then change as their tangents at the origin predict,
as nearly as amplitudes can make them.

After Golub and Pereyra (1973), SIAM J. Numer. Anal. 10, 413.
"""

import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import RANK, ROUNDING, TINY
from jaxfp.starts.euler_fit import EulerFit

_NODES = 512
_SHRINK = 0.8  # the largest share of a noise's amplitude that one step takes away


class Projection:
    """A `Reparametrisation` about `process`, in the entries that `amplitudes` marks."""

    @np.errstate(all="ignore")
    def __init__(self, process: Process, naive: EulerFit, amplitudes: np.ndarray) -> None:
        filled = np.flatnonzero(naive.moments.share)
        self._naive = naive = naive.part(filled[:: -(-len(filled) // _NODES)])
        self._process, self._own = process, amplitudes
        self._curves, self._slopes = self._evaluate(process.vector)
        drift = naive.moments.time[:, None] / naive.curves(process)[1]
        weights = np.sqrt(np.append(drift, naive.moments.share.repeat(process.dim)))
        rows = np.nan_to_num(self._slopes[:, amplitudes] * weights[:, None])
        norms = np.linalg.norm(rows, axis=0) + TINY
        self._test = np.nan_to_num(np.linalg.qr(rows / norms)[0].T * weights)

    @np.errstate(all="ignore")
    def __call__(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        own, origin = self._own, self._process.vector
        tangent = self._test @ self._slopes
        wanted, point = tangent @ (vector - origin), np.where(own, origin, vector)
        size = np.abs(self._test) @ np.abs(self._curves)
        for _ in range(30):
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
                jacobian[own] = inverse @ (tangent - slopes * ~own)
                point[own] += step
                return (point, jacobian) if np.isfinite(jacobian).all() else None
            # An amplitude of the noise acts through its logarithm, and keeps its sign.
            shrinks = step * np.sign(point[own]) < -_SHRINK * np.abs(point[own])
            noisy = self._slopes[len(curves) // 2 :, own].any(axis=0) & shrinks
            point[own] += np.where(noisy, -_SHRINK * point[own], step)
        return None

    def _evaluate(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """D1 and then the logarithm of D2's diagonal, and their derivatives in the parameters."""
        process = self._process.at(vector)
        drift, diffusion = self._naive.curves(process)
        drifts, diffusions = self._naive.slopes(process)
        slopes = np.vstack([drifts, diffusions.diagonal(0, 1, 2).mT / diffusion[..., None]])
        return np.append(drift, np.log(diffusion)), slopes.reshape(-1, len(vector))
