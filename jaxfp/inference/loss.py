"""The loss and its gradient, evaluated on the device for an optimiser that runs on the host."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfp.likelihood.coefficients import pull_back, tabulate
from jaxfp.likelihood.protocol import Likelihood
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import only_compiling, quick_jit, run_directly, runner


class Point(NamedTuple):
    vector: np.ndarray
    value: float  # infinite where the model is invalid
    gradient: np.ndarray


def _on_table(part: Any, values: Any) -> tuple[jax.Array, Any]:
    return jax.value_and_grad(part.loss_from)(values)


def on_process(part: Likelihood, process: Process) -> tuple[jax.Array, jax.Array]:
    value, gradient = jax.value_and_grad(part.loss)(process)
    return value, gradient.vector


_seldom, _often = quick_jit(_on_table), quick_jit(_on_table, effort=1)
_whole = quick_jit(on_process, effort=1)


def value_and_gradient(part: Any, process: Process) -> tuple[jax.Array, jax.Array]:
    """A tabulated likelihood is taken in three steps, so that its solver suits every model."""
    if hasattr(part, "value_and_gradient"):  # it knows best how to compile itself
        return part.value_and_gradient(process)
    if not hasattr(part, "loss_from"):
        return _whole(part, process)
    value, cotangent = _program(part)(part, tabulate(process, part.nodes))
    return value, pull_back(process, part.nodes, cotangent)


def _program(part: Any) -> Callable[..., Any]:
    # The coarsest grid takes most evaluations, and a long grid of lags makes each of them costly.
    busy = hasattr(part, "lag_grid") and (part.grid.cells <= 64 or part.lag_grid.octaves >= 10)
    return _often if busy else _seldom


# A batch of fits puts its own function here, which gathers their evaluations.
evaluator: ContextVar[Callable[[Any, Process], tuple[Any, Any]]] = ContextVar(
    "evaluator", default=value_and_gradient
)


_compiled: set[Hashable] = set()


def compile_together(kind: Hashable, parts: Iterable[Any], process: Process) -> None:
    """Compile tabulated likelihoods on several cores, the first time that their kind is met."""
    # A batch runs other programs, and the command loads these from its store.
    plain = evaluator.get() is value_and_gradient and runner.get() is run_directly
    if kind in _compiled or not plain or jax.config.values["jax_disable_jit"]:
        return
    calls = [(_on_device(part), tabulate(process, part.nodes)) for part in parts]
    with only_compiling():
        for part, values in calls:
            _program(part)(part, values)
    _compiled.add(kind)


class Loss:
    """Minus the mean log-likelihood per transition, plus |penalty @ vector|² / 2."""

    def __init__(
        self,
        process: Process,
        parts: Sequence[Likelihood],
        penalty: np.ndarray | None = None,
        tick: Callable[[], Any] = lambda: None,
    ) -> None:
        self.process, self.penalty, self._tick = process, penalty, tick
        self.calls = 0
        self.parts = _on_device(list(parts))

    def outgrown(self, vector: np.ndarray) -> bool:
        """Whether the solver must be laid out again for these parameters."""
        check = getattr(self.parts[0], "outgrown", None)
        return check is not None and check(self.process.at(vector))

    def __call__(self, vector: np.ndarray) -> Point:
        self._tick()
        self.calls += 1
        results = [evaluator.get()(part, self.process.at(vector)) for part in self.parts]
        value = sum(float(value) for value, _ in results)
        gradient = np.sum([np.asarray(gradient) for _, gradient in results], axis=0)
        if self.penalty is not None:
            rough = self.penalty @ vector
            value, gradient = value + rough @ rough / 2, gradient + rough @ self.penalty
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return Point(vector, np.inf, np.zeros_like(vector))
        return Point(vector, value, gradient)


def _on_device(tree: Any) -> Any:
    return jax.device_put(jax.tree.map(_strongly_typed, tree))


def _strongly_typed(leaf: Any) -> Any:
    # A Python number in one fit and a NumPy one in the next would compile twice.
    return np.asarray(leaf) if isinstance(leaf, int | float) else leaf
