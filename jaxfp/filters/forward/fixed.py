"""The forward filter on one set of nodes for all rows, as for a hidden Markov model.

It serves where a few hundred nodes resolve both the error and the step, and there are few distinct
lags. A row then costs one product with a matrix that all rows share, and needs no pilot run. A
filter forgets its start, so stretches of the record run side by side, each after a burn-in.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.filters.forward.discretisation import FilterMesh, make_mesh, make_tables
from jaxfp.filters.forward.observations import (
    Rows,
    error_size,
    log_normal,
    plausible_states,
    previous,
    span_for,
)
from jaxfp.filters.forward.windows import log_transitions, place
from jaxfp.filters.steps import stretches
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, power_of_two
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.pytrees import pytree
from jaxfp.numerics.quadrature import stretched_lobatto
from jaxfp.transitions.coefficients import Coefficients, coefficients, tabulate
from jaxfp.transitions.grid.grid import design_grid, lag_grid_for
from jaxfp.transitions.protocol import Stages, TabulatedPlan
from jaxfp.transitions.stationary import stationary_at

# Cells of the grid; a factor on the nodes; and the burn-in, in times of the filter's memory.
# The grid is finer than that of the windows, since no pilot run narrows it.
_LEVELS = ((96, 1.0, 7), (144, 4 / 3, 14))
_COUNTS = (48, 96, 168)
_BUDGET = 40_000  # entries of all the matrices, beyond which windows are quicker
# The spacing of the nodes in widths w of the integrand. The error of a sum is 2 exp(-2 pi² / w²).
_SPACING, _OUTGROWN = 1.25, 1.6
_LONGEST_STEP = 28  # standard deviations; the chance of 37 underflows
_SLOWEST = 0.01  # the share of rows at which the filter may forget more slowly
_LONGEST_BURN_IN = 256
_GROUP = 1 << 22  # rows times nodes that a gradient holds at once


class Stretches(NamedTuple):
    """Each field has the shape (groups, length of a stretch, stretches)."""

    value: Any
    kind: Any  # the index of the lag
    first: Any  # whether a series begins here
    weight: Any  # of the row's term in the loss; zero during the burn-in


@pytree
class FixedNodesPlan(TabulatedPlan):
    mesh: FilterMesh
    x: Any  # the nodes
    edges: Any  # of the states that the values allow
    lags: Any
    rows: Stretches

    def outgrown(self, process: Process) -> bool:
        x, edges, lags = map(np.asarray, (self.x, self.edges, self.lags))
        return not _coarseness(process, x, edges, lags.min()) < _OUTGROWN

    def stages(self) -> Stages:
        return Stages(_at_nodes, (self.mesh.grid.nodes, self.x), self)

    def loss_from(self, values: tuple[Coefficients, jax.Array]) -> jax.Array:
        return _loss(values, self)


@quick_jit
def _at_nodes(
    process: Process, states: tuple[jax.Array, jax.Array]
) -> tuple[Coefficients, jax.Array]:
    nodes, x = states
    return tabulate(process, nodes), error_size(process, x, jnp.asarray(jnp.gradient(x)))


def forward(moves: jax.Array, seen: jax.Array, kind: Array, first: Array) -> jax.Array:
    """The density of each row given those before it (Rabiner, Proc. IEEE 77, 1989).

    `moves` holds a matrix for each `kind` of lag. `seen` is (rows, stretches, nodes): the weight
    of each node given the row, times the law of the state where a series begins.
    """
    joined, kinds = jnp.hstack(list(moves)), np.arange(len(moves))

    def step(mass: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        seen, kind, first = row
        options = matmul(mass, joined).reshape(len(mass), len(moves), -1)
        ahead = jnp.where((kind[:, None] == kinds)[..., None], options, 0).sum(1)
        mass = jnp.where(first[:, None], 1, ahead) * seen
        total = mass.sum(axis=1)
        return mass * (1 / total)[:, None], total

    return jax.lax.scan(step, jnp.full_like(seen[0], 1 / seen.shape[-1]), (seen, kind, first))[1]


def _loss(values: tuple[Coefficients, jax.Array], fixed: FixedNodesPlan) -> jax.Array:
    mesh, x, lags, rows = jax.tree.map(jnp.asarray, (fixed.mesh, fixed.x, fixed.lags, fixed.rows))
    tables, count = make_tables(values[0], mesh), len(x)
    nodes = place(tables, jnp.array([[0, mesh.cells]], x.dtype), count)
    each = nodes.take(np.zeros(len(lags), dtype=int))
    moves = jnp.exp(log_transitions(tables, each, each, lags))
    period = x[-1] - x[0] if mesh.ring else None

    def group(rows: Stretches) -> jax.Array:
        seen = log_normal(rows.value[..., None] - x, values[1], period) + nodes.log_weight
        seen += jnp.where(rows.first[..., None], nodes.initial, 0)
        top = jax.lax.stop_gradient(seen).max(axis=-1)
        totals = forward(moves, jnp.exp(seen - top[..., None]), rows.kind, rows.first)
        return jnp.sum(rows.weight * (jnp.log(totals) + top))

    return -jax.lax.map(group if len(rows.value) == 1 else jax.checkpoint(group), rows).sum()


def on_fixed_nodes(
    process: Process, rows: Rows, level: int, flat: bool = False
) -> FixedNodesPlan | None:
    """None if they do not serve these parameters."""
    if level >= len(_LEVELS):
        return None
    (cells, factor, forgetting), later = _LEVELS[level], ~rows.first
    lags, kind = distinct_lags(rows.lag)
    if len(lags) * _COUNTS[0] ** 2 > _BUDGET:
        return None
    states, ranges = plausible_states(process, rows)
    memory = _memory(process, rows.value[later], states[later], previous(states)[later], lags)
    if not forgetting * memory < _LONGEST_BURN_IN:
        return None
    span = span_for(process, states[rows.sign > 0], ranges, (lags.min(), lags.max()))
    grid = design_grid(process, span, cells, 1 + level / 3)
    stationary = not flat and stationary_at(process, span.bulk).exists
    mesh = make_mesh(grid, lag_grid_for(lags.min(), lags.max()), stationary)
    edges = span.edges if mesh.ring else np.array([states.min(), states.max()])

    def nodes(count: float) -> np.ndarray:
        return mesh.state(cells * stretched_lobatto(round(count))[0])[0]

    for count in (count for count in _COUNTS if len(lags) * count**2 <= _BUDGET):
        if _coarseness(process, nodes(count), edges, lags.min()) < _SPACING:
            x, burn = nodes(count * factor), power_of_two(int(forgetting * memory) + 1, 8 << level)
            return FixedNodesPlan(mesh, x, edges, lags, _cut(rows, kind, burn, len(x)))
    return None


def distinct_lags(lag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lags that differ by more than rounding, padded to a power of two; and each row's."""
    _, index, kind = np.unique(np.round(np.log(lag), 7), return_index=True, return_inverse=True)
    return np.resize(lag[index], power_of_two(len(index), 1)), kind.astype(np.int32)


