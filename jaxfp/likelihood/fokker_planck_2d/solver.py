"""The two-dimensional likelihood of a record."""

from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs, join
from jaxfp.errors import DataError
from jaxfp.likelihood.euler.start import MarkovSolver
from jaxfp.likelihood.fokker_planck_2d.chart import Moves
from jaxfp.likelihood.fokker_planck_2d.coefficients import (
    inspect,
    is_uneven,
    is_valid,
    require_valid,
)
from jaxfp.likelihood.fokker_planck_2d.galerkin import BLOCK, Basis
from jaxfp.likelihood.fokker_planck_2d.halves import Halves
from jaxfp.likelihood.fokker_planck_2d.local import Windows
from jaxfp.likelihood.fokker_planck_2d.plan import LEVELS, Plan, Route, commonest, is_lag, make_plan
from jaxfp.likelihood.fokker_planck_2d.reduction import Reduction
from jaxfp.likelihood.fokker_planck_2d.rim import in_polar
from jaxfp.likelihood.fokker_planck_2d.start import SAMPLE, moment_start
from jaxfp.likelihood.fokker_planck_2d.zernike import Zernike
from jaxfp.likelihood.protocol import (
    Likelihood,
    Method,
    Proposal,
    Subsample,
    Terms,
    loss_and_gradient,
)
from jaxfp.likelihood.traced import density_sum
from jaxfp.model.model import Model
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import cycled, is_traced
from jaxfp.numerics.compilation import quick_jit, staged

_SIZES = (1 << 12, 1 << 13, 1 << 15)  # how many transitions of one kind each level keeps
_TERMS = 1 << 15


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood2D(Likelihood):
    plan: Plan
    moves: Moves
    log_jacobian: Any  # of the chart, at the end of each move
    weights: Any
    states: Any  # the starts and then the ends, at which the model must be valid

    def loss(self, process: Process) -> jax.Array:
        loss = -jnp.sum(self.weights * self.terms(process))
        return jnp.where(is_valid(process, self.states).all(), loss, jnp.nan)

    def value_and_gradient(self, process: Process) -> tuple[Any, Any]:
        """Unless there is much to do, compiling well would cost more than a whole fit."""
        guard = self.plan.guard
        concrete = not is_traced(self, process)
        if guard and concrete and guard.excludes(in_polar(process, guard.ellipse), self.states):
            return np.nan, np.zeros_like(process.vector)
        first, *others = routes = self.plan.routes
        whole = not others and first.shared == len(first.rows) == len(self.weights) > 2 * BLOCK
        whole &= self.plan.follower is None
        if whole and isinstance(_basis(first), Basis) and jax.local_device_count() == 1:
            return _in_blocks(self, process)
        windows = sum(len(r.rows) - r.shared for r in routes if isinstance(r.method, Windows))
        much = (
            windows > 1024 or isinstance(first.method, Halves) or isinstance(_basis(first), Zernike)
        )
        return (_optimised if much else _quick)(self, process)

    def outgrown(self, process: Process) -> bool:
        guard = self.plan.guard
        return guard is not None and guard.outgrown(process, self.states, self.moves.lag)

    def terms(self, process: Process) -> jax.Array:
        if self.plan.follower is not None:
            x0, x1 = jnp.split(self.states, 2)
            return self.plan.at_states(process, x1, x0, self.moves.lag)
        return self.plan.log_density(process, self.moves) - self.log_jacobian


