"""One estimation problem: a model, a record, and the likelihood that joins them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxfp.data.record import Record
from jaxfp.inference.loss import Loss, compile_together
from jaxfp.likelihood.coefficients import coefficients, in_blocks, tabulate_noise
from jaxfp.likelihood.euler.scoring import EulerFit
from jaxfp.likelihood.fokker_planck_1d.solver import FokkerPlanck1D
from jaxfp.likelihood.protocol import Likelihood, Solver
from jaxfp.likelihood.selection import Initial, Method, stationary_law
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import padded

DENSE = 200  # with more free parameters than this, no matrix over them is formed


@dataclass(frozen=True)
class Problem:
    process: Process  # the form of the model; its values are only those of a start
    record: Record
    how: Method
    solver: Solver
    limits: Limits
    naive: EulerFit
    penalty: np.ndarray | None = None  # see Loss
    tick: Callable[[], Any] = field(default=lambda: None, repr=False)

    @property
    def count(self) -> int:
        return self.record.n_transitions

    @property
    def dense(self) -> bool:
        return self.limits.free.sum() <= DENSE

    def parts(self, vector: np.ndarray, level: int) -> list[Likelihood]:
        """The terms of the loss, laid out for parameters near `vector`."""
        process = self.process.at(vector)
        parts = [self.solver.likelihood(process, level)]
        if self.how.initial == "stationary":
            local = [pairs.x0[pairs.first] for pairs in self.record.chunks()]
            firsts = np.concatenate([x for host in self.record.gather(local) for x in host])
            states = padded(firsts)
            weights = (np.arange(len(states)) < len(firsts)) / self.count
            parts.append(Initial(stationary_law(process, self.record, level, states), weights))
        return parts

    def loss(self, vector: np.ndarray, level: int) -> Loss:
        if level == 0 and isinstance(self.solver, FokkerPlanck1D) and self.record.is_local:
            # The next level always follows, to measure the error of this one. The generator
            # lays them out only if they are still to be compiled.
            process = self.process.at(vector)
            both = (self.solver.likelihood(process, k) for k in (0, 1))
            compile_together((process.periodic, self.solver.lag_grid.octaves), both, process)
        return Loss(self.process, self.parts(vector, level), self.penalty, self.tick)

    def metric(self, vector: np.ndarray) -> np.ndarray:
        """A square root of the information per transition that fast sampling would give."""
        process, moments = self.process.at(vector), self.naive.moments
        rows = [self.naive.metric(process)]
        if process.model.noise is not None:
            size, slopes = in_blocks(tabulate_noise, process, moments.nodes)
            steps = 2 * coefficients(process, moments.nodes)[1] * moments.time.sum()
            rows.append(
                np.nan_to_num(slopes) * np.sqrt(moments.share / (size**2 + steps + 1e-300))[:, None]
            )
        return np.concatenate(rows if self.penalty is None else [*rows, self.penalty])
