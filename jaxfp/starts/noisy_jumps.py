"""The surrogate of jumps with measurement noise: that of the jumps, on a likely hidden path."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.starts.absence import NoJumps
from jaxfp.starts.jump_surrogate import JumpSurrogate
from jaxfp.starts.jumps import split_steps
from jaxfp.starts.noise import NoisySurrogate, noise_names, with_noise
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

    def propose(self, process: Process, limits: Limits) -> Proposal:
        level = self.noisy._denoised[1]
        process = with_noise(process, self.noisy.euler, level)
        return self.jumps.propose(process, self._held(process, limits))._replace(surrogate=None)

    def rivals(self, process: Process, limits: Limits, wide: bool) -> list[Process]:
        return self.jumps.rivals(process, self._held(process, limits), wide)

    def metric(self, process: Process) -> np.ndarray:
        own = np.isin(process.layout.names, noise_names(process.model))
        return np.concatenate([self.jumps.metric(process), self.noisy.metric(process) * own])

    def admits(self, process: Process) -> bool:
        return self.jumps.admits(process)

    def coefficients(self, process: Process) -> np.ndarray:
        return np.append(self.jumps.coefficients(process), self.noisy.coefficients(process))

    def null(self, process: Process, limits: Limits) -> NoJumps | None:
        return self.jumps.null(process, self._held(process, limits))

    def _held(self, process: Process, limits: Limits) -> Limits:
        own = np.isin(process.layout.names, noise_names(process.model))
        return limits.pin(own, process.vector[own])
