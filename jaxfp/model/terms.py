"""One term of a model (its drift, say), given as formulas or as a function."""

import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.formula import Formula, parse


@dataclass(frozen=True)
class Formulas:
    """A scalar, vector or matrix of formulas."""

    entries: tuple[Formula, ...]
    shape: tuple[int, ...]

    def evaluate(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        """The array of values, with this term's own axes last."""
        results = [entry.evaluate(values, xp) for entry in self.entries]
        if not self.shape:
            return xp.asarray(results[0])
        stacked = xp.stack(xp.broadcast_arrays(*map(xp.asarray, results)), axis=-1)
        return stacked.reshape(stacked.shape[:-1] + self.shape)

    @property
    def given(self) -> Any:
        return self.texts()

    def texts(self, spell: Callable[[str], str] = str) -> Any:
        """The formulas as they were given: a string or nested lists of them."""
        texts = [entry.substitute(spell) for entry in self.entries]
        return np.array(texts, dtype=object).reshape(self.shape).tolist()


@dataclass(frozen=True, eq=False)
class Function:
    """`f(x, params)`. Compared by identity, since a callable need not be hashable."""

    call: Callable[..., Any]

    @property
    def given(self) -> Any:
        return self.call

    def __hash__(self) -> int:
        return id(self.call)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and other.call is self.call


class Density(Function):
    """`f(y, x, params)`: the log density of a value."""


Term = Formulas | Function


def formulas_in(*terms: Term | None) -> list[Formula]:
    return [formula for term in terms if isinstance(term, Formulas) for formula in term.entries]


def names_in(*terms: Term | None) -> set[str]:
    return {name for formula in formulas_in(*terms) for name in formula.names}


def constants(term: Term | None) -> list[float]:
    """The values of those of its formulas that hold no name."""
    with np.errstate(all="ignore"):
        return [float(f.evaluate({}, np)) for f in formulas_in(term) if not f.names]


def as_term(given: object, role: str, declared: Collection[str] = ()) -> Term:
    if isinstance(given, Term):
        return given
    if callable(given):
        return Function(given)
    array = np.array(given, dtype=object)
    if array.size == 0 or not all(isinstance(item, str | numbers.Real) for item in array.flat):
        raise ModelError(
            f"The {role} must be a formula, a number, a list of them with rows of equal length, "
            f"or one function f(x, params); got {given!r}."
        )
    if not all(isinstance(item, str) or np.isfinite(item) for item in array.flat):
        raise ModelError(f"The {role} must be finite; got {given!r}.")
    return Formulas(tuple(parse(str(item), declared) for item in array.flat), array.shape)
