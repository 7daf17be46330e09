"""The likelihood of transitions that are read from solved windows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import namespace
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.transitions.jump_terms import (
    jump_moments,
    jumps_of,
    probes_over,
    tabulate_terms,
    terms_allowed,
    terms_at,
)
from jaxfp.transitions.jumps.layout import Reading
from jaxfp.transitions.jumps.windows import Stacks
from jaxfp.transitions.protocol import Plan, Stages, TabulatedPlan

_RESCALED = 0.9  # the change in the logarithm of a scale that a layout bears
_SHIFTED = 2.5  # the same of the route's end, in standard deviations of a step


class Probed(NamedTuple):
    """The model at states across the data, as it was when the windows were laid out."""

    states: Any
    terms: Any
    lag: Any  # a typical one

    def suits(self, process: Process) -> Any:
        """Whether the noise, the route and the jumps have changed no more than the grids allow."""
        xp, jumps = namespace(self, process), jumps_of(process)
        states, old, lag = map(xp.asarray, self)
        old, new = old.T, terms_at(process, states).T
        noise, unit = 2 * old[1] * lag, states**2 if jumps.relative else 1

        def scales(terms: np.ndarray) -> np.ndarray:
            mean, variance = jump_moments(jumps.law, terms[3:])
            sizes = [variance * unit + noise, (variance + mean**2) * unit + noise]
            return xp.log(xp.stack([terms[1], *sizes, 1 + terms[2] * lag]))

        with np.errstate(all="ignore"):
            shift = xp.abs(new[0] - old[0]) * lag / (xp.sqrt(noise) + xp.abs(old[0]) * lag / 8)
            return (xp.abs(scales(new) - scales(old)).max() < _RESCALED) & (shift.max() < _SHIFTED)


@quick_jit
def valid_terms(process: Process, states: tuple[jax.Array, jax.Array]) -> jax.Array:
    """The terms at the second states; NaN unless the model is valid at the first."""
    count, terms = len(states[0]), tabulate_terms(process, jnp.concatenate(states))
    return terms[count:] + jnp.where(terms_allowed(process, terms[:count]), 0, jnp.nan)


@pytree
class JumpPlan(TabulatedPlan):
    probed: Probed
    nodes: Any
    windows: Stacks
    reading: Reading
    weights: Any
    busy: bool = static(default=False)

    @property
    def effort(self) -> int:
        return int(self.busy)

    def stages(self) -> Stages:
        return Stages(valid_terms, (self.probed.states, self.nodes), self)

    def loss_from(self, terms: jax.Array) -> jax.Array:
        log_p = jnp.logaddexp(*self.reading.parts(self.windows.solve(terms)))
        return -jnp.sum(self.weights * log_p)

    def outgrown(self, process: Process) -> bool:
        return not self.probed.suits(process)


@pytree
class Confined(Plan):
    """A plan that is NaN wherever the parameters have left the region it was laid out for."""

    plan: Plan
    probed: Probed

    def loss(self, process: Process) -> jax.Array:
        return self.plan.loss(process) * jnp.where(self.probed.suits(process), 1, jnp.nan)


@pytree
class NoPlan(Plan):
    """For parameters whose density no grid resolves. A search steps back from them."""

    def loss(self, process: Process) -> jax.Array:
        return jnp.nan * jnp.sum(process.vector)


def probe(process: Process, record: Record) -> Probed:
    states = probes_over(record)
    return Probed(states, terms_at(process, states), np.median(record.extent.sample.lag))
