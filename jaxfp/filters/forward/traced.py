"""The forward filter for values that JAX traces, whose windows are placed as the code runs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.filters.forward.guide import nominal_path
from jaxfp.filters.forward.pilot import ROUNDS, linearised_about, tables_on, towards_guide
from jaxfp.filters.forward.windows import WindowPlan
from jaxfp.filters.measured import at_rest
from jaxfp.filters.peaks import peaks_on, rough_states
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, constant
from jaxfp.numerics.pytrees import pytree


@pytree
class TracedWindowPlan(WindowPlan):
    """No pilot run can widen single windows, so all have the same reach.

    In place of the nominal path it holds the edges of the states from which the guide begins.
    """

    def terms(self, process: Process) -> jax.Array:
        mesh, rows = jax.tree.map(jnp.asarray, (self.mesh, self.rows))
        held, known = constant((at_rest(process), rows))
        tables, peaks = tables_on(held, mesh), peaks_on(held, known.values, mesh.probes)

        def again(state: tuple) -> tuple:
            system = linearised_about(held, tables, known, state[0], placed)
            return *towards_guide(system, state[0], state[2]), state[2] + 1

        states = jnp.clip(
            rough_states(held, known.values, rows.first, peaks), self.nominal[0], self.nominal[1]
        )
        first = mesh.locate(states)[:, None] + 0 * SIDES
        placed = nominal_path(held, tables, known, first)[1]
        likely = jax.lax.while_loop(lambda s: s[1] & (s[2] < ROUNDS), again, (first, np.True_, 0))
        nominal = nominal_path(held, tables, known, likely[0], placed)[0]
        return WindowPlan.terms(replace(self, nominal=nominal), process)
