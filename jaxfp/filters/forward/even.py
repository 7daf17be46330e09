"""The likelihood of one variable that jumps or is forced, on nodes that all rows share."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, special

from jaxfp.data.record import GOLDEN, Record
from jaxfp.filters.forward.carrying import EvenNodes
from jaxfp.filters.forward.even_plan import EvenPlan, Probes, chances_from, state_laws
from jaxfp.filters.forward.filter import NodesFilter
from jaxfp.filters.forward.fixed import cut, distinct_lags, memory_of
from jaxfp.filters.measured import (
    BATCH,
    BEYOND,
    Rows,
    error_size,
    is_plain,
    ring_cuts,
    values_of,
    with_values,
)
from jaxfp.filters.peaks import (
    has_several_peaks,
    peaks_anywhere,
    pinning_rows,
    plausible_states,
    span_for,
)
from jaxfp.filters.protocol import Guarded, RowTerms, Traced, require_probability
from jaxfp.filters.steps import distinct, rounded, steps_of
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.structure import generic, is_linear
from jaxfp.model.terms import Formulas, names_in
from jaxfp.numerics.arrays import SIDES, bounds, power_of_two
from jaxfp.numerics.pytrees import in_batches, pytree, take
from jaxfp.transitions.coefficients import at_point, coefficients
from jaxfp.transitions.domain import wrap
from jaxfp.transitions.grid.boundaries import Span, find_ends
from jaxfp.transitions.grid.grid import design_grid
from jaxfp.transitions.jump_terms import terms_at
from jaxfp.transitions.jumps.grid import chart_for, route_from
from jaxfp.transitions.jumps.plan import NoPlan, Probed
from jaxfp.transitions.jumps.refusals import refusal_of
from jaxfp.transitions.jumps.splitting import calculus, chance_of_jump
from jaxfp.transitions.jumps.windows import Unresolved
from jaxfp.transitions.protocol import NOT_MINE, Method, Plan
from jaxfp.transitions.stationary import stationary_at

_MOST_NODES, _MOST_LAGS, _MOST_ROWS = 768, 4, 200_000  # a cost is the nodes cubed, times the lags
_MOST_STEPS = 256  # into which a lag is split
# Of the nodes on the first level, in standard deviations of a step: with matrices, and without.
_SPACING = 0.45, 0.55
_NARROW = 2.0  # cells: a peak that is no wider has a quadrature of its own
_BAND = 7.0  # deviations of a substep, with room for a larger diffusion
_FORGETTING = 10  # times of the filter's memory in a burn-in, on the first level
_PROBES, _MESH = 256, 1024
_ROBUST = 0.6745  # the median size of a standard normal variate
_EDGE = 1e-12  # keeps a chance from 0 and 1
_UNRESOLVED = (
    f"With jumps or forcing, up to {_MOST_ROWS:,} rows share at most {_MOST_NODES} nodes, too few "
    "for steps as small as these over the range of the record. Keep one row in several, drop rows "
    "that follow the one before very closely, or fit parts of the record with fit_many."
)


@pytree
class EvenTerms(RowTerms):
    plan: EvenPlan
    rows: Any

    def __call__(self, process: Process) -> jax.Array:
        return jnp.where(self.rows >= 0, self.plan.terms(process).ravel(), 0)


class EvenFilter(NodesFilter):
    levels = 3
    features = frozenset({"noise", "measurement", "forcing", "x0", "jumps"})

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.measurement:
            mine = bool(model.jumps or model.x0) or not model.noise
        else:
            mine = bool(model.jumps and model.forcing) and not is_linear(model)
        if model.dim > 1 or not mine:
            return NOT_MINE
        if record is not None and record.is_local and _too_fine(model, record):
            return _UNRESOLVED
        lowest = None if record is None or model.measurement else float(record.extent.low)
        return (model.jumps and refusal_of(model, lowest)) or super().refusal(model, how, record)

    def plan(self, process: Process, level: int, traced: Traced | None = None) -> Plan:
        try:
            plan = self._plan(process, level, traced)[0]
        except Unresolved:
            if traced is None:
                return NoPlan()
            raise
        if traced is None or traced.values is None:
            return plan
        return Guarded(plan, self._same_gaps(traced.values))

    def rough_terms(self, process: Process) -> EvenPlan:
        return self._plan(process, 0, None)[0]

    def row_terms(self, process: Process, level: int, traced: Traced | None = None) -> RowTerms:
        plan, index = self._plan(process, level, traced)
        return EvenTerms(plan, np.where(plan.rows.sign > 0, index, -1).ravel())

    def residuals(self, process: Process) -> np.ndarray:
        plan, rows, (ahead, *_) = self._laws(process)
        read = rows.values.present.any(axis=1)
        values = rows.values.take(read)
        each = partial(chances_from, replace(plan, rows=None), process)
        chances = in_batches(each, (values, ahead[read], ring_cuts(process, values)), BATCH)
        chances[rows.sign[read] == 0] = np.nan
        return self._randomised(chances, rows.index[read])

    def smooth(self, process: Process, level: float = 0.95) -> tuple[np.ndarray, ...]:
        if process.model.is_markov and not np.isnan(self.record.values).any():
            return super().smooth(process, level)
        require_probability(level)
        plan, rows, (_, mass, _) = self._laws(process)
        x, ends = plan.nodes.x, special.ndtri((1 + level * SIDES) / 2)
        if plan.nodes.ring:  # each law is turned to lie about the middle
            turn = len(x) // 2 - mass.argmax(axis=1, keepdims=True)
            mass = np.take_along_axis(mass, (np.arange(len(x)) - turn) % len(x), axis=1)
            moved = x[len(x) // 2 - turn[:, 0]] - x[len(x) // 2]
        mean = mass @ x
        spread = np.sqrt(np.maximum((mass * (x - mean[:, None]) ** 2).sum(axis=1), 0))
        below = (mass @ calculus(len(x))[1].T).cumsum(axis=-1) + mass[:, :1] / 2
        depths = special.ndtri(np.maximum.accumulate(below, 1).clip(_EDGE, 1 - _EDGE))
        # A law that is no wider than a cell is that of the error, and is taken to be normal.
        narrow = spread < np.interp(mean, x, plan.nodes.widths)
        band = np.array([np.interp(ends, row, x) for row in depths]).T
        found = np.vstack([mean, np.where(narrow, mean + np.outer(ends, spread), band)])
        result, real = np.full((3, len(self.record.values)), np.nan), rows.index >= 0
        result[:, rows.index[real]] = (found + moved if plan.nodes.ring else found)[:, real]
        return tuple(result)

    def jump_probabilities(self, process: Process) -> np.ndarray:
        plan, rows, (*_, calm) = self._laws(process)
        none = calm[np.isin(rows.index, self.record.pairs().row1)].clip(_EDGE, 1 - _EDGE)
        return 1 - none if plan.nodes.band else chance_of_jump(np.log(none), np.log1p(-none))

    def _laws(self, process: Process) -> tuple[EvenPlan, Rows, Any]:
        def laws() -> tuple[EvenPlan, Rows, Any]:
            plan, rows = self._lay_out(process, 1, whole=True)[0], self._rows(process)[0]
            return plan, rows, take(state_laws(plan, process), np.s_[: len(rows.lag)])

        return self._at(process, "laws", (), laws)

    def _plan(self, process: Process, level: int, traced: Traced | None) -> tuple[EvenPlan, Any]:
        """With the record's row at each place in its stretches."""
        with jax.core.eval_context(), jax.enable_x64(True):
            lay_out = partial(self._lay_out, process, level, traced is not None)
            plan, index = self._at(process, "plan", (level, traced is None), lay_out)
        if traced is None or traced.values is None:
            return plan, index
        known = plan.rows.values
        values = with_values(
            jax.tree.map(lambda a: a.reshape(index.size, -1), known), traced.values, index.ravel()
        )
        value = values.value.reshape(known.value.shape)
        if is_plain(process.model):
            low, high = self.record.extent.low, self.record.extent.high
            inside = (abs(value - (low + high) / 2) <= (0.5 + BEYOND) * (high - low)).all()
            value = wrap(process, value) * jnp.where(inside, 1, np.nan)
        return replace(plan, rows=plan.rows._replace(values=known._replace(value=value))), index

    def _rows(self, process: Process) -> tuple[Rows, np.ndarray | None]:
        """With the time at the start of each step and the inputs over it, unless matrices serve."""

        def rows() -> tuple[Rows, np.ndarray | None]:
            model, record = process.model, self.record
            steps = steps_of(model, record, divide=False, ends=True)
            carried = (
                model.driving or not model.jumps or len(distinct_lags(steps.lag)[0]) > _MOST_LAGS
            )
            steps = steps_of(model, record, divide=True, ends=True) if carried else steps
            values = values_of(model, record, np.maximum.accumulate(steps.row))
            value = wrap(process, values.value) if is_plain(model) else values.value
            values, counted = values._replace(value=value, present=steps.present.T), steps.counted
            if model.x0 or self.how.initial == "stationary":
                counted = steps.present.any(axis=0) & (~steps.first | bool(model.measurement))
            elif not is_plain(model):
                frozen = process.frozen(steps.after[0, 0], steps.after[1:, 0])
                counted = counted & ~pinning_rows(frozen, values, steps.first, self.how)
            if model.columns > 1:
                counted = counted | steps.first & np.roll(counted, -1) & (
                    steps.present.sum(axis=0) > 1
                )
            found = Rows(values, steps.lag, steps.first, counted / record.n_transitions, steps.row)
            return found, np.where(steps.first, steps.after, steps.during).T if carried else None

        return self._once("rows", rows)

    @np.errstate(all="ignore")
    def _lay_out(
        self, process: Process, level: int, traced: bool = False, whole: bool = False
    ) -> tuple[EvenPlan, np.ndarray]:
        """`whole` asks for a single stretch."""
        (rows, during), model = self._rows(process), process.model
        read, later = rows.values.present.any(axis=1), ~rows.first
        base = process.frozen(rows.values.forcing[0, 0], rows.values.forcing[0, 1:])
        states, ranges = plausible_states(base, rows.values, rows.first)
        peaks, several = peaks_anywhere(base, rows.values), has_several_peaks(base, rows.values)
        some = np.append(0, (np.arange(1, _PROBES) * GOLDEN % 1 * len(states)).astype(int))
        some[1:3] = states.argmin(), states.argmax()
        forcing = rows.values.forcing[some, not model.time :]
        points = np.column_stack([states[some], forcing]) if model.forcing else states[some]
        drift, diffusion = coefficients(process, points)
        shortest, longest = bounds(rows.lag[later])

        # The ends: as far as paths go while no value holds them back.
        lasting = several or self.how.initial == "stationary"
        free = _longest_runs(rows, peaks.closed & (not lasting)) * (1 + len(states) * lasting)
        span = span_for(base, states, ranges, (shortest, free))
        fine, beyond = 2 ** (level / 2) * self.reach**0.25, BEYOND * (traced or self.reach > 1)
        edges, needed = _edges(process, span, states[some], forcing, longest, fine)
        quantiles = np.quantile(states, np.linspace(0, 1, 64))
        probed = Probed(quantiles, terms_at(base, quantiles), longest) if model.jumps else None
        probes = Probes(points, drift, diffusion, longest, np.sqrt(self.reach), probed)

        # The spacing, in the coordinate in which the noise of the first row is one.
        sigma = np.sqrt(2 * coefficients(base, states)[1])
        noises = np.sqrt(2 * diffusion) / sigma[some]
        errors = np.where(read, peaks.width / sigma, np.inf)
        blur = np.minimum(errors, np.roll(errors, 1))
        steps = np.sqrt(
            np.min(
                (rows.lag * noises.min() ** 2 + blur**2)[later],
                initial=longest * np.median(noises) ** 2,
            )
        )
        cell = (
            _SPACING[during is not None]
            * steps
            / np.sqrt(max(needed / 4 * (1 + (during is None)), 1))
        )
        cell = min(cell, errors.min()) if several else cell
        if not needed < _MOST_STEPS:
            raise Unresolved(_UNRESOLVED)
        x, widths, cell = _even_nodes(base, span, edges, beyond, cell, fine)
        splits, band = power_of_two(int(needed) + 1, 4) << level, 0
        if during is not None:
            time = 2 * longest / splits
            pushed = np.abs(drift / sigma[some]).max() * time
            far = pushed + _BAND * self.reach ** (1 / 3) * noises.max() * np.sqrt(time)
            band = 2 * int(far / cell / 2 + 1)
        sizes = [
            term for name, term in (model.jumps.terms if model.jumps else ()) if name != "rate"
        ]
        steady = all(isinstance(t, Formulas) for t in sizes) and not names_in(*sizes) & set(
            model.forcing
        )
        pilot = 1 / 2 * (widths / cell) ** 2
        nodes = EvenNodes(
            x, widths, pilot, splits, band, model.domain.periodic[0], steady or not model.driving
        )

        reading = (
            "around" if (traced or errors.min() < _NARROW * cell) and not several else "sampled"
        )
        if model.jumps and is_plain(model):
            error = error_size(
                generic(base), quantiles[None], rows.values.take(np.s_[:1]), np.zeros(1)
            )
            reading = reading if np.ptp(error) else "normal"
        lags: Any
        lags, kind = distinct_lags(rows.lag)
        openings: Any = kind[:1]
        opening = np.zeros_like(kind)
        if during is not None:
            lags, kind = None, np.column_stack([rows.lag, rows.lag, during])
            table, place = distinct(
                model,
                np.full(rows.first.sum(), longest),
                during[rows.first].T * bool(model.driving),
            )
            openings, opening[rows.first] = np.insert(table.T, 1, 0, axis=1), place
        if model.x0 or self.how.initial == "diffuse" or not stationary_at(base, span.bulk).exists:
            openings, opening = None, 0 * opening
        memory = memory_of(base, take(rows, read), states[read], peaks.width[read], -np.inf)
        burn = (
            len(states)
            if whole or several or traced
            else int(_FORGETTING * (level + 1) * memory) + 1
        )
        held = len(x) * (1 + 8 * (reading == "around")) * (not whole)
        partly = model.columns > 1 and not model.x0 and self.how.initial != "stationary"
        stretches, index = cut(rows, (kind, opening), power_of_two(burn, 8), max(held, 1))
        return EvenPlan(
            nodes, probes, lags, openings, stretches, reading, partly, traced
        ), rows.index[index]


