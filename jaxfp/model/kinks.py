"""Jumps and kinks of a drift that is a formula, and the same drift with them rounded."""

from typing import Any

import numpy as np

from jaxfp.model.formula import Formula, Tree
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.terms import Formulas

_KINKED = ("sign", "abs", "minimum", "maximum")


def kinks_of(model: Model) -> list[tuple[str, Formula]]:
    """The kinked functions of the state in a drift that is a formula."""

    def within(tree: Tree) -> list[tuple[str, Formula]]:
        if not isinstance(tree, tuple):
            return []
        part = Formula("", tree)
        own = [(tree[0], part)] if tree[0] in _KINKED and model.state[0] in part.names else []
        return own + [kink for operand in tree[1:] for kink in within(operand)]

    return within(drift_formula(model).tree) if isinstance(model.drift, Formulas) else []


def drift_formula(model: Model) -> Formula:
    assert isinstance(model.drift, Formulas)
    return model.drift.entries[0]


def moving_jumps(model: Model) -> set[str]:
    """The free parameters that move a jump of the drift, in a plain diffusion of one variable."""
    inside = {name for kind, part in kinks_of(model) if kind == "sign" for name in part.names}
    plain = model.dim == 1 and not model.features
    return inside.intersection(model.names).difference(model.fixed) if plain else set()


def jump_sensitivities(process: Process, x: np.ndarray, width: float) -> np.ndarray:
    """The slopes of D1 in the parameters that move a jump, once that is spread over `width`."""
    model, names = process.model, process.layout.names

    def drift(vector: np.ndarray) -> np.ndarray:
        values = {**process.at(vector).params, model.state[0]: x}
        return drift_formula(model).evaluate(
            values, Rounded(np, lambda u: np.ptp(u) * width / np.ptp(x))
        )

    slopes, vector = np.zeros((len(x), len(names))), process.vector
    for k in map(names.index, moving_jumps(model)):
        step = 1e-6 * (abs(vector[k]) + 1e-3 * width) * (np.arange(len(names)) == k)
        with np.errstate(all="ignore"):
            slopes[:, k] = np.nan_to_num(drift(vector + step) - drift(vector - step)) / (
                2 * step[k]
            )
    return slopes


class Rounded:
    """An array library whose kinked functions are rounded over `width(argument)`."""

    def __init__(self, xp: Any, width: Any) -> None:
        self._xp, self._given = xp, width

    def __getattr__(self, name: str) -> Any:
        return getattr(self._xp, name)

    def _width(self, u: Any) -> Any:
        return self._given(u) + 1e-12 * self._xp.abs(u).max() + 1e-30

    def sign(self, u: Any) -> Any:
        return self._xp.tanh(u / self._width(u)) if np.ndim(u) else self._xp.sign(u)

    def abs(self, u: Any) -> Any:
        return self._xp.hypot(u, self._width(u) / 2) if np.ndim(u) else self._xp.abs(u)

    def maximum(self, a: Any, b: Any) -> Any:
        return (a + b + self.abs(a - b)) / 2

    def minimum(self, a: Any, b: Any) -> Any:
        return (a + b - self.abs(a - b)) / 2
