"""The Euler approximation as a likelihood of its own."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import padded
from jaxfp.transitions.coefficients import coefficients, tabulate
from jaxfp.transitions.moments import Moments, binned_moments, single_moments, with_nodes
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
        return self.plan(process, level) if pairs is None else EulerSteps(pairs)

    def terms(self, process: Process, level: int) -> Terms:
        pairs = self.record.pairs()
        moments = replace(single_moments(process, self.record, pairs), constant=0.0)
        offset = process.dim * np.log(4 * np.pi * pairs.lag) / 2
        return lambda at: -len(offset) * moments.terms(coefficients(at, moments.nodes)) - offset


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EulerSteps(Plan):
    """One Gaussian step for each transition."""

    pairs: TracedPairs

    def loss(self, process: Process) -> jax.Array:
        x0, x1, lag = self.pairs[:3]
        d, step = process.dim, (x1 - x0).reshape(len(lag), -1)
        for axis in np.flatnonzero(process.periodic):
            turn = process.upper[axis] - process.lower[axis]
            step = step.at[:, axis].add(-turn * jnp.round(step[:, axis] / turn))
        points = jnp.column_stack([x0, self.pairs.forcing]) if process.model.forcing else x0
        drift, diffusion = tabulate(process, points)
        miss = step - lag[:, None] * drift.reshape(-1, d)
        spread = 2 * lag[:, None, None] * diffusion.reshape(-1, d, d)
        total = 0.0
        for _ in range(d):  # each variable given those before it
            variance, gain = spread[:, 0, 0], spread[:, 1:, 0] / spread[:, :1, 0]
            total += miss[:, 0] ** 2 / variance + jnp.log(2 * np.pi * variance)
            miss = miss[:, 1:] - gain * miss[:, :1]
            spread = spread[:, 1:, 1:] - gain[:, :, None] * spread[:, :1, 1:]
        return jnp.sum(self.pairs.weights * total) / 2
