"""Faults that a formula's values at a few states do not show: a pole, or a power near overflow.

A search that enters such parameters climbs the errors of the solver, or stalls.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from jaxfp.model.formula import Formula, Tree, subtrees
from jaxfp.model.process import Process

_LARGEST = 1e140  # the derivative of a quotient squares it
_POLE, _TYPICAL = 100, 0.9  # a pole is so many times this quantile of the formula's size


def divisors(tree: Tree) -> Iterator[Formula]:
    """Those that are sums, and so may pass through zero."""
    for node in subtrees(tree, "truediv"):
        if isinstance(node[2], tuple) and node[2][0] in ("add", "sub"):
            yield Formula("", node[2])


def powers(tree: Tree, state: str) -> Iterator[Formula]:
    """Those of the state whose exponent is not a number."""
    for node in subtrees(tree, "pow"):
        if state in Formula("", node[1]).names and Formula("", node[2]).names:
            yield Formula("", node)


def overflows(values: np.ndarray) -> np.ndarray:
    """Whether the largest along the last axis is too large or too small to be squared."""
    top = np.nan_to_num(np.abs(values)).max(axis=-1)
    return (top > _LARGEST) | ((top > 0) & (top < 1 / _LARGEST))


def is_regular(process: Process, low: float | np.ndarray, high: float | np.ndarray) -> bool:
    """Between these states. Only the formulas of a plain model of one variable are examined."""
    model = process.model
    if model.dim > 1 or model.forcing or not model.symbolic:
        return True
    state = model.state[0]
    risks = [(f, *parts) for f in model.formulas if any(parts := _risks(f, state))]
    if not risks:
        return True
    params, mesh = process.params, np.linspace(low, high, 65)

    def at(formula: Formula, x: np.ndarray) -> np.ndarray:
        return formula.evaluate({**params, state: x}, np) + 0 * x

    with np.errstate(all="ignore"):
        for formula, sums, raised in risks:
            if any(overflows(at(power, mesh)) for power in raised):
                return False
            for divisor in sums:
                x = mesh
                for _ in range(5):  # close in on the place where it changes sign
                    if len(crossed := np.flatnonzero(np.diff(at(divisor, x) > 0))):
                        x = np.linspace(x[crossed[0]], x[crossed[0] + 1], 65)
                    else:
                        break
                else:  # the numerator may vanish there too, as in x/(1 - exp(-x))
                    usual = np.nanquantile(np.abs(at(formula, mesh)), _TYPICAL)
                    if np.abs(at(formula, x[[0, -1]])).min() > _POLE * usual:
                        return False
    return True


@lru_cache(maxsize=256)
def _risks(formula: Formula, state: str) -> tuple[list[Formula], list[Formula]]:
    """The divisors and the powers of the state that a parameter changes."""
    sums = [d for d in divisors(formula.tree) if state in d.names and len(d.names) > 1]
    return sums, list(powers(formula.tree, state))
