"""The forward filter on even nodes, for a process that jumps or is forced.

A missing row is a step in which nothing is read. A likelihood that is narrower than a cell is
integrated against each node's cardinal function, so the nodes need only resolve the steps.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxfp.filters.forward.carrying import EvenNodes
from jaxfp.filters.forward.fixed import Stretches, by_matrices, forward
from jaxfp.filters.forward.windows import spread_out
from jaxfp.filters.measured import (
    Values,
    at_rest,
    error_size,
    least_error,
    log_values,
    predicted_chances,
    starts,
)
from jaxfp.filters.peaks import peaks_on
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, Array, constant, epsilon, namespace
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.interpolation import invert, read
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.numerics.quadrature import stretched_lobatto
from jaxfp.transitions.coefficients import at_point, coefficients
from jaxfp.transitions.jump_terms import jumps_of, local_terms, terms_allowed
from jaxfp.transitions.jumps.plan import Probed, valid_terms
from jaxfp.transitions.jumps.splitting import JumpWindow, log_parts
from jaxfp.transitions.jumps.weights import cardinal, normal_rows
from jaxfp.transitions.protocol import Plan

# About a narrow peak, in cells: the part that its own quadrature takes over, all that this covers,
# and the nodes whose cardinal functions reach there.
_OWN, _COVERED, _TOUCHED = 5.5, 10, np.arange(-20, 21, dtype=np.int32)
_PEAK_NODES = 48
# What a layout bears: a change in the logarithm of D2, and in a step's mean, in its deviations.
_RESCALED, _SHIFTED = 0.9, 2.5


class Probes(NamedTuple):
    """The model at states and times from all over the record, as it was when it was laid out."""

    points: Any
    drift: Any
    diffusion: Any
    lag: Any
    slack: Any  # a factor on the change that the layout bears
    jumps: Probed | None  # at the first of those times

    def suit(self, process: Process) -> Any:
        xp, (drift, diffusion) = namespace(self, process), coefficients(process, self.points)
        with np.errstate(all="ignore"):
            step = xp.sqrt(2 * self.diffusion / self.lag) + xp.abs(self.drift) / 8
            holds = xp.abs(xp.log(diffusion / self.diffusion)).max() < _RESCALED * self.slack
            holds &= (xp.abs(drift - self.drift) / step).max() < _SHIFTED * self.slack
        return holds & (
            self.jumps is None or self.jumps.suits(at_point(process, self.points[0])[0])
        )

    def valid(self, process: Process) -> jax.Array:
        terms = jax.vmap(lambda point: local_terms(*at_point(process, point)))(self.points)
        return terms_allowed(process, terms) if self.jumps else (terms[:, 1] > 0).all()


class Around(NamedTuple):
    """A quadrature about each row's peak, and the share of each even node that it leaves."""

    x: Any
    weights: Any  # in cells
    left: Any
    touched: Any  # the even nodes nearby
    cardinals: Any  # (rows, the quadrature's nodes, those)


