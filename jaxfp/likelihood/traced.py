"""The transitions of a record whose values JAX traces, and likelihoods that sum over them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.likelihood.coefficients import tabulate
from jaxfp.likelihood.fokker_planck_1d.stationary import log_stationary
from jaxfp.likelihood.protocol import Likelihood, Solver
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import padded


class TracedPairs(NamedTuple):
    """One for each row but a series' first. One that ends in no value repeats another."""

    x0: Any
    x1: Any
    lag: Any
    weights: Any  # in the mean over transitions; NaN for a lag that the solver was not made for
    forcing: Any  # the values of `Model.forcing` at the start, in columns
    first: Any  # whether this is the first transition of its series


def traced_pairs(model: Model, record: Record, values: Any, gaps: bool = True) -> TracedPairs:
    """As `Record.chunks`, in shapes that do not depend on which values are missing."""
    rows = np.arange(len(record.values))
    ends = np.setdiff1d(rows, record.starts)
    begins = record.starts[np.searchsorted(record.starts, ends, side="right") - 1]
    present = ~jnp.isnan(values).reshape(len(rows), -1).any(axis=1)
    before = jax.lax.cummax(jnp.where(present, rows, -1))[ends - 1]
    counted = present[ends] & (before >= begins)
    row0, row1 = (jnp.where(counted, r, r[jnp.argmax(counted)]) for r in (before, jnp.array(ends)))
    if record.times is None:
        lag = (row1 - row0) * jnp.asarray(record.dt, values.dtype)
    else:  # in two parts, since float32 would lose the lags between large times
        large = record.times.astype(values.dtype)
        parts = jnp.asarray(np.stack([large, record.times - large]).astype(values.dtype))
        lag = (parts[:, row1] - parts[:, row0]).sum(axis=0)
    shortest, longest = record.extent.shortest, record.extent.longest
    served = (lag > shortest * (1 - 1e-5)) & (lag < longest * (1 + 1e-5))
    served &= gaps | (row1 - row0 == 1)
    weights = jnp.where(served, counted / counted.sum().astype(values.dtype), np.nan)
    tally = jnp.append(0, jnp.cumsum(present))
    first = counted & (tally[ends] - tally[begins] == 1)
    forcing = record.input_table(model.inputs)
    forcing = np.column_stack([record.clock(), forcing]) if model.time else forcing
    return TracedPairs(values[row0], values[row1], lag, weights, jnp.array(forcing)[row0], first)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Guarded(Likelihood):
    """NaN, and so is its gradient, unless a condition on the traced data holds."""

    inner: Likelihood
    holds: Any

    def loss(self, process: Process) -> jax.Array:
        return self.inner.loss(process) * jnp.where(self.holds, 1, np.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EulerSteps(Likelihood):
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DensitySum(Likelihood):
    """The mean of `jaxfp.log_density`, which lays itself out at every call."""

    pairs: TracedPairs
    lag: Any  # one number if all are equal, which is far cheaper
    grid: int = field(metadata={"static": True})

    def loss(self, process: Process) -> jax.Array:
        from jaxfp.likelihood.pointwise import log_density

        ends = self.pairs.x1, self.pairs.x0
        terms = log_density(process.model, process.params, *ends, self.lag, grid=self.grid)
        return -jnp.sum(self.pairs.weights * terms)

    def approximation(self) -> Likelihood:
        return EulerSteps(self.pairs)


def density_sum(solver: Solver, model: Model, values: Any, grid: int) -> Likelihood:
    """`Solver.with_values` for a solver that `log_density` uses too."""
    record, pairs = solver.record, traced_pairs(model, solver.record, values)
    even = record.extent.longest <= record.extent.shortest * (1 + 1e-9)
    lag = np.float64(record.extent.longest) if even else pairs.lag
    return with_first_values(DensitySum(pairs, lag, grid), solver, pairs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithFirstValues(Likelihood):
    """Adds the stationary law of the first value of each series."""

    rest: Likelihood
    states: Any
    weights: Any

    def loss(self, process: Process) -> jax.Array:
        from jaxfp.likelihood.fokker_planck_2d.pointwise import log_stationary as in_plane

        law = (log_stationary if process.dim == 1 else in_plane)(process, self.states)
        return self.rest.loss(process) - jnp.sum(self.weights * law)

    def approximation(self) -> Likelihood | None:
        return self.rest.approximation()

    def outgrown(self, process: Process) -> bool:
        return self.rest.outgrown(process)

    def laid_out(self, process: Process) -> Likelihood:
        return replace(self, rest=self.rest.laid_out(process))


def with_first_values(
    likelihood: Likelihood, solver: Solver, pairs: TracedPairs | None = None
) -> Likelihood:
    """The likelihood that `initial=` asks for: of the pairs, or else of the solver's record."""
    record = solver.record
    if solver.how.initial == "conditional":
        return likelihood
    if pairs is None:
        firsts = np.concatenate([chunk.x0[chunk.first] for chunk in record.chunks()])
        states = padded(firsts)
        weights = (np.arange(len(states)) < len(firsts)) / record.n_transitions
        return WithFirstValues(likelihood, states, weights)
    (index,) = jnp.nonzero(pairs.first, size=len(record.starts), fill_value=jnp.argmax(pairs.first))
    counted = np.arange(len(index)) < pairs.first.sum()
    return WithFirstValues(likelihood, pairs.x0[index], pairs.weights[index] * counted)
