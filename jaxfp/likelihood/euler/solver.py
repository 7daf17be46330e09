"""The Euler approximation as a likelihood of its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfp.likelihood.coefficients import coefficients
from jaxfp.likelihood.euler.moments import Moments, binned_moments, single_moments, with_nodes
from jaxfp.likelihood.euler.start import MarkovSolver
from jaxfp.likelihood.protocol import Likelihood, Proposal, Terms
from jaxfp.likelihood.traced import EulerSteps, traced_pairs, with_first_values
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import padded

_EXACT = 1 << 17  # up to this many transitions enter one by one


class EulerSolver(MarkovSolver):
    name = "Euler approximation"
    levels = 3
    tolerance = (0.002, 1e-6)
    features = frozenset({"forcing"})
    concurrent = True

    def propose(self, process: Process, limits: Limits) -> Proposal:
        options, given, naive = self.euler_minima(process, limits)
        return Proposal(options if process.dim == 1 else options[:1], given, naive)

    def likelihood(self, process: Process, level: int) -> Moments:
        record = self.record
        many = record.n_transitions > _EXACT or not record.is_local
        if many and record.dim == 1 and not process.model.forcing:
            moments = binned_moments(process, record, 1 << (14 + level))
        else:
            moments = single_moments(process, record, record.pairs())
        return with_nodes(moments, padded(moments.nodes))

    def with_values(self, process: Process, level: int, values: Any) -> Likelihood:
        pairs = traced_pairs(process.model, self.record, values)
        return with_first_values(EulerSteps(pairs), self, pairs)

    def log_densities(self, process: Process, level: int) -> Terms:
        pairs = self.record.pairs()
        moments = replace(single_moments(process, self.record, pairs), constant=0.0)
        offset = process.dim * np.log(4 * np.pi * pairs.lag) / 2
        return lambda at: -len(offset) * moments.terms(coefficients(at, moments.nodes)) - offset
