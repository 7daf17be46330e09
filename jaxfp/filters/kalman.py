"""The Kalman filter: the exact likelihood of a linear model, however it is seen and forced.

The steps are cut into chunks that run side by side, with no approximation. A first pass finds how
the end of each chunk, and the likelihood of its values, depend on the state at its start. A short
recursion over the chunks then gives the law of each start, from which a second pass filters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxfp.data.record import Record
from jaxfp.filters.gaussian import FilterPlan, GaussianFilter
from jaxfp.filters.information import Innovations
from jaxfp.filters.steps import Steps, distinct, padded_range, rounded, steps_of
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.structure import is_linear
from jaxfp.numerics.arrays import Array
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.numerics.stacked import diagonal, product, transpose
from jaxfp.transitions import linear
from jaxfp.transitions.linear import Affine, Normal, pick
from jaxfp.transitions.protocol import NOT_MINE, Method, Stages, TabulatedPlan

_DOUBLINGS = 16


class DiscreteModel(NamedTuple):
    """The model in discrete time. All models of one size share the filter's compiled code."""

    steps: Affine  # for each distinct step
    starts: Normal  # for each series, before its first row is read
    flat: jax.Array  # 1 or 0, for each column and series
    errors: Any  # the variance of the measurement error: (columns, 1 or steps)


@pytree
class Design:
    """Where the model must be evaluated. A table has rows for the lag, the time and the inputs."""

    steps: Any
    starts: Any
    start_place: Any  # for each series
    first_values: Any
    readings: Any  # the forcing at each step, if the error can depend on it
    flat: np.ndarray  # as in `FirstLaw`
    doublings: Any
    substeps: int = static()  # zero if time is in no formula


@pytree
class Chunks:
    """Arrays of shape (..., length of a chunk, chunks)."""

    value: Any
    present: Any
    first: Any
    scored: np.ndarray  # whether a value's density is part of the likelihood
    fresh: Any  # whether a value is the first of its column in its series
    step_place: Any
    series: Any
    index: Any
    count: np.ndarray  # of transitions
    read: tuple[int, ...] = static()  # the variable in each column

    def loss_from(self, system: DiscreteModel) -> jax.Array:
        return -_filter(self, system).log_p.sum() / self.count


def equation_at(process: Process, time: Array, inputs: Array) -> Affine:
    def at(time: Array, inputs: Array) -> Affine:
        frozen, d = process.frozen(time, inputs), process.dim
        origin = jnp.zeros(d if d > 1 else ())
        drift, diffusion = frozen.coefficients(origin)
        slope = jax.jacfwd(lambda x: frozen.coefficients(x)[0])(origin)
        # A variance that is negative need not make any innovation's negative.
        valid = jnp.where(linear.is_covariance(diffusion.reshape(d, d)), 2.0, jnp.nan)
        return Affine(slope.reshape(d, d), drift.reshape(d), valid * diffusion.reshape(d, d))

    return jax.vmap(at, (0, 1), -1)(time, inputs)


def transitions(
    process: Process, table: Array, substeps: int, doublings: Array | None, seen: tuple
) -> Affine:
    def equation(share: Array | float) -> Affine:
        return equation_at(process, table[1] + share * table[0], table[2:]).times(table[0])

    def solve(equation: Callable) -> Affine:
        if substeps:
            return linear.magnus(equation, substeps)
        return linear.exponential(equation(0.0), _DOUBLINGS, doublings)

    return linear.transition(equation, solve, seen, process.exposure())


def _state_space(process: Process, design: Design) -> DiscreteModel:
    model, table, seen = process.model, design.starts, np.array(process.model.observed)
    averaged = model.observed if model.averaged else ()
    both = jnp.concatenate([table, design.steps], axis=1) if averaged else design.steps
    steps = transitions(process, both, design.substeps, design.doublings, averaged)
    origin = jnp.zeros(process.dim if process.dim > 1 else ())
    noise = jax.vmap(lambda f: process.frozen(f[0], f[1:]).noise(origin).reshape(-1), 1, 1)
    errors = noise(design.readings) ** 2

    equation = equation_at(process, table[1] + table[0], table[2:]).times(table[0])
    limit, flat = linear.long_run(equation, design.flat)
    # Flat is as wide beside an innovation as rounding allows.
    size = jnp.sqrt(diagonal(steps.covariance)[seen].mean(axis=1) + errors.mean(axis=1))
    width = linear.visible_change(equation.matrix, model.observed, size)
    width = jax.lax.stop_gradient(width) * flat / jnp.finfo(size.dtype).eps ** 0.25
    limit, flat, width = pick((limit, flat, width), design.start_place)
    state = jnp.zeros((process.dim, len(design.start_place))).at[seen].set(design.first_values)
    starts = linear.initial_law(limit, state, width)
    if averaged:
        starts = linear.push(pick(steps, design.start_place), starts)
        steps = jax.tree.map(lambda a: a[..., table.shape[1] :], steps)
    return DiscreteModel(steps, starts, flat[seen].astype(float), errors)


