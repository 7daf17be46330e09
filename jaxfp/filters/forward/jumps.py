"""Jumps with measurement noise: the forward filter on nodes that are even in the jumps' chart.

The solver for jumps gives the chance of going from each node to each other in a lag. A missing row
is a step in which nothing is read. An error that is narrower than a cell is spread over nearby
nodes by weights that keep its moments, so the likelihood is smooth down to no noise.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.data.record import Record
from jaxfp.filters.forward.fixed import distinct_lags, forward
from jaxfp.filters.forward.observations import (
    BEYOND,
    error_size,
    log_normal,
    plausible_states,
    rows_of,
)
from jaxfp.filters.protocol import Filter, Guarded, Traced, require_probability
from jaxfp.filters.steps import Steps, padded_range, rounded, steps_of, with_traced
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.structure import generic
from jaxfp.numerics.arrays import SIDES, power_of_two
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.transitions.jump_terms import terms_at
from jaxfp.transitions.jumps.grid import chart_for, route_from
from jaxfp.transitions.jumps.plan import Confined, NoPlan, Probed, valid_terms
from jaxfp.transitions.jumps.splitting import JumpWindow, calculus, chance_of_jump, log_parts
from jaxfp.transitions.jumps.transition import JumpTransition
from jaxfp.transitions.jumps.weights import normal_rows
from jaxfp.transitions.jumps.windows import Unresolved, window_on
from jaxfp.transitions.protocol import NOT_MINE, Method, Plan, Terms
from jaxfp.transitions.stationary import stationary_at

_MOST_NODES, _MOST_LAGS, _MOST_ROWS = 768, 4, 200_000  # a cost is the nodes cubed, times the lags
_MOST_STEPS = 256  # into which a lag is split
_SPACING = 0.45  # of the nodes on the first level, in standard deviations of a step
_EDGE = 1e-12  # keeps a chance from 0 and 1
_UNRESOLVED = (
    f"With jumps and measurement noise all rows share at most {_MOST_NODES} nodes, too few for "
    "steps as small as these over the range of the record. Keep one row in several, fit parts of "
    "the record with fit_many, or leave out noise=."
)


@pytree
class JumpFilterPlan(Plan):
    window: JumpWindow  # with a lag for each kind of step
    probed: Probed
    rows: Steps  # with the kind in place of the lag
    stationary: Any
    uniform: bool = static()  # whether the error is alike in every state

    def parts(self, process: Process) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The chances of each move, without a jump and with some; the first law; and `seen`."""
        window, rows = jax.tree.map(jnp.asarray, (self.window, self.rows))
        x, widths, value = window.nodes, window.widths, rows.value[0]
        terms = valid_terms(process, (self.probed.states, x))
        logs = jax.lax.map(lambda lag: log_parts(replace(window, lag=lag), terms), window.lag)
        moves = jnp.moveaxis(jnp.exp(logs), -1, 0) * window.cells
        chain = moves[:, 0].sum(axis=0).T / moves[:, 0].sum(axis=(0, 2))
        law = jnp.linalg.solve(jnp.eye(len(x)) - chain * self.stationary + 1, jnp.ones_like(x))
        law = jnp.where(self.stationary, jnp.abs(law) + jnp.finfo(x.dtype).eps, widths)
        error = error_size(process, x, widths)
        if self.uniform:
            seen = normal_rows(x, widths, value, error.min() + 0 * value) / widths
        else:
            seen = jnp.exp(log_normal(value[:, None] - x, error, None))
        return moves, law, jnp.where(rows.present.T, seen, 1)

    def terms(self, process: Process) -> jax.Array:
        (moves, law, seen), rows = self.parts(process), self.rows
        seen *= jnp.where(rows.first[:, None], law, 1)
        totals = forward(moves.sum(axis=0), *(a[:, None] for a in (seen, rows.lag, rows.first)))
        return jnp.log(totals[:, 0])

    def loss(self, process: Process) -> jax.Array:
        return -jnp.sum(self.rows.counted * self.terms(process)) / jnp.sum(self.rows.counted)

    def outgrown(self, process: Process) -> bool:
        return not self.probed.suits(process)


_parts, _terms = staged()(JumpFilterPlan.parts), staged()(JumpFilterPlan.terms)


