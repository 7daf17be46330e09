"""The candidates that have been fitted, and what a fit says of the candidates nested in it."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from jaxfp.data.record import Record
from jaxfp.discover.budget import Deadline, Dominated, EarlyStopping, OutOfTime, TooManyEvaluations
from jaxfp.discover.candidate import Candidate
from jaxfp.discover.library import Library
from jaxfp.errors import DataError, InputError
from jaxfp.inference.estimate import Estimate, Sampling
from jaxfp.inference.run import UNMEASURED, CoarseFit, coarse_fit, no_estimate
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.transitions.protocol import Method

_MOST_EVALUATIONS = 300  # a model that needs more is seldom the right one
# A nonlinear filter compiles and finds its start in about so many first fits, or seconds.
_SET_UP, _LONGEST_SET_UP = 5, 25.0
_SHARE = 0.04  # of the time left, for a plain diffusion that is slow to converge
_BEHIND = 3.0  # of the score: a fit that levels off further behind is not finished
_ROUNDING = 1e-14  # of a correlation matrix
_UNREFINED = (
    "only the solver's coarsest level was used, so its error is not known. Fit the model again "
    "to finish"
)
_CUT_SHORT = "the search cut this fit short. Fit the model again to finish"


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    estimate: Estimate | None
    score: float  # the log-likelihood less the penalty; minus infinity if the fit failed
    failure: str | None = None
    seconds: float = 0.0

    @property
    def rough(self) -> bool:
        """Whether it has a score, though its fit has not converged."""
        return not self.failure and self.estimate is not None and bool(self.estimate.failure)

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
        return float(z @ np.linalg.lstsq(np.nan_to_num(block), z, rcond=_ROUNDING)[0] / 2)


@dataclass
class Trials:
    record: Record
    library: Library
    deadline: Deadline = field(default_factory=Deadline)
    announce: Callable[[Candidate], object] = lambda _: None
    done: dict[Candidate, Trial] = field(default_factory=dict)
    unrefined: dict[Candidate, CoarseFit] = field(default_factory=dict)

    def ranked(self) -> list[Trial]:
        return sorted(self.done.values(), key=lambda trial: -trial.score)

    def fitted(self) -> list[Candidate]:
        """Those that did not fail, the best first."""
        return [trial.candidate for trial in self.ranked() if not trial.failure]

    def best(self, among: Callable[[Candidate], bool] = lambda _: True) -> Trial:
        return next(trial for trial in self.ranked() if among(trial.candidate))

    def is_slow(self, candidate: Candidate) -> bool:
        return bool(candidate.features) and not self.library.is_quick(candidate)

    def fit(self, candidate: Candidate) -> Trial:
        """A model that cannot be fitted is recorded as such. Unusable data and bugs are raised.

        Most of a slow fit's time goes into the solver's finer levels, which move its score
        little. They are left to `refine`.
        """
        if candidate in self.done:
            return self.done[candidate]
        # Something must be returned, however late.
        deadline = self.deadline if self.fitted() else Deadline()
        first = next((trial.seconds for trial in self.done.values()), 0.0)
        deadline.require(min(_SET_UP * first, _LONGEST_SET_UP) if self.is_slow(candidate) else 0)
        self.announce(candidate)
        limited = self.done and not candidate.spline
        began = time.monotonic()
        stopping = EarlyStopping(deadline, _MOST_EVALUATIONS if limited else np.inf)
        if limited and not candidate.features:
            stopping.allowance = Deadline(began + _SHARE * deadline.left())
        try:
            with warnings.catch_warnings(action="ignore"):
                trial = self._fit(candidate, stopping)
        except (OutOfTime, KeyboardInterrupt):
            if candidate.features and not candidate.spline and stopping.best:
                self.done[candidate] = self._cut_short(candidate, *stopping.best)
            raise
        except Dominated:
            assert stopping.best is not None
            trial = self._cut_short(candidate, *stopping.best)
        except (InputError, TooManyEvaluations) as error:
            if isinstance(error, DataError) and not self.done:
                raise
            trial = _failed(candidate, error)
        self.done[candidate] = replace(trial, seconds=time.monotonic() - began)
        return self.done[candidate]

    def refine(self, candidate: Candidate) -> None:
        """Finish its fit. Its score stands if the solver's error is too large but known."""
        if candidate not in self.unrefined:
            return
        self.deadline.require()
        self.announce(candidate)
        try:
            with warnings.catch_warnings(action="ignore"):
                found = self.unrefined.pop(candidate).refined()
            trial = self._scored(candidate, found, rough=np.isfinite(found.search.solver_error))
        except (InputError, TooManyEvaluations) as error:
            trial = _failed(candidate, error)
        self.done[candidate] = replace(trial, seconds=self.done[candidate].seconds)

    def _fit(self, candidate: Candidate, stopping: EarlyStopping) -> Trial:
        # No start is carried over, so that the model alone reproduces the fit.
        model, count = self.library.model(candidate), self.record.n_transitions
        if candidate.features and self.done and not candidate.spline:
            needed = self.best().score - _BEHIND + self.penalty(candidate, len(model.names))
            stopping.target, stopping.least = -needed / count, 1 / count
            stopping.patience = 8 if self.is_slow(candidate) else 30
        coarse = coarse_fit(model, self._record_for(model), Method(), stopping)
        quick = self.library.is_quick(candidate) and not candidate.season
        if candidate.features and not quick and not coarse.optimum.failure:
            found = coarse.as_it_is()
            if (found.failure or "").startswith(UNMEASURED):
                self.unrefined[candidate], stopping.target = coarse, np.inf
                found = replace(found, search=found.search._replace(failure=_UNREFINED))
                return self._scored(candidate, found, rough=True)
        return self._scored(candidate, coarse.refined())

    def _record_for(self, model: Model) -> Record:
        inputs = {name: self.record.inputs[name] for name in model.inputs}
        return replace(self.record, inputs=inputs) if self.record.inputs else self.record

    def _cut_short(self, candidate: Candidate, loss: float, process: Process) -> Trial:
        blank, record = no_estimate(process.model, Method(), _CUT_SHORT), self.record
        count, lags = record.n_transitions, (record.extent.shortest, record.extent.longest)
        found = replace(
            blank,
            process=process,
            record=self._record_for(process.model),
            log_likelihood=-count * loss,
            information=blank.information._replace(n_parameters=len(process.vector)),
            sampling=Sampling(count, lags, record.time_unit),
        )
        return self._scored(candidate, found, rough=True)

    def _scored(self, candidate: Candidate, found: Estimate, rough: bool = False) -> Trial:
        if (found.failure and not rough) or not np.isfinite(found.log_likelihood):
            return Trial(candidate, found, -np.inf, found.failure or "it has no likelihood")
        cost = self.penalty(candidate, found.information.n_parameters)
        return Trial(candidate, found, float(found.log_likelihood - cost))

    def penalty(self, candidate: Candidate, parameters: float) -> float:
        return self.library.penalty(candidate, parameters, self.record.n_transitions)

    def subsets(self, trial: Trial) -> list[tuple[float, Candidate]]:
        """Each subset of the trial's drift, with the score foreseen for it; the best first."""
        if trial.failure or trial.estimate is None or trial.candidate.spline:
            return []
        if not np.isfinite(trial.estimate.stderr).any():  # it was cut short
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


def _failed(candidate: Candidate, error: InputError | TooManyEvaluations) -> Trial:
    return Trial(candidate, None, -np.inf, str(error).rstrip("."))