@pytree
class EvenPlan(Plan):
    nodes: EvenNodes
    probes: Probes
    lags: Any  # of each kind of step, if matrices serve
    openings: Any  # the distinct steps with which a series begins, if it does so in a lasting law
    rows: Any  # `Stretches`, whose `kind` holds each step and its series' opening
    reading: str = static()  # "sampled", "around" a narrow peak, or "normal" in all states alike
    partly: bool = static()  # whether a first row counts, given its first value
    confined: bool = static(default=False)  # NaN where it is outgrown

    def loss(self, process: Process) -> jax.Array:
        return -jnp.sum(self.rows.sign * self.terms(process))

    def outgrown(self, process: Process) -> bool:
        return not jax.device_get(self.probes).suit(process)

    def terms(self, process: Process) -> jax.Array:
        """log p at each place in the stretches."""
        plan = jax.tree.map(jnp.asarray, self)
        advance, _, laws = plan.moves(process)

        def group(rows: Stretches) -> jax.Array:
            seen, log_scale = plan.seen(process, rows, laws)
            if plan.partly:
                alone = rows._replace(values=rows.values.first_alone(rows.first))
                given, factor = plan.seen(process, alone, laws)
                log_scale -= jnp.where(rows.first, jnp.log(given.sum(axis=-1)) + factor, 0)
            return jnp.log(jnp.abs(forward(advance, seen, rows.kind[0], rows.first)[0])) + log_scale

        terms = jax.lax.map(
            group if len(plan.rows.first) == 1 else jax.checkpoint(group), plan.rows
        )
        holds = plan.probes.valid(process) & (not self.confined or plan.probes.suit(process))
        return terms * jnp.where(holds, 1, jnp.nan)

    def moves(self, process: Process) -> tuple[Callable, Callable, jax.Array]:
        """Steps for `forward`: of all paths, and of those without a jump. Then the first laws."""
        nodes, same = self.nodes, jnp.eye(len(self.nodes.x))
        if nodes.band:
            either, calm = (jax.vmap(nodes.carrier(process, flag)) for flag in (True, False))
            either = jax.checkpoint(either, prevent_cse=False)

            def held(step: jax.Array) -> jax.Array:
                return jax.vmap(nodes.carrier(process), (0, None))(same, step)
        else:
            jumps, process = jumps_of(process), at_rest(process)
            terms = valid_terms(process, (nodes.x[len(same) // 2, None], nodes.x))
            sizes = nodes.x, nodes.widths, jnp.ones_like(nodes.x), nodes.pilot, same, 0.0
            window = JumpWindow(*sizes, nodes.steps, jumps.law, jumps.relative)
            parts = jnp.exp(
                jax.lax.map(lambda t: log_parts(replace(window, lag=t), terms), self.lags)
            )
            either, calm = by_matrices(parts.sum(axis=-1)), by_matrices(parts[..., 0])

            def held(step: jax.Array) -> jax.Array:
                return parts[step].sum(axis=-1)

        def lasting(step: jax.Array) -> jax.Array:
            chain = (moved := held(step)).T / moved.sum(axis=1)
            return jnp.abs(jnp.linalg.solve(same - chain + 1, jnp.ones(len(same)))) + epsilon()

        flat = self.openings is None
        return either, calm, nodes.widths[None] if flat else jax.lax.map(lasting, self.openings)

    def seen(self, process: Process, rows: Stretches, laws: jax.Array) -> tuple[Any, Any]:
        """As `forward` takes it, and the log of a factor that it lacks."""
        values, first, opening = jax.tree.map(
            lambda a: a.reshape(rows.first.size, *a.shape[2:]),
            (rows.values, rows.first, rows.kind[1]),
        )
        x, widths, count = self.nodes.x, self.nodes.widths, len(first)
        finest, own = jnp.full(count, widths.min()), np.arange(count)[:, None]
        if self.reading == "normal":
            error = error_size(process, values.value, values, finest)[:, 0]
            seen, top = normal_rows(x, widths, values.value[:, 0], error) / widths, jnp.zeros(count)
        else:
            states = jnp.tile(x, (count, 1))
            if self.reading == "around":
                around = self.around(process, values)
                states = jnp.hstack([states, around.x])
            log_p = log_values(process, states, values, finest)
            top = constant(log_p).max(axis=1)
            seen, near = jnp.hsplit(jnp.exp(log_p - top[:, None]), np.array([len(x)]))
            if self.reading == "around":
                shares = ((near * around.weights)[..., None] * around.cardinals).sum(axis=1)
                seen = (seen * around.left).at[own, around.touched].add(shares)
        seen = jnp.where(values.present.any(axis=1, keepdims=True), seen, 1)
        begun = seen * laws[opening % len(laws)]
        if process.model.x0:
            start = starts(process, values)
            u = jnp.where(first, invert(x, start), 0)
            touched = jnp.round(u).astype(int)[:, None] + _TOUCHED
            begun = (
                jnp.zeros_like(seen)
                .at[own, self.nodes.fold(touched)]
                .add(cardinal(touched - u[:, None]))
            )
            there = log_values(process, start[:, None], values, finest)[:, 0]
            outside = (start < x[0] - widths[0]) | (start > x[-1] + widths[-1])
            there = jnp.where(outside, jnp.nan, there * bool(process.model.measurement))
            top = jnp.where(first, there, top)
        seen = jnp.where(first[:, None], begun, seen)
        return seen.reshape(*rows.first.shape, -1), top.reshape(rows.first.shape)

    def around(self, process: Process, values: Values) -> Around:
        x, size = self.nodes.x, len(self.nodes.x)
        centre, width, _ = peaks_on(process, values, x[np.linspace(0, size - 1, 32).astype(int)])
        u = jnp.clip(invert(x, jnp.clip(centre, 2 * x[0] - x[1], 2 * x[-1] - x[-2])), -1, size)[
            :, None
        ]
        cells = jnp.clip(
            width[:, None] / jnp.interp(u, np.arange(size), self.nodes.widths), least_error(1), size
        )
        window = jnp.clip(u + _COVERED * SIDES, -1 / 2, size - 1 / 2)
        shares, weights = (part.astype(x.dtype) for part in stretched_lobatto(_PEAK_NODES))
        at, stretch = spread_out(window, jnp.hstack([u, cells]), shares)

        def own(at: Array) -> jax.Array:
            return ndtr(at - u + _OWN) * ndtr(u + _OWN - at)

        touched = jnp.round(u).astype(int) + _TOUCHED
        cardinals = cardinal(at[..., None] - touched[:, None])
        left = 1 - own(np.arange(size, dtype=np.int32))
        return Around(
            read(x, at), weights * stretch * own(at), left, self.nodes.fold(touched), cardinals
        )


@staged()
def state_laws(plan: EvenPlan, process: Process) -> tuple[jax.Array, ...]:
    """For one stretch: the predicted masses, those given all rows, and the chance of no jump.

    The masses given all rows are the derivatives of the log-likelihood in the log of `seen`.
    """
    (either, calm, laws), rows = plan.moves(process), jax.tree.map(lambda a: a[0], plan.rows)
    seen = plan.seen(process, rows, laws)[0]

    def total(seen: jax.Array) -> tuple[jax.Array, tuple]:
        totals, ahead = forward(either, seen, rows.kind[0], rows.first)
        return jnp.log(jnp.abs(totals)).sum(), (ahead, ahead * seen / totals[..., None])

    slopes, (ahead, filtered) = jax.grad(total, has_aux=True)(seen)
    smoothed = slopes * seen
    if process.model.jumps is None:
        return ahead[:, 0], smoothed[:, 0], jnp.ones(len(seen))

    def step(mass: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        """`mass` has not jumped since the last value."""
        kind, anew, filtered = row
        mass = calm(mass, kind)
        return jnp.where(anew[:, None], filtered, mass), mass

    anew = rows.values.present.any(axis=-1) | rows.first
    still = jax.lax.scan(step, filtered[0], (rows.kind[0], anew, filtered))[1]
    none = jnp.where(ahead == 0, 0, smoothed * still / ahead).sum(axis=-1)
    return ahead[:, 0], smoothed[:, 0], none[:, 0]


@staged()
def chances_from(plan: EvenPlan, process: Process, rows: tuple[Values, Array, Array]) -> jax.Array:
    """The `predicted_chances` of rows, from their values, their predicted masses and their cuts."""
    values, ahead, cut = rows
    around, count = plan.around(process, values), len(cut)
    near = jnp.take_along_axis(ahead, around.touched, axis=1)
    mass = jnp.hstack(
        [ahead * around.left, around.weights * (around.cardinals * near[:, None]).sum(-1)]
    )
    x = jnp.hstack([jnp.tile(plan.nodes.x, (count, 1)), around.x])
    return predicted_chances(
        process, x, mass, values, jnp.full(count, plan.nodes.widths.min()), cut
    )
