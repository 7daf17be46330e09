"""The likelihood of a record in which each transition has a density of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfp.data.record import Record
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.spline import spline_kind
from jaxfp.numerics.arrays import CERTAIN, Array, namespace
from jaxfp.numerics.pytrees import pytree
from jaxfp.numerics.settings import precision
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.grid.boundaries import Ends
from jaxfp.transitions.local.intervals import InputChanges, Passage, ends_of, intervals_of
from jaxfp.transitions.local.pointwise import TracedLocalPlan, log_density
from jaxfp.transitions.local.routing import (
    PIECES,
    Rule,
    RuleGroup,
    RulePlan,
    assign,
    pieces_needed,
    values_alone,
    values_of_fit,
)
from jaxfp.transitions.local.steep import is_steep
from jaxfp.transitions.moments import nodes_of
from jaxfp.transitions.protocol import (
    NOT_MINE,
    Method,
    Plan,
    Points,
    Sum,
    Terms,
    Transition,
    refuse_grid,
)
from jaxfp.transitions.stationary import NO_LAW_IF_FORCED
from jaxfp.transitions.traced_pairs import TracedPairs, traced_places

_LONGEST = 100_000  # transitions of a steep record; each costs a quadrature of its own
_MARGIN = 1.2  # the noise may grow by this factor within a layout
_WIDENING = 0.4  # the power of the solver's reach by which that margin grows
_BULK = 0.02, 0.98  # the quantiles of the states at which the noise is watched
_SLACK = 0.002  # errors of log p whose sum is below this times the root of the count are let be


@pytree
class LocalPlan(Sum):
    """A part for each rule."""

    nodes: Any
    pilot: Any  # D2 at the nodes, as it was for the layout

    def outgrown(self, process: Process) -> bool:
        growth = coefficients(process, np.asarray(self.nodes))[1] / np.asarray(self.pilot)
        low, high = np.quantile(growth, _BULK)
        return not (low > 0.25 and high < _MARGIN**3)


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

    def plan(self, process: Process, level: int, whole: bool = False) -> LocalPlan:
        ends, groups = self._groups(process, level)
        if not whole:  # a caller's `jit` would compile every share
            groups = [share for group in groups for share in group.shares()]
        parts = tuple(group.plan(ends, 1 / self.record.n_transitions) for group in groups)
        nodes = nodes_of(process, self.record, self.record.sample(512))
        return LocalPlan(parts, nodes, coefficients(process, nodes)[1])

    def traced(self, process: Process, level: int, pairs: TracedPairs | None) -> Plan:
        if pairs is None:
            return self.plan(process, level, whole=True)
        known, timed = self.record.pairs(), int(bool(process.model.time))
        if not process.model.inputs or (known.row1 - known.row0 == 1).all():
            t0, inputs = pairs.forcing[:, :timed].sum(axis=1), pairs.forcing[:, timed:]
            steps = intervals_of(pairs.x0, pairs.x1, t0, pairs.lag, inputs)
            return TracedLocalPlan(steps, steps, pairs.weights, level)
        # An input may change across a gap, so the gaps must be the record's own.
        like, gaps = self._intervals(process.model)
        index = traced_places(self.record, known)
        spans = np.bincount(index, known.row1 - known.row0, len(pairs.lag))
        weight = jnp.where((pairs.span == spans).all(), 1 / len(index), np.nan)
        whole, parts = like._replace(x0=pairs.x0[index], x1=pairs.x1[index]), []
        cuts = np.take(PIECES, np.searchsorted(PIECES, pieces_needed(like.lag, gaps.counts)))
        for pieces in np.unique(cuts):
            own = np.flatnonzero(cuts == pieces)
            steps = gaps.split(like, own, pieces)._replace(x0=whole.x0[own], x1=whole.x1[own])
            parts.append(TracedLocalPlan(whole, steps, weight, level))
        return Sum(tuple(parts))

    @staticmethod
    def log_density(process: Process, at: Points) -> jax.Array | np.ndarray:
        refuse_grid(at)
        with precision(process, at):
            return log_density(process, *at[:3], at.forcing[:, 0], at.forcing[:, 1:])

    def terms(self, process: Process, level: int) -> Terms:
        ends, groups = self._groups(process, level)
        parts = tuple((group.plan(ends), group.places) for group in groups)
        return Partial(_terms, parts)

    def distribution(self, process: Process) -> np.ndarray:
        steps, gaps = self._intervals(process.model)
        with jax.enable_x64(True):
            found = assign(process, ends_of(process, steps), steps, Rule(0, 0, True), gaps=gaps)
        return np.clip(found[1], CERTAIN, 1 - CERTAIN)

    def _intervals(self, model: Model) -> tuple[Passage, InputChanges]:
        def intervals() -> tuple[Passage, InputChanges]:
            record, pairs = self.record, self.record.pairs()
            t0, inputs = record.clock(pairs.row0), record.input_table(model.inputs, pairs.row0)
            whole = intervals_of(pairs.x0, pairs.x1, t0, pairs.lag, inputs)
            return whole, InputChanges(record, model.inputs, pairs)

        return self._once("intervals", intervals)

    def _groups(self, process: Process, level: int) -> tuple[Ends, list[RuleGroup]]:
        steps, gaps = self._intervals(process.model)
        widening, slack = _MARGIN * self.reach**_WIDENING, _SLACK * len(steps.x0) ** 0.5 / 4**level
        with jax.enable_x64(True):
            ends = jax.tree.map(np.asarray, ends_of(process, steps))
            found = assign(process, ends, steps, Rule(level), widening, gaps, values_of_fit, slack)
        if self.reach == 1:
            return ends, found[0]
        # Guides then follow the parameters.
        return ends, [g if g.rule.pieces else g._replace(layout=None) for g in found[0]]


def _terms(parts: tuple[tuple[RulePlan, Array], ...], process: Process) -> Array:
    xp, places = namespace(parts, process), [own for _, own in parts]
    solve = values_of_fit if xp is np else values_alone
    values = [xp.asarray(solve(plan, process)[0])[: len(own)] for plan, own in parts]
    return xp.concatenate(values)[xp.argsort(xp.concatenate(places))]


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
