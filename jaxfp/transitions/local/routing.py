"""Give each transition to the cheapest method that is accurate for it, and run them in blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import WithError, constant
from jaxfp.numerics.compilation import CORES, quick_jit, side_by_side
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.pytrees import Found, pytree, static, take
from jaxfp.numerics.settings import own_settings
from jaxfp.transitions.grid.boundaries import Ends
from jaxfp.transitions.local import finite_volumes, girsanov
from jaxfp.transitions.local.guide import LikeliestPath, find_guide
from jaxfp.transitions.local.intervals import InputChanges, Passage
from jaxfp.transitions.local.window import Cells, lay_window
from jaxfp.transitions.protocol import Plan, differentiate

_BUSY = 2000  # guided transitions, or their worth, for which optimised code is faster in all
_MOST_PIECES = 64  # of a long lag, unless its inputs change more often
_LEAST_REACH = 2.5  # standard deviations of a free step, which are five of a bridge
# The errors of log p that pass on the first level: guided, in one piece, and in several.
_GUIDED, _WHOLE, _CUT = 0.002, 0.01, 0.05
_ROOM = 64  # blocks in a plan, or eight times that, and so on: a fit's plans share their code
PIECES = [4**k for k in range(10)]


class Rule(NamedTuple):
    """One method at one resolution."""

    level: int
    pieces: int = 0  # of the lag, for finite volumes; none for the guided quadrature
    cumulative: bool = False  # whether it gives the distribution function, or the log density

    @property
    def block(self) -> int:
        """So many transitions at once stay within the processor's cache."""
        return max({0: 128, 1: 32, 4: 8}.get(self.pieces, 2) >> self.level, 1)

    def lay_out(self, process: Process, ends: Ends, step: Passage, reach: ArrayLike) -> Any:
        process, step = constant((process, step))
        if self.pieces:
            return lay_window(process, ends, step, reach, 32 << self.level + (self.pieces > 1))
        return find_guide(process, ends, step, reach)

    def reach(self, widening: float = 1.0) -> float:
        """The room that a transition needs, in standard deviations of a free step."""
        nodes = girsanov.scheme(self.level, self.cumulative and not self.pieces).z
        return np.float64(widening * max(nodes[-1], _LEAST_REACH))

    def apply(
        self, process: Process, ends: Ends, step: Passage, layout: LikeliestPath | Cells
    ) -> WithError:
        """The value for one transition, and an estimate of its error."""
        method: Any = finite_volumes if self.pieces else girsanov
        function = method.cumulative if self.cumulative else method.log_density
        return function(process, ends, step, layout, self.level)

    def tolerance(self, layout: LikeliestPath) -> Any:
        """The error beyond which a costlier rule is tried. An outlier is allowed more."""
        if self.pieces > 1:  # more pieces help only where the forcing is not yet resolved
            return _CUT / 2**self.level
        return (_WHOLE if self.pieces else _GUIDED * (1 + layout.action)) / 4**self.level


