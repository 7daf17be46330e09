"""Compound Poisson jumps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.terms import Formulas, Term, as_term, constants

# The arguments of each law, with the parameter that stands for each by default.
LAWS = {
    "normal": {"mean": "j", "sd": "w"},
    "exponential": {"mean": "j"},
    "double-exponential": {"p": "p", "up": "up", "down": "down"},
}


@dataclass(frozen=True, init=False, repr=False)
class Jumps:
    """Jumps that arrive at random times. They are not compensated in the drift.

    Args:
        rate: Jumps per unit time: a number or a formula, which may hold the state.
        law: Of the size J: "normal", "exponential" or "double-exponential".
        mean, sd: Of a normal size, "j" and "w" by default. An exponential one takes `mean` alone.
        relative: A jump multiplies the state by exp(J), instead of adding J.
        p, up, down: Of a double-exponential size: the chance that it is upward, and the mean size
            of an upward and of a downward jump, both positive. By default "p", "up" and "down".
        on: The variable that jumps; by default the first.

    Example:
        >>> jaxfp.Model("-g*x", "D", jumps=jaxfp.Jumps(rate="lam", mean=0, sd="w")).names
        ('g', 'D', 'lam', 'w')
    """

    law: str
    relative: bool
    on: str | None
    terms: tuple[tuple[str, Term], ...]  # the rate, then the law's arguments

    def __init__(
        self,
        rate: object = "lam",
        law: str = "normal",
        mean: object = None,
        sd: object = None,
        relative: bool = False,
        *,
        p: object = None,
        up: object = None,
        down: object = None,
        on: str | None = None,
    ) -> None:
        if not isinstance(law, str) or law not in LAWS:
            raise ModelError(f"The law of the jumps must be one of {tuple(LAWS)}; got {law!r}.")
        sizes = {"mean": mean, "sd": sd, "p": p, "up": up, "down": down}
        sizes = {name: value for name, value in sizes.items() if value is not None}
        if extra := sorted(sizes.keys() - LAWS[law].keys()):
            raise ModelError(f"The {law} law has no {extra[0]}. It takes {', '.join(LAWS[law])}.")
        given = {"rate": rate} | LAWS[law] | sizes
        terms = tuple((name, as_term(value, f"jumps' {name}")) for name, value in given.items())
        vars(self).update(law=law, relative=bool(relative), on=on, terms=terms)
        for name, term in terms:
            low, high = self.limits(name)
            if isinstance(term, Formulas) and term.shape:
                raise ModelError(f"The jumps' {name} is one number or formula, not a list.")
            if any(not low <= value <= high for value in constants(term)):
                allowed = "cannot be negative" if high > 1 else "is a probability, from 0 to 1"
                raise ModelError(f"The jumps' {name} {allowed}; got {given[name]}.")

    def limits(self, name: str) -> tuple[float, float]:
        """The values that an argument may take."""
        signed = name == "mean" and self.law == "normal"
        return -np.inf if signed else 0.0, 1.0 if name == "p" else np.inf

    def arguments(self) -> dict[str, Any]:
        """The arguments that build these jumps again."""
        terms = {name: term.given for name, term in self.terms}
        placed = {} if self.on is None else {"on": self.on}
        return {"law": self.law, **terms, "relative": self.relative, **placed}

    def __repr__(self) -> str:
        return f"Jumps({', '.join(f'{key}={value!r}' for key, value in self.arguments().items())})"
