"""Whether a model, and the data, have noise in every direction."""

import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import TINY, epsilon
from jaxfp.simulate.inputs import show
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.domain import wrap

_ASYMMETRY = 1e-5  # of a correlation, beyond the rounding of a matrix that was typed in
_ROUNDINGS = 100  # an eigenvalue of the correlations within so many of zero is zero


def require_definite(process: Process, states: np.ndarray) -> None:
    """Raise unless the model is a diffusion at every one of the states, of shape (n, d)."""
    (n, d), inner = states.shape, wrap(process, states)
    diffusion = coefficients(process, inner[:, 0] if d == 1 else inner)[1].reshape(n, d, d)
    own = np.abs(np.diagonal(diffusion, axis1=1, axis2=2))
    scale = np.sqrt(np.where(own > 0, own, 1))
    unit = diffusion / scale[:, :, None] / scale[:, None, :]
    least, slack = np.linalg.eigvalsh(unit)[:, 0], _ROUNDINGS * epsilon()
    problems = {
        "The model is not finite, or has no noise, at {}. Check the parameters and the domain, "
        "and remove values that lie where the noise vanishes.": ~diffusion.any(axis=(1, 2)),
        "The diffusion matrix is not symmetric at {}. Use the same value on both sides of the "
        "diagonal, or pass the matrix as sigma.": (
            np.abs(unit - unit.swapaxes(1, 2)).max(axis=(1, 2)) > _ASYMMETRY + slack
        ),
        "The diffusion is not positive definite at {}. Change the parameters, or give sigma, "
        "whose square is never negative.": least < -slack,
        "The diffusion matrix is singular at {}: some direction has no noise. Give each variable "
        "noise of its own, or fit only those that have it and repeat no other.": least <= slack,
    }
    for message, bad in problems.items():
        if bad.any():
            raise ModelError(message.format(show(states[bad][0])))


def least_unexplained(given: np.ndarray, columns: np.ndarray) -> float:
    """The least share of any combination of the columns that a regression on `given` leaves."""
    given, columns = (a - a.mean(axis=0) for a in (given, columns))
    given, columns = (a / (np.linalg.norm(a, axis=0) + TINY) for a in (given, columns))
    return float(np.linalg.norm(columns - given @ np.linalg.lstsq(given, columns)[0], -2))
