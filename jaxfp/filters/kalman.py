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
from scipy.linalg import null_space

from jaxfp.data.record import Record
from jaxfp.filters.first_law import alike, repeated, variables_read
from jaxfp.filters.gaussian import FilterPlan, GaussianFilter
from jaxfp.filters.information import Innovations
from jaxfp.filters.linearisation import TypicalRows
from jaxfp.filters.steps import Steps, distinct, padded_range, rounded, steps_of
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.structure import is_linear, is_read_linearly
from jaxfp.numerics.arrays import Array
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.numerics.stacked import diagonal, product, transpose
from jaxfp.transitions import linear
from jaxfp.transitions.linear import Affine, Normal, pick
from jaxfp.transitions.protocol import NOT_MINE, Method, Stages, TabulatedPlan

_DOUBLINGS = 16
_LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)


class DiscreteModel(NamedTuple):
    """The model in discrete time. All models of one size share the filter's compiled code."""

    steps: Affine  # for each distinct step
    starts: Normal  # for each series, before its first row is read
    flat: jax.Array  # 1 or 0, for each column and series
    errors: Any  # the variance of the measurement error: (columns, 1 or steps)
    # Unless each column reads one variable as it is: its mean is offset + gauge . state.
    offsets: Any = None
    gauges: Any = None  # (columns, variables, 1 or steps)


@pytree
class Design:
    """Where the model must be evaluated. A table has rows for the lag, the time and the inputs."""

    steps: Any
    starts: Any
    start_place: Any  # for each series
    first_values: Any
    first_forcing: Any  # at each series' first row
    readings: Any  # the forcing at each step, if the measurement can depend on it
    flat: np.ndarray  # as in `FirstLaw`
    doublings: Any
    substeps: int = static()  # zero if time does not move the state


@pytree
class Chunks:
    """Arrays of shape (..., length of a chunk, chunks)."""

    value: Any
    present: Any
    first: Any
    scored: np.ndarray  # whether a value's density is part of the likelihood
    fresh: Any  # whether a value is the first of its variable in its series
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


def _readings(process: Process, forcing: Array) -> tuple[Any, Any, Any]:
    """The `errors`, `offsets` and `gauges` of a `DiscreteModel`, at each column of the forcing."""
    origin = jnp.zeros(process.dim if process.dim > 1 else ())

    def at(forcing: Array) -> tuple[Any, Any, Any]:
        frozen = process.frozen(forcing[0], forcing[1:])
        if "measurement" not in process.model.features:
            return frozen.noise(origin).reshape(-1) ** 2, None, None

        def term(name: str, x: Array) -> jax.Array:
            return jnp.stack([law[name] for law in frozen.law_terms(x)])

        gauges = jax.jacfwd(term, 1)("mean", origin).reshape(-1, process.dim)
        return term("sd", origin) ** 2, term("mean", origin), gauges

    return jax.vmap(at, 1, -1)(forcing)


def _averaged(model: Model) -> tuple[int, ...]:
    """The variables whose means over the exposure follow the state."""
    if not model.averaged:
        return ()
    return tuple(range(model.dim)) if "measurement" in model.features else model.observed


