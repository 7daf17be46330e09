"""The forward filter's recursion, on the nodes of one window for each row."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from jaxfp.likelihood.filters.grid.guide import Link
from jaxfp.likelihood.filters.grid.quadrature import Nodes, log_excess, log_transitions
from jaxfp.likelihood.filters.grid.rows import Rows
from jaxfp.likelihood.filters.grid.terrain import Terrain
from jaxfp.numerics.quadrature import log_sum

MASSES = "masses"


def log_steps(terrain: Terrain, rows: Rows, back: Link, start: Nodes, end: Nodes) -> jax.Array:
    """log of the chance to go from each node of `start` to each node of `end`."""
    moves = log_transitions(terrain, start, end, rows.lag)
    moves += (end.log_weight - log_excess(terrain, back, rows.lag, end.y, start))[:, None]
    return jnp.where(rows.first[:, None, None], (end.initial + end.log_weight)[:, None], moves)


@jax.custom_jvp
def advance(mass: jax.Array, steps: jax.Array) -> jax.Array:
    """log of the mass at each node after each step. Logarithms let no outlier underflow."""

    def step(mass: jax.Array, moves: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (log_sum(mass[:, None] + moves, axis=0),) * 2

    return jax.lax.scan(step, mass, steps)[1]


@advance.defjvp
def _advance_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # A loop's every operation is dear, so all but one product is done for many rows at once.
    (mass, steps), masses = primals, checkpoint_name(advance(*primals), MASSES)
    before = jnp.concatenate([mass[None], masses[:-1]])
    shares = jnp.exp(before[..., None] + steps - masses[:, None])

    def step(change: jax.Array, row: Any) -> tuple[jax.Array, jax.Array]:
        return (jnp.matmul(change, row[0], precision="highest") + row[1],) * 2

    return masses, jax.lax.scan(step, tangents[0], (shares, (shares * tangents[1]).sum(axis=1)))[1]
