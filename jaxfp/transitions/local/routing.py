"""Give each transition to the cheapest method that is accurate for it, and run them in blocks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import constant
from jaxfp.numerics.compilation import quick_jit, side_by_side
from jaxfp.transitions.grid.boundaries import Ends
from jaxfp.transitions.local import finite_volumes, girsanov
from jaxfp.transitions.local.guide import find_guide
from jaxfp.transitions.local.intervals import Gaps, Interval
from jaxfp.transitions.local.window import lay_window

MARGIN = 1.2  # the noise may grow by this factor before the layout is stale
_BUSY = 2000  # guided transitions, or their worth, for which optimised code is faster in all
_MOST_PIECES = 64  # of a long lag, unless its inputs change more often


class Rule(NamedTuple):
    """One method at one resolution."""

    level: int
    pieces: int = 0  # of the lag, for finite volumes; none for the guided quadrature
    cumulative: bool = False  # whether it gives the distribution function, or the log density

    @property
    def block(self) -> int:
        """So many transitions at once stay within the processor's cache."""
        return max({0: 128, 1: 32, 4: 8}.get(self.pieces, 2) >> self.level, 1)

    def lay_out(self, process: Process, ends: Ends, step: Interval, reach: Any) -> Any:
        process, step = constant((process, step))
        if self.pieces:
            return lay_window(process, ends, step, reach, 32 << self.level + (self.pieces > 1))
        return find_guide(process, ends, step, reach)

    def reach(self, widening: float) -> float:
        """The room that a transition needs, in standard deviations of a free step."""
        nodes = girsanov.scheme(self.level, self.cumulative and not self.pieces).z
        return np.float64(widening * max(nodes[-1], 2.5))

    def apply(self, process: Process, ends: Ends, step: Interval, layout: Any) -> tuple[Any, Any]:
        """The value for one transition, and an estimate of its error."""
        method: Any = finite_volumes if self.pieces else girsanov
        function = method.cumulative if self.cumulative else method.log_density
        return function(process, ends, step, layout, self.level)

    def tolerance(self, layout: Any) -> Any:
        """The error beyond which a costlier rule is tried. An outlier is allowed more."""
        if self.pieces > 1:  # more pieces help only where the forcing is not yet resolved
            return 0.05 / 2**self.level
        return 0.01 / 4**self.level * (1 if self.pieces else 0.2 * (1 + layout.action))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """Transitions that share a rule. The last is repeated with no weight to fill the block."""

    rule: Rule = field(metadata={"static": True})
    steps: Interval
    layout: Any
    weights: Any
    optimised: bool = field(default=False, metadata={"static": True})  # repays a slow compilation

    def values(self, process: Process, ends: Ends) -> tuple[jax.Array, jax.Array]:
        """The value of each, and its estimated error."""
        return jax.vmap(lambda *one: self.rule.apply(process, ends, *one))(self.steps, self.layout)

    def slopes(self, process: Process, ends: Ends) -> tuple[jax.Array, jax.Array]:
        """The same, with the gradient in the parameters after each value in its row."""

        def one(step: Interval, layout: Any) -> Any:
            function = jax.value_and_grad(self.rule.apply, has_aux=True)
            (value, error), gradient = function(process, ends, step, layout)
            return jnp.append(value, gradient.vector), error

        return jax.vmap(one)(self.steps, self.layout)


class Group(NamedTuple):
    """All the transitions of one rule, with their places among the rest."""

    places: np.ndarray
    members: Block

    def blocks(self) -> Iterator[Block]:
        count, size = len(self.places), self.members.rule.block
        for begin in range(0, count, size):
            rows = np.arange(begin, begin + size)
            block = _take(self.members, np.minimum(rows, count - 1))
            yield replace(block, weights=block.weights * (rows < count))

    def take(self, chosen: np.ndarray) -> "Group":
        return Group(self.places[chosen], _take(self.members, chosen))

    def run(self, function: Callable[[Block], Any]) -> Any:
        first, *rest = self.blocks()
        parts = [function(first), *side_by_side(function, rest)]  # the first compiles
        return jax.tree.map(lambda *a: np.concatenate(a)[: len(self.places)], *parts)


def _take(block: Block, rows: np.ndarray) -> Block:
    return jax.tree.map(lambda a: a[rows], block)


def _lay_out(block: Block, process: Process, ends: Ends, reach: Any) -> Any:
    return jax.vmap(lambda step: block.rule.lay_out(process, ends, step, reach))(block.steps)


lay_out = quick_jit(_lay_out, effort=1)
_values, _slopes = ([quick_jit(f, effort=k) for k in (0, 1)] for f in (Block.values, Block.slopes))


def evaluate(block: Block, process: Process, ends: Ends) -> tuple[Any, Any]:
    return _values[block.optimised](block, process, ends)