def _state_space(process: Process, design: Design) -> DiscreteModel:
    model, table, seen = process.model, design.starts, np.array(process.model.observed)
    averaged, known = _averaged(model), np.isin(model.state, list(model.x0))
    both = jnp.concatenate([table, design.steps], axis=1) if averaged else design.steps
    steps = transitions(process, both, design.substeps, design.doublings, averaged)
    errors, offsets, gauges = _readings(process, design.readings)

    equation = equation_at(process, table[1] + table[0], table[2:]).times(table[0])
    limit, flat = linear.long_run(equation, design.flat)
    # Flat is as wide beside an innovation as rounding allows, and lies about the first values.
    spread, values = diagonal(steps.covariance)[: process.dim].mean(axis=1), design.first_values
    reads: Any = model.observed
    moved = spread[seen]
    if gauges is not None:
        reads = jnp.sqrt((gauges**2).mean(axis=-1, keepdims=True))
        moved = (reads[..., 0] ** 2 * spread[None]).sum(axis=1)
        _, offset, slopes = jax.lax.stop_gradient(_readings(process, design.first_forcing))
        slopes = slopes[np.arange(len(seen)), seen]
        values = (values - offset) / jnp.where(slopes == 0, jnp.inf, slopes)
    size = jnp.sqrt(moved + errors.mean(axis=1))
    width = jax.lax.stop_gradient(linear.visible_change(equation.matrix, reads, size))
    width = width * flat / jnp.finfo(size.dtype).eps ** 0.25
    limit, flat, width = pick((limit, flat, width), design.start_place)
    variables, columns = np.unique(seen, return_index=True)
    state = jnp.zeros((process.dim, len(design.start_place))).at[variables].set(values[columns])
    if model.x0:
        x0 = jax.vmap(lambda f: process.frozen(f[0], f[1:]).start(), 1, 1)(design.first_forcing)
        state, flat = jnp.where(known[:, None], x0, state), flat & ~known[:, None]
    starts = linear.initial_law(limit, state, width)
    if averaged:
        starts = linear.push(pick(steps, design.start_place), starts)
        steps = jax.tree.map(lambda a: a[..., table.shape[1] :], steps)
        if gauges is not None:
            gauges = jnp.concatenate([jnp.zeros_like(gauges), gauges], axis=1)
    if model.x0:  # a value at its time has had no exposure
        every = np.array([*range(model.dim), *averaged])
        starts = linear.started(starts, known[every], state[every])
    return DiscreteModel(steps, starts, flat[seen].astype(float), errors, offsets, gauges)


def _step(read: tuple[int, ...], law: Normal, inputs: tuple) -> tuple[Normal, Any]:
    """The mean has a column of its own, then any for its slopes in the state at a chunk's start."""
    step, start, errors, gauges, value, present, first = inputs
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
    if gauges is not None:
        gauges = jnp.pad(gauges, ((0, 0), (0, len(mean) - gauges.shape[1]), (0, 0)))
    for j, k in enumerate(read if gauges is None else gauges):
        joint, miss, variance = linear.condition(joint, k, value[j] * own, errors[j], present[j])
        found.append((miss * present[j], variance))
    d = len(law.mean)
    misses, variances = (jnp.stack(column) for column in zip(*found, strict=True))
    return Normal(joint.mean[:d], joint.covariance[:d, :d]), (misses, variances, joint)


def along_rows(step: Callable, carry: Any, inputs: Any) -> Any:
    """A scan along the last axis but one. An array of length one there holds for every step."""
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
    ends = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), along_rows(gather, blank, inputs)[0])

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
    errors, offsets, gauges = pick(system[3:], chunks.index)
    value = chunks.value if offsets is None else chunks.value - offsets
    rest = errors, gauges, value, chunks.present, chunks.first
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

    found = along_rows(step, laws, (steps, starts, *rest))[1]
    if joint:
        kept = np.r_[0:d, -d:0]
        return Normal(found.mean[kept, 0], found.covariance[kept][:, kept])
    # Under a flat prior the first value of a variable has no density.
    used = chunks.scored & ~(chunks.fresh & (pick(system.flat, chunks.series) > 0))
    z, log_scale = found[0][:, 0] * found[1] ** -0.5 * used, jnp.log(found[1]) / 2 * used
    log_p = -(z**2 / 2 + log_scale + used * _LOG_ROOT_2PI).sum(axis=0)
    return Innovations(log_p, z, log_scale, jnp.where(used, ndtr(z), jnp.nan))


@quick_jit
def _on_average(process: Process, forcing: Array) -> list[jax.Array]:
    """The drift's matrix and offset, and the measurement's offsets and gauges, over these rows."""
    parts = *equation_at(process, forcing[0], forcing[1:])[:2], *_readings(process, forcing)[1:]
    return [part.mean(axis=-1) for part in parts]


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


def _is_timed(model: Model) -> bool:
    return bool(model.ramps) or model.given_time in model.driving


def _may_drive(model: Model, name: str) -> bool:
    return name in model.driving or (bool(model.ramps) and name not in model.given_inputs)


