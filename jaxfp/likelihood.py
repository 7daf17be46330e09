"""A likelihood is a transition seen through an observation. Here the two are chosen and joined."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxfp.data.arrays import as_floats
from jaxfp.data.record import Record
from jaxfp.errors import DataError, InputError, ModelError
from jaxfp.filters.protocol import FirstValues, Observation, RowTerms, Traced
from jaxfp.model.model import Model, input_values
from jaxfp.model.process import Process
from jaxfp.model.structure import is_singular
from jaxfp.numerics.arrays import Seed, is_traced, namespace, padded
from jaxfp.numerics.pytrees import pytree
from jaxfp.numerics.settings import own_settings, precision
from jaxfp.transitions.protocol import (
    Method,
    Plan,
    Points,
    Solver,
    Sum,
    Terms,
    Transition,
    refuse_grid,
)
from jaxfp.transitions.selection import TRANSITIONS, Row, first_to_serve
from jaxfp.transitions.stationary import log_stationary, stationary_law
from jaxfp.transitions.traced_pairs import TracedPairs, traced_pairs

_EFFECTS_REACH = 1.5  # of a transition, which one layout lets serve the values of all series
FILTERS = [
    Row("filters.kalman:KalmanFilter", "kalman"),
    Row("filters.forward.filter:ForwardFilter", "fokker-planck"),
    Row("filters.forward.even:EvenFilter", "fokker-planck"),
    Row("filters.mixture.filter:MixtureFilter", "fokker-planck"),
    Row("filters.cubature.filter:CubatureFilter", "cubature"),
]


def as_method(*arguments: Any, **options: Any) -> Method:
    how, rows = Method(*arguments, **options), TRANSITIONS + FILTERS
    for name, choices in {
        "method": tuple(dict.fromkeys(row.method for row in rows)),
        "initial": ("conditional", "stationary", "diffuse"),
        "solver": ("auto", *dict.fromkeys(row.name for row in rows if row.name)),
    }.items():
        if getattr(how, name) not in choices:
            raise InputError(f"{name} must be one of {choices}; got {getattr(how, name)!r}.")
    if how.bins is not None and how.method != "binned":
        raise InputError("bins belongs to method='binned'. The exact likelihood needs none.")
    return how


def solver_type(model: Model, how: Method, record: Record | None = None) -> type[Solver]:
    """A filter if one is needed, and else a transition. With effects, that of a single series."""
    if model.random:
        return _given_effects(model, how, record)
    plain = model.dim == 1 and not model.features and how.solver in ("auto", "fokker-planck")
    rows = TRANSITIONS if plain else FILTERS + TRANSITIONS  # which spares importing the filters
    return first_to_serve(rows, model, model.features, how, record)


def _given_effects(model: Model, how: Method, record: Record | None) -> type[Solver]:
    from jaxfp.effects.population import pooled

    if how.method == "binned":
        raise ModelError("The binned K pools all series. With random effects use the likelihood.")
    if record is not None and not record.is_local:
        raise DataError("Random effects are fitted on one host. Gather the data there.")
    model, kalman = pooled(model), FILTERS[0].type
    # One layout of the Kalman filter is exact for all values of the effects.
    may = (how.method, how.solver) == ("likelihood", "auto") and model.features <= kalman.features
    if may and not kalman.refusal(model, replace(how, solver="kalman"), record):
        return kalman
    return solver_type(model, how, record)


def choose(model: Model, record: Record, how: Method, reach: float = 1.0) -> Observation:
    return _observing(solver_type(model, how, record), model, record, how, reach)


def without(feature: str, observation: Observation, model: Model) -> Observation:
    """For the same model once its noise or its jumps are switched off."""
    how, record = Method(initial=observation.how.initial), observation.record
    left = (model.features & observation.features) - {feature, "effects"}
    # The forward filter needs the measurement's error, and else serves best.
    measured = bool(left & {"noise", "measurement"})
    filters = FILTERS[1:3] * measured + [
        row for row in FILTERS if ".forward." not in str(row.solver)
    ]
    rows = FILTERS[:1] * bool(model.random) + TRANSITIONS + filters
    kind = first_to_serve(rows, model, left, how, record)
    return _observing(kind, model, record, how)


def _observing(
    kind: type[Solver], model: Model, record: Record, how: Method, reach: float = 1.0
) -> Observation:
    def built(reach: float) -> Observation:
        solver = kind(record, how, reach)
        return solver if isinstance(solver, Observation) else Exact.through(solver)

    if not model.random:
        return built(reach)
    from jaxfp.effects.observation import Effects

    inner = built(reach if issubclass(kind, Observation) else max(reach, _EFFECTS_REACH))
    return Effects(inner.record, how, reach, inner=inner, pooled=built(1.0))


@dataclass(frozen=True, eq=False)
class Exact(Observation):
    """The rows are the state itself, so the likelihood is a sum over transitions."""

    transition: Transition = field(kw_only=True)

    @staticmethod
    def through(transition: Any) -> "Exact":
        return Exact(transition.record, transition.how, transition.reach, transition=transition)

    def __post_init__(self) -> None:
        for name in ("name", "levels", "tolerance", "features", "needs_typical_values"):
            object.__setattr__(self, name, getattr(self.transition, name))

    def plan(self, process: Process, level: int, traced: Traced | None = None) -> Plan:
        pairs = None
        if traced is None:
            plan = self.transition.plan(process, level)
        else:
            if traced.values is not None:
                pairs = traced_pairs(process.model, self.record, traced.values)
            plan = self.transition.traced(process, level, pairs)
        if self.how.initial != "stationary":
            return plan
        states, weights = _first_values(self.record, pairs)
        law = stationary_law(process, level, states) if traced is None else None
        return Sum((plan, FirstValues(states, weights, law)))

    def row_terms(self, process: Process, level: int, traced: Traced | None = None) -> RowTerms:
        pairs = self.record.pairs()
        if traced is None or traced.values is None:
            terms, firsts = self.transition.terms(process, level), pairs.x0[pairs.first]
        else:
            terms = self._pointwise(process.model, traced.values)
            firsts = traced.values[pairs.row0[pairs.first]]
        if self.how.initial != "stationary":
            return ExactTerms(pairs.row1, terms, None)
        fixed = traced is None and self.reach == 1
        law = stationary_law(process, level, firsts) if fixed else None
        first = FirstValues(firsts, None, law)
        return ExactTerms(np.append(pairs.row1, pairs.row0[pairs.first]), terms, first)

    def residuals(self, process: Process) -> np.ndarray:
        return self.transition.distribution(process)

    def _pointwise(self, model: Model, values: jax.Array) -> Terms:
        """The terms of traced values that are missing where the record's are."""
        record, pairs = self.record, self.record.pairs()
        if self.how.method != "likelihood" or (model.inputs and np.ptp(pairs.row1 - pairs.row0)):
            raise ModelError(
                "With random effects JAX can trace the values only for method='likelihood', and "
                "with inputs only if no row is missing. Pass concrete data to objective or fit."
            )
        lag = pairs.lag if np.ptp(pairs.lag) else pairs.lag[0]
        forcing = [record.clock(pairs.row0), record.input_table(model.inputs, pairs.row0)]
        x1, x0 = values[pairs.row1], values[pairs.row0]
        at = Points(x1, x0, lag, np.column_stack(forcing), None, self.how.key)
        return Partial(lambda process: self.transition.log_density(process, at))


