"""The likelihood of a record in which each transition has a density of its own."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.spline import spline_kind
from jaxfp.numerics.arrays import constant
from jaxfp.numerics.compilation import side_by_side
from jaxfp.numerics.settings import precision
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.grid.boundaries import Ends
from jaxfp.transitions.local.intervals import Gaps, Interval, ends_of, intervals_of
from jaxfp.transitions.local.pointwise import TracedLocalPlan, log_density
from jaxfp.transitions.local.routing import (
    MARGIN,
    Block,
    Group,
    Rule,
    assign,
    differentiate,
    lay_out,
)
from jaxfp.transitions.local.steep import is_steep
from jaxfp.transitions.moments import nodes_of
from jaxfp.transitions.protocol import (
    NOT_MINE,
    Method,
    Plan,
    Points,
    Terms,
    Transition,
    refuse_grid,
)
from jaxfp.transitions.stationary import NO_LAW_IF_FORCED
from jaxfp.transitions.traced_pairs import TracedPairs

_LONGEST = 100_000  # transitions of a steep record; each costs a quadrature of its own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalPlan(Plan):
    ends: Ends
    blocks: list[list[Block]]  # for each rule; the weights add up to minus one
    nodes: Any
    pilot: Any  # D2 at the nodes, as it was for the layout
    reach: Any  # if not None, the guides are laid anew with it for every evaluation
    vector: Any  # the parameters of the layout
    known: Any  # the loss there, and then its gradient

    def loss(self, process: Process) -> jax.Array:
        @jax.checkpoint
        def total(block: Block) -> jax.Array:
            if self.reach is not None and not block.rule.pieces:
                fresh = constant(lay_out(block, process, self.ends, self.reach))
                block = replace(block, layout=fresh)
            return (block.weights * block.values(process, self.ends)[0]).sum()

        stacks = (jax.tree.map(lambda *a: jnp.stack(a), *blocks) for blocks in self.blocks)
        return jnp.stack([jax.lax.map(total, stack).sum() for stack in stacks]).sum()

    def value_and_gradient(self, process: Process) -> tuple[Any, Any]:
        total = np.asarray(self.known)
        if not np.array_equal(process.vector, self.vector):
            process, blocks = jax.device_put(process), [b for group in self.blocks for b in group]
            rows = side_by_side(lambda block: differentiate(block, process, self.ends)[0], blocks)
            total = np.concatenate([block.weights for block in blocks]) @ np.concatenate(rows)
        return total[0], total[1:]

    def outgrown(self, process: Process) -> bool:
        growth = coefficients(process, np.asarray(self.nodes))[1] / np.asarray(self.pilot)
        low, high = np.quantile(growth, [0.02, 0.98])
        return not (low > 0.25 and high < 1.2 * MARGIN**2)


class LocalTransition(Transition):
    name = "Fokker-Planck solver, for each transition"
    levels = 4
    tolerance = (0.03, 1e-4)
    features = frozenset({"forcing"})

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.dim > 1 or not model.forcing:
            return NOT_MINE
        if how.initial == "stationary":
            return NO_LAW_IF_FORCED
        if record is not None and not record.is_local:
            return "With time or inputs the data must be on one host. Drop distributed=True."
        return None

    def plan(self, process: Process, level: int) -> LocalPlan:
        ends, groups, rows = self._groups(process, level)
        share = -1 / self.record.n_transitions
        blocks = [[replace(b, weights=share * b.weights) for b in g.blocks()] for g in groups]
        nodes = nodes_of(process, self.record, self.record.sample(512))
        reach = None if self.reach == 1 else np.float64(1.0)
        pilot, known = coefficients(process, nodes)[1], share * rows.sum(axis=0)
        return LocalPlan(ends, blocks, nodes, pilot, reach, process.vector, known)

    def traced(self, process: Process, level: int, pairs: TracedPairs | None) -> Plan:
        if pairs is None:
            return self.plan(process, level)
        known = self.record.pairs()
        if process.model.inputs and (known.row1 - known.row0 > 1).any():
            raise DataError(
                "Traced data cannot have gaps across which an input changes. Split the series at "
                "its gaps, and pass a list."
            )
        return TracedLocalPlan(pairs, level)

    @staticmethod
    def log_density(process: Process, at: Points) -> jax.Array | np.ndarray:
        refuse_grid(at)
        with precision(process, at):
            return log_density(process, *at[:3], at.forcing[:, 0], at.forcing[:, 1:])

    def terms(self, process: Process, level: int) -> Terms:
        ends, groups, rows = self._groups(process, level)

        def terms(at: Process) -> np.ndarray:
            values = rows[:, 0].copy()
            for group in () if np.array_equal(at.vector, process.vector) else groups:
                values[group.places] = group.run(lambda b: differentiate(b, at, ends))[0][:, 0]
            return values

        return terms

    def distribution(self, process: Process) -> np.ndarray:
        steps, gaps = self._intervals(process.model)
        with jax.enable_x64(True):
            found = assign(process, ends_of(process, steps), steps, Rule(0, 0, True), gaps=gaps)
        return np.clip(found[1][:, 0], 1e-15, 1 - 1e-15)

    def _intervals(self, model: Model) -> tuple[Interval, Gaps]:
        def intervals() -> tuple[Interval, Gaps]:
            record, pairs = self.record, self.record.pairs()
            t0, inputs = record.clock(pairs.row0), record.input_table(model.inputs, pairs.row0)
            whole = intervals_of(pairs.x0, pairs.x1, t0, pairs.lag, inputs)
            return whole, Gaps(record, model.inputs, pairs)

        return self._once("intervals", intervals)

    def _groups(self, process: Process, level: int) -> tuple[Ends, list[Group], np.ndarray]:
        """Gradients come with the values, so that a fit compiles one program for each rule."""
        steps, gaps = self._intervals(process.model)
        widening, slack = MARGIN * self.reach**0.4, 0.002 * len(steps.x0) ** 0.5 / 4**level
        with jax.enable_x64(True):
            ends = jax.tree.map(np.asarray, ends_of(process, steps))
            found = assign(process, ends, steps, Rule(level), widening, gaps, differentiate, slack)
        return ends, *found[:2]


class TransientTransition(LocalTransition):
    """Steep transients without forcing, which a grid over all the states cannot resolve."""

    features = frozenset()

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        plain = model.dim == 1 and not model.domain.periodic[0] and not spline_kind(model)
        if not plain or how.initial == "stationary" or record is None or record.dim != 1:
            return NOT_MINE
        small = record.is_local and record.n_transitions <= _LONGEST
        return None if small and is_steep(record) else NOT_MINE
