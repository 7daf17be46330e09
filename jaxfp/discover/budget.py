"""The time that a search has left, and the evaluations of one fit within it."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfp.inference.loss import Evaluator
from jaxfp.model.process import Process
from jaxfp.transitions.protocol import Plan

_USUAL = 50  # evaluations, within which a sound model is fitted


class OutOfTime(Exception):
    """The budget has ended."""


class Dominated(Exception):
    """The fit has stopped gaining, and is behind another."""


class TooManyEvaluations(Exception):
    """The fit takes too long. Not an `InputError`, which a fit may catch and try again."""


@dataclass(frozen=True)
class Deadline:
    end: float = np.inf  # by `time.monotonic`

    def left(self) -> float:
        return self.end - time.monotonic()

    def require(self, seconds: float = 0.0) -> None:
        if self.left() < seconds:
            raise OutOfTime


class EarlyStopping(Evaluator):
    """Ends a fit that runs out of time or evaluations, or stalls; keeps the best point it saw.

    It has stalled once the loss is above `target`, and has not fallen by `least` in `patience`
    evaluations.
    """

    def __init__(self, deadline: Deadline, most: float) -> None:
        super().__init__(deadline.require)
        self.most, self.count = most, 0
        self.allowance = Deadline()  # its own share of the time
        self.target, self.least, self.patience = np.inf, 0.0, 0
        self.best: tuple[float, Process] | None = None  # the loss, and where
        self._gained = np.inf, 0  # the loss at the last gain, and the count

    def __call__(self, likelihood: Plan, process: Process) -> tuple[Any, Any]:
        if self.count >= self.most or (self.count > _USUAL and self.allowance.left() < 0):
            raise TooManyEvaluations(f"it was given up after {self.count} evaluations")
        if (
            self.best
            and self.best[0] > self.target
            and self.count > self._gained[1] + self.patience
        ):
            raise Dominated
        self.count += 1
        value, gradient = super().__call__(likelihood, process)
        if np.isfinite(value) and (self.best is None or value < self.best[0]):
            self.best = float(value), process
            if value < self._gained[0] - self.least:
                self._gained = float(value), self.count
        return value, gradient
