"""What the solver for jumps cannot do, and why."""

import numpy as np

from jaxfp.model.model import Model


def refusal_of(model: Model, lowest: float | None) -> str | None:
    """`lowest` is the least of the states, if they are known."""
    jumps, (low,), (high,) = model.jumps, model.domain.lower, model.domain.upper
    assert jumps is not None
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
