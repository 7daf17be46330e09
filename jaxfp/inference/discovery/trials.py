"""The candidates that have been fitted, and what a fit says of the candidates nested in it."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations, count

import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError
from jaxfp.inference.discovery.candidate import Candidate
from jaxfp.inference.discovery.library import Library
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.loss import Evaluator
from jaxfp.inference.run import estimate
from jaxfp.likelihood.protocol import Method

_MOST_EVALUATIONS = 500  # a model that needs more is seldom the right one


class _GivenUp(Exception):
    """Not an `InputError`, which a fit may catch and try again."""


class OutOfTime(Exception):
    """The budget has ended."""


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    estimate: Estimate | None
    score: float  # the log-likelihood less the penalty; minus infinity if the fit failed
    failure: str | None = None

    def value(self, name: str) -> tuple[float, float]:
        """A parameter and its standard error."""
        assert self.estimate is not None
        k = self.estimate.process.layout.names.index(name)
        return float(self.estimate.process.vector[k]), float(self.estimate.stderr[k])

    def wald(self, **values: float) -> float:
        """The log-likelihood lost by holding parameters at these values, were it quadratic."""
        assert self.estimate is not None
        process, covariance = self.estimate.process, self.estimate.information.covariance
        if not values or covariance is None:
            return 0.0
        rows = np.array([process.layout.names.index(name) for name in values])
        errors = self.estimate.stderr[rows]
        known = np.isfinite(errors) & (errors > 0)  # one that is not determined costs nothing
        z = (process.vector[rows] - list(values.values()))[known] / errors[known]
        block = covariance[np.ix_(rows[known], rows[known])] / np.outer(*[errors[known]] * 2)
        return float(z @ np.linalg.lstsq(np.nan_to_num(block), z, rcond=1e-14)[0] / 2)


@dataclass
class Trials:
    record: Record
    library: Library
    deadline: float = np.inf  # by `time.monotonic`
    announce: Callable[[Candidate], object] = lambda _: None
    done: dict[Candidate, Trial] = field(default_factory=dict)

    def ranked(self) -> list[Trial]:
        return sorted(self.done.values(), key=lambda trial: -trial.score)

    def best(self, among: Callable[[Candidate], bool] = lambda _: True) -> Trial:
        return next(trial for trial in self.ranked() if among(trial.candidate))

    def fit(self, candidate: Candidate) -> Trial:
        """A failure is recorded, not raised, unless the data themselves cannot be used."""
        if candidate not in self.done:
            self._check_time()
            self.announce(candidate)
            try:
                self.done[candidate] = self._fit(candidate)
            except OutOfTime:
                raise
            except Exception as error:
                if isinstance(error, DataError) and not self.done:
                    raise
                reason = str(error).rstrip(".") or type(error).__name__
                self.done[candidate] = Trial(candidate, None, -np.inf, reason)
        return self.done[candidate]

    def _fit(self, candidate: Candidate) -> Trial:
        model = self.library.model(candidate)
        inputs = {name: self.record.inputs[name] for name in model.inputs}
        record = replace(self.record, inputs=inputs) if self.record.inputs else self.record
        calls = count()

        def tick() -> None:
            self._check_time()
            if next(calls) > _MOST_EVALUATIONS and self.done and not candidate.spline:
                raise _GivenUp(f"it was given up after {_MOST_EVALUATIONS} evaluations")

        # No start is carried over, so that the model alone reproduces the fit.
        with warnings.catch_warnings(action="ignore"):
            found = estimate(model, record, Method(), Evaluator(tick))
        if found.failure or not np.isfinite(found.log_likelihood):
            return Trial(candidate, found, -np.inf, found.failure or "it has no likelihood")
        cost = self.penalty(candidate, found.information.n_parameters)
        return Trial(candidate, found, float(found.log_likelihood - cost))

    def _check_time(self) -> None:
        if time.monotonic() > self.deadline and any(not t.failure for t in self.done.values()):
            raise OutOfTime

    def penalty(self, candidate: Candidate, parameters: float) -> float:
        return self.library.penalty(candidate, parameters, self.record.n_transitions)

    def subsets(self, trial: Trial) -> list[tuple[float, Candidate]]:
        """Each subset of the trial's drift, with the score foreseen for it; the best first."""
        if trial.failure or trial.estimate is None or trial.candidate.spline:
            return []
        terms, library, found = trial.candidate.drift, self.library, []
        for kept in (part for k in range(len(terms)) for part in combinations(terms, k)):
            dropped = [term for term in terms if term not in kept]
            loss = trial.wald(**{library.coefficient(term): 0.0 for term in dropped})
            fewer = len(dropped) + sum(len(library.own_parameters(term)) for term in dropped)
            smaller = replace(trial.candidate, drift=kept)
            cost = self.penalty(smaller, trial.estimate.information.n_parameters - fewer)
            found.append((trial.estimate.log_likelihood - loss - cost, smaller))
        return sorted(found, key=lambda pair: -pair[0])