@pytree
class ExactTerms(RowTerms):
    rows: np.ndarray
    terms: Terms
    first: FirstValues | None

    def __call__(self, process: Process) -> jax.Array:
        if (first := self.first) is None:
            return self.terms(process)
        law = first.law
        log_p = log_stationary(process, first.states) if law is None else law.log_density(process)
        return jnp.concatenate([self.terms(process), log_p[: len(first.states)]])


def _first_values(record: Record, pairs: TracedPairs | None) -> tuple[Any, Any]:
    """Padded with ones of no weight."""
    if pairs is None:
        local = [chunk.x0[chunk.first] for chunk in record.chunks()]
        firsts = np.concatenate([x for host in record.gather(local) for x in host])
        states = padded(firsts)
        return states, (np.arange(len(states)) < len(firsts)) / record.n_transitions
    (index,) = jnp.nonzero(pairs.first, size=len(record.starts), fill_value=jnp.argmax(pairs.first))
    return pairs.x0[index], pairs.weights[index] * (np.arange(len(index)) < pairs.first.sum())


def transition_terms(observation: Observation, process: Process, level: int) -> Terms:
    """log p of each row but a series' first, or zero if the likelihood is conditional on it."""
    if isinstance(observation, Exact):
        return observation.transition.terms(process, level)
    terms, record = observation.row_terms(process, level), observation.record
    place = np.full(len(record.values) + 1, len(terms.rows))
    place[terms.rows] = np.arange(len(terms.rows))
    return lambda at: namespace(at).append(terms(at), 0)[place[record.pairs().row1]]


def binned_counts(process: Process, record: Record) -> tuple[np.ndarray, np.ndarray] | None:
    """Counted and expected transitions in the bins of the paper's K, if the model has them."""
    if process.dim > 1 or process.model.features:
        return None
    if solver_type(process.model, Method(), record).name != "Fokker-Planck solver":
        return None
    level = int(record.n_transitions > 100_000)
    record = record if record.is_local else record.excerpt(1 << 22)
    table: Any = choose(process.model, record, Method("binned")).plan(process, level)
    return table.counts, table.expected(process)


