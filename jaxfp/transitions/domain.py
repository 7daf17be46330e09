"""The domain of a process. In several dimensions the last axis of a state holds its variables."""

from typing import Any

import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, namespace
from jaxfp.transitions.coefficients import coefficients


def periods(process: Process) -> np.ndarray:
    """The length of each periodic axis; one on the others, to keep arithmetic finite."""
    return process.model.domain.periods


def period_of(process: Process) -> float:
    """Of a ring in one dimension."""
    return process.upper[0] - process.lower[0]


def wrap(process: Process, x: Array, seam: Array | None = None) -> Any:
    """Each periodic variable within one turn from `seam`, by default the domain's low end."""
    if not any(process.periodic):
        return x
    if process.dim == 1 and seam is None:
        return process.lower[0] + (x - process.lower[0]) % period_of(process)
    xp = namespace(x, seam)
    lower = np.where(process.periodic, process.lower, 0.0) if seam is None else seam
    low, period = (xp.asarray(a, x.dtype) for a in (lower, periods(process)))
    return xp.where(np.array(process.periodic), low + (x - low) % period, x)


def limits(process: Process) -> np.ndarray:
    """The declared ends that no path crosses, indexed by side and axis."""
    return process.model.domain.walls


def inside(process: Process, x: Array) -> Any:
    lower, upper = limits(process).astype(x.dtype)
    return ((x >= lower) & (x <= upper)).all(axis=-1)


def allowed(process: Process, x: Array) -> Any:
    """Whether each state is in the domain, with a positive diffusion."""
    xp = namespace(process, x)
    x = wrap(process, xp.where(xp.isfinite(x), x, np.nan))
    inside = (x >= process.lower[0]) & (x <= process.upper[0])
    return inside & (coefficients(process, x)[1] > 0)


def masked_density(log_p: Array, possible: Array, known: Array) -> Any:
    """Minus infinity at states that the process cannot take, and NaN at those not known."""
    xp = namespace(log_p, possible, known)
    return xp.where(known, xp.where(possible, log_p, -np.inf), np.nan)
