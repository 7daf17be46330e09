"""Random parameters for which every part of a formula matters within the data's own range.

A threshold far from the data leaves its term constant, and no optimiser finds the way back. So each
parameter is solved for at a state drawn from the data: the terms of a sum balance there (K^n + x^n
gives K = x), and the argument of a function changes by about one across the data.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxfp.model.formula import Formula, Tree
from jaxfp.numerics.arrays import RANK

_HOMOGENEOUS = {"sqrt": 0.5, "cbrt": 1 / 3, "abs": 1.0}  # functions that are powers of |argument|
_SUMS = ("add", "sub", "minimum", "maximum")
_PERIODIC = ("sin", "cos", "tan")
# Ranges, each drawn evenly in the logarithm: how much a function's argument changes over the data,
# the same inside a wave, and the logarithm of a power.
_CHANGE, _TURNS, _GROWTH = (0.2, 10), (0.2, 20), (0.3, 6)
_LOOSE = 0.35, 1.3  # the chance that a term misses its balance, and by how many factors of e
_CANCELS = 0.3, 0.85  # the chance that a place cancels the state, if it is added or subtracted
_NEGATIVE = 0.1  # the chance of a negative exponent


class Draws:
    """`values` grows as formulas are visited: for each name, a column with a row for each draw."""

    def __init__(
        self,
        variables: Mapping[str, np.ndarray],
        share: np.ndarray,
        given: Mapping[str, Any],
        size: int,
    ) -> None:
        self.variables, self.share, self.size = variables, share / share.sum(), size
        self.values: dict[str, Any] = dict(given)
        self._rng = np.random.default_rng(0)

    def visit(self, formula: Formula, size: float) -> None:
        """Draw its parameters, so that its root mean square over the data is about `size`."""
        with np.errstate(all="ignore"):
            self._scale(formula.tree, np.full((self.size, 1), size), self._magnitude)

    def _scale(self, tree: Tree, size: float | np.ndarray, measure: Callable) -> None:
        """Make `measure` of the tree's values equal `size`, as far as its parameters allow."""
        if not self._open(tree):
            return
        if isinstance(tree, str):
            self.values[tree] = np.where(
                np.isfinite(size) & (size != 0), size, np.ones((self.size, 1))
            )
            return
        assert isinstance(tree, tuple)
        kind, first, *rest = tree
        if kind in _SUMS:
            self._sum(terms_of(tree), size, measure)
        elif kind in ("mul", "truediv", "neg"):
            self._product(factors_of(tree), size, measure)
        elif kind in _HOMOGENEOUS or kind == "pow":
            if rest and self._open(rest[0]):
                self._exponent(rest[0])
            power = self._value(rest[0]) if rest else _HOMOGENEOUS[kind]
            if np.shape(power)[-1:] > (1,):  # a^x is exp(x log a)
                self._scale(first, np.exp(self._between(*_GROWTH) / self._spread(power)), measure)
            else:
                self._scale(first, np.abs(size) ** (1 / power), self._at_state())
        elif kind == "sign" or kind.startswith("log"):
            self._scale(first, np.ones((self.size, 1)), self._at_state())
        else:
            self._scale(
                first, self._between(*(_TURNS if kind in _PERIODIC else _CHANGE)), self._spread
            )

    def _exponent(self, tree: Tree) -> None:
        if self._varies(tree):
            self._scale(tree, self._between(*_CHANGE), self._spread)
        else:
            self._scale(tree, self._between(0.25, 10) * self._sign(_NEGATIVE), self._magnitude)

    def _product(
        self,
        factors: list[tuple[Tree, int]],
        size: float | np.ndarray,
        measure: Callable,
    ) -> None:
        """One factor takes up the size: a plain name if there is one, and not yet used inside."""
        factors = sorted(factors, key=lambda f: (isinstance(f[0], str), not self._varies(f[0])))
        for k, (factor, power) in enumerate(factors):
            later = [other for other, _ in factors[k + 1 :]]
            if any(self._open(other) - self._open(factor) for other in later):
                self._scale(factor, np.ones((self.size, 1)), self._at_state())
            elif self._open(factor):
                known = [(f, p) for f, p in factors if not self._open(f)]
                others = np.ones((1, 1))
                for other, exponent in known:
                    others = others * self._value(other) ** exponent
                if self._varies(factor):
                    self._scale(factor, (size / self._magnitude(others)) ** power, measure)
                else:
                    self._scale(factor, (size / measure(others)) ** power, self._magnitude)

    def _sum(
        self,
        terms: list[tuple[Tree, int]],
        size: float | np.ndarray,
        measure: Callable,
    ) -> None:
        """One term sets the size, and the others balance it at a state of the data."""
        terms = sorted(terms, key=lambda t: (bool(self._open(t[0])), not self._varies(t[0])))
        lead, lead_sign = terms[0]
        self._scale(lead, size, measure)
        for term, sign in terms[1:]:
            at = self._at_state(signed=True)
            value = at(self._value(lead))
            loose = np.where(self._chance(_LOOSE[0]), np.exp(_LOOSE[1] * self._normal()), 1.0)
            target = np.abs(value) * loose
            if isinstance(term, str):  # a place, as in x - m, takes the state's sign
                cancels = self._chance(_CANCELS[sign != lead_sign])
                target = np.where(cancels, -sign * lead_sign * value * loose, target)
            self._scale(term, target, lambda values, at=at: np.abs(at(values)))

    def _open(self, tree: Tree) -> set[str]:
        return set(Formula("", tree).names) - self.values.keys() - self.variables.keys()

    def _varies(self, tree: Tree) -> bool:
        return not self.variables.keys().isdisjoint(Formula("", tree).names)

    def _value(self, tree: Tree) -> np.ndarray:
        return np.asarray(Formula("", tree).evaluate({**self.values, **self.variables}, np), float)

    def _full(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (self.size, len(self.share)))

    def _magnitude(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self._full(values) ** 2 @ self.share)[:, None]

    def _spread(self, values: Any) -> np.ndarray:
        """The standard deviation over the data; of a constant, its size."""
        spread = self._magnitude(values - (self._full(values) @ self.share)[:, None])
        return np.where(spread > RANK * self._magnitude(values), spread, self._magnitude(values))

    def _at_state(self, signed: bool = False) -> Any:
        """A measure that reads the values at one state for each draw. Rare states get a turn."""
        odds = np.sqrt(self.share)
        where = self._rng.choice(len(odds), (self.size, 1), p=odds / odds.sum())

        def read(values: np.ndarray) -> np.ndarray:
            value = np.take_along_axis(self._full(values), where, axis=1)
            return value if signed else np.abs(value)

        return read

    def _between(self, low: float, high: float) -> np.ndarray:
        return low * (high / low) ** self._rng.random((self.size, 1))

    def _normal(self) -> np.ndarray:
        return self._rng.normal(size=(self.size, 1))

    def _chance(self, chance: float) -> np.ndarray:
        return self._rng.random((self.size, 1)) < chance

    def _sign(self, negative: float) -> np.ndarray:
        return np.where(self._chance(negative), -1.0, 1.0)


def terms_of(tree: Tree, sign: int = 1) -> list[tuple[Tree, int]]:
    """Those of a sum, with their signs. The two sides of a min or a max meet where they cancel."""
    if isinstance(tree, tuple) and tree[0] in _SUMS:
        return terms_of(tree[1], sign) + terms_of(tree[2], sign if tree[0] == "add" else -sign)
    if isinstance(tree, tuple) and tree[0] == "neg":
        return terms_of(tree[1], -sign)
    return [] if tree == 0.0 else [(tree, sign)]


def factors_of(tree: Tree, power: int = 1) -> list[tuple[Tree, int]]:
    """Those of a product, with their powers; its sign is dropped."""
    if isinstance(tree, tuple) and tree[0] in ("mul", "truediv"):
        return factors_of(tree[1], power) + factors_of(
            tree[2], power if tree[0] == "mul" else -power
        )
    if isinstance(tree, tuple) and tree[0] == "neg":
        return factors_of(tree[1], power)
    return [(tree, power)]
