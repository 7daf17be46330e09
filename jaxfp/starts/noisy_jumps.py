"""The surrogate of jumps with measurement noise: that of the jumps, on a likely hidden path."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.starts.formulas import formulas_of, names_in
from jaxfp.starts.jump_surrogate import JumpSurrogate, NoJumps
from jaxfp.starts.jumps import split_steps
from jaxfp.starts.noise import NoisySurrogate, with_noise
from jaxfp.starts.surrogate import Proposal, Surrogate


@dataclass(frozen=True, eq=False)
class NoisyJumpSurrogate(Surrogate):
    @cached_property
    def noisy(self) -> NoisySurrogate:
        """Of the record cut at its evident jumps, across which a linear model would smooth."""
        pairs = self.record.pairs()
        cuts = pairs.row1[~split_steps(pairs, False).ordinary]
        cut = replace(self.record, starts=np.union1d(self.record.starts, cuts))
        return NoisySurrogate(self.process, cut, self.how)

    @cached_property
    def jumps(self) -> JumpSurrogate:
        return JumpSurrogate(self.process, replace(self.noisy.signal, starts=self.record.starts))

    @cached_property
    def own(self) -> np.ndarray:
        """The parameters of the measurement noise alone."""
        model = self.process.model
        others = names_in(formulas_of(*(term for term in model.terms if term is not model.noise)))
        return np.isin(self.process.layout.names, list(names_in(formulas_of(model.noise)) - others))

    def propose(self, process: Process, limits: Limits) -> Proposal:
        process = with_noise(process, self.noisy.euler, self.noisy.denoised[1])
        return self.jumps.propose(process, self._held(process, limits))._replace(surrogate=None)

    def rivals(self, process: Process, limits: Limits, wide: bool) -> list[Process]:
        return self.jumps.rivals(process, self._held(process, limits), wide)

    def metric(self, process: Process) -> np.ndarray:
        return np.concatenate([self.jumps.metric(process), self.noisy.metric(process) * self.own])

    def admits(self, process: Process) -> bool:
        return self.jumps.admits(process)

    def coefficients(self, process: Process) -> np.ndarray:
        return np.append(self.jumps.coefficients(process), self.noisy.coefficients(process))

    def null(self, process: Process, limits: Limits) -> NoJumps | None:
        return self.jumps.null(process, self._held(process, limits))

    def _held(self, process: Process, limits: Limits) -> Limits:
        return limits.pin(self.own, process.vector[self.own])
