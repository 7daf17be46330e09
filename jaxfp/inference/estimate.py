"""The numbers that a fit produces."""

from dataclasses import dataclass

import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError, InputError
from jaxfp.likelihood.selection import Method
from jaxfp.model.process import Process


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays run over the flat vector of parameters, the fixed ones included."""

    process: Process
    how: Method
    record: Record | None
    start: np.ndarray
    naive: np.ndarray | None
    covariance: np.ndarray | None  # None if there are too many parameters
    penalty: np.ndarray | None
    at_bound: np.ndarray
    undetermined: np.ndarray
    log_likelihood: float
    n_transitions: int
    n_parameters: float
    lags: tuple[float, float]
    time_unit: str | None
    solver: str
    solver_error: float
    steps: int
    failure: str | None
    notes: tuple[str, ...]

    @property
    def stderr(self) -> np.ndarray:
        if self.covariance is None:
            return np.full(len(self.start), np.nan)
        return np.sqrt(np.diag(self.covariance))

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.n_parameters * np.log(max(self.n_transitions, 1)) - 2 * self.log_likelihood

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
