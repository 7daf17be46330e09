"""Jumps and kinks of a drift that is a formula, and the same drift with them rounded."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from jaxfp.model.formula import Formula, subtrees
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.terms import Formulas

_KINKED = ("sign", "abs", "minimum", "maximum")
_STEP = 1e-6  # of a central difference, relative to the parameter,
_LEAST_SIZE = 1e-3  # which counts as this share of the width at least
_RELATIVE_FLOOR, _FLOOR = 1e-12, 1e-30  # keep a width positive where the argument is constant


def kinks_of(model: Model) -> list[tuple[str, Formula]]:
    """The kinked functions of the state in a drift that is a formula."""

    if not isinstance(model.drift, Formulas):
        return []
    parts = ((t[0], Formula("", t)) for t in subtrees(drift_formula(model).tree, *_KINKED))
    return [(kind, part) for kind, part in parts if model.state[0] in part.names]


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
        rounded = Rounded(np, lambda u: np.ptp(u) * width / np.ptp(x))
        return drift_formula(model).evaluate(values, rounded)

    slopes, vector = np.zeros((len(x), len(names))), process.vector
    for k in map(names.index, moving_jumps(model)):
        step = _STEP * (abs(vector[k]) + _LEAST_SIZE * width) * (np.arange(len(names)) == k)
        with np.errstate(all="ignore"):
            change = drift(vector + step) - drift(vector - step)
            slopes[:, k] = np.nan_to_num(change) / (2 * step[k])
    return slopes


class Rounded(ModuleType):
    """An array library whose kinked functions are rounded over `width(argument)`."""

    def __init__(self, xp: ModuleType, width: Callable) -> None:
        super().__init__(xp.__name__)
        self._xp, self._given = xp, width

    def __getattr__(self, name: str) -> Any:
        return getattr(self._xp, name)

    def _width(self, u: np.ndarray) -> Any:
        return self._given(u) + _RELATIVE_FLOOR * self._xp.abs(u).max() + _FLOOR

    def sign(self, u: np.ndarray) -> Any:
        return self._xp.tanh(u / self._width(u)) if np.ndim(u) else self._xp.sign(u)

    def abs(self, u: np.ndarray) -> Any:
        return self._xp.hypot(u, self._width(u) / 2) if np.ndim(u) else self._xp.abs(u)

    def maximum(self, a: np.ndarray, b: np.ndarray) -> Any:
        return (a + b + self.abs(a - b)) / 2

    def minimum(self, a: np.ndarray, b: np.ndarray) -> Any:
        return (a + b - self.abs(a - b)) / 2
