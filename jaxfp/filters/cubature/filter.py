"""The likelihood of a nonlinear model that is not seen whole, or whose diffusion is singular.

`projection.step` takes one row. A filter forgets its start, so a long record is cut into stretches
that run side by side, each after a burn-in on the rows before it. Each level has more modes,
substeps, cubature points and burn-in than the last, and so measures the error of all of them.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError
from jaxfp.filters.coordinates import Links, links_of
from jaxfp.filters.cubature.projection import Moments, Resolution, Row, cholesky, step
from jaxfp.filters.cubature.resolution import LEVELS, Features, burn_in, features_of, plan_for
from jaxfp.filters.gaussian import FilterPlan, GaussianFilter, free_of
from jaxfp.filters.information import Innovations, terms_at, whitened
from jaxfp.filters.linearisation import WIDEST_LOG, TypicalRows, hidden_variables, linearise
from jaxfp.filters.steps import Steps, distinct, padded_range, steps_of, stretches
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import is_traced, namespace
from jaxfp.numerics.compilation import quick_jit, side_by_side
from jaxfp.numerics.stacked import product, transpose
from jaxfp.transitions import linear
from jaxfp.transitions.linear import pick
from jaxfp.transitions.protocol import NOT_MINE, Method, loss_and_gradient

_ROUNDS = 16
# How wide flat is, in typical steps. A hidden variable's points pass through the drift.
_FLAT_SEEN, _FLAT_HIDDEN = 273, 10
_STEP, _MOST_DIFFERENCES = 1e-5, 24


class Beginnings(NamedTuple):
    """The rows at which a series, or a stretch of one, begins."""

    table: Any  # the distinct lags and forcings
    place: Any
    value: Any  # linked
    present: Any
    forcing: Any
    flat: np.ndarray  # as in `FirstLaw`


def _first_moments(
    process: Process, plan: Resolution, probes: TypicalRows, begins: Beginnings
) -> tuple[Moments, jax.Array, jax.Array]:
    """By the Kalman filter of the linearised model; log p of the first row under its law; and a
    box that holds every plausible state."""
    model, links, d = process.model, plan.scheme.links, process.dim
    seen, hidden = np.array(model.observed), np.array(hidden_variables(model), dtype=int)
    table, bounded = begins.table.at[1].add(begins.table[0]), np.array([f.bounded for f in links])
    near = linearise(process, links, probes, table, begins.flat, _ROUNDS)
    equation, limit, flat, centre, spread = pick(near, begins.place)
    states = jnp.broadcast_to(centre, (d, len(begins.place))).at[seen].set(begins.value)
    width = jnp.minimum(_FLAT_HIDDEN * spread, np.where(bounded, WIDEST_LOG, np.inf)[:, None])
    width = width.at[seen].set(_FLAT_SEEN * probes.size[:, None])
    law = linear.initial_law(limit, states, width * flat)
    if model.averaged:
        arguments = lambda _: equation, lambda f: linear.exponential(f(0), linear.DOUBLINGS)
        law = linear.push(linear.transition(*arguments, model.observed, process.exposure()), law)
    noise, log_p = terms_at(process, links, states, begins.forcing)[2], 0.0
    for j, k in enumerate(model.observed):
        slope = links[k].derivatives(links[k].inverse(begins.value[j]))[0]
        error = jnp.minimum(noise[j] * slope, 1) if links[k].bounded else noise[j]
        error = jnp.where(begins.present[j], error, probes.seen[j].std())
        place = d + j if model.averaged else k
        law, miss, variance = linear.condition(law, place, begins.value[j], error**2, True)
        log_p -= (
            begins.present[j] * (miss**2 / variance + jnp.log(2 * np.pi * variance / slope**2)) / 2
        )
    some = np.array(plan.uncertain, dtype=int)
    floor = 1e3 * jnp.finfo(states.dtype).eps * near.spread[:, :1].at[seen, 0].set(probes.size) ** 2
    root = cholesky(law.covariance[some][:, some], floor[some])
    moments = Moments(law.mean[:d], root, jnp.zeros((2, plan.shaped, len(begins.place))))
    reach = jnp.where(bounded, 15, 1e6 * near.spread[:, 0] + jnp.abs(near.centre[:, 0]))
    low, high = probes.seen.min(axis=1), probes.seen.max(axis=1)
    middle = jnp.zeros(d).at[hidden].set(near.centre[hidden, 0]).at[seen].set((low + high) / 2)
    reach = reach.at[seen].set(2.5 * (high - low) + 10 * probes.size)
    return moments, log_p, jax.lax.stop_gradient(jnp.stack([middle - reach, middle + reach]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CubaturePlan(FilterPlan):
    """Arrays end in the axes (length of a stretch, stretches)."""

    rows: Row
    first: Any
    beginning: Any  # the latest, for each step
    counted: Any
    opening: np.ndarray  # whether it is a first row that counts
    count: np.ndarray  # of transitions
    log_jacobian: Any
    beginnings: Beginnings
    probes: TypicalRows
    place: Any
    directions: Any  # in which the gradient is taken, as `whitened` gives them
    plan: Resolution = field(metadata={"static": True})

    def loss(self, process: Process) -> jax.Array:
        return -_filter(self, process, False).log_p.sum() / self.count

    def value_and_gradient(self, process: Process) -> tuple[Any, Any]:
        """By differences, unless the parameters are many: reverse mode takes some twenty times as
        long as the filter to run here, and ten times as long to compile."""
        basis, inverse = map(np.asarray, self.directions)
        if len(inverse) > _MOST_DIFFERENCES:
            return _differentiated(self, process)

        def terms(move: Any) -> np.ndarray:
            return np.asarray(self.run(process.at(process.vector + move), False).log_p)

        def slope(direction: np.ndarray, there: np.ndarray) -> float:
            if np.isfinite(there).all():
                return (there - here).sum() / _STEP
            return (here - terms(-_STEP * direction)).sum() / _STEP  # it lay beyond a bound

        here = terms(0)
        if not np.isfinite(here).all():
            return np.inf, np.zeros(len(basis))
        slopes = np.array(list(map(slope, basis.T, side_by_side(terms, _STEP * basis.T))))
        count = np.asarray(self.count)
        return -here.sum() / count, -slopes @ inverse / count

    def run(self, process: Process, joint: bool) -> Any:
        return _filtered(self, process, joint)


def _filter(self: CubaturePlan, process: Process, joint: bool) -> Any:
    self = jax.tree.map(jnp.asarray, self)
    starts, opening, box = _first_moments(process, self.plan, self.probes, self.beginnings)
    starts = jax.tree.map(lambda a: a[..., self.beginning], starts)

    def body(moments: Moments, inputs: Any) -> tuple[Moments, Any]:
        row, first, start = inputs
        moments, found, law = step(process, self.plan, box, moments, row)
        moments = jax.tree.map(lambda new, old: jnp.where(first, new, old), start, moments)
        if not joint:
            return moments, found
        d, some = process.dim, np.array(self.plan.uncertain, dtype=int)
        own = product(start.root, transpose(start.root)) if len(some) else start.root
        own = jnp.zeros_like(law.covariance).at[np.ix_(some, some)].set(own)
        return moments, linear.Normal(
            law.mean.at[:d].set(moments.mean), jnp.where(first, own, law.covariance)
        )

    inputs = jax.tree.map(lambda a: jnp.moveaxis(a, -2, 0), (self.rows, self.first, starts))
    carry = jax.tree.map(lambda a: a[0], inputs[2])
    found = jax.lax.scan(jax.checkpoint(body, prevent_cse=False), carry, inputs)[1]
    found = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), found)
    if joint:
        return found
    used = self.rows.present & self.counted
    log_p = (found.log_p + self.log_jacobian) * self.counted
    log_p += jnp.where(self.opening, opening[self.beginning], 0)
    uniform = jnp.where(used, found.uniform, jnp.nan)
    return Innovations(log_p, found.z * used, found.log_scale * used, uniform)


_differentiated = quick_jit(loss_and_gradient, effort=1)
_filtered = quick_jit(_filter, static=(2,), effort=1)


class CubatureFilter(GaussianFilter):
    name = "cubature filter"
    levels = LEVELS
    tolerance = (0.06, 1e-3)
    sample = 1024
    needs_typical_values = True
    rounds = _ROUNDS
    tolerated_share = 0.02

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.dim == 1 and model.is_markov and how.solver == "auto":
            return NOT_MINE
        rings = [model.state[k] for k in hidden_variables(model) if model.domain.periodic[k]]
        if rings:
            return (
                f"The hidden variable {rings[0]} is periodic, which no filter handles. Observe it."
            )
        if how.initial == "stationary" and any(model.domain.periodic) and not model.is_markov:
            return "The cubature filter has no stationary law on a ring. Use initial='conditional'."
        return super().refusal(model, how, record)

    def steps(self, model: Model, record: Record, ends: bool = False) -> Steps:
        """It cannot begin without a value, nor be trusted long after the last."""
        steps = steps_of(model, record, divide=True, ends=False)
        for value, k in zip(steps.value, model.observed, strict=True):
            if model.domain.periodic[k]:
                value[:] = np.unwrap(value, period=model.domain.upper[k] - model.domain.lower[k])
        return steps

    def links(self, process: Process) -> Links:
        if "links" not in self._kept:
            steps = self._steps(process)
            self._kept["links"] = links_of(process, steps.value, steps.after[:, 0])
        return self._kept["links"]

    def linked(self, process: Process, steps: Steps) -> np.ndarray:
        model, links, columns = process.model, self.links(process), []
        xp = namespace(steps.value)
        for value, k, size in zip(steps.value, model.observed, self.step_sizes, strict=True):
            low, high = links[k]
            if model.noise is not None:  # only starts and scales are taken from these
                value = xp.clip(value, low + 0.2 * size, high - 0.2 * size)
            if xp is np and (outside := (value <= low) | (value >= high)).any():
                raise DataError(
                    f"{model.state[k]} is {value[outside][0]:g} in one row, at or beyond an end of "
                    "its domain. A filter needs values strictly inside: widen the domain, mark the "
                    "value as missing, or allow for measurement error with noise=."
                )
            columns.append(links[k](value, xp))
        return xp.array(columns)

    def lay_out(self, process: Process, steps: Steps, level: int) -> CubaturePlan:
        model, links, seen = process.model, self.links(process), self.linked(process, steps)
        features = self._features(process, level)
        index, owned = stretches(steps.first, steps.present.any(axis=0), burn_in(features, level))
        first = steps.first[index] | (index == index[0])
        begins, beginning = np.unique(index[first], return_inverse=True)
        latest = np.zeros(index.shape, dtype=int)
        latest[first] = beginning
        begins = begins[padded_range(len(begins))]
        at, begun = steps.take(begins), seen[:, begins]
        flat, given = self._first_law(process)
        beginnings = Beginnings(
            *distinct(model, at.lag, at.during), begun, at.present, at.after, flat
        )
        value, log_jacobian = steps.value, np.zeros(len(steps.lag))
        if model.noise is None:
            slopes = [
                links[k].derivatives(x)[0] + 0 * x
                for k, x in zip(model.observed, value, strict=True)
            ]
            xp = namespace(seen)
            value, log_jacobian = seen, (xp.log(xp.array(slopes)) * steps.present).sum(axis=0)
        laid = steps._replace(value=value).take(index)
        # The step to a first row is thrown away, so let nothing happen in it.
        lag = np.where(first, 1e-4 * laid.lag, laid.lag)
        rows = Row(laid.value, laid.present & ~first, lag, laid.during, laid.after)
        place = np.flatnonzero(owned)[np.argsort(index[owned])]
        scored = (steps.counted & (steps.earlier(steps.present.any(axis=0)) >= given))[index]
        weights = scored & owned, laid.first & owned & (given == 0), steps.counted.sum()
        parts = rows, first, latest, *weights, log_jacobian[index], beginnings
        plan = plan_for(process, features, level)
        plain = level < 0 or is_traced(steps)
        directions = () if plain else whitened(self.sensitivity(process), free_of(process))
        return CubaturePlan(*parts, self.probes(process), place, directions, plan)

    def _features(self, process: Process, level: int) -> Features:
        """They only ever grow, since each new plan must be compiled."""
        if is_traced(self._steps(process)):
            return self._kept["features"]
        found = features_of(self, process, self._steps(process), rough=level < 0)
        if level >= 0:
            found = self._kept["features"] = self._kept.get("features", found).joined(found)
        return found
