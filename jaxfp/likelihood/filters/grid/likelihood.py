"""The likelihood on one fixed layout."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.coefficients import tabulate
from jaxfp.likelihood.filters.grid.anchors import Anchors
from jaxfp.likelihood.filters.grid.error import log_errors
from jaxfp.likelihood.filters.grid.forward import MASSES, advance, log_steps
from jaxfp.likelihood.filters.grid.ground import Ground
from jaxfp.likelihood.filters.grid.guide import make_guide
from jaxfp.likelihood.filters.grid.quadrature import place
from jaxfp.likelihood.filters.grid.rows import Rows, previous
from jaxfp.likelihood.filters.grid.terrain import make_terrain
from jaxfp.likelihood.protocol import Likelihood
from jaxfp.model.process import Process
from jaxfp.numerics.quadrature import log_sum

_CHUNK = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoisyLikelihood(Likelihood):
    ground: Ground
    rows: Rows
    anchors: Anchors
    reach: Any  # (rows, 2): the ends of each window, in the guide's standard deviations
    count: int = field(metadata={"static": True})  # of nodes in a window

    def loss(self, process: Process) -> jax.Array:
        return -jnp.sum(self.rows.sign * self.terms(process)) / jnp.sum(~self.rows.first)

    def terms(self, process: Process) -> jax.Array:
        """log p of each row given those before, if its window holds the filtered law too.

        Their sum over a series is right in any case.
        """
        ground, rows, anchors, reach = jax.tree.map(
            jnp.asarray, (self.ground, self.rows, self.anchors, self.reach)
        )
        terrain = make_terrain(tabulate(process, ground.grid.nodes), ground)
        guide = make_guide(terrain, rows, anchors, anchors.error(process))
        windows = terrain.window(guide.y_at(reach))

        def chunk(mass: jax.Array, columns: tuple) -> tuple[jax.Array, jax.Array]:
            rows, back, sources, windows, finest = columns
            nodes = place(terrain, jnp.concatenate([sources[:1], windows]), self.count)
            start, end = nodes.take(np.s_[:-1]), nodes.take(np.s_[1:])
            seen = log_errors(process, end.x, rows.value, finest)
            masses = advance(mass, log_steps(terrain, rows, back, start, end) + seen[:, None])
            totals = log_sum(masses, axis=1)
            return masses[-1] - totals[-1], jnp.diff(totals, prepend=0)

        columns = (rows, guide.back, previous(windows), windows, anchors.finest)
        chunks = jax.tree.map(lambda a: a.reshape(-1, _CHUNK, *a.shape[1:]), columns)
        # The gradient computes each chunk again, so that its memory is a few numbers for each row.
        kept = jax.checkpoint_policies.save_only_these_names(MASSES)
        start = jnp.full(self.count, -np.log(self.count), windows.dtype)
        body = jax.checkpoint(chunk, prevent_cse=False, policy=kept)
        return jax.lax.scan(body, start, chunks)[1].ravel()
