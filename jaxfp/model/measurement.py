"""The law of a value given the state. The command's help lists the laws, so JAX is not imported."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.terms import Density, Formulas, Term, as_term, constants, formulas_in, names_in

LAWS = {
    "normal": ("mean", "sd"),
    "student": ("mean", "sd", "df"),
    "lognormal": ("median", "sd"),
    "poisson": ("mean",),
    "negative-binomial": ("mean", "size"),
    "binomial": ("n", "p"),
}
COUNTS = "poisson", "negative-binomial", "binomial"
SENSOR = "resolution", "floor", "ceiling"  # what a continuous law takes besides
CENTRES = "mean", "median"  # by default, the variable that is seen
DEFAULTS = {"sd": "s", "df": "df", "size": "size"}


@dataclass(frozen=True, init=False, repr=False)
class Measurement:
    """The law of a value, given the state.

    Args:
        law: "normal" (mean, sd), "student" (mean, sd, df), "lognormal" (median, sd), "poisson"
            (mean), "negative-binomial" (mean, size) or "binomial" (n, p); or a JAX function
            `f(y, x, params)` that gives the log density.
        arguments: Numbers, or formulas of the state, the parameters, time and inputs. `mean` and
            `median` default to the variable that is seen, and `sd`, `df` and `size` to the
            parameters s, df and size. A continuous law also takes `resolution` (values are rounded
            to its multiples), and `floor` and `ceiling` (a value there or beyond means "at least
            this far").

    Example:
        >>> counts = jaxfp.Measurement("poisson", mean="exp(a + x)")
        >>> jaxfp.Model("-g*x", "D", measurement=counts).names
        ('g', 'D', 'a')
    """

    law: str  # a name, or "function"
    terms: tuple[tuple[str, Term], ...]
    omitted: tuple[str, ...] = field(compare=False)  # the arguments left at their `DEFAULTS`

    def __init__(self, law: str | Callable[..., Any] = "normal", **arguments: object) -> None:
        given = {name: value for name, value in arguments.items() if value is not None}
        if callable(law):
            if given:
                raise ModelError(f"A law that is a function has no {min(given)}. Write it in.")
            vars(self).update(law="function", terms=(("law", Density(law)),), omitted=())
            return
        if not isinstance(law, str) or law not in LAWS:
            raise ModelError(
                f"The law of a measurement must be one of {tuple(LAWS)}, or a function "
                f"f(y, x, params); got {law!r}."
            )
        taken = LAWS[law] + SENSOR * (law not in COUNTS)
        if extra := sorted(given.keys() - taken):
            raise ModelError(f"The {law} law has no {extra[0]}. It takes {', '.join(taken)}.")
        if law == "binomial" and len(given) < len(taken):
            raise ModelError("The binomial law needs both n, the trials, and p, their chance.")
        values = DEFAULTS | given
        terms = tuple((n, as_term(values[n], f"measurement's {n}")) for n in taken if n in values)
        omitted = tuple(name for name, _ in terms if name not in given)
        vars(self).update(law=law, terms=terms, omitted=omitted)
        self._check_constants()

    @property
    def discrete(self) -> bool:
        """Whether the values are counts."""
        return self.law in COUNTS

    @property
    def centred(self) -> bool:
        """Whether it lies about the variable that is seen, for want of a mean or a median."""
        return self.law not in ("binomial", "function") and not dict(self.terms).keys() & CENTRES

    def limits(self, name: str) -> tuple[float, float]:
        """The values that an argument may take. The sign of an sd is dropped, as that of sigma."""
        signed = name in ("sd", "floor", "ceiling") or (name == "mean" and not self.discrete)
        return -np.inf if signed else 0.0, 1.0 if name == "p" else np.inf

    def arguments(self) -> dict[str, Any]:
        """The arguments that build this measurement again."""
        return {"law": self.law, **{name: term.given for name, term in self.terms}}

    def __repr__(self) -> str:
        shown = (f"{key}={value!r}" for key, value in self.arguments().items())
        return f"Measurement({', '.join(shown).removeprefix('law=')})"

    def _check_constants(self) -> None:
        known: dict[str, float] = {}
        for name, term in self.terms:
            if isinstance(term, Formulas) and term.shape:
                raise ModelError(
                    f"The measurement's {name} is one number or formula. For several columns give "
                    "a list of measurements."
                )
            known |= dict(zip([name], constants(term), strict=False))
        for name, value in known.items():
            low, high = self.limits(name)
            if name == "sd":
                rule, holds = "cannot be negative", value >= 0
            elif name == "n":
                rule, holds = "must be a count", value >= 0 and value.is_integer()
            elif name == "p":
                rule, holds = "is a probability, from 0 to 1", low <= value <= high
            else:
                rule, holds = "must be positive", value > low
            if not holds:
                raise ModelError(f"The measurement's {name} {rule}; got {value:g}.")
        if known.get("floor", -np.inf) >= known.get("ceiling", np.inf):
            raise ModelError("The measurement's floor must lie below its ceiling.")


def from_noise(noise: object, columns: int, declared: Collection[str]) -> list[Measurement]:
    """`noise=` is short for normal laws about the variables that are seen."""
    term = as_term(noise, "noise", declared)
    if any(value < 0 for value in constants(term)):
        raise ModelError("noise is a standard deviation, which cannot be negative.")
    if isinstance(term, Formulas) and term.shape:
        check_noise_shape(term.shape, columns)
        return [Measurement(sd=Formulas((entry,), ())) for entry in term.entries]
    return [Measurement(sd=term)] * columns


def check_noise_shape(shape: tuple[int, ...], columns: int) -> None:
    if shape not in ((), (columns,)):
        raise ModelError(
            f"noise has shape {shape}, but the variables that are seen fill {columns} column(s). "
            "Give one standard deviation, or one for each; observe= names the columns."
        )


def for_columns(
    given: object, observe: tuple[str, ...] | None, state: tuple[str, ...]
) -> tuple[list[Measurement], tuple[str, ...] | None]:
    """A law for each column, and the columns' variables, which the laws imply if none is named."""
    laws: list = list(given) if isinstance(given, list | tuple) else [given]
    if not laws or not all(isinstance(law, Measurement) for law in laws):
        raise ModelError(
            "measurement must be a jaxfp.Measurement, such as Measurement('poisson'), or a list "
            f"with one for each column; got {given!r}."
        )
    if observe is None and (len(state) == 1 or not any(law.centred for law in laws)):
        implied: tuple[str, ...] = ()
        for law in laws:
            held = (n for _, term in law.terms for f in formulas_in(term) for n in f.names)
            centre = names_in(*(term for name, term in law.terms if name in CENTRES))
            names = [n for n in held if n in state and (n in centre or centre.isdisjoint(state))]
            implied += (min(names or state, key=implied.count),)
        return laws, None if implied == state else implied
    seen = observe or state
    if isinstance(given, Measurement):
        laws *= len(seen)
    if len(laws) != len(seen):
        raise ModelError(
            f"measurement has {len(laws)} law(s), but the variables that are seen are {seen}. Give "
            "one law for each column, and name each column's variable in observe=."
        )
    return laws, observe


def as_noise(laws: tuple[Measurement, ...], seen: tuple[str, ...]) -> Term | None:
    """Their standard deviations, if all are plain normal laws, each about a variable of its own."""
    if not laws or len(set(seen)) < len(seen):
        return None
    for law, name in zip(laws, seen, strict=True):
        others = {key: term.given for key, term in law.terms if key != "sd"}
        if law.law != "normal" or others not in ({}, {"mean": name}):
            return None
    sizes = [dict(law.terms)["sd"] for law in laws]
    if len(set(sizes)) == 1:
        return sizes[0]
    entries = tuple(formulas_in(*sizes))
    return Formulas(entries, (len(laws),)) if len(entries) == len(laws) else None
