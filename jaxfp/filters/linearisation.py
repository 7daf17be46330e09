"""The linear model that best stands for a nonlinear one, and the states that are typical of it.

This is statistical linearisation: the drift is regressed on the state, with the seen variables
spread as in the data and the hidden ones as the linear model's own long run spreads them. It gives
a nonlinear filter its first law, and every filter the scales of its hidden variables.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.filters.coordinates import Links
from jaxfp.filters.steps import Steps, step_moments
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, namespace
from jaxfp.numerics.stacked import apply, diagonal, product
from jaxfp.transitions import linear
from jaxfp.transitions.linear import Affine

_PROBES, _EXTREMES = 128, 32
_GOLDEN = 0.6180339887  # its multiples fall evenly, and in step with no season
_LONGEST_MOVE = 2  # of a logarithm in one round: the regression is of no use far from its points
WIDEST_LOG = 1.5  # standard deviation of a logarithm that a few normal points can stand for
_NARROWEST = 1e-6  # of a variance beside the last round's, so that no spread is zero
_RIDGE = 1e-13  # for columns that are constant or collinear
_SPLIT = 0.9  # four points at ±sqrt(1 ± this) have nearly the kurtosis of a uniform law


class TypicalRows(NamedTuple):
    """Rows from all over the record, and last the extremes of each column and input."""

    seen: Array  # in the linked coordinates
    forcing: Array
    lag: float
    trend: np.ndarray  # the mean step in each column, likewise
    size: np.ndarray  # of a typical one


def probes_of(steps: Steps, seen: Array) -> TypicalRows:
    xp = namespace(seen)
    table = xp.vstack([seen, steps.after[1:]])
    extremes = xp.append(table.argmin(axis=1), table.argmax(axis=1))[:_EXTREMES]
    spread = np.arange(_PROBES - len(extremes)) * _GOLDEN % 1 * len(steps.lag)
    rows = xp.append(spread.astype(int), extremes)
    forcing = xp.asarray(steps.after)[:, rows]
    return TypicalRows(seen[:, rows], forcing, np.median(steps.lag), *step_moments(steps, seen))


class Linearisation(NamedTuple):
    """In the linked coordinates, with the lag as the unit of time; the last axis is a batch."""

    equation: Affine
    limit: Affine  # and `held`, as `linear.long_run` gives them
    held: Array
    centre: Any  # of each variable
    spread: Any


def hidden_variables(model: Model) -> list[int]:
    return [k for k in range(model.dim) if k not in model.observed]


def linked_coefficients(
    process: Process, links: Links, z: Array, forcing: Array
) -> tuple[Any, Any]:
    """D1 and D2 of z at one state, by Itô's formula: shapes (d,) and (d, d)."""
    d, x = len(links), [link.inverse(value) for link, value in zip(links, z, strict=True)]
    frozen = process.frozen(forcing[0], forcing[1:])
    drift, diffusion = frozen.coefficients(jnp.stack(x) if d > 1 else x[0])
    drift, diffusion = drift.reshape(d), diffusion.reshape(d, d)
    if not any(link.bounded for link in links):
        return drift, diffusion
    slope, bend = jnp.array([link.derivatives(v) for link, v in zip(links, x, strict=True)]).T
    return slope * drift + bend * jnp.diagonal(diffusion), diffusion * slope * slope[:, None]


