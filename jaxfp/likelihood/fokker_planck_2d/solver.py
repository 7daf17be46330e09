"""The two-dimensional likelihood of a record."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs, join
from jaxfp.errors import DataError
from jaxfp.likelihood.euler.start import MarkovSolver
from jaxfp.likelihood.fokker_planck_2d.chart import Moves
from jaxfp.likelihood.fokker_planck_2d.coefficients import is_valid, require_valid
from jaxfp.likelihood.fokker_planck_2d.local import Windows
from jaxfp.likelihood.fokker_planck_2d.plan import LEVELS, Plan, commonest, is_lag, make_plan
from jaxfp.likelihood.fokker_planck_2d.reduction import Reduction
from jaxfp.likelihood.protocol import Likelihood, Method, Terms, loss_and_gradient
from jaxfp.likelihood.traced import density_sum
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import cycled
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
    states: Any  # at which the model must be valid

    def loss(self, process: Process) -> jax.Array:
        loss = -jnp.sum(self.weights * self.terms(process))
        return jnp.where(is_valid(process, self.states).all(), loss, jnp.nan)

    def value_and_gradient(self, process: Process) -> tuple[Any, Any]:
        """Unless many windows are solved, compiling well would cost more than a whole fit."""
        windows = [
            len(r.rows) - r.shared for r in self.plan.routes if isinstance(r.method, Windows)
        ]
        return (_optimised if sum(windows) > 1024 else _quick)(self, process)

    def terms(self, process: Process) -> jax.Array:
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

    def likelihood(self, process: Process, level: int) -> Likelihood2D:
        if level not in self._weighted:
            self._weighted[level] = self._reduce(process, _SIZES[level])
        pairs, weights = self._weighted[level]
        return _lay_out(process, pairs, weights / self.record.n_transitions, level)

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


_optimised, _quick = quick_jit(loss_and_gradient, effort=1), staged()(loss_and_gradient)
_terms = staged()(Likelihood2D.terms)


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


def _lay_out(process: Process, pairs: Pairs, weights: np.ndarray, level: int) -> Likelihood2D:
    x0, x1, lag = (np.asarray(a, jnp.result_type(float)) for a in pairs[:3])
    require_valid(process, np.concatenate([x0, x1]))
    shares = abs(weights) / abs(weights).sum()
    plan, moves, log_jacobian = make_plan(process, Moves(x1, x0, lag), level, shares)
    weights = np.pad(weights, (0, len(plan.order) - len(weights)))
    states = np.concatenate([cycled(x0), cycled(x1)])
    return Likelihood2D(plan, Moves(*map(cycled, moves)), cycled(log_jacobian), weights, states)
