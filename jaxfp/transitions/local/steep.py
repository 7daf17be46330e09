"""Recognise steep transients, whose steps are many times the noise."""

import numpy as np

from jaxfp.data.record import Record
from jaxfp.numerics.arrays import TINY

_STEEP = 6.0  # times the noise
_UNEVEN = 0.01  # roots of lags that differ by a smaller share count as equal


def is_steep(record: Record) -> bool:
    """Whether the state foretells steps of many times the noise, and most of their variance.

    Of a stationary record in one dimension it foretells half of that variance at most.
    """
    pairs = record.sample(2048)
    if len(pairs.lag) < 6 or not (size := np.abs(pairs.x1 - pairs.x0).max()):
        return False
    root = np.sqrt(pairs.lag / pairs.lag.max())
    z = (pairs.x0 - np.median(pairs.x0)) / (np.ptp(pairs.x0) or 1.0)
    powers = np.vander(z, int(np.clip(len(z) // 4, 2, 5))) * root[:, None]
    design = np.hstack([powers, powers * root[:, None] ** 2]) if np.ptp(root) > _UNEVEN else powers
    steps = (pairs.x1 - pairs.x0) / size / root
    slopes, _, rank, _ = np.linalg.lstsq(design, steps)
    foretold = design @ slopes
    noise = np.sum((steps - foretold) ** 2) / max(len(z) - rank, TINY)
    return bool(np.mean(foretold**2) > 2 * noise and np.max(foretold**2) > _STEEP**2 * noise)
