"""Where each value falls in the filter's prediction of it."""

from itertools import pairwise

import jax
import numpy as np
from scipy import special

from jaxfp.likelihood.filters.grid.error import chance_between, error_size
from jaxfp.likelihood.filters.grid.forward import log_steps
from jaxfp.likelihood.filters.grid.ground import SIDES
from jaxfp.likelihood.filters.grid.guide import Link
from jaxfp.likelihood.filters.grid.marginals import Marginals
from jaxfp.likelihood.filters.grid.quadrature import Nodes, place
from jaxfp.likelihood.filters.grid.rows import Rows, previous
from jaxfp.likelihood.filters.grid.sweep import NODES, Scene, pick, slabs
from jaxfp.likelihood.filters.grid.terrain import Terrain
from jaxfp.numerics.quadrature import log_sum

_NODES = 40


def chances_below(scene: Scene, filtered: Marginals) -> np.ndarray:
    """For every row; meaningless where a series begins."""
    process, terrain, rows, anchors, guide = scene
    bounds = np.column_stack([np.full(len(rows.value), -np.inf), rows.value])
    if process.periodic[0]:
        period = process.upper[0] - process.lower[0]
        bounds[:, 0] = rows.value - (rows.value - previous(rows.value) + period / 2) % period
    edges = _pieces(scene, previous(filtered.window), bounds[:, 0])
    # The mass hidden behind an end belongs to the outer piece alone.
    sides = [terrain._replace(tails=terrain.tails * share) for share in ([1, 0], 0, [0, 1])]
    chances = []
    for index in slabs(len(edges)):
        start, before = (
            place(terrain, filtered.window[index - 1], NODES),
            filtered.log_mass[index - 1],
        )
        pieces = zip(sides, pairwise(edges[index].T), strict=True)
        ends = [place(side, np.column_stack(piece), _NODES) for side, piece in pieces]
        given = (terrain, *pick((rows, guide.back), index), before, start)
        predicted = special.softmax(np.hstack([_predict(*given, end) for end in ends]), axis=1)
        x = np.hstack([end.x for end in ends])
        below = chance_between(process, x, bounds[index], anchors.finest[index])
        chances.append((predicted * below).sum(axis=1))
    return np.clip(np.concatenate(chances), 0, 1)


@jax.jit
def _predict(
    terrain: Terrain, rows: Rows, back: Link, mass: jax.Array, start: Nodes, end: Nodes
) -> jax.Array:
    return log_sum(mass[..., None] + log_steps(terrain, rows, back, start, end), axis=1)


def _pieces(scene: Scene, source: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """Four positions that span the prediction. The middle piece holds the error's sharp rise."""
    process, terrain, rows, anchors, guide = scene
    ground, back, source = terrain.ground, guide.back, terrain.y_at(source)
    middle = source.mean(axis=1)
    half = (source[:, 1] - middle + 6 * np.sqrt(2 * rows.lag))[:, None]
    y = np.stack([back.origin, back.target])
    shift = terrain.fold(np.subtract(*(y if ground.ring else np.clip(y, *terrain.ends))))
    # The guide may have expected a push that is not there, so allow for less of it.
    centre, pull = (middle + shift)[:, None], np.clip(-shift[:, None], -half, half)
    ends = terrain.window(centre + SIDES * (half + np.maximum(SIDES * pull, 0)))
    if ground.ring:
        turn = ground.locate(cut)[:, None] + np.array([0, ground.cells])
        ends -= ground.turns(ends[:, :1] - turn[:, :1]) * ground.cells
        ends = np.where(ends[:, 1:] <= turn[:, 1:], ends, turn)
    error = error_size(process, ground.state(ground.locate(rows.value))[0], anchors.finest)
    near = ground.locate(rows.value[:, None] + 6 * error[:, None] * SIDES)
    return np.column_stack([ends[:, 0], np.clip(near, ends[:, :1], ends[:, 1:]), ends[:, 1]])
