"""One estimation problem: a model, a record, and the likelihood that joins them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxfp.data.record import Record
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.loss import Evaluator, Loss
from jaxfp.likelihood.protocol import Likelihood, Method, Solver
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.model.regularity import is_regular
from jaxfp.numerics.arrays import padded


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Initial(Likelihood):
    """The part of the loss that comes from the first value of each series."""

    law: Any
    weights: Any

    def loss(self, process: Process) -> jax.Array:
        return -(self.weights * self.law.log_density(process)).sum()


@dataclass(frozen=True)
class Problem:
    process: Process  # the form of the model; its values are only those of a start
    solver: Solver
    limits: Limits
    evaluator: Evaluator
    penalty: np.ndarray | None = None  # see Loss

    @property
    def record(self) -> Record:
        return self.solver.record

    @property
    def how(self) -> Method:
        return self.solver.how

    @property
    def count(self) -> int:
        return self.record.n_transitions

    @property
    def dense(self) -> bool:
        return self.limits.dense

    def parts(self, vector: np.ndarray, level: int) -> list[Likelihood]:
        """The terms of the loss, laid out for parameters near `vector`."""
        process = self.process.at(vector)
        parts = [self.solver.likelihood(process, level)]
        if self.how.initial == "stationary":
            local = [pairs.x0[pairs.first] for pairs in self.record.chunks()]
            firsts = np.concatenate([x for host in self.record.gather(local) for x in host])
            states = padded(firsts)
            weights = (np.arange(len(states)) < len(firsts)) / self.count
            parts.append(Initial(self.solver.initial_law(process, level, states), weights))
        return parts

    def parts_anywhere(self, vector: np.ndarray, level: int) -> list[Likelihood]:
        """The terms of the loss for traced parameters, which may go far from `vector`."""
        adaptive = self.solver.adaptive(self.process.at(vector), level)
        return self.parts(vector, level) if adaptive is None else [adaptive]

    def loss(self, vector: np.ndarray, level: int) -> Loss:
        if level == 0 and not self.evaluator.batched:  # a batch runs other programs
            self.solver.precompile(self.process.at(vector))
        parts = self.parts(vector, level)
        return Loss(self.process, parts, self.penalty, self.evaluator, self._is_possible)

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
        rows = self.solver.metric(self.process.at(vector))
        return rows if self.penalty is None else np.concatenate([rows, self.penalty])

    def sufficient_level(self, found: Estimate, tolerance: float) -> int:
        """The lowest whose maximum is within so many standard errors of a fit's."""
        vector, covariance = found.process.vector, found.information.covariance
        if found.failure or covariance is None:
            return 1
        covariance = np.nan_to_num(covariance, nan=0.0, posinf=0.0)
        for level in range(self.solver.levels - 1):
            score = self.count * self.loss(vector, level)(vector).gradient
            if score @ covariance @ score <= tolerance**2:
                return level
        return self.solver.levels - 1

    def signless(self) -> np.ndarray:
        """The parameters whose sign does not matter, as in sigma = s; a fit makes them positive."""
        process, values = self.process, self.solver.coefficients
        flipped = process.vector * (1 - 2 * np.eye(len(process.vector)))
        same = np.array([np.array_equal(values(process), values(process.at(v))) for v in flipped])
        counts = self.metric(process.vector).any(axis=0)
        return same & counts & (process.vector > 0) & (-self.limits.lower <= self.limits.upper)
