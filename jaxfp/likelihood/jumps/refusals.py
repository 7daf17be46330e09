"""What the solver for jumps cannot do, and why."""

from typing import Any

import numpy as np

from jaxfp.data.transitions import Pairs
from jaxfp.errors import DataError, ModelError
from jaxfp.likelihood.jumps.grid import terms_at
from jaxfp.model.process import Process

REPEATS = 0.002  # the share of steps of zero from which values count as rounded
UNRESOLVED = (
    "The density with jumps cannot be resolved for these parameters: a lag holds hundreds of "
    "jumps or of relaxation times, or the drift carries the state over hundreds of times its "
    "noise. Use a shorter lag, or split the series at its longest gaps."
)


def refusal_of(model: Any, lowest: float | None) -> str | None:
    """`lowest` is the least of the states, if they are known."""
    jumps, (low,), (high,) = model.jumps, model.domain.lower, model.domain.upper
    if model.domain.periodic[0]:
        return "Jumps on a periodic domain are not built. Fit the unwrapped angle on the line."
    upward = jumps.law == "exponential"
    if high < np.inf or not (upward or low == -np.inf or (jumps.relative and low <= 0)):
        return (
            f"{'Relative' if jumps.relative else 'Additive'} {jumps.law} jumps would leave the "
            f"domain ({low:g}, {high:g}). Drop the domain; or, on (0, None), use relative=True or "
            "law='exponential'."
        )
    if jumps.relative and lowest is not None and lowest <= 0:
        return (
            f"Relative jumps need a positive state, but it reaches {lowest:g}. Use relative=False, "
            "or mark such values as missing."
        )
    if lowest == low:
        return (
            f"With jumps the state cannot lie on the end of the domain, at {low:g}. If values were "
            "rounded onto it, move them in by a quarter of the rounding step."
        )
    return None


def check_terms(process: Process, x: np.ndarray) -> None:
    """Raise an error that names the term which is out of its range at one of the states."""
    model: Any = process.model
    terms = terms_at(process, x)
    if not (terms[:, 1] > 0).all():
        raise ModelError(
            f"The diffusion is not positive, or the model is not finite, at {model.state[0]} = "
            f"{x[terms[:, 1].argmin()]:g}. Change the formula, or give other parameters."
        )
    for (name, _), values in zip(model.jumps.terms, terms.T[2:], strict=True):
        low, high = model.jumps.limits(name)
        if len(bad := np.flatnonzero((values < low) | (values > high))):
            rule = "must be from 0 to 1" if high == 1 else "cannot be negative"
            raise ModelError(
                f"The jumps' {name} {rule}, but it is {values[bad[0]]:g} at {model.state[0]} = "
                f"{x[bad[0]]:g}. Change its formula, or give other parameters."
            )


def check_wall(process: Process, x0: np.ndarray, lag: np.ndarray) -> None:
    """Refuse a lower end at which the noise does not vanish, if steps from x0 would meet it."""
    model: Any = process.model
    wall = max(process.lower[0], 0.0 if model.jumps.relative else -np.inf)
    if np.isinf(wall):
        return
    x = x0[k := np.argmin((x0 - wall) / np.sqrt(lag))]
    near, here = terms_at(process, wall + (x - wall) * np.array([1e-6, 1]))[:, 1]
    if near > here / 2 and x - wall < 3 * np.sqrt(2 * here * lag[k]):
        raise ModelError(
            f"The noise does not vanish at {wall:g}, and steps from {x:g} would be reflected "
            "there. Jumps together with a reflecting wall are not built. Let the noise vanish, as "
            "in sigma='s*sqrt(x)', or use additive jumps and no domain."
        )


def check_repeats(pairs: Pairs) -> None:
    """For a search in which the diffusion has collapsed."""
    if (repeats := np.mean(pairs.x0 == pairs.x1)) >= REPEATS:
        raise DataError(
            f"{repeats:.1%} of the steps are exactly zero, so with jumps the likelihood grows "
            "without bound as the diffusion shrinks. Use a longer lag, at which the noise exceeds "
            "the rounding, or mark repeated values as missing."
        )