def _step(read: tuple[int, ...], law: Normal, inputs: tuple) -> tuple[Normal, Any]:
    """The mean has a column of its own, then any for its slopes in the state at a chunk's start."""
    step, start, errors, value, present, first = inputs
    own = (jnp.arange(law.mean.shape[1]) == 0)[:, None]
    mean = product(step.matrix, law.mean) + step.offset[:, None] * own
    covariance = (
        product(product(step.matrix, law.covariance), transpose(step.matrix)) + step.covariance
    )
    joint = Normal(
        jnp.where(first, start.mean[:, None] * own, mean),
        jnp.where(first, start.covariance, covariance),
    )
    found = []
    for j, k in enumerate(read):
        joint, miss, variance = linear.condition(joint, k, value[j] * own, errors[j], present[j])
        found.append((miss * present[j], variance))
    d = len(law.mean)
    misses, variances = (jnp.stack(column) for column in zip(*found, strict=True))
    return Normal(joint.mean[:d], joint.covariance[:d, :d]), (misses, variances, joint)


def _scan(step: Callable, carry: tuple, inputs: tuple) -> Any:
    """Along the last axis but one. An array of length one there holds for every step."""
    leaves, tree = jax.tree.flatten(inputs)

    def body(carry: tuple, rows: list) -> Any:
        parts = [a[..., 0, :] if row is None else row for a, row in zip(leaves, rows, strict=True)]
        return step(carry, jax.tree.unflatten(tree, parts))

    rows = [jnp.moveaxis(a, -2, 0) if a.shape[-2] > 1 else None for a in leaves]
    carry, found = jax.lax.scan(jax.checkpoint(body, prevent_cse=False), carry, rows)
    return carry, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), found)


def _chunk_starts(read: tuple[int, ...], inputs: tuple) -> Normal:
    d, count, dtype = inputs[0].matrix.shape[1], inputs[-1].shape[-1], inputs[0].matrix.dtype

    def gather(carry: tuple, row: tuple) -> Any:
        law, (misses, variances, _) = _step(read, carry[0], row)
        more = sum(m[1:, None] * m / v for m, v in zip(misses, variances, strict=True))
        return (law, carry[1] + more), None

    known = jnp.broadcast_to(jnp.eye(d, d + 1, 1, dtype)[..., None], (d, d + 1, count))
    blank = Normal(known, jnp.zeros((d, d, count), dtype)), jnp.zeros_like(known)
    ends = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), _scan(gather, blank, inputs)[0])

    def across(law: Normal, chunk: tuple) -> tuple[Normal, Normal]:
        (mean, covariance), information = chunk
        pull = product(law.covariance, information)
        right = jnp.column_stack([law.mean - pull[:, 0], law.covariance])
        given = jnp.linalg.solve(jnp.eye(d, dtype=dtype) + pull[:, 1:], right)
        step = Affine(mean[:, 1:], mean[:, 0], covariance)
        return linear.push(step, Normal(given[:, 0], given[:, 1:])), law

    laws = jax.lax.scan(across, Normal(jnp.zeros(d, dtype), jnp.zeros((d, d), dtype)), ends)[1]
    return Normal(laws.mean.T[:, None], jnp.moveaxis(laws.covariance, 0, -1))