@pytree
class RulePlan(Plan):
    """Transitions that share a rule. The last is repeated with no weight to fill the blocks."""

    rule: Rule = static()
    ends: Ends
    steps: Passage
    layout: Any  # None if it is made anew for every evaluation
    weights: Any
    busy: bool = static()

    @property
    def effort(self) -> int:
        return int(self.busy)

    def loss(self, process: Process) -> jax.Array:
        return self.loss_and_details(process)[0]

    def loss_and_details(self, process: Process) -> tuple[jax.Array, WithError]:
        """The details are each transition's value and estimated error."""
        values, errors = _solve(self, process)
        return -jnp.sum(self.weights * values), (values, errors)

    def one(self, process: Process, step: Passage, layout: LikeliestPath | Cells | None) -> Any:
        if layout is None:
            layout = constant(self.rule.lay_out(process, self.ends, step, self.rule.reach()))
        return self.rule.apply(process, self.ends, step, layout)

    def map(self, function: Callable[..., Found]) -> Found:
        """Apply a function of a step and its layout to each; blocks of no weight give zeros."""
        each, size = jax.jit(jax.vmap(function)), self.rule.block

        def block(given: tuple) -> Found:
            weights, *arguments = given
            nothing = jax.tree.map(jnp.zeros_like, each.eval_shape(*arguments))
            return jax.lax.cond(weights.any(), each, lambda *_: nothing, *arguments)

        rows = self.weights, self.steps, self.layout
        rows = jax.tree.map(lambda a: a.reshape(len(a) // size, size, *a.shape[1:]), rows)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.lax.map(block, rows))


@jax.custom_jvp
def _solve(plan: RulePlan, process: Process) -> WithError:
    """Differentiable in the parameters, and not in the data, which are concrete."""
    return plan.map(partial(plan.one, process))


@_solve.defjvp
@own_settings()
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Each gradient is taken with its value, so that nothing is stored or solved twice."""
    plan, process = primals
    (values, errors), slopes = plan.map(
        partial(jax.value_and_grad(plan.one, has_aux=True), process)
    )
    errors = jnp.where(jnp.isfinite(slopes.vector).all(axis=1), errors, jnp.inf)
    return (values, errors), (matmul(slopes.vector, tangents[1].vector), jnp.zeros_like(errors))


@partial(quick_jit, effort=1)
def _lay_out(plan: RulePlan, process: Process, reach: jax.Array) -> LikeliestPath | Cells:
    return plan.map(lambda step, _: plan.rule.lay_out(process, plan.ends, step, reach))


_values = [quick_jit(_solve.fun, effort=effort) for effort in (0, 1)]


def values_alone(plan: RulePlan, process: Process) -> WithError:
    return _values[plan.effort](plan, process)


def values_of_fit(plan: RulePlan, process: Process) -> WithError:
    """By the program that gives the gradient, so that a fit compiles one for each rule."""
    return differentiate(plan, process)[2]


class RuleGroup(NamedTuple):
    """All the transitions of one rule, with their places among the rest."""

    places: np.ndarray
    rule: Rule
    steps: Passage
    layout: Any
    busy: bool = False

    def take(self, chosen: np.ndarray) -> "RuleGroup":
        places, steps, layout = take((self.places, self.steps, self.layout), chosen)
        return RuleGroup(places, self.rule, steps, layout, self.busy)

    def shares(self) -> list["RuleGroup"]:
        """One for each core of a CPU, since a loop over blocks fills only one."""
        count = (
            min(CORES, len(self.places) // self.rule.block) if jax.default_backend() == "cpu" else 1
        )
        return [*map(self.take, np.array_split(np.arange(len(self.places)), max(count, 1)))]

    def plan(self, ends: Ends, weight: float = 1.0) -> RulePlan:
        count, size = len(self.places), _ROOM * self.rule.block
        while size < count:
            size *= 8
        full, weights = self.take(np.arange(size).clip(max=count - 1)), np.arange(size) < count
        return RulePlan(self.rule, ends, full.steps, full.layout, weight * weights, self.busy)

    def run(self, function: Callable[..., Found], ends: Ends, *arguments: object) -> Found:
        def one(share: RuleGroup) -> Found:
            found = function(share.plan(ends), *arguments)
            return jax.tree.map(lambda a: np.asarray(a)[: len(share.places)], found)

        return jax.tree.map(lambda *a: np.concatenate(a), *side_by_side(one, self.shares()))


def assign(
    process: Process,
    ends: Ends,
    steps: Passage,
    first: Rule,
    widening: float = 1.0,
    gaps: InputChanges | None = None,
    solve: Callable = values_alone,
    slack: float = 0.0,
) -> tuple[list[RuleGroup], np.ndarray]:
    """The groups, and the value of each transition.

    No further rule is compiled for transitions whose errors add up to less than `slack`.
    """
    count = len(steps.x0)
    values, errors = np.full(count, np.nan), np.full(count, np.inf)
    owner, pending = np.full(count, -1), np.ones(count, dtype=bool)
    tried: list[RuleGroup] = []

    def laid_out(rule: Rule, index: np.ndarray) -> RuleGroup:
        chosen = take(steps, index)
        if rule.pieces > 1:
            chosen = gaps.split(steps, index, rule.pieces) if gaps else chosen.split(rule.pieces)
        # Guides are the same on every level, and so are compiled once.
        kind = rule._replace(cumulative=False) if rule.pieces else Rule(0)
        layout = RuleGroup(index, kind, chosen, None).run(
            _lay_out, ends, process, rule.reach(widening)
        )
        return RuleGroup(index, rule, chosen, layout, len(index) * (1 + 3 * rule.pieces) > _BUSY)

    def attempt(group: RuleGroup) -> None:
        if not len(index := group.places):
            return
        value, error = group.run(solve, ends, process)
        error = np.where(np.isfinite(value + error), error, np.inf)
        better = (error < errors[index]) | (owner[index] < 0)
        won = index[better]
        values[won], errors[won], owner[won] = value[better], error[better], len(tried)
        tried.append(group)
        pending[index] = errors[index] > group.rule.tolerance(group.layout)

    changes = np.ones(count, dtype=int) if gaps is None else gaps.counts
    if (changes == 1).any():
        guided = laid_out(first, np.flatnonzero(changes == 1))
        attempt(guided := guided.take(np.isfinite(guided.layout.action)))
        again = guided.take(pending[guided.places] & np.isfinite(errors[guided.places]))
        if errors[again.places].sum() > slack:
            attempt(again._replace(rule=first._replace(level=first.level + 1)))
            pending[again.places] = errors[again.places] > first.tolerance(again.layout)
    needed = pieces_needed(steps.lag, changes)
    for pieces in PIECES:
        index = np.flatnonzero(pending & (needed <= pieces))
        if errors[index].sum() > slack:
            attempt(laid_out(first._replace(pieces=pieces), index))
        if pieces >= 16:
            pending[index] = False
    groups = [group.take(owner[group.places] == k) for k, group in enumerate(tried)]
    return [group for group in groups if len(group.places)], values


def pieces_needed(lag: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """One for each value of the inputs, and for every four typical lags."""
    return np.maximum(changes, np.minimum(lag / (4 * np.median(lag)), _MOST_PIECES))
