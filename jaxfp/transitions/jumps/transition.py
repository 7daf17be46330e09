"""The likelihood of a jump diffusion in one dimension."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxfp.data.record import Record
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, cycled_size, namespace, padded
from jaxfp.numerics.pytrees import take
from jaxfp.numerics.settings import precision
from jaxfp.transitions.grid.transition import GridTransition
from jaxfp.transitions.jump_terms import probes_over, terms_allowed, terms_at
from jaxfp.transitions.jumps.grid import chart_for
from jaxfp.transitions.jumps.layout import Reading, lay_out, lay_out_like
from jaxfp.transitions.jumps.plan import Confined, JumpPlan, NoPlan, probe
from jaxfp.transitions.jumps.pointwise import log_density
from jaxfp.transitions.jumps.refusals import refusal_of
from jaxfp.transitions.jumps.splitting import calculus, chance_of_jump
from jaxfp.transitions.jumps.windows import Stacks, Unresolved, solved
from jaxfp.transitions.protocol import (
    NOT_MINE,
    Method,
    Plan,
    Points,
    Terms,
    Transition,
    refuse_grid,
)
from jaxfp.transitions.traced_pairs import TracedPairs

_LONGEST = 4_000_000  # transitions, each of which keeps 36 weights or more
_BUSY = 10_000  # transitions, from which reading them repays optimised code on any level


class JumpTransition(Transition):
    name = "Fokker-Planck solver with jumps"
    levels = 4
    tolerance = (0.01, 1e-4)
    features = frozenset({"jumps"})
    needs_typical_values = True

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.jumps is None or model.dim > 1:
            return NOT_MINE
        if how.initial == "stationary":
            return "With jumps the likelihood takes no first value. Use initial='conditional'."
        if record is not None and (not record.is_local or record.n_transitions > _LONGEST):
            return (
                f"With jumps a record must lie on one host and have at most {_LONGEST:,} "
                "transitions. Fit parts of it with fit_many."
            )
        return refusal_of(model, None if record is None else float(record.extent.low))

    def plan(self, process: Process, level: int) -> Plan:
        try:
            windows, reading = self._lay_out(process, level)
        except Unresolved:
            return NoPlan()
        count = self.record.n_transitions
        index = np.arange(cycled_size(count))
        reading = take(reading, index.clip(max=count - 1))
        # Only the first level is evaluated often enough to repay an effort in compiling it.
        rest = windows, reading, (index < count) / count, level == 0 or count > _BUSY
        return JumpPlan(probe(process, self.record), padded(windows.nodes), *rest)

    def traced(self, process: Process, level: int, pairs: TracedPairs | None) -> Plan:
        if pairs is None:
            return self.plan(process, level)
        probed = probe(process, self.record)
        chart, like = chart_for(process, probed.states), self.record.pairs()[:3]
        with np.errstate(all="ignore"):
            windows, reading = lay_out_like(process, chart, like, pairs[:3], level, self.reach)
        weights = pairs.weights * jnp.where(reading.resolved, 1, np.nan)
        return Confined(JumpPlan(probed, windows.nodes, windows, reading, weights), probed)

    @staticmethod
    def log_density(process: Process, at: Points) -> jax.Array | np.ndarray:
        refuse_grid(at)
        with precision(process, at):
            return log_density(process, at.x1, at.x0, at.lag)

    def terms(self, process: Process, level: int) -> Terms:
        return Partial(_terms, *self._lay_out(process, level), probes_over(self.record))

    def distribution(self, process: Process) -> np.ndarray:
        if not terms_at(process, probes_over(self.record))[:, 2].any():
            return GridTransition(self.record).distribution(process)
        (windows, reading), below = self._lay_out(process, 1), []
        for kind, table in zip(windows.kinds, solved(windows, process), strict=True):
            mass = np.exp(table).sum(axis=-1) * kind.cells[:, None]
            below.append((mass @ calculus(mass.shape[-1])[1].T).cumsum(axis=-1)[..., None])
        return np.clip(reading.apply(below)[:, 0], 0, 1)

    def jump_probabilities(self, process: Process) -> np.ndarray:
        if not terms_at(process, probes_over(self.record))[:, 2].any():
            return np.zeros(self.record.n_transitions)
        windows, reading = self._lay_out(process, 1)
        return chance_of_jump(*reading.parts(solved(windows, process)))

    def _lay_out(self, process: Process, level: int) -> tuple[Stacks, Reading]:
        pairs = self._once("pairs", lambda: self.record.pairs()[:3])
        with np.errstate(all="ignore"):
            chart = chart_for(process, probes_over(self.record))
            return lay_out(process, chart, pairs, level, self.reach)


def _terms(windows: Stacks, reading: Reading, probes: Array, process: Process) -> Array:
    xp = namespace(reading, process)
    log_p = xp.logaddexp(*reading.parts(solved(windows, process)))
    return log_p + xp.where(terms_allowed(process, terms_at(process, probes)), 0, np.nan)
