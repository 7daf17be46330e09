"""The numbers that a fit produces."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError, InputError
from jaxfp.filters.protocol import Observation
from jaxfp.likelihood import choose
from jaxfp.model.process import Process
from jaxfp.transitions.protocol import Method


class Starts(NamedTuple):
    first: np.ndarray  # where the search began
    naive: np.ndarray | None  # the Euler estimate
    borrowed: bool = False  # `first` is another record's estimate, and `naive` is not yet made


class Uncertainty(NamedTuple):
    """What the data determine."""

    covariance: np.ndarray | None  # None if there are too many parameters
    penalty: np.ndarray | None
    at_bound: np.ndarray
    undetermined: np.ndarray
    n_parameters: float


class Sampling(NamedTuple):
    """What is known of the record even if it is not kept."""

    n_transitions: int = 0
    lags: tuple[float, float] = (np.nan, np.nan)
    time_unit: str | None = None

    @staticmethod
    def of(record: Record) -> "Sampling":
        extent = record.extent
        return Sampling(extent.count, (extent.shortest, extent.longest), record.time_unit)


class Convergence(NamedTuple):
    failure: str | None
    solver: str = "none"
    solver_error: float = np.nan
    steps: int = 0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays run over the flat vector of parameters, the fixed ones included."""

    process: Process
    how: Method
    record: Record | None
    log_likelihood: float
    starts: Starts
    information: Uncertainty
    sampling: Sampling
    search: Convergence
    notes: tuple[str, ...] = ()

    @property
    def failure(self) -> str | None:
        return self.search.failure

    @property
    def stderr(self) -> np.ndarray:
        if self.information.covariance is None:
            return np.full(len(self.process.vector), np.nan)
        return np.sqrt(np.diag(self.information.covariance))

    def solver(self, record: Record | None = None) -> Observation:
        """The solver of the exact likelihood, for the data or for a part of them."""
        initial = "diffuse" if self.how.initial == "diffuse" else "conditional"
        how = replace(self.how, method="likelihood", initial=initial)
        return choose(self.process.model, record or self.data, how)

    @property
    def aic(self) -> float:
        return 2 * self.information.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        count = max(self.sampling.n_transitions, 1)
        return self.information.n_parameters * np.log(count) - 2 * self.log_likelihood

    @property
    def valid(self) -> Process:
        """The fitted process, for work that makes no sense without one."""
        if not np.isfinite(self.process.vector).all():
            raise InputError(f"This fit has no result: {self.failure}.")
        return self.process

    @property
    def data(self) -> Record:
        if self.record is None:
            raise DataError(
                "This fit was saved without its data, which were too long. Pass them again with "
                "jaxfp.load(path, data=..., dt=...)."
            )
        return self.record
