"""Where each value falls in the filter's prediction of it."""

from itertools import pairwise

import jax
import numpy as np
from scipy import special

from jaxfp.likelihood.filters.grid.discretisation import SIDES, Tables
from jaxfp.likelihood.filters.grid.guide import Conditional
from jaxfp.likelihood.filters.grid.likelihood import Nodes, log_steps, place
from jaxfp.likelihood.filters.grid.observations import Rows, chance_between, error_size, previous
from jaxfp.likelihood.filters.grid.smoother import NODES, Marginals, StateSpace, batches, pick
from jaxfp.numerics.quadrature import log_sum

_PIECE_NODES = 40


def chances_below(system: StateSpace, filtered: Marginals) -> np.ndarray:
    """For every row; meaningless where a series begins."""
    process, tables, rows, nominal, guide = system
    bounds = np.column_stack([np.full(len(rows.value), -np.inf), rows.value])
    if process.periodic[0]:
        period = process.upper[0] - process.lower[0]
        bounds[:, 0] = rows.value - (rows.value - previous(rows.value) + period / 2) % period
    edges = _pieces(system, previous(filtered.window), bounds[:, 0])
    # The mass hidden behind an end belongs to the outer piece alone.
    sides = [tables._replace(tails=tables.tails * share) for share in ([1, 0], 0, [0, 1])]
    chances = []
    for index in batches(len(edges)):
        start, before = (
            place(tables, filtered.window[index - 1], NODES),
            filtered.log_mass[index - 1],
        )
        pieces = zip(sides, pairwise(edges[index].T), strict=True)
        ends = [place(side, np.column_stack(piece), _PIECE_NODES) for side, piece in pieces]
        given = (tables, *pick((rows, guide.back), index), before, start)
        predicted = special.softmax(np.hstack([_predict(*given, end) for end in ends]), axis=1)
        x = np.hstack([end.x for end in ends])
        below = chance_between(process, x, bounds[index], nominal.finest[index])
        chances.append((predicted * below).sum(axis=1))
    return np.clip(np.concatenate(chances), 0, 1)


@jax.jit
def _predict(
    tables: Tables, rows: Rows, back: Conditional, mass: jax.Array, start: Nodes, end: Nodes
) -> jax.Array:
    return log_sum(mass[..., None] + log_steps(tables, rows, back, start, end), axis=1)


def _pieces(system: StateSpace, source: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """Four positions that span the prediction. The middle piece holds the error's sharp rise."""
    process, tables, rows, nominal, guide = system
    mesh, back, source = tables.mesh, guide.back, tables.y_at(source)
    middle = source.mean(axis=1)
    half = (source[:, 1] - middle + 6 * np.sqrt(2 * rows.lag))[:, None]
    y = np.stack([back.origin, back.target])
    shift = tables.fold(np.subtract(*(y if mesh.ring else np.clip(y, *tables.ends))))
    # The guide may have expected a push that is not there, so allow for less of it.
    centre, pull = (middle + shift)[:, None], np.clip(-shift[:, None], -half, half)
    ends = tables.window(centre + SIDES * (half + np.maximum(SIDES * pull, 0)))
    if mesh.ring:
        turn = mesh.locate(cut)[:, None] + np.array([0, mesh.cells])
        ends -= mesh.turns(ends[:, :1] - turn[:, :1]) * mesh.cells
        ends = np.where(ends[:, 1:] <= turn[:, 1:], ends, turn)
    error = error_size(process, mesh.state(mesh.locate(rows.value))[0], nominal.finest)
    near = mesh.locate(rows.value[:, None] + 6 * error[:, None] * SIDES)
    return np.column_stack([ends[:, 0], np.clip(near, ends[:, :1], ends[:, 1:]), ends[:, 1]])