def _too_fine(model: Model, record: Record) -> bool:
    """Whether the values alone show that the nodes would be too many."""
    if len(record.values) > _MOST_ROWS or not is_plain(model):
        return len(record.values) > _MOST_ROWS
    (x0, x1, lag), (low, high) = record.extent.sample[:3], (record.extent.low, record.extent.high)
    counts, least = [], np.median(lag) if model.noise else lag.min()
    for link in (np.positive, np.log)[: 1 + (low > 0)]:
        moves = np.abs(link(x1) - link(x0)) / np.sqrt(lag)
        step = np.median(moves[moves > 0] if moves.any() else 1) / _ROBUST * np.sqrt(least)
        counts.append((link(high) - link(low)) / (_SPACING[0] * step))
    return min(counts) > _MOST_NODES / 2


def _longest_runs(rows: Rows, closed: np.ndarray) -> float:
    """The longest time for which no row bounds the state on one side."""
    clock = rows.lag.cumsum()
    bounded = closed.T | rows.first
    return max(np.diff(clock[side], append=clock[-1] + rows.lag[-1]).max() for side in bounded)


def _edges(
    process: Process, span: Span, states: np.ndarray, forcing: np.ndarray, lag: float, fine: float
) -> tuple[np.ndarray, float]:
    """The states that the nodes must reach, and the parts into which a lag must be split."""
    model, edges, needed = process.model, [], 0.0
    middle = np.column_stack([0 * states + span.bulk[1], forcing])
    drift, diffusion = coefficients(process, middle if model.forcing else middle[:, 0])
    extreme = {drift.argmin(), drift.argmax(), diffusion.argmax()}
    for frozen in (at_point(process, middle[k])[0] for k in extreme):
        if not model.jumps or not is_plain(model):
            grid = design_grid(frozen, span, 8, fine)
            edges += list(grid.nodes[[0, 3 * grid.cells]])
        x = np.append(np.quantile(states, np.linspace(0, 1, 62)), span.edges)
        if model.jumps:
            route = route_from(frozen, chart := chart_for(frozen, x), x, lag)
            needed = max(needed, np.median(route.steps))
            # A path may jump beyond the data and return, the more so the faster it relaxes.
            far = route.core + (route.reach - route.core) * min(fine * needed / 4, 1)
            edges += list(chart.inverse(bounds(far.ravel())))
        else:
            step = np.sqrt(2 * coefficients(frozen, x)[1] * lag) / 100
            rates = (coefficients(frozen, x + step)[0] - coefficients(frozen, x)[0]) / step
            needed = max(needed, 2 * lag * np.nanquantile(np.abs(rates), 3 / 4))
    positive = model.jumps and model.jumps.relative
    return bounds(np.array([edge for edge in edges if edge > 0 or not positive])), needed