def linearise(
    process: Process,
    links: Links,
    probes: TypicalRows,
    table: Array,
    flat: np.ndarray,
    rounds: int,
    known: tuple[int, ...],
) -> Linearisation:
    """`table` has rows for the lag, time and inputs. `flat` is as in `FirstLaw`, and `known`
    names the variable in each row of the probes.

    A hidden variable that starts flat is put where it explains the mean step of the seen ones,
    and spread so as to explain their typical step.
    """
    d, seen = process.dim, probes.seen[:, :-_EXTREMES]
    hidden, observed = [k for k in range(d) if k not in known], np.array(known)
    corners = _corners(len(hidden))
    offsets = np.zeros((d, corners.shape[1]))
    offsets[hidden] = corners
    data = jnp.zeros((d, seen.shape[1])).at[observed].set(seen - seen.mean(axis=1, keepdims=True))
    is_hidden = np.isin(range(d), hidden)[:, None]
    bounded = np.array([link.bounded for link in links])[:, None]
    straight = ~np.array(process.periodic)

    def regress(centre: Array, spread: Array, column: Array) -> Affine:
        away = (data[:, :, None] + (spread[:, None] * offsets)[:, None]).reshape(d, -1)
        at = jax.vmap(linked_coefficients, (None, None, 1, None), -1)
        drift, diffusion = at(process, links, centre[:, None] + away, column[1:])
        mean, unit = drift.mean(axis=1), away / spread[:, None] * straight[:, None]
        gram = unit @ unit.T / unit.shape[1] + np.diag(~straight + _RIDGE)
        cross = unit @ (drift - mean[:, None]).T / unit.shape[1]
        matrix = jnp.linalg.solve(gram, cross).T / spread
        valid = jnp.where(linear.is_covariance(diffusion.mean(axis=-1)), 2.0, jnp.nan)
        equation = Affine(matrix, mean - matrix @ centre, valid * diffusion.mean(axis=-1))
        return equation.times(column[0])

    def again(law: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Linearisation]:
        centre, spread = law
        equation = jax.vmap(regress, 1, -1)(centre, spread, table)
        limit, held = linear.long_run(equation, flat)
        explained = _explaining_move(equation, centre, known, probes, held & is_hidden)
        move = apply(limit.matrix, centre) + limit.offset - centre + explained
        move = jnp.where(bounded, jnp.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE), move)
        visible = linear.visible_change(equation.matrix, known, probes.size)
        variance = diagonal(limit.covariance) + held * visible**2
        halfway = (spread**2 * (variance + _NARROWEST * spread**2)) ** 0.25
        spread = jnp.where(is_hidden, halfway, spread)
        spread = jnp.where(is_hidden & bounded, jnp.minimum(spread, WIDEST_LOG), spread)
        law = centre + move * is_hidden, spread
        width = jnp.sqrt(variance + (_NARROWEST * spread) ** 2)
        width = jnp.where(is_hidden & ~bounded, width, spread)
        return law, Linearisation(equation, limit, held, law[0], width)

    count = table.shape[1]
    centre = jnp.zeros((d, count)).at[observed].set(seen.mean(axis=1, keepdims=True))
    spread = jnp.ones((d, count)).at[observed].set(seen.std(axis=1, keepdims=True))
    found = jax.lax.scan(again, (centre, spread), length=rounds if hidden else 1)[1]
    return jax.tree.map(lambda a: a[-1], found)


def _explaining_move(
    equation: Affine, state: Array, seen: tuple[int, ...], probes: TypicalRows, free: Array
) -> jax.Array:
    """A step of Jacobi's towards the state from which the seen variables follow their trend."""
    rows = linear.observability(equation.matrix, seen, probes.size)[: -len(seen) or None]
    trend = jnp.zeros(len(state)).at[np.array(seen)].set(probes.trend)
    misses = apply(rows, trend[:, None] - apply(equation.matrix, state) - equation.offset)
    slopes = product(rows, equation.matrix) * free
    squares = (slopes**2).sum(axis=0) * free.sum(axis=0)
    return (slopes * misses[:, None]).sum(axis=0) / jnp.where(squares > 0, squares, 1)


def _corners(size: int) -> np.ndarray:
    """Points with no mean and unit covariance, as columns. One variable gets four."""
    if size == 1:
        nodes = np.sqrt(1 + np.array([1, -1]) * _SPLIT)
        return np.concatenate([nodes, -nodes])[None]
    return np.array(list(itertools.product((-1.0, 1.0), repeat=size))).reshape(2**size, size).T