class JumpFilter(Filter):
    name = "Fokker-Planck filter"
    levels = 3
    tolerance = (0.02, 2e-4)
    features = frozenset({"noise", "jumps"})
    needs_typical_values = True

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.noise is None or model.dim > 1:
            return NOT_MINE
        lag = np.ones(1) if record is None else steps_of(model, record, divide=False, ends=True).lag
        if len(distinct_lags(lag)[0]) > _MOST_LAGS or len(lag) > _MOST_ROWS:
            return (
                f"With jumps and measurement noise a record may have {_MOST_ROWS:,} rows and "
                f"{_MOST_LAGS} distinct lags. Put it on even times, with NaN where a value is "
                "missing, or fit parts of it with fit_many."
            )
        return JumpTransition.refusal(model, how, None)

    def plan(self, process: Process, level: int, traced: Traced | None = None) -> Plan:
        try:
            with jax.core.eval_context(), jax.enable_x64(True):
                plan = self._lay_out(process, level, BEYOND * (traced is not None))
        except Unresolved:
            if traced is None:
                return NoPlan()
            raise
        if traced is None or traced.values is None:
            return plan
        low, high = self.record.extent.low, self.record.extent.high
        rows = with_traced(process.model, plan.rows, traced.values)
        inside = (abs(rows.value - (low + high) / 2) <= (0.5 + BEYOND) * (high - low)).all()
        confined = Confined(replace(plan, rows=rows), plan.probed)
        return Guarded(confined, inside & self._same_gaps(traced.values))

    def terms(self, process: Process, level: int) -> Terms:
        plan = self._lay_out(process, level)
        return lambda at: _terms(plan, at)[plan.rows.counted]

    def residuals(self, process: Process) -> np.ndarray:
        plan, (_, seen), ahead, _ = self._laws(process)
        x, widths, value = plan.window.nodes, plan.window.widths, plan.rows.value.T
        if plan.uniform:  # by parts, since the error may be narrower than a cell
            below = _distribution(ahead) * seen * widths
        else:
            below = ahead * special.ndtr((value - x) / error_size(process, x, widths))
        return below.sum(axis=1).clip(0, 1)[plan.rows.counted]

    def smooth(self, process: Process, level: float = 0.95) -> tuple[np.ndarray, ...]:
        require_probability(level)
        plan, _, ahead, later = self._laws(process)
        x, mass, ends = plan.window.nodes, ahead * later, special.ndtri((1 + level * SIDES) / 2)
        mean = mass @ x
        spread = np.sqrt(np.maximum((mass * (x - mean[:, None]) ** 2).sum(axis=1), 0))
        depths = special.ndtri(np.maximum.accumulate(_distribution(mass), 1).clip(_EDGE, 1 - _EDGE))
        # A law that is no wider than a cell is that of the error, and so normal.
        narrow = spread < np.interp(mean, x, plan.window.widths)
        band = np.array([np.interp(ends, row, x) for row in depths]).T
        result = np.full((3, len(self.record.values)), np.nan)
        rows, own = np.unique(plan.rows.row, return_index=True)  # without the padding
        band = np.where(narrow, mean + np.outer(ends, spread), band)
        result[:, rows] = np.vstack([mean, band])[:, own]
        return tuple(result)

    def jump_probabilities(self, process: Process) -> np.ndarray:
        plan, (moves, seen), ahead, later = self._laws(process)
        rows, chances, calm = plan.rows, [], ahead[0]
        for k in range(len(ahead)):  # `calm` is the mass that has not jumped since the last value
            calm = calm @ moves[0, rows.lag[k]]
            chances.append(calm @ later[k])
            calm = ahead[k] * seen[k] / (ahead[k] @ seen[k]) if rows.present[0, k] else calm
        none = np.clip(chances, _EDGE, 1 - _EDGE)[rows.counted]
        return chance_of_jump(np.log(none), np.log1p(-none))

    def _laws(self, process: Process) -> tuple[JumpFilterPlan, tuple, np.ndarray, np.ndarray]:
        """For each row: its predicted masses, and the factor by which all data change them."""
        plan = self._lay_out(process, 1)
        (moves, law, seen), rows = _parts(plan, process), plan.rows
        either, ahead, later = moves.sum(axis=0), seen.copy(), seen.copy()
        for k, first in enumerate(rows.first):
            mass = law if first else (ahead[k - 1] * seen[k - 1]) @ either[rows.lag[k]]
            ahead[k] = mass / mass.sum()
        for k in reversed(range(len(seen))):
            if k + 1 < len(seen) and not rows.first[k + 1]:
                later[k] *= either[rows.lag[k + 1]] @ later[k + 1]
            later[k] /= ahead[k] @ later[k]
        return plan, (moves, seen), ahead, later

    @np.errstate(all="ignore")
    def _lay_out(self, process: Process, level: int, beyond: float = 0.0) -> JumpFilterPlan:
        model, record = process.model, self.record
        steps = self._once("steps", lambda: steps_of(model, record, divide=False, ends=True))
        (lags, kind), index = distinct_lags(steps.lag), padded_range(len(steps.lag))
        states, ranges = plausible_states(process, self._once("rows", lambda: rows_of(record))[0])
        states = np.append(np.quantile(states, np.linspace(0, 1, 62)), [ranges.min(), ranges.max()])
        chart, terms = chart_for(process, states), terms_at(process, states)
        route, c = route_from(process, chart, states, lags.max()), chart.forward(states)
        needed, fine = np.median(route.steps), 2 ** (level / 2) * self.reach**0.25
        # A path may jump beyond the data and return, the more so the faster it relaxes.
        far = route.core + (route.reach - route.core) * min(fine * needed / 4, 1)
        low, high = np.array([far.min(), far.max()]) + SIDES * beyond * np.ptp(c)
        widths = _SPACING * np.sqrt(2 * terms[:, 1] * lags.min() / max(needed / 2, 1))
        error = error_size(generic(process), states, 0.0)
        if not (uniform := np.ptp(error) == 0 or not error_size(process, states, 0.0).any()):
            widths = np.minimum(widths, error_size(process, states, 0.0))
        count = (high - low) / np.min((widths / chart.slope(c))[1:-2])
        if not (count < _MOST_NODES and needed < _MOST_STEPS):
            raise Unresolved(_UNRESOLVED)
        c, cell = np.linspace(low, high, rounded(count * fine), retstep=True)
        splits, grid = power_of_two(needed + 1, 4) << level, np.stack([c, cell + 0 * c])
        window = replace(window_on(process, chart, grid, np.eye(len(c)), 0, splits), lag=lags)
        rows, own = steps._replace(lag=kind).take(index), np.diff(index, prepend=-1) > 0
        rows = rows._replace(counted=rows.counted & own, present=rows.present & own)
        stationary = self.how.initial != "diffuse" and stationary_at(process, states).exists
        probed = Probed(states, terms, np.median(lags))
        return JumpFilterPlan(window, probed, rows, np.asarray(stationary), bool(uniform))


def _distribution(mass: np.ndarray) -> np.ndarray:
    """The chance of a state below each node."""
    return (mass @ calculus(mass.shape[-1])[1].T).cumsum(axis=-1)