class KalmanFilter(GaussianFilter):
    name = "Kalman filter"
    features = GaussianFilter.features | {"measurement", "x0"}
    levels = 7
    tolerance = (0.005, 2e-5)
    concurrent = True

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if reason := super().refusal(model, how, record):
            return reason
        if is_linear(model) and (model.noise or is_read_linearly(model)):
            return None
        if how.solver == "auto":
            return NOT_MINE
        return (
            "The Kalman filter needs a drift and a measured mean that are linear in the state, "
            "a diffusion and a normal error that do not depend on it, and no domain. Leave "
            "solver='auto'."
        )

    def steps(self, model: Model, record: Record, ends: bool = False) -> Steps:
        return steps_of(model, record, divide=_is_timed(model), ends=ends)

    def known(self, process: Process) -> tuple[int, ...]:
        """Also the variables that a mean holds beside its column's own."""
        read, seen = variables_read(process.model), process.model.observed
        return *seen, *(k for k in range(process.dim) if read[:, k].any() and k not in seen)

    def linked(self, process: Process, steps: Steps) -> np.ndarray:
        """The values as they are: `probes` finds their states anew for each process."""
        return steps.value

    def probes(self, process: Process) -> TypicalRows:
        """States that give the values on average, and otherwise lie where the drift vanishes.

        Each variable is spread like a column that reads it, independently of the others.
        """
        found, model = super().probes(process), process.model
        if model.noise or all(law.centred for law in model.measurement):
            return found
        parts = jax.device_get(_on_average(process, found.forcing))
        slopes, drift, offsets, gauges = map(np.nan_to_num, parts)
        means, unread = found.seen.mean(axis=1), null_space(gauges)
        centre = np.linalg.lstsq(gauges, means - offsets)[0]
        centre -= unread @ np.linalg.lstsq(slopes @ unread, slopes @ centre + drift)[0]
        known = np.array(self.known(process))
        columns = variables_read(model).argmax(axis=0)[known]
        columns[: model.columns] = range(model.columns)
        gains = np.where(gauges == 0, 1, gauges)[columns, known]
        spread = (found.seen - means[:, None])[columns] / gains[:, None]
        spread[model.columns :] = np.random.default_rng(0).permuted(spread[model.columns :], axis=1)
        trend, size = found.trend[columns] / gains, found.size[columns] / abs(gains)
        return found._replace(seen=centre[known, None] + spread, trend=trend, size=size)

    def cell_terms(self, process: Process, level: int) -> np.ndarray:
        """log p of each value given all before it, in the record's shape; NaN if it has none."""
        found, rows = self.plan(process, level).in_order(process), self._steps(process).row
        log_p = np.full((len(self.record.values) + 1, self.record.dim), np.nan)
        log_p[rows] = (0 * found.uniform - found.z**2 / 2 - found.log_scale - _LOG_ROOT_2PI).T
        return log_p[:-1]

    def lay_out(self, process: Process, steps: Steps, level: int) -> KalmanPlan:
        model, n = process.model, len(steps.lag)
        # Steps that differ only in what the measurement depends on share a transition.
        moves = [_is_timed(model), *(_may_drive(model, name) for name in model.inputs)]
        during = steps.during * np.array(moves)[:, None]
        table, step_place = distinct(model, steps.lag, during)
        begins = np.flatnonzero(steps.first)
        begins = begins[padded_range(len(begins))]
        count = max(8, 1 << (n.bit_length() + 1) // 2)
        length = max(rounded(-(-n // count)), 16)
        index = np.minimum(np.arange(length * count), n).reshape(count, length).T
        inside, index = index < n, index % n  # the padding repeats the first step
        series = np.cumsum(steps.first) - 1
        earlier = steps.earlier(alike(model) @ steps.present > 0)
        again = repeated(model, steps.present)
        flat, given = self._first_law(process)
        scored = steps.present & (steps.counted | (given == 0))
        scored &= earlier >= given * (self.how.initial == "diffuse")
        varies = model.forcing and model.measurement
        design = Design(
            table,
            *distinct(model, steps.lag[begins], during[:, begins]),
            steps.value[:, begins],
            steps.after[:, begins],
            steps.after[:, np.arange(index.size) % n] if varies else steps.after[:, :1],
            flat,
            np.asarray(min(linear.DOUBLINGS + 2 * max(level, 0), _DOUBLINGS)),
            1 << max(level, 0) if _is_timed(model) else 0,
        )
        read = range(model.dim, model.dim + model.columns) if model.averaged else model.observed
        chunks = Chunks(
            value=steps.value[:, index],
            present=steps.present[:, index],
            first=steps.first[index],
            scored=(scored | again)[:, index] & inside,
            fresh=((earlier == 0) & ~again)[:, index],
            step_place=step_place[index],
            series=series[index],
            index=index,
            count=steps.counted.sum(),
            read=tuple(read),
        )
        return KalmanPlan(design, chunks, np.arange(n) % length * count + np.arange(n) // length)
