"""Transitions with their own times and inputs, and the states that they may visit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, Array, bounds, constant, namespace
from jaxfp.numerics.calculus import with_slope
from jaxfp.numerics.polynomials import exprel
from jaxfp.numerics.pytrees import take
from jaxfp.transitions.domain import period_of, wrap
from jaxfp.transitions.grid.boundaries import Ends, domain_of, find_ends, span_of

_ROUTE_STEPS = 16
INSTANT = 1e-7  # of a lag: coefficients are read just within it, as they may switch at a row
_STILL = 1e-6  # of the states' scale; a zero of the diffusion that moves less stays put
_FAR = 1e4  # times that scale, where an end is put in place of one that moves
_APPROACH = 0.9  # of the way to an end, that a route may go in one step
ANOTHER_TURN = 1.5  # times the squared reach: the log odds from which a ring's turns are apart


class Passage(NamedTuple):
    """One transition, or many along a first axis. Its lag is cut into pieces of constant input."""

    x0: Any
    x1: Any
    t0: Any
    lag: Any
    breaks: Any  # (pieces + 1,), as shares of the lag
    inputs: Any  # (pieces, names)

    def coefficients(self, process: Process, x: Array, s: ArrayLike) -> tuple[Any, Any]:
        """D1 and D2 at one state, after the share s of the lag."""
        inputs = self.inputs[0]
        if len(self.inputs) > 1:
            inputs = self.inputs[jnp.sum(s > self.breaks[1:-1])]
        return process.frozen(self.t0 + s * self.lag, inputs).coefficients(wrap(process, x))

    def table(self, process: Process, x: Array, s: Array) -> tuple[Any, Any]:
        """The same at each of the shares (rows) and each of the states (columns)."""
        along = jax.vmap(lambda x, s: self.coefficients(process, x, s), (0, None))
        return jax.vmap(along, (None, 0))(x, s)

    def shares(self, within: Array | list) -> Any:
        """The given points of every piece, as shares of the whole lag."""
        within = jnp.asarray(within, self.breaks.dtype)
        return (self.breaks[:-1, None] + jnp.diff(self.breaks)[:, None] * within).ravel()

    def split(self, pieces: int) -> "Passage":
        """Many transitions of one piece each, cut evenly."""
        xp = namespace(self)
        breaks = xp.tile(xp.linspace(0, 1, pieces + 1), (len(self.x0), 1))
        return self._replace(breaks=breaks, inputs=xp.repeat(self.inputs, pieces, axis=1))


def intervals_of(x0: Array, x1: Array, t0: Array, lag: Array, inputs: Array) -> Passage:
    """`inputs` has a row for each transition."""
    xp = namespace(x0, x1, t0, lag, inputs)
    breaks = xp.tile(xp.arange(2.0), (len(x0), 1))
    return Passage(x0, x1, t0, xp.broadcast_to(lag, x0.shape), breaks, inputs[:, None])


class InputChanges:
    """The inputs that change within a transition, across rows whose value is missing."""

    def __init__(self, record: Record, names: tuple[str, ...], pairs: Pairs) -> None:
        self.record, self.pairs, self.table = record, pairs, record.input_table(names)
        self.changes = np.flatnonzero(np.diff(self.table, axis=0).any(axis=1)) + 1
        self.changes = self.changes[np.isfinite(record.clock(self.changes))]
        self.first = np.searchsorted(self.changes, pairs.row0, side="right")
        self.counts = np.searchsorted(self.changes, pairs.row1) - self.first + 1

    def split(self, whole: Passage, index: np.ndarray, pieces: int) -> Passage:
        """Those transitions, cut at each change, and then wherever a piece is longest."""
        parts = take(whole, index).split(pieces)
        for place in np.flatnonzero(self.counts[index] > 1):
            k = index[place]
            rows = np.append(
                self.pairs.row0[k], self.changes[self.first[k] :][: self.counts[k] - 1]
            )
            edges = np.append(
                np.clip((self.record.clock(rows) - whole.t0[k]) / whole.lag[k], 0, 1), 1
            )
            cuts = np.ones(len(rows), dtype=int)
            for _ in range(pieces - len(rows)):
                cuts[np.argmax(np.diff(edges) / cuts)] += 1
            parts.breaks[place, 1:] = np.repeat(np.diff(edges) / cuts, cuts).cumsum()
            parts.inputs[place] = np.repeat(self.table[rows], cuts, axis=0)
        return parts


def ends_of(process: Process, many: Passage) -> Ends:
    """The ends of the states. A zero of the diffusion counts only if it stays where it is."""
    process, many = constant((process, many))
    xp, states = namespace(process, many), namespace(many).append(many.x0, many.x1)
    edges = bounds(states)
    span = span_of(edges, states[:: 1 + len(states) // 2048], many.lag.min(), many.lag.max())
    picks = [0, len(many.x0) * 3 // 8, -1] if process.model.forcing else [0]
    found = [find_ends(process.frozen(many.t0[k], many.inputs[k, 0]), span) for k in picks]
    ends = found[0]
    if process.periodic[0]:
        return ends._replace(limits=SIDES * np.inf)
    scale = edges[1] - edges[0] + xp.abs(edges).max()
    limits = xp.stack([other.limits for other in found])
    finite = xp.stack([other.wall | other.singular for other in found]).any(axis=0)
    moves = finite & (xp.ptp(limits, axis=0) > _STILL * scale)
    far = SIDES * xp.minimum(SIDES * domain_of(process), SIDES * edges + _FAR * scale)
    poles = xp.where(moves, far + SIDES * scale, ends.axis.poles)
    axis = ends.axis._replace(low_pole=poles[0], high_pole=poles[1])
    limits = xp.where(moves, far, ends.limits)
    return Ends(axis, limits, ends.wall & ~moves, ends.singular & ~moves)


def route(process: Process, ends: Ends, step: Passage) -> tuple[jax.Array, jax.Array]:
    """The path without noise, by exponential Euler steps, and the variance about its end."""
    count = max(_ROUTE_STEPS // len(step.inputs), 2)
    edges = jnp.append(step.shares(np.arange(count) / count), 1.0)

    def advance(state: tuple, when: tuple) -> Any:
        (x, variance), h = state, (when[1] - when[0]) * step.lag
        (drift, diffusion), (slope, _) = with_slope(
            lambda x: step.coefficients(process, x, (when[0] + when[1]) / 2), x
        )
        rate = jnp.minimum(jnp.nan_to_num(slope * h), 1.0)
        moved = jnp.clip(x + h * drift * exprel(rate), *(x + _APPROACH * (ends.limits - x)))
        variance = variance * jnp.exp(2 * rate) + 2 * diffusion * h * exprel(2 * rate)
        moved = jnp.where(jnp.isfinite(moved), moved, x)
        return (moved, variance), moved

    (_, variance), path = jax.lax.scan(advance, (step.x0, 0 * step.x0), (edges[:-1], edges[1:]))
    return path, variance


def nearest_turn(process: Process, step: Passage, end: Array, variance: Array) -> tuple[Any, Any]:
    """On a ring: what to add to x1 to bring it nearest the route's end, and the odds of the next
    turn against that one, as minus their logarithm."""
    period = period_of(process)
    shift = period * jnp.round((end - step.x1) / period)
    free = 2 * step.lag * step.table(process, jnp.stack([step.x0, step.x1]), step.shares([0.5]))[1]
    miss = jnp.abs(step.x1 + shift - end)
    return shift, period * (period - 2 * miss) / (2 * jnp.maximum(variance, free.max()))
