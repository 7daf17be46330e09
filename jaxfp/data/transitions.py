"""Pairs of consecutive observations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Transitions:
    """Data given as pairs: the process went from `x0[i]` to `x1[i]` in the time `dt`.

    `dt` is one number, or one for each pair. Every pair counts as a series of its own.
    """

    x0: Any
    x1: Any
    dt: Any


class Pairs(NamedTuple):
    """Transitions as the estimators see them: finite float64 values, in the record's order."""

    x0: np.ndarray
    x1: np.ndarray
    lag: np.ndarray
    row0: np.ndarray
    row1: np.ndarray
    first: np.ndarray  # whether this is the first transition of its series

    def take(self, index: np.ndarray | slice) -> "Pairs":
        return Pairs(*(column[index] for column in self))


def join(parts: Sequence[Pairs]) -> Pairs:
    return parts[0] if len(parts) == 1 else Pairs(*map(np.concatenate, zip(*parts, strict=True)))
