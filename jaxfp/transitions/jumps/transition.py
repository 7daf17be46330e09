"""The likelihood of a jump diffusion in one dimension."""

from contextlib import suppress

import jax
import numpy as np
from scipy import special

from jaxfp.data.record import Record
from jaxfp.errors import ModelError
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.settings import precision
from jaxfp.transitions.grid.transition import GridTransition
from jaxfp.transitions.jump_terms import probes_over, terms_at
from jaxfp.transitions.jumps.grid import chart_for
from jaxfp.transitions.jumps.layout import Layout, Unresolved, lay_out
from jaxfp.transitions.jumps.plan import JumpPlan, distribution, parts
from jaxfp.transitions.jumps.pointwise import log_density
from jaxfp.transitions.jumps.refusals import UNRESOLVED, refusal_of
from jaxfp.transitions.jumps.splitting import LEAK
from jaxfp.transitions.protocol import (
    NOT_MINE,
    Method,
    Points,
    Terms,
    Transition,
    refuse_grid,
)

_LONGEST = 4_000_000  # transitions, each of which keeps 36 weights or more


class JumpTransition(Transition):
    name = "Fokker-Planck solver with jumps"
    levels = 4
    tolerance = (0.01, 1e-4)
    features = frozenset({"jumps"})

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.jumps is None:
            return NOT_MINE
        if how.initial == "stationary":
            return "With jumps the likelihood takes no first value. Use initial='conditional'."
        if record is not None and (not record.is_local or record.n_transitions > _LONGEST):
            return (
                f"With jumps a record must lie on one host and have at most {_LONGEST:,} "
                "transitions. Fit parts of it with fit_many."
            )
        return refusal_of(model, None if record is None else float(record.extent.low))

    def plan(self, process: Process, level: int) -> JumpPlan:
        probes, layout = probes_over(self.record), None
        pairs = self._once("pairs", lambda: self.record.pairs()[:3])
        with suppress(Unresolved), np.errstate(all="ignore"):
            layout = lay_out(process, chart_for(process, probes), pairs, level, self.reach)
        lag, pilot = np.median(self.record.extent.sample.lag), terms_at(process, probes)
        return JumpPlan(layout, probes, pilot, lag, level == 0)

    @staticmethod
    def log_density(process: Process, at: Points) -> jax.Array | np.ndarray:
        refuse_grid(at)
        with precision(process, at):
            return log_density(process, at.x1, at.x0, at.lag)

    def terms(self, process: Process, level: int) -> Terms:
        if (plan := self.plan(process, level)).layout is None:
            raise ModelError(UNRESOLVED)
        return plan.terms

    def distribution(self, process: Process) -> np.ndarray:
        if not terms_at(process, probes_over(self.record))[:, 2].any():
            return GridTransition(self.record).distribution(process)
        return distribution(self._layout(process, 1), process)

    def jump_probabilities(self, process: Process) -> np.ndarray:
        if not terms_at(process, probes_over(self.record))[:, 2].any():
            return np.zeros(self.record.n_transitions)
        none, some = parts(self._layout(process, 1), process).T
        return np.clip((special.expit(some - none) - LEAK) / (1 - 2 * LEAK), 0, 1)

    def _layout(self, process: Process, level: int) -> Layout:
        if (layout := self.plan(process, level).layout) is None:
            raise ModelError(UNRESOLVED)
        return layout
