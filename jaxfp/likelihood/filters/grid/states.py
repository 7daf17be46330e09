"""Where the hidden states can lie, judged from the values alone."""

from typing import Any

import numpy as np

from jaxfp.errors import ModelError
from jaxfp.likelihood.filters.grid.error import error_size
from jaxfp.likelihood.filters.grid.rows import Rows
from jaxfp.likelihood.fokker_planck_1d.boundaries import Span, domain_of, span_of
from jaxfp.likelihood.fokker_planck_1d.pointwise import allowed
from jaxfp.likelihood.fokker_planck_1d.stationary import ends_around
from jaxfp.model.process import Process


def plausible_states(process: Process, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """For each row a state near its value, and the ends of the range that it may have come from."""
    if process.periodic[0]:
        return rows.value, np.broadcast_to(domain_of(process), (len(rows.value), 2))
    valid = allowed(process, rows.value)
    if not valid.any():
        raise ModelError(
            "No value lies in the domain where the diffusion is positive. Check the domain and "
            "the starting values."
        )
    bulk = np.quantile(rows.value[valid], [0.01, 0.5, 0.99], method="nearest")
    with np.errstate(all="ignore"):
        low, high = ends_around(process, bulk, (bulk[2] - bulk[0]) or 1.0).limits
    inside = rows.value[valid & (rows.value >= low) & (rows.value <= high)]
    near = np.clip(rows.value, inside.min(), inside.max())
    error = error_size(process, near, 0.0)
    # An end where the diffusion vanishes may be infinitely far in the unit-noise coordinate.
    inset = np.minimum(error / 50, (high - low) / 4)
    ranges = near[:, None] + 3 * error[:, None] * np.array([-1, 1])
    ranges = np.clip(ranges, (low + inset)[:, None], (high - inset)[:, None])
    # A value that no state could have is first taken to be like the nearest that one could.
    kept = np.flatnonzero(near == rows.value)
    like = kept[np.minimum(np.searchsorted(kept, np.arange(len(near))), len(kept) - 1)]
    return np.clip(near, *ranges.T)[like], ranges


def span_for(process: Process, states: np.ndarray, ranges: np.ndarray, lags: Any) -> Span:
    edges = np.array([min(states.min(), ranges.min()), max(states.max(), ranges.max())])
    return span_of(domain_of(process) if process.periodic[0] else edges, states, *lags)
