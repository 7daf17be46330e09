"""Random parameters for which every part of a formula matters within the data's own range.

A threshold far from the data leaves its term constant, and no optimiser finds the way back. So each
parameter is solved for at a state drawn from the data: the terms of a sum balance there (K^n + x^n
gives K = x), and the argument of a function changes by about one across the data.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxfp.model.formula import Formula, Tree
from jaxfp.numerics.arrays import RANK
from jaxfp.starts.formulas import PERIODIC, SUMS, Parts, Values, factors_of, terms_of

_HOMOGENEOUS = {"sqrt": 0.5, "cbrt": 1 / 3, "abs": 1.0}  # functions that are powers of |argument|
# Ranges, each drawn evenly in the logarithm: how much a function's argument changes over the data,
# the same inside a sine, the logarithm of a power, and an exponent.
_CHANGE, _TURNS, _GROWTH, _POWER = (0.2, 10), (0.2, 20), (0.3, 6), (0.25, 10)
_LOOSE = 0.35, 1.3  # the chance that a term misses its balance, and by how many factors of e
_CANCELS = 0.3, 0.85  # the chance that a place cancels the state, if it is added or subtracted
_NEGATIVE = 0.1  # the chance of a negative exponent

Measure = Callable[[np.ndarray], np.ndarray]  # from values over the data to a size, for each draw


class Draws:
    """`values` grows as formulas are visited: for each name, a column with a row for each draw."""

    def __init__(self, variables: Values, share: np.ndarray, given: Values, size: int) -> None:
        self.variables, self.share, self.values = variables, share / share.sum(), dict(given)
        self._rng, self._ones = np.random.default_rng(0), np.ones((size, 1))

    def visit(self, formula: Formula, size: float) -> None:
        """Draw its parameters, so that its root mean square over the data is about `size`."""
        with np.errstate(all="ignore"):
            self._scale(formula.tree, size * self._ones, self._magnitude)

    def _scale(self, tree: Tree, size: np.ndarray, measure: Measure) -> None:
        """Make `measure` of the tree's values equal `size`, as far as its parameters allow."""
        if not self._undrawn(tree):
            return
        if isinstance(tree, str):
            self.values[tree] = np.where(np.isfinite(size) & (size != 0), size, self._ones)
            return
        assert isinstance(tree, tuple)
        kind, first, *rest = tree
        if kind in SUMS:
            self._sum(terms_of(tree), size, measure)
        elif kind in ("mul", "truediv", "neg"):
            self._product(factors_of(tree), size, measure)
        elif kind in _HOMOGENEOUS or kind == "pow":
            if rest and self._undrawn(rest[0]):
                self._exponent(rest[0])
            power = self._value(rest[0] if rest else _HOMOGENEOUS[kind])
            if power.shape[-1:] > (1,):  # a^x is exp(x log a)
                self._scale(first, np.exp(self._between(*_GROWTH) / self._spread(power)), measure)
            else:
                self._scale(first, np.abs(size) ** (1 / power), self._at_state())
        elif kind == "sign" or kind.startswith("log"):
            self._scale(first, self._ones, self._at_state())
        else:
            self._scale(
                first, self._between(*(_TURNS if kind in PERIODIC else _CHANGE)), self._spread
            )

    def _exponent(self, tree: Tree) -> None:
        if self._varies(tree):
            self._scale(tree, self._between(*_CHANGE), self._spread)
        else:
            power = self._between(*_POWER) * np.where(self._chance(_NEGATIVE), -1, 1)
            self._scale(tree, power, self._magnitude)

    def _product(self, factors: Parts, size: np.ndarray, measure: Measure) -> None:
        """One factor takes up the size: a plain name if there is one, and not yet used inside."""
        factors = sorted(factors, key=lambda f: (isinstance(f[0], str), not self._varies(f[0])))
        for k, (factor, power) in enumerate(factors):
            later = [other for other, _ in factors[k + 1 :]]
            if any(self._undrawn(other) - self._undrawn(factor) for other in later):
                self._scale(factor, self._ones, self._at_state())
            elif self._undrawn(factor):
                known = (self._value(f) ** p for f, p in factors if not self._undrawn(f))
                others = math.prod(known, start=self._ones)
                if self._varies(factor):
                    self._scale(factor, (size / self._magnitude(others)) ** power, measure)
                else:
                    self._scale(factor, (size / measure(others)) ** power, self._magnitude)

    def _sum(self, terms: Parts, size: np.ndarray, measure: Measure) -> None:
        """One term sets the size, and the others balance it at a state of the data."""
        terms = sorted(terms, key=lambda t: (bool(self._undrawn(t[0])), not self._varies(t[0])))
        lead, lead_sign = terms[0]
        self._scale(lead, size, measure)
        for term, sign in terms[1:]:
            at = self._at_state()
            value, missed = at(self._value(lead), signed=True), self._chance(_LOOSE[0])
            loose = np.where(missed, self._rng.lognormal(0, _LOOSE[1], missed.shape), 1.0)
            target = np.abs(value) * loose
            if isinstance(term, str):  # a place, as in x - m, takes the state's sign
                cancels = self._chance(_CANCELS[sign != lead_sign])
                target = np.where(cancels, -sign * lead_sign * value * loose, target)
            self._scale(term, target, at)

    def _undrawn(self, tree: Tree) -> set[str]:
        return set(Formula("", tree).names) - self.values.keys() - self.variables.keys()

    def _varies(self, tree: Tree) -> bool:
        return not self.variables.keys().isdisjoint(Formula("", tree).names)

    def _value(self, tree: Tree) -> np.ndarray:
        return np.asarray(Formula("", tree).evaluate(self.values | self.variables, np), float)

    def _full(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (len(self._ones), len(self.share)))

    def _magnitude(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self._full(values) ** 2 @ self.share)[:, None]

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation over the data; of a constant, its size."""
        spread = self._magnitude(values - (self._full(values) @ self.share)[:, None])
        return np.where(spread > RANK * self._magnitude(values), spread, self._magnitude(values))

    def _at_state(self) -> Callable[..., np.ndarray]:
        """A measure that reads the values at one state for each draw. Rare states get a turn."""
        odds = np.sqrt(self.share)
        where = self._rng.choice(len(odds), self._ones.shape, p=odds / odds.sum())

        def read(values: np.ndarray, signed: bool = False) -> np.ndarray:
            value = np.take_along_axis(self._full(values), where, axis=1)
            return value if signed else np.abs(value)

        return read

    def _between(self, low: float, high: float) -> np.ndarray:
        return low * (high / low) ** self._rng.random(self._ones.shape)

    def _chance(self, chance: float) -> np.ndarray:
        return self._rng.random(self._ones.shape) < chance