def jump_probabilities(observation: Observation, process: Process) -> np.ndarray:
    """For each transition, the chance that it held a jump."""
    if process.model.jumps is None:
        raise ModelError("This model has no jumps. Fit with jumps=jaxfp.Jumps().")
    solver: Any = getattr(observation, "transition", observation)
    if "effects" in observation.features:
        each = partial(jump_probabilities, solver.inner)
        return solver.averaged(process, each, solver.record.pairs().row1).clip(0, 1)
    return solver.jump_probabilities(process)


@own_settings()
def log_density(
    model: Model,
    params: object,
    x1: ArrayLike,
    x0: ArrayLike,
    dt: ArrayLike,
    *,
    grid: ArrayLike | None = None,
    key: Seed = 0,
    t0: ArrayLike = 0.0,
    inputs: Mapping[str, ArrayLike] | None = None,
) -> jax.Array:
    """log p(x1 | x0) after the time dt, elementwise; differentiable in all but the model.

    In d dimensions the last axis of x1 and x0 holds the d variables. This is the density of the
    whole state itself, without a measurement, averaging or the start x0= of the model.

    Args:
        model, params: The equation and its parameters.
        x1, x0, dt: The end, the start and the time between them.
        grid: In one dimension, a number of cells (256 by default), a pair `(low, high)` for the
            grid to cover, or an array of points that gives both.
        key: Fixes the random numbers in three dimensions and more, where paths are simulated.
        t0, inputs: For a model with time or inputs: the time at x0, and the inputs by name, which
            hold over the lag. They broadcast like dt.

    Returns:
        log p, in the shape to which x1, x0 and dt broadcast.

    Example:
        >>> round(float(jaxfp.log_density(jaxfp.Model(0, "D"), {"D": 0.5}, 1.0, 0.0, dt=1.0)), 3)
        -1.419
    """
    process = Process(model, params)
    if model.random:
        raise ModelError(
            "With random effects a step's density depends on the series' own values. Give those "
            "to model.replace(random=None, correlated=False), or use fit.score for whole series."
        )
    if model.jumps and model.dim > 1:
        raise ModelError("log_density takes jumps in one dimension only. Use fit.score.")
    x1, x0, dt = as_states(process, x1), as_states(process, x0), _as_array(dt)
    if not is_traced(dt) and not ((dt > 0) & np.isfinite(dt)).all():
        raise DataError("dt must be positive and finite.")
    state = () if process.dim == 1 else (process.dim,)
    forcing = [_as_array(value) for value in (t0, *input_values(model, inputs))]
    try:
        shape = np.broadcast_shapes(
            *(x.shape[: x.ndim - len(state)] for x in (x1, x0)), *(a.shape for a in (dt, *forcing))
        )
    except ValueError:
        raise DataError(
            f"x1, x0 and dt have the shapes {x1.shape}, {x0.shape} and {dt.shape}, which do not "
            "broadcast. Give one x0, dt, t0 and value of each input, or one for each x1."
        ) from None
    if 0 in shape:
        return jnp.zeros(shape)
    x1, x0 = (namespace(x).broadcast_to(x, shape + state).reshape(-1, *state) for x in (x1, x0))
    dt = dt.reshape(()) if dt.size == 1 else namespace(dt).broadcast_to(dt, shape).ravel()
    xp = namespace(forcing)
    columns = xp.stack([xp.broadcast_to(a, shape).ravel() for a in forcing], axis=1)
    at = Points(x1, x0, dt, columns, grid, key)
    if model.dim > 1 and (model.forcing or is_singular(model)):
        from jaxfp.filters.pointwise import log_density as one_step

        refuse_grid(at)
        with precision(process, at):
            value = one_step(process, x1, x0, dt, columns)
    else:
        features = model.features & {"forcing", "jumps"}
        value = first_to_serve(TRANSITIONS, model, features, Method(), None).log_density(
            process, at
        )
    return jnp.asarray(value.reshape(shape))


def as_states(process: Process, x: ArrayLike) -> Any:
    x = _as_array(x)
    if process.dim > 1 and x.shape[-1:] != (process.dim,):
        raise DataError(
            f"States of shape {x.shape} do not fit a model of {process.model.state}. "
            f"Put the {process.dim} variables along the last axis."
        )
    return x


def _as_array(x: ArrayLike) -> Any:
    return jnp.asarray(x, dtype=float) if is_traced(x) else np.asarray(as_floats(x), dtype=float)