def differentiate(block: Block, process: Process, ends: Ends) -> tuple[Any, Any]:
    return _slopes[block.optimised](block, process, ends)


def assign(
    process: Process,
    ends: Ends,
    steps: Interval,
    first: Rule,
    widening: float = 1.0,
    gaps: Gaps | None = None,
    run: Callable[..., Any] = evaluate,
    slack: float = 0.0,
) -> tuple[list[Group], np.ndarray, np.ndarray]:
    """The groups, and the value and the estimated error of each transition.

    `run` is `evaluate` or `differentiate`, and there is a row of values for each transition.
    No further rule is compiled for transitions whose errors add up to less than `slack`.
    """
    count = len(steps.x0)
    width = 1 + len(process.vector) * (run is differentiate)
    values, errors = np.full((count, width), np.nan), np.full(count, np.inf)
    owner, pending = np.full(count, -1), np.ones(count, dtype=bool)
    tried: list[Group] = []

    def laid_out(rule: Rule, index: np.ndarray) -> Group:
        chosen = steps.take(index)
        if rule.pieces > 1:
            chosen = gaps.split(steps, index, rule.pieces) if gaps else chosen.split(rule.pieces)
        # Guides are the same on every level, and so are compiled once.
        kind = rule._replace(cumulative=False) if rule.pieces else Rule(0)
        members, reach = Block(kind, chosen, None, np.ones(len(index))), rule.reach(widening)
        layout = Group(index, members).run(lambda block: lay_out(block, process, ends, reach))
        busy = len(index) * (1 + 3 * rule.pieces) > _BUSY
        return Group(index, replace(members, rule=rule, layout=layout, optimised=busy))

    def attempt(group: Group) -> None:
        if not len(index := group.places):
            return
        value, error = group.run(lambda block: run(block, process, ends))
        value = value.reshape(len(index), width)
        error = np.where(np.isfinite(value.sum(axis=1) + error), error, np.inf)
        better = (error < errors[index]) | (owner[index] < 0)
        won = index[better]
        values[won], errors[won], owner[won] = value[better], error[better], len(tried)
        tried.append(group)
        pending[index] = errors[index] > group.members.rule.tolerance(group.members.layout)

    def worth(chosen: np.ndarray) -> bool:
        return bool(errors[chosen].sum() > slack)

    changes = np.ones(count, dtype=int) if gaps is None else gaps.counts
    if (changes == 1).any():
        guided = laid_out(first, np.flatnonzero(changes == 1))
        attempt(guided := guided.take(np.isfinite(guided.members.layout.action)))
        again = guided.take(pending[guided.places] & np.isfinite(errors[guided.places]))
        if worth(again.places):
            finer = first._replace(level=first.level + 1)
            attempt(Group(again.places, replace(again.members, rule=finer)))
            pending[again.places] = errors[again.places] > first.tolerance(again.members.layout)
    needed = np.maximum(changes, np.minimum(steps.lag / (4 * np.median(steps.lag)), _MOST_PIECES))
    for pieces in (4**k for k in range(10)):
        index = np.flatnonzero(pending & (needed <= pieces))
        if worth(index):
            attempt(laid_out(first._replace(pieces=pieces), index))
        if pieces >= 16:
            pending[index] = False
    groups = [group.take(owner[group.places] == k) for k, group in enumerate(tried)]
    return [group for group in groups if len(group.places)], values, errors


def either(process: Process, ends: Ends, steps: Interval, level: int, widening: float) -> Any:
    """The log densities where everything may be traced, so that no list can be made of them."""
    guided, cells = Rule(level), Rule(max(level - 1, 0), 4)

    def by(rule: Rule, steps: Interval, layout: Any, used: Any) -> Any:
        def one(step: Interval, layout: Any, used: Any) -> Any:
            # A selection stops the NaN of a rule that is not used from reaching the gradient.
            at, step = jax.tree.map(lambda a: jnp.where(used, a, constant(a)), (process, step))
            return rule.apply(at, ends, step, layout)

        return jax.vmap(one)(steps, layout, used)

    def layout_for(rule: Rule, steps: Interval) -> Any:
        block = Block(rule, steps, None, None)
        return constant(_lay_out(block, process, ends, rule.reach(widening)))

    guide = layout_for(guided, steps)
    value, error = by(guided, steps, guide, jnp.isfinite(guide.action))
    error = jnp.where(jnp.isfinite(guide.action + value + error), error, jnp.inf)
    pending = ~(error < jnp.minimum(guided.tolerance(guide), 1e30))

    def refine() -> Any:
        pieces = steps.split(cells.pieces)
        other, doubt = by(cells, pieces, layout_for(cells, pieces), pending)
        return jnp.where(pending & ~(error < doubt), other, value)

    return jax.lax.cond(pending.any(), refine, lambda: value)