def _memory(process: Process, value: Array, state: Array, before: Array, lags: np.ndarray) -> float:
    """The rows over which the filter of a random walk forgets; infinite if a step may underflow."""
    drift, diffusion = coefficients(process, before)
    error, shock = error_size(process, state, 0.0) ** 2, 2 * diffusion * lags.min()
    step = np.abs(state - before)
    if process.periodic[0]:
        step = np.minimum(step, process.upper[0] - process.lower[0] - step)
    step += np.abs(value - state) + np.minimum(np.abs(drift) * lags.max(), np.ptp(state))
    if not (step < _LONGEST_STEP * np.sqrt(shock + error)).all():
        return np.inf
    return float(1 / np.arccosh(1 + np.quantile(shock / error, _SLOWEST) / 2))


def _coarseness(process: Process, x: np.ndarray, edges: np.ndarray, lag: float) -> float:
    """The widest spacing among the data, in widths of a state's law given its neighbours."""
    with np.errstate(all="ignore"):
        (drift, diffusion), spacing = coefficients(process, x), np.gradient(x)
        rate = np.hypot(1 / lag, np.gradient(drift) / spacing)
        ratio = spacing * np.sqrt(error_size(process, x, 0.0) ** -2 + rate / diffusion)
    among = (x + spacing >= edges[0]) & (x - spacing <= edges[1])
    return float(np.max(ratio[among], initial=0.0))


def _cut(rows: Rows, kind: np.ndarray, burn: int, nodes: int) -> Stretches:
    index, owned = stretches(rows.first, np.ones_like(rows.first), burn)
    groups = -(-index.size * nodes // _GROUP)
    spare = (0, 0), (0, -index.shape[1] % groups)
    index, owned = (np.stack(np.hsplit(np.pad(column, spare), groups)) for column in (index, owned))
    weight = owned * rows.sign[index] / np.sum(~rows.first)
    return Stretches(rows.value[index], kind[index], rows.first[index], weight)
