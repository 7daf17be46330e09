"""One estimation problem: a model, a record, and the likelihood that joins them."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxfp.data.record import Record
from jaxfp.filters.protocol import Observation, Traced
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.loss import Evaluator, Loss, Point
from jaxfp.likelihood import Exact, without
from jaxfp.model.kinks import moving_jumps
from jaxfp.model.parameters import Limits, limits_of
from jaxfp.model.process import Process
from jaxfp.model.regularity import is_regular
from jaxfp.starts.selection import surrogate_for
from jaxfp.starts.surrogate import Nested, Surrogate
from jaxfp.transitions.protocol import Method, Plan, Transition

# If a parameter moves a jump of the drift, the likelihood has a kink at every datum, as a median's
# does. These put its very top anywhere within a tenth of a standard error.
_KINKED = 0.15, 1e-3
_LARGEST_ERROR = 0.1  # it adds 1% to the variance of an estimate


@dataclass(frozen=True)
class Problem:
    process: Process  # the form of the model; its values are only those of a start
    observation: Observation
    surrogate: Surrogate
    limits: Limits
    evaluator: Evaluator
    penalty: np.ndarray | None = None  # see Loss

    @property
    def record(self) -> Record:
        return self.observation.record

    @property
    def how(self) -> Method:
        return self.observation.how

    @property
    def count(self) -> int:
        return self.record.n_transitions

    @property
    def dense(self) -> bool:
        return self.limits.dense

    @staticmethod
    def of(
        process: Process, observation: Observation, evaluator: Evaluator | None = None
    ) -> "Problem":
        limits = limits_of(process.model, process.layout, process.vector)
        evaluator = evaluator or Evaluator()
        surrogate = surrogate_for(observation, process, evaluator.tick)
        return Problem(process, observation, surrogate, limits, evaluator)

    @cached_property
    def tolerance(self) -> tuple[float, float]:
        """The errors that are negligible: in standard errors, and of the loss."""
        own = self.observation.tolerance
        kinked = self.how.method == "likelihood" and moving_jumps(self.process.model)
        return max(own, _KINKED) if kinked else own

    @property
    def largest_error(self) -> float:
        """Of the solver, in standard errors, in a fit that is called converged."""
        return max(_LARGEST_ERROR, self.tolerance[0])

    @property
    def transition(self) -> Transition | None:
        """If the state is seen exactly."""
        return self.observation.transition if isinstance(self.observation, Exact) else None

    def plan(self, vector: np.ndarray, level: int, traced: Traced | None = None) -> Plan:
        return self.observation.plan(self.process.at(vector), level, traced)

    def nested(self, simpler: Nested) -> "Problem":
        process = simpler.process
        limits = self.limits.pin(simpler.pinned, process.vector[simpler.pinned])
        if simpler.lacks is None:
            return replace(self, process=process, limits=limits)
        plain = without(simpler.lacks, self.observation, process.model)
        return replace(Problem.of(process, plain, self.evaluator), limits=limits)

    def loss(self, vector: np.ndarray, level: int) -> Loss:
        """Laid out for parameters near `vector`."""
        plan = (
            None if self.surrogate.diverges(self.process.at(vector)) else self.plan(vector, level)
        )
        return Loss(self.process, plan, self.penalty, self.evaluator, self._is_possible)

    def point(self, vector: np.ndarray, level: int) -> Point:
        """On a layout of its own."""
        return self.loss(vector, level)(vector)

    def gain(self, before: Point, after: Point) -> float:
        """Of the log-likelihood."""
        return self.count * (before.value - after.value)

    def admits(self, vector: np.ndarray) -> bool:
        return self.surrogate.admits(self.process.at(vector))

    def coefficients(self, vector: np.ndarray) -> np.ndarray:
        return self.surrogate.coefficients(self.process.at(vector))

    def _is_possible(self, process: Process, value: float) -> bool:
        extent, whole = self.record.extent, process.model.is_markov
        return value > self._floor and (not whole or is_regular(process, extent.low, extent.high))

    @cached_property
    def _floor(self) -> float:
        """A lower loss would foretell the steps to 13 digits, so only a solver's error reaches it.

        Under an enormous drift a table is so rough that its interpolant takes any value.
        """
        pairs = self.record.extent.sample
        steps = np.abs(pairs.x1 - pairs.x0).reshape(len(pairs.lag), -1)
        sizes = [np.log(column[column > 0]).mean() if column.any() else 0 for column in steps.T]
        return float(np.minimum(np.array(sizes) - 30, -1).sum())

    def metric(self, vector: np.ndarray) -> np.ndarray:
        """A square root of roughly the information per transition, the penalty's included."""
        rows = self.surrogate.metric(self.process.at(vector))
        return rows if self.penalty is None else np.concatenate([rows, self.penalty])

    def rough_errors(self) -> np.ndarray:
        """Each parameter's standard error if the others are held, by the metric; else one."""
        lengths = np.linalg.norm(self.metric(self.process.vector), axis=0) * np.sqrt(self.count)
        return 1 / np.where(lengths > 0, lengths, 1)

    def sufficient_level(self, found: Estimate, tolerance: float) -> int:
        """The lowest whose maximum is within so many standard errors of a fit's."""
        vector, covariance = found.process.vector, found.information.covariance
        if found.failure or covariance is None:
            return 1
        covariance = np.nan_to_num(covariance, nan=0.0, posinf=0.0)
        for level in range(self.observation.levels - 1):
            score = self.count * self.point(vector, level).gradient
            if score @ covariance @ score <= tolerance**2:
                return level
        return self.observation.levels - 1

    def is_even(self, vector: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Whether each of these parameters can change sign to no effect, as in sigma = s."""
        even = among.copy()
        for flipped, (k,) in sign_changes(vector, np.flatnonzero(among), [1]):
            even[k] = np.array_equal(self.coefficients(vector), self.coefficients(flipped))
        return even

    def signless(self) -> np.ndarray:
        """The parameters that a fit has made positive, since their sign does not matter."""
        vector, limits = self.process.vector, self.limits
        counts = self.metric(vector).any(axis=0)
        return self.is_even(vector, counts & (vector > 0) & (-limits.lower <= limits.upper))


def sign_changes(
    vector: np.ndarray, entries: np.ndarray, counts: Iterable[int]
) -> Iterator[tuple[np.ndarray, list[int]]]:
    """The vector with so many of these entries negated, in every way; and which they are."""
    for count in counts:
        for chosen in map(list, itertools.combinations(entries, count)):
            flipped = vector.copy()
            flipped[chosen] *= -1
            yield flipped, chosen
