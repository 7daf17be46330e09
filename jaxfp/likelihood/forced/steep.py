"""Steep transients without forcing, whose steps a grid over all the states cannot resolve."""

import numpy as np

from jaxfp.data.record import Record
from jaxfp.likelihood.forced.solver import ForcedSolver
from jaxfp.likelihood.protocol import NOT_MINE, Method
from jaxfp.model.model import Model
from jaxfp.model.spline import spline_kind

_LONGEST = 100_000  # transitions; each costs a quadrature of its own
_STEEP = 6.0  # times the noise


class TransientSolver(ForcedSolver):
    features = frozenset()

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        plain = model.dim == 1 and not model.domain.periodic[0] and not spline_kind(model)
        if not plain or how.initial != "conditional" or record is None or record.dim != 1:
            return NOT_MINE
        small = record.is_local and record.n_transitions <= _LONGEST
        return None if small and is_steep(record) else NOT_MINE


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
    design = np.hstack([powers, powers * root[:, None] ** 2]) if np.ptp(root) > 0.01 else powers
    steps = (pairs.x1 - pairs.x0) / size / root
    slopes, _, rank, _ = np.linalg.lstsq(design, steps)
    foretold = design @ slopes
    noise = np.sum((steps - foretold) ** 2) / max(len(z) - rank, 1e-300)
    return bool(np.mean(foretold**2) > 2 * noise and np.max(foretold**2) > _STEEP**2 * noise)
