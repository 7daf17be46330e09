"""The likelihood on one fixed layout."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxfp.density.line.grid import Grid
from jaxfp.density.line.stencil import Ladder
from jaxfp.density.noisy.forward import arrivals, run_filter
from jaxfp.density.noisy.guide import Anchors, Guide, make_guide
from jaxfp.density.noisy.rows import Rows
from jaxfp.density.noisy.terrain import Terrain, make_terrain
from jaxfp.model.process import Process


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoisyLikelihood:
    grid: Grid
    ladder: Ladder
    stationary: Any
    rows: Rows
    anchors: Anchors
    reach: Any  # (rows, 2): the ends of each window, in the guide's standard deviations
    count: int = field(metadata={"static": True})  # of nodes in a window

    def loss(self, process: Process) -> jax.Array:
        transitions = jnp.sum(~self.rows.first)
        return -jnp.sum(self.rows.sign * self.terms(process)) / transitions

    def terms(self, process: Process) -> jax.Array:
        """One for each row. They sum to the right total whether or not each is right by itself."""
        terrain = make_terrain(process, self.grid, self.ladder, self.stationary)
        guide = make_guide(process, terrain, self.rows, self.anchors)
        arrival = arrivals(self.rows, guide, windows(terrain, guide, self.reach))
        tilt = jnp.zeros((len(self.reach), self.count), terrain.y.dtype)
        return run_filter(process, terrain, arrival, self.rows.value, self.anchors.finest, tilt)[0]


def windows(terrain: Terrain, guide: Guide, reach: jax.Array) -> jax.Array:
    """The ends of each window, as positions."""
    y = guide.centre[:, None] + guide.spread[:, None] * reach
    if terrain.grid.periodic:
        surplus = jnp.maximum(y[:, 1:] - y[:, :1] - terrain.length, 0)
        y += surplus * jnp.array([0.5, -0.5])
    return terrain.position_of(y)