def _filter(chunks: Chunks, system: DiscreteModel, joint: bool = False) -> Any:
    steps, starts = pick(system.steps, chunks.step_place), pick(system.starts, chunks.series)
    rest = pick(system.errors, chunks.index), chunks.value, chunks.present, chunks.first
    laws = _chunk_starts(chunks.read, (steps, starts, *rest))
    if joint:  # the state before each step is carried through it, as the last variables
        d = len(laws.mean)
        more, none = (0, d), (0, 0)
        wider = jax.tree.map(
            lambda a: jnp.pad(a, (more,) * (a.ndim - 2) + (none, none)), (steps[1:], starts)
        )
        copy = jnp.broadcast_to(jnp.eye(d)[..., None, None], (d, *steps.matrix.shape[1:]))
        steps, starts = Affine(jnp.concatenate([steps.matrix, copy]), *wider[0]), wider[1]

    def step(law: Normal, row: tuple) -> Any:
        law, found = _step(chunks.read, law, row)
        return law, found[2] if joint else found[:2]

    found = _scan(step, laws, (steps, starts, *rest))[1]
    if joint:
        kept = np.r_[0:d, -d:0]
        return Normal(found.mean[kept, 0], found.covariance[kept][:, kept])
    # Under a flat prior the first value of a column has no density.
    used = chunks.scored & ~(chunks.fresh & (pick(system.flat, chunks.series) > 0))
    z, log_scale = found[0][:, 0] * found[1] ** -0.5 * used, jnp.log(found[1]) / 2 * used
    log_p = -(z**2 / 2 + log_scale + used * (np.log(2 * np.pi) / 2)).sum(axis=0)
    return Innovations(log_p, z, log_scale, jnp.where(used, ndtr(z), jnp.nan))


_discretised = quick_jit(_state_space, effort=1)
_filtered = quick_jit(_filter, static=(2,), effort=1)


@pytree
class KalmanPlan(TabulatedPlan, FilterPlan):
    design: Design
    chunks: Chunks
    place: Any

    @property
    def effort(self) -> int:
        return 2

    def stages(self) -> Stages:
        return Stages(_discretised, self.design, self.chunks)

    def run(self, process: Process, joint: bool) -> Any:
        return _filtered(self.chunks, _discretised(process, self.design), joint)


class KalmanFilter(GaussianFilter):
    name = "Kalman filter"
    levels = 7
    tolerance = (0.005, 2e-5)
    concurrent = True

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if reason := super().refusal(model, how, record):
            return reason
        if is_linear(model):
            return None
        if how.solver == "auto":
            return NOT_MINE
        return (
            "The Kalman filter needs a drift that is linear in the state, a diffusion and a noise "
            "that do not depend on it, and no domain. Leave solver='auto'."
        )

    def steps(self, model: Model, record: Record, ends: bool = False) -> Steps:
        return steps_of(model, record, divide=bool(model.time), ends=ends)

    def lay_out(self, process: Process, steps: Steps, level: int) -> KalmanPlan:
        model, n = process.model, len(steps.lag)
        table, step_place = distinct(model, steps.lag, steps.during)
        begins = np.flatnonzero(steps.first)
        begins = begins[padded_range(len(begins))]
        count = max(8, 1 << (n.bit_length() + 1) // 2)
        length = max(rounded(-(-n // count)), 16)
        index = np.minimum(np.arange(length * count), n).reshape(count, length).T
        inside, index = index < n, index % n  # the padding repeats the first step
        series = np.cumsum(steps.first) - 1
        earlier = steps.earlier(steps.present)
        flat, given = self._first_law(process)
        scored = steps.present & (steps.counted | (given == 0))
        scored &= earlier >= given * (self.how.initial == "diffuse")
        varies = model.forcing and model.noise is not None
        design = Design(
            table,
            *distinct(model, steps.lag[begins], steps.during[:, begins]),
            steps.value[:, begins],
            steps.after[:, np.arange(index.size) % n] if varies else steps.after[:, :1],
            flat,
            np.asarray(min(linear.DOUBLINGS + 2 * max(level, 0), _DOUBLINGS)),
            1 << max(level, 0) if model.time else 0,
        )
        read = range(model.dim, model.dim + model.columns) if model.averaged else model.observed
        chunks = Chunks(
            value=steps.value[:, index],
            present=steps.present[:, index],
            first=steps.first[index],
            scored=scored[:, index] & inside,
            fresh=earlier[:, index] == 0,
            step_place=step_place[index],
            series=series[index],
            index=index,
            count=steps.counted.sum(),
            read=tuple(read),
        )
        return KalmanPlan(design, chunks, np.arange(n) % length * count + np.arange(n) // length)
