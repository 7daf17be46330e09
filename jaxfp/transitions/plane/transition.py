"""The two-dimensional likelihood of a record."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs, join
from jaxfp.errors import DataError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import ROUNDING, Array, constant, cycled, namespace
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.transitions.plane.chart import PlanePairs
from jaxfp.transitions.plane.coefficients import (
    is_valid,
    require_valid,
)
from jaxfp.transitions.plane.galerkin import Basis, Spectral
from jaxfp.transitions.plane.halves import Halves
from jaxfp.transitions.plane.local import Windows
from jaxfp.transitions.plane.pointwise import log_density
from jaxfp.transitions.plane.reduction import Coreset
from jaxfp.transitions.plane.rim import in_polar, outgrows
from jaxfp.transitions.plane.routing import LEVELS, Routing, commonest, is_lag, make_routing
from jaxfp.transitions.plane.zernike import Zernike
from jaxfp.transitions.protocol import (
    Method,
    Plan,
    Points,
    Subsample,
    Subsampling,
    Terms,
)
from jaxfp.transitions.traced_pairs import TracedPairs
from jaxfp.transitions.validity import least_unexplained

_SIZES = (1 << 12, 1 << 13, 1 << 15)  # how many transitions of one kind each level keeps
_TERMS = 1 << 15
_BUSY = 1024  # moves, beyond which optimised code repays its compilation
_NEGLIGIBLE = 0.25  # a guessed error of this over sqrt(count) moves the estimate by 0.1 errors
_NOISELESS = 1e-6  # share of a step that its start leaves unexplained


@pytree
class PlanePlan(Plan):
    routing: Routing
    moves: PlanePairs
    log_jacobian: Any  # of the chart, at the end of each move
    weights: Any
    states: Any  # the starts and then the ends, at which the model must be valid

    def loss(self, process: Process) -> jax.Array:
        routing, valid = self.routing, is_valid(process, self.states).all()
        if guard := routing.guard:
            valid &= guard.admits(in_polar(constant(process), guard.ellipse), self.states)
        if spectral := self._only_spectral():
            total = spectral.weighted_sum(process, routing.chart, self.moves, self.weights)
            total -= jnp.sum(self.weights * self.log_jacobian)
        else:
            total = jnp.sum(self.weights * self.terms(process))
        return jnp.where(valid, -total, jnp.nan)

    @property
    def effort(self) -> int:
        """Unless there is much to do, compiling well would cost more than a whole fit."""
        routes = self.routing.routes
        windows = sum(len(r.rows) - r.shared for r in routes if isinstance(r.method, Windows))
        costly = isinstance(getattr(routes[0].method, "basis", routes[0].method), Halves | Zernike)
        return int(costly or windows > _BUSY or self._only_spectral() is not None)

    def _only_spectral(self) -> Spectral | None:
        """The one solution that serves every move, if they are many and all on one device."""
        first, *others = self.routing.routes
        if others or self.routing.follower or not isinstance(first.method, Spectral):
            return None
        whole = first.shared == len(first.rows) == len(self.weights) > _BUSY
        plain = isinstance(first.method.basis, Basis) and jax.local_device_count() == 1
        return first.method if whole and plain else None

    def outgrown(self, process: Process) -> bool:
        given = self.routing.guard, self.states, self.moves.lag
        return given[0] is not None and outgrows(process, *jax.device_get(given))

    def terms(self, process: Process) -> jax.Array:
        if self.routing.follower is not None:
            x0, x1 = jnp.split(self.states, 2)
            return self.routing.at_states(process, x1, x0, self.moves.lag)
        return self.routing.log_density(process, self.moves) - self.log_jacobian


@pytree
class TracedPlanePlan(Plan):
    """The mean of `log_density`, which lays itself out at every call."""

    pairs: TracedPairs
    lag: Any  # one number if all are equal, which is far cheaper
    grid: int = static()

    def loss(self, process: Process) -> jax.Array:
        terms = log_density(process, self.pairs.x1, self.pairs.x0, self.lag, self.grid)
        return -jnp.sum(self.pairs.weights * terms)


@dataclass(frozen=True, eq=False)
class PlaneTransition(Subsampling):
    name = "two-dimensional Fokker-Planck solver"
    levels = len(LEVELS)
    tolerance = (0.05, 2e-3)

    def __post_init__(self) -> None:
        _require_noise(self.record.extent.sample)

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.dim != 2:
            return "The Fokker-Planck solver stops at two dimensions. Leave solver='auto'."
        return None

    def plan(self, process: Process, level: int) -> PlanePlan:
        pairs, weights = self._once(level, lambda: self._reduce(process, _SIZES[level]))
        count = self.record.n_transitions
        return _lay_out(process, pairs, weights / count, level, _NEGLIGIBLE / count**0.5)

    def subsample(self, level: int) -> Subsample | None:
        count = self.record.n_transitions
        before, kept = (min(_SIZES[k], count) for k in (level - 1, level))
        if before == count:
            return None
        same = replace(self)
        same._kept[level - 1] = self._kept[level]
        # The variance goes as 1 / kept - 1 / count, and each subsample holds the one before.
        return Subsample(same, np.sqrt((1 / kept - 1 / count) / (1 / before - 1 / kept)))

    def traced(self, process: Process, level: int, pairs: TracedPairs | None) -> Plan:
        if pairs is None:
            return self.plan(process, level)
        extent = self.record.extent
        even = extent.longest <= extent.shortest * (1 + ROUNDING)
        lag = np.float64(extent.longest) if even else pairs.lag
        return TracedPlanePlan(pairs, lag, max(64 * level, 16))

    @staticmethod
    def log_density(process: Process, at: Points) -> jax.Array | np.ndarray:
        return log_density(process, at.x1, at.x0, at.lag, at.grid)

    def terms(self, process: Process, level: int) -> Terms:
        pairs = self.record.pairs()
        blocks = np.array_split(np.arange(len(pairs.lag)), -(-len(pairs.lag) // _TERMS))
        parts = [(_lay_out(process, pairs.take(b), np.ones(len(b)), level), b) for b in blocks]
        return Partial(_joined, parts)

    def _reduce(self, process: Process, size: int) -> tuple[Pairs, np.ndarray]:
        record = self.record
        if record.n_transitions <= size:
            pairs = join([chunk for host in record.gather(list(record.chunks())) for chunk in host])
            return pairs, np.ones(len(pairs.lag))
        return self._once("all", lambda: Coreset(record, process, _SIZES[-1])).weighted(size)


_terms = staged()(PlanePlan.terms)


def _joined(parts: list[tuple[PlanePlan, Array]], process: Process) -> Array:
    values = [_terms(plan, process)[: len(places)] for plan, places in parts]
    return namespace(values).concatenate(values)


def _require_noise(pairs: Pairs) -> None:
    """Where the start fixes part of the end, the likelihood grows without bound."""
    pairs = pairs.take(is_lag(pairs.lag, commonest(pairs.lag)))
    if len(pairs.lag) >= 10 and least_unexplained(pairs.x0, pairs.x1 - pairs.x0) < _NOISELESS:
        raise DataError(
            "The diffusion of these data is singular: a variable, or a combination of the two, "
            "follows exactly from the row before, as in a delay embedding by one step. Fit one "
            "variable alone, with the other hidden (observe=), as in jaxfp.models.oscillator()."
        )


def _lay_out(
    process: Process, pairs: Pairs, weights: np.ndarray, level: int, negligible: float = 0.0
) -> PlanePlan:
    x0, x1, lag = (np.asarray(a, jnp.result_type(float)) for a in pairs[:3])
    require_valid(process, np.concatenate([x0, x1]))
    shares = abs(weights) / abs(weights).sum()
    plan, moves, log_jacobian = make_routing(
        process, PlanePairs(x1, x0, lag), level, shares, negligible=negligible
    )
    weights = np.pad(weights, (0, len(plan.order) - len(weights)))
    states = np.concatenate([cycled(x0), cycled(x1)])
    return PlanePlan(plan, PlanePairs(*map(cycled, moves)), cycled(log_jacobian), weights, states)