class FokkerPlanck2D(MarkovSolver):
    name = "two-dimensional Fokker-Planck solver"
    levels = len(LEVELS)
    tolerance = (0.05, 2e-3)

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        _require_noise(self.record.extent.sample)
        self._reduction: Reduction | None = None
        self._weighted: dict[int, tuple[Pairs, np.ndarray]] = {}

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.dim != 2:
            return "The Fokker-Planck solver stops at two dimensions. Leave solver='auto'."
        return None

    def propose(self, process: Process, limits: Limits) -> Proposal:
        options, given, naive = super().propose(process, limits)
        start, euler = options[0], self.euler(process)
        if naive is not None and given is None and _lag_matters(start, self.record.sample(SAMPLE)):
            better = moment_start(start, self.record.sample(SAMPLE), limits, self.metric(start))
            start = better if self.admits(better) else start
        return Proposal([euler.clear_of_zeros(start, limits)], given, naive)

    def likelihood(self, process: Process, level: int) -> Likelihood2D:
        if level not in self._weighted:
            self._weighted[level] = self._reduce(process, _SIZES[level])
        pairs, weights = self._weighted[level]
        count = self.record.n_transitions
        # A guessed error of 1 / sqrt(count) moves the estimate by some 0.3 standard errors.
        return _lay_out(process, pairs, weights / count, level, 0.25 / count**0.5)

    def subsample(self, level: int) -> Subsample | None:
        count = self.record.n_transitions
        before, kept = (min(_SIZES[k], count) for k in (level - 1, level))
        if before == count:
            return None
        same = copy(self)
        same._weighted = {level - 1: self._weighted[level]}
        # The variance goes as 1 / kept - 1 / count, and each subsample holds the one before.
        return Subsample(same, np.sqrt((1 / kept - 1 / count) / (1 / before - 1 / kept)))

    def with_values(self, process: Process, level: int, values: Any) -> Likelihood:
        return density_sum(self, process.model, values, grid=max(64 * level, 16))

    def log_densities(self, process: Process, level: int) -> Terms:
        pairs = self.record.pairs()
        blocks = np.array_split(np.arange(len(pairs.lag)), -(-len(pairs.lag) // _TERMS))
        parts = [(_lay_out(process, pairs.take(b), np.ones(len(b)), level), len(b)) for b in blocks]
        return lambda at: jnp.concatenate([_terms(part, at)[:count] for part, count in parts])

    def _reduce(self, process: Process, size: int) -> tuple[Pairs, np.ndarray]:
        record = self.record
        if record.n_transitions <= size:
            pairs = join([chunk for host in record.gather(list(record.chunks())) for chunk in host])
            return pairs, np.ones(len(pairs.lag))
        if self._reduction is None:
            self._reduction = Reduction(record, process, _SIZES[-1])
        return self._reduction.weighted(size)


def _basis(route: Route) -> Any:
    return getattr(route.method, "basis", None)


@partial(quick_jit, effort=1)
def _in_blocks(likelihood: Likelihood2D, process: Process) -> tuple[jax.Array, jax.Array]:
    """`loss_and_gradient`, where one spectral solution serves every move."""
    plan, weights = likelihood.plan, likelihood.weights
    method: Any = plan.routes[0].method
    total, slope = method.sum_and_gradient(process, plan.chart, likelihood.moves, weights)
    loss = jnp.sum(weights * likelihood.log_jacobian) - total
    return jnp.where(is_valid(process, likelihood.states).all(), loss, jnp.nan), -slope


_optimised, _quick = quick_jit(loss_and_gradient, effort=1), staged()(loss_and_gradient)
_terms = staged()(Likelihood2D.terms)


def _lag_matters(process: Process, pairs: Pairs) -> bool:
    """Whether the drift changes much along a step, in a free plane with nearly even noise."""
    if np.isfinite([process.lower, process.upper]).any() or is_uneven(process, cycled(pairs.x0)):
        return False
    before, after = (inspect(process, cycled(x))[0][: len(x)] for x in pairs[:2])
    change = np.std((after - before) * pairs.lag[:, None], axis=0)
    return bool((change > 0.25 * np.std(pairs.x1 - pairs.x0, axis=0)).any())


def _require_noise(pairs: Pairs) -> None:
    """Where the start fixes part of the end, the likelihood grows without bound."""
    pairs = pairs.take(is_lag(pairs.lag, commonest(pairs.lag)))
    if len(pairs.lag) < 10:
        return
    start, step = (a - a.mean(axis=0) for a in (pairs.x0, pairs.x1 - pairs.x0))
    start, step = (a / (np.linalg.norm(a, axis=0) + 1e-300) for a in (start, step))
    unexplained = step - start @ np.linalg.lstsq(start, step)[0]
    if np.linalg.norm(unexplained, -2) < 1e-6:
        raise DataError(
            "The diffusion of these data is singular: a variable, or a combination of the two, "
            "follows exactly from the row before, as in a delay embedding by one step. Fit one "
            "variable alone, with the other hidden (observe=), as in jaxfp.models.oscillator()."
        )


def _lay_out(
    process: Process, pairs: Pairs, weights: np.ndarray, level: int, negligible: float = 0.0
) -> Likelihood2D:
    x0, x1, lag = (np.asarray(a, jnp.result_type(float)) for a in pairs[:3])
    require_valid(process, np.concatenate([x0, x1]))
    shares = abs(weights) / abs(weights).sum()
    plan, moves, log_jacobian = make_plan(
        process, Moves(x1, x0, lag), level, shares, negligible=negligible
    )
    weights = np.pad(weights, (0, len(plan.order) - len(weights)))
    states = np.concatenate([cycled(x0), cycled(x1)])
    return Likelihood2D(plan, Moves(*map(cycled, moves)), cycled(log_jacobian), weights, states)
