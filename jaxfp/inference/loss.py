"""The loss and its gradient, evaluated on the device for an optimiser that runs on the host."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfp.likelihood.protocol import Likelihood, Reparametrisation
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import namespace, on_device


class Point(NamedTuple):
    vector: np.ndarray
    value: float  # infinite where the model is invalid
    gradient: np.ndarray

    def held(self, lower: Any, upper: Any) -> Any:
        """Whether the gradient pushes each parameter against its bound."""
        return namespace(self).where(self.gradient < 0, self.vector >= upper, self.vector <= lower)


class Evaluator:
    """Evaluates likelihoods for one fit, and counts. A batch of fits has a subclass."""

    alone: bool = True  # whether the fit has the cores to itself
    batched: bool = False

    def __init__(self, tick: Callable[[], Any] = lambda: None) -> None:
        self.tick = tick

    def __call__(self, likelihood: Likelihood, process: Process) -> tuple[Any, Any]:
        return likelihood.value_and_gradient(process)


class Loss:
    """Minus the mean log-likelihood per transition, plus |penalty @ vector|² / 2."""

    reentrant = False  # whether threads may call it at once

    def __init__(
        self,
        process: Process,
        parts: Sequence[Likelihood],
        penalty: np.ndarray | None = None,
        evaluator: Evaluator | None = None,
        possible: Callable[[Process, float], bool] = lambda *_: True,
    ) -> None:
        """A point is invalid unless it is `possible`, given the value of the first part."""
        self.process, self.penalty, self._evaluate = process, penalty, evaluator or Evaluator()
        self.calls, self._possible = 0, possible
        self.reentrant = self._evaluate.alone and all(part.stacks for part in parts)
        self.parts = on_device(list(parts))

    def outgrown(self, vector: np.ndarray) -> bool:
        """Whether the solver must be laid out again for these parameters."""
        return self.parts[0].outgrown(self.process.at(vector))

    def __call__(self, vector: np.ndarray) -> Point:
        self._evaluate.tick()
        self.calls += 1
        results = [self._evaluate(part, self.process.at(vector)) for part in self.parts]
        value = sum(float(value) for value, _ in results)
        gradient = np.sum([np.asarray(gradient) for _, gradient in results], axis=0)
        if self.penalty is not None:
            rough = self.penalty @ vector
            value, gradient = value + rough @ rough / 2, gradient + rough @ self.penalty
        possible = self._possible(self.process.at(vector), float(results[0][0]))
        if not (possible and np.isfinite(value) and np.isfinite(gradient).all()):
            return Point(vector, np.inf, np.zeros_like(vector))
        return Point(vector, value, gradient)


class Reparametrised(Loss):
    """The same loss in other coordinates, which agree with the parameters at `start`."""

    def __init__(self, loss: Loss, change: Reparametrisation, limits: Limits, start: Point) -> None:
        self._loss, self.change, self._limits, self.calls = loss, change, limits, 0
        self._points = {start.vector.tobytes(): start}

    def original(self, point: Point) -> Point:
        """A point that has been evaluated, in terms of the parameters."""
        return self._points[point.vector.tobytes()]

    def outgrown(self, vector: np.ndarray) -> bool:
        return self._loss.outgrown(self._points[vector.tobytes()].vector)

    def __call__(self, vector: np.ndarray) -> Point:
        self.calls += 1
        found = self.change(vector)
        if found is None or not np.array_equal(self._limits.clip(found[0]), found[0]):
            return Point(vector, np.inf, np.zeros_like(vector))
        point = self._points[vector.tobytes()] = self._loss(found[0])
        return Point(vector, point.value, point.gradient @ found[1])
