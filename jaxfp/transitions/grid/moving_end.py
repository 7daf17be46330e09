"""A grid that follows a zero of the diffusion, where parameters move that, as in sqrt(x - c).

A fixed grid ends at the old zero, so its gradient lacks the effect of moving the end. Here the grid
is mapped affinely onto the new ends at each evaluation. The data then move within it, so the slopes
in those few parameters are central differences.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxfp.model.process import Process
from jaxfp.transitions.coefficients import coefficients, in_blocks, sensitivities
from jaxfp.transitions.grid.boundaries import Span, domain_of, find_ends
from jaxfp.transitions.grid.chart import Axis
from jaxfp.transitions.grid.grid import Grid
from jaxfp.transitions.protocol import Plan


def moving_ends(process: Process, grid: Grid) -> np.ndarray:
    """Whether each end is a zero of D2 that paths reach, at no state that a formula would name."""
    poles = _poles(grid.chart.axis)
    named = np.isin(poles, (-1, 0, 1)) | (poles == domain_of(process))
    return (np.asarray(grid.tail[0]) != 0) & ~named


@dataclass(frozen=True, eq=False)
class Follower:
    grid: Grid
    span: Span
    moving: np.ndarray
    on_grid: Callable[[Process, Grid], Plan]

    def zeros(self, process: Process) -> np.ndarray | None:
        """The present ends; None if one has vanished or lies among the data."""
        if not (coefficients(process, self.span.edges)[1] > 0).all():
            return None
        with np.errstate(all="ignore"):
            ends = find_ends(process, self.span)
        zeros = _poles(ends.axis)
        # Only a likelihood that grows without bound draws an end so close to the data.
        apart = np.abs(zeros - self.span.edges) > 1e-7 * np.ptp(self.span.edges)
        return zeros if (ends.singular & apart)[self.moving].all() else None

    def evaluate(self, process: Process) -> tuple[Any, Any]:
        if (zeros := self.zeros(process)) is None:
            return np.nan, np.zeros_like(process.vector)
        axis = self.grid.chart.axis
        # An end that stays is held by the far edge of the data, or by itself if paths reach it.
        held = np.where(self.grid.tail[0] != 0, _poles(axis), self.span.edges)
        old, new = (np.where(self.moving, ends, held) for ends in (_poles(axis), zeros))
        scale, side = np.ptp(new) / np.ptp(old), self.moving.argmax()

        def mapped(x: Any) -> Any:
            return new[side] + scale * (x - old[side])

        centre, low, high = map(mapped, axis[:3])
        chart = self.grid.chart._replace(axis=Axis(centre, low, high, scale * axis.width))
        nodes, stretch = mapped(self.grid.nodes), scale * self.grid.stretch
        grid = replace(self.grid, chart=chart, nodes=nodes, stretch=stretch)
        return self.on_grid(process, grid).value_and_gradient(process)

    def steps(self, process: Process, zeros: np.ndarray) -> np.ndarray:
        """For each parameter that moves an end, a change that moves it a little; else zero."""
        edges = self.span.edges[self.moving]
        states = np.append(edges, zeros[self.moving] + 1e-3 * (edges - zeros[self.moving]))
        slopes = in_blocks(sensitivities, process, states)[1]
        slopes = np.abs(slopes / coefficients(process, states)[1][:, None])
        at_edge, by_zero = slopes.reshape(2, len(edges), -1).max(axis=1)
        return np.where(by_zero > 100 * at_edge, 1e-3 / (at_edge + 1e-300), 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MovingEndPlan(Plan):
    fixed: Plan  # traced code cannot lay a grid again
    follower: Follower = field(metadata={"static": True})

    def loss(self, process: Process) -> jax.Array:
        return self.fixed.loss(process)

    def outgrown(self, process: Process) -> bool:
        follower = self.follower
        if (zeros := follower.zeros(process)) is None:
            return True
        before, now = (z - follower.span.edges for z in (_poles(follower.grid.chart.axis), zeros))
        return bool((np.abs(np.log(now[follower.moving] / before[follower.moving])) > 2.3).any())

    def value_and_gradient(self, process: Process) -> tuple[Any, Any]:
        follower = self.follower
        value, gradient = follower.evaluate(process)
        if (zeros := follower.zeros(process)) is None:
            return value, gradient
        gradient, steps = np.array(gradient), follower.steps(process, zeros)
        for k in np.flatnonzero(steps):
            move = steps * (np.arange(len(steps)) == k)
            up, down = (follower.evaluate(process.at(process.vector + m))[0] for m in (move, -move))
            gradient[k] = (up - down) / (2 * steps[k])
        return value, gradient


def _poles(axis: Axis) -> np.ndarray:
    return np.array([axis.low_pole, axis.high_pole])
