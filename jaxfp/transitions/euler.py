"""The Euler approximation as a likelihood of its own.

See Kloeden and Platen (1992), "Numerical Solution of Stochastic Differential Equations".
"""

from dataclasses import replace

import numpy as np
from jax.tree_util import Partial

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, padded
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.moments import (
    Moments,
    binned_moments,
    single_moments,
    traced_moments,
    with_nodes,
)
from jaxfp.transitions.protocol import Plan, Terms, Transition
from jaxfp.transitions.traced_pairs import TracedPairs

_EXACT = 1 << 17  # up to this many transitions enter one by one


class EulerTransition(Transition):
    name = "Euler approximation"
    levels = 3
    tolerance = (0.002, 1e-6)
    features = frozenset({"forcing"})
    concurrent = True

    def plan(self, process: Process, level: int) -> Moments:
        record = self.record
        many = record.n_transitions > _EXACT or not record.is_local
        if many and record.dim == 1 and not process.model.forcing:
            moments = binned_moments(process, record, 1 << (14 + level))
        else:
            moments = single_moments(process, record, record.pairs())
        return with_nodes(moments, padded(moments.nodes))

    def traced(self, process: Process, level: int, pairs: TracedPairs | None) -> Plan:
        return self.plan(process, level) if pairs is None else traced_moments(process, pairs)

    def terms(self, process: Process, level: int) -> Terms:
        pairs = self.record.pairs()
        moments = replace(single_moments(process, self.record, pairs), constant=0.0)
        offset = process.dim * np.log(4 * np.pi * pairs.lag) / 2
        return Partial(_terms, moments, offset)


def _terms(moments: Moments, offset: Array, process: Process) -> Array:
    return -len(offset) * moments.terms(coefficients(process, moments.nodes)) - offset
