"""The likelihood of a record from simulated paths."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs
from jaxfp.errors import InputError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, constant
from jaxfp.simulate.inputs import as_key
from jaxfp.transitions.bridges.layout import (
    Effort,
    Endpoints,
    Schedule,
    check_record,
    lay_out,
    schedule,
)
from jaxfp.transitions.bridges.plan import SimulatedPlan, terms
from jaxfp.transitions.bridges.pointwise import log_density
from jaxfp.transitions.bridges.scales import NEGLIGIBLE, likeliest_images, local_scales
from jaxfp.transitions.domain import inside
from jaxfp.transitions.grid.transition import GridTransition
from jaxfp.transitions.protocol import Method, Points, Terms, Transition
from jaxfp.transitions.traced_pairs import TracedPairs, traced_places

_SCORES = 8192  # transitions times parameters, from which the sampling error is estimated
_NUDGE = 1e-5  # the change of log p in a finite difference
_LINEAR = 1e-3, 100  # times that, between which a difference is neither rounding nor curved
_USUAL = 0.9  # the quantile of the record's numbers of steps that every traced transition gets
_SHORTFALL = 8  # a traced transition may need so many times the steps that it gets


@dataclass(frozen=True, eq=False)
class BridgeTransition(Transition):
    """Bridges between the observations.

    Each level has random numbers of its own, more paths and more steps.
    """

    name = "simulated bridges"
    tolerance = (0.25, 0.01)
    _efforts: ClassVar[tuple[Effort, ...]] = Effort(), Effort(4, 2, 8), Effort(8, 4, 16)
    levels = len(_efforts)
    needs_typical_values = True

    def __post_init__(self) -> None:
        check_record(self.record)

    def _key(self, stream: int) -> jax.Array:
        """Folded, so that the paths are independent of data simulated with the same key."""
        return jax.random.fold_in(jax.random.fold_in(as_key(self.how.key), 0xB21D), stream)

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.dim > 2 and how.initial == "stationary":
            return "The stationary law stops at two dimensions. Use initial='conditional'."
        return None

    def distribution(self, process: Process) -> np.ndarray:
        if process.dim == 1:
            return GridTransition(self.record).distribution(process)
        return super().distribution(process)

    @staticmethod
    def log_density(process: Process, at: Points) -> jax.Array:
        if at.grid is not None:
            raise InputError("Beyond two dimensions the density is simulated. Drop grid=.")
        return log_density(process, at.x1, at.x0, at.lag, at.key)

    def plan(self, process: Process, level: int) -> SimulatedPlan:
        ends, weight = _ends(process, self.record.pairs()), 1 / self.record.n_transitions
        return lay_out(
            ends, schedule(process, ends), self._key(level), self._efforts[level], weight
        )

    def traced(self, process: Process, level: int, pairs: TracedPairs | None) -> SimulatedPlan:
        """The record's own values give the numbers of steps and images. NaN if far too few."""
        if pairs is None:
            return self.plan(process, level)
        known, ends = self.record.pairs(), _ends(process, pairs)
        with jax.core.eval_context():
            like = schedule(process, _ends(process, known))
        steps = np.full(len(pairs.lag), np.quantile(like.steps, _USUAL, method="higher"))
        np.maximum.at(steps, traced_places(self.record, known), like.steps)
        x1, x0, lag = constant(ends)
        found = local_scales(process, like.powers, x1.T, x0.T, lag)
        copies = np.bincount(like.images.owner).max()
        images, omitted = likeliest_images(process, like.powers, found, copies)
        served = (found.steps <= _SHORTFALL * steps) & (omitted >= NEGLIGIBLE / 2)
        served &= inside(process, x0) & inside(process, x1)
        weights = pairs.weights * jnp.where(served | (pairs.weights == 0), 1, np.nan)
        chosen = Schedule(like.powers, found, images, steps)
        return lay_out(ends, chosen, self._key(level), self._efforts[level], weights)

    def terms(self, process: Process, level: int) -> Terms:
        return Partial(_terms, self.plan(process, level), np.arange(self.record.n_transitions))

    def sampling_error(self, process: Process, level: int) -> np.ndarray:
        """The covariance, over keys, of the gradient of `loss` in `process.vector`.

        Each transition has random numbers of its own, so two runs over a sample of them show it.
        """
        vector = np.asarray(process.vector, dtype=float)
        ends = _ends(process, self.record.sample(max(_SCORES // max(len(vector), 1), 256)))
        count = len(ends.lag)
        with jax.enable_x64(True):
            chosen = schedule(process.at(vector), ends)
            keys = jax.random.split(self._key(self.levels + level))
            first, second = (lay_out(ends, chosen, key, self._efforts[level]) for key in keys)
            runs = jax.device_put([first, second])
            one, other = (partial(_terms_at, run, process, count) for run in runs)
            base, twin = one(vector), other(vector)
            change = np.zeros((len(vector), count))
            for j, direction in enumerate(np.eye(len(vector))):
                step, moved = _nudged(one, vector, direction, base)
                if step:
                    change[j] = (moved - other(vector + step * direction) + twin) / step
        return change @ change.T / (2 * count * self.record.n_transitions)


class KernelTransition(BridgeTransition):
    """A density estimate from the ends of free paths."""

    name = "kernel estimate from simulated paths"
    tolerance = (0.5, 0.05)
    _efforts = Effort(1, 1, 4, 256, kernel=True), Effort(1, 1, 8, 1024, kernel=True)
    levels = len(_efforts)


def _ends(process: Process, pairs: Pairs | TracedPairs) -> Endpoints:
    x1, x0 = (x.reshape(-1, process.dim) for x in (pairs.x1, pairs.x0))
    return Endpoints(x1, x0, pairs.lag).unrolled(process)


def _terms(plan: SimulatedPlan, places: Array, process: Process) -> jax.Array:
    return terms(plan, process)[: len(places)]


def _terms_at(run: SimulatedPlan, process: Process, count: int, vector: Array) -> np.ndarray:
    return np.asarray(terms(run, process.at(vector)))[:count]


def _nudged(
    function: Callable[[Any], np.ndarray], vector: np.ndarray, direction: np.ndarray, base: Array
) -> tuple[float, np.ndarray]:
    """A step of the right size, whatever the parameter's unit, and the change that it makes.

    Differences need only the compiled forward pass. The step is zero if nothing depends on it.
    """
    step = _NUDGE * abs(vector @ direction) or _NUDGE**2
    for _ in range(8):
        change = function(vector + step * direction) - base
        size = np.sqrt(np.mean(change**2)) / _NUDGE
        if _LINEAR[0] < size < _LINEAR[1]:
            return step, change
        step *= 1 / max(size, _NUDGE) if np.isfinite(size) else -_LINEAR[0]
    return 0.0, change