def _even_nodes(
    process: Process, span: Span, edges: np.ndarray, beyond: float, cell: float, fine: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The states, dx per cell, and the cell in the unit-noise coordinate."""
    axis, limits, *_ = find_ends(process, span)
    linked = axis.link(edges.clip(*limits))
    linked += SIDES * beyond * np.diff(axis.link(span.edges))
    lowest = edges[0] / 2 if process.model.jumps and process.model.jumps.relative else limits[0]
    linked = linked.clip(*axis.link(np.array([max(lowest, limits[0]), limits[1]])))
    t = np.interp(np.linspace(0, 1, _MESH), [0, 1], np.arcsinh(linked / axis.width))
    x, dx_dt = axis.backward(t)
    speed = dx_dt / np.sqrt(2 * coefficients(process, x.clip(*limits))[1])
    if not np.isfinite(speed).all():
        raise Unresolved(_UNRESOLVED)
    y = interpolate.CubicSpline(t, speed).antiderivative()(t)
    if not y[-1] / cell < _MOST_NODES or (np.diff(y) <= 0).any():
        raise Unresolved(_UNRESOLVED)
    count = rounded(int(max(y[-1] / cell, 24) * fine))
    nodes = interpolate.CubicHermiteSpline(y, t, 1 / speed)(
        (np.arange(count) + 1 / 2) * y[-1] / count
    )
    x = axis.backward(nodes)[0]
    return x, np.sqrt(2 * coefficients(process, x)[1]) * y[-1] / count, y[-1] / count
