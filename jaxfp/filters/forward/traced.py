"""The forward filter for values that JAX traces, whose windows are placed as the code runs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.filters.forward.discretisation import FilterMesh
from jaxfp.filters.forward.guide import nominal_path
from jaxfp.filters.forward.observations import Rows
from jaxfp.filters.forward.pilot import ROUNDS, linearised_about, tables_on, towards_guide
from jaxfp.filters.forward.windows import WindowPlan
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, constant
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.transitions.protocol import Plan


@pytree
class TracedWindowPlan(Plan):
    """No pilot run can widen single windows, so all have the same reach."""

    mesh: FilterMesh
    rows: Rows
    edges: Any  # of the states from which the guide begins
    reach: Any
    count: int = static()

    def loss(self, process: Process) -> jax.Array:
        (mesh, rows), held = jax.tree.map(jnp.asarray, (self.mesh, self.rows)), constant(process)
        tables = tables_on(held, mesh)

        def again(state: tuple) -> tuple:
            system = linearised_about(held, tables, constant(rows), state[0])
            return *towards_guide(system, state[0], state[2]), state[2] + 1

        first = mesh.locate(jnp.clip(constant(rows.value), *self.edges))[:, None] + 0 * SIDES
        likely = jax.lax.while_loop(lambda s: s[1] & (s[2] < ROUNDS), again, (first, np.True_, 0))
        nominal = nominal_path(held, tables, rows, likely[0])
        return WindowPlan(mesh, rows, nominal, self.reach * SIDES, self.count).loss(process)
