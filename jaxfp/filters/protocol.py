"""An observation turns a process and the rows of a record into a term for each row."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError, InputError, ModelError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.pytrees import pytree
from jaxfp.transitions.protocol import Method, Plan, Solver
from jaxfp.transitions.stationary import NO_LAW_IF_FORCED, log_stationary


class Traced(NamedTuple):
    """Asks for a plan whose layout follows traced parameters, which may go anywhere."""

    values: jax.Array | None = None  # traced ones, in place of the record's


class RowTerms(ABC):
    """The likelihood before it is summed: like a plan, a pytree that is passed to jitted code."""

    rows: np.ndarray  # of the record, for each term; -1 for padding

    @abstractmethod
    def __call__(self, process: Process) -> jax.Array:
        """log p of each of those rows given the rows before it, and zero for padding.

        A series' first row is among them if it counts, so their sum is the log-likelihood.
        """


class Observation(Solver, ABC):
    """`process` holds concrete parameters near those of interest."""

    @abstractmethod
    def plan(self, process: Process, level: int, traced: Traced | None = None) -> Plan:
        """The whole loss."""

    @abstractmethod
    def row_terms(self, process: Process, level: int, traced: Traced | None = None) -> RowTerms:
        """Laid out for parameters within `reach` of these."""

    @abstractmethod
    def residuals(self, process: Process) -> np.ndarray:
        """The probability integral transform of each transition: shape (n,) or (n, columns)."""

    def smooth(self, process: Process, level: float = 0.95) -> tuple[np.ndarray, ...]:
        """The mean of the state at each row given all the data, and the ends of its band."""
        raise ModelError(
            "Without measurement noise, averaging or a hidden variable the data are the path. Fit "
            "with noise='s', averaged= or observe=."
        )


@dataclass(frozen=True, eq=False)
class Filter(Observation):
    """It carries the law of the state from row to row, on nodes or by its moments."""

    def __post_init__(self) -> None:
        if not self.record.is_local:
            raise DataError(
                "Measurement noise, averaging and hidden variables are fitted on one host. Gather "
                "the data there."
            )
        if self.record.dim > 1 and not self.record.partial:
            object.__setattr__(self, "record", replace(self.record, partial=True))

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        return NO_LAW_IF_FORCED if how.initial == "stationary" and model.driving else None

    def _same_gaps(self, values: jax.Array) -> jax.Array:
        return (jnp.isnan(values) == np.isnan(self.record.values)).all()


def require_probability(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level is a probability, such as 0.95; got {level!r}.")


@pytree
class Guarded(Plan):
    """NaN, and so is its gradient, unless a condition on the traced data holds."""

    inner: Plan
    holds: Any

    def loss(self, process: Process) -> jax.Array:
        return self.inner.loss(process) * jnp.where(self.holds, 1, np.nan)


@pytree
class FirstValues(Plan):
    """The part of the loss that comes from the stationary law of each series' first value."""

    states: Any
    weights: Any
    law: Any  # laid out at those states; None if it must follow the parameters

    def loss(self, process: Process) -> jax.Array:
        follows = self.law is None
        log_p = log_stationary(process, self.states) if follows else self.law.log_density(process)
        return -jnp.sum(self.weights * log_p)
