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
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.stacked import apply, diagonal
from jaxfp.transitions import linear
from jaxfp.transitions.linear import Affine


class Linearisation(NamedTuple):
    """In the linked coordinates, with the lag as the unit of time; the last axis is a batch."""

    equation: Affine
    limit: Affine  # and `stable`, as `linear.long_run` gives them
    stable: Any
    centre: Any  # of each variable
    spread: Any


def hidden_variables(model: Model) -> list[int]:
    return [k for k in range(model.dim) if k not in model.observed]


def linked_coefficients(process: Process, links: Links, z: Any, forcing: Any) -> tuple[Any, Any]:
    """D1 and D2 of z at one state, by Itô's formula: shapes (d,) and (d, d)."""
    d, x = len(links), [link.inverse(value) for link, value in zip(links, z, strict=True)]
    frozen = process.frozen(forcing[0], forcing[1:])
    drift, diffusion = frozen.coefficients(jnp.stack(x) if d > 1 else x[0])
    drift, diffusion = drift.reshape(d), diffusion.reshape(d, d)
    if not any(link.bounded for link in links):
        return drift, diffusion
    slope, bend = jnp.array([link.derivatives(v) for link, v in zip(links, x, strict=True)]).T
    return slope * drift + bend * jnp.diagonal(diffusion), diffusion * slope * slope[:, None]


def linearise(process: Process, links: Links, seen: Any, table: Any, rounds: int) -> Linearisation:
    """`seen` is a sample of rows, (columns, n). `table` has rows for the lag, time and inputs."""
    model, d = process.model, process.dim
    hidden, observed = hidden_variables(model), np.array(model.observed)
    corners = _corners(len(hidden))
    offsets = np.zeros((d, corners.shape[1]))
    offsets[hidden] = corners
    data = jnp.zeros((d, seen.shape[1])).at[observed].set(seen - seen.mean(axis=1, keepdims=True))
    is_hidden = np.isin(range(d), hidden)[:, None]
    bounded = np.array([link.bounded for link in links])[:, None]
    straight = ~np.array(process.periodic)

    def regress(centre: Any, spread: Any, column: Any) -> Affine:
        away = (data[:, :, None] + (spread[:, None] * offsets)[:, None]).reshape(d, -1)
        at = jax.vmap(linked_coefficients, (None, None, 1, None), -1)
        drift, diffusion = at(process, links, centre[:, None] + away, column[1:])
        mean, unit = drift.mean(axis=1), away / spread[:, None] * straight[:, None]
        gram = unit @ unit.T / unit.shape[1] + np.diag(~straight + 1e-13)
        cross = unit @ (drift - mean[:, None]).T / unit.shape[1]
        matrix = jnp.linalg.solve(gram, cross).T / spread
        valid = jnp.where(linear.is_covariance(diffusion.mean(axis=-1)), 2.0, jnp.nan)
        equation = Affine(matrix, mean - matrix @ centre, valid * diffusion.mean(axis=-1))
        return equation.times(column[0])

    def again(law: tuple[Any, Any], _: Any) -> tuple[tuple[Any, Any], Linearisation]:
        centre, spread = law
        equation = jax.vmap(regress, 1, -1)(centre, spread, table)
        limit, stable = linear.long_run(equation, model.observed)
        mean = apply(limit.matrix, centre) + limit.offset
        variance = diagonal(limit.covariance)
        # The regression is of no use for a law that is far from its points, so go there by steps.
        move = jnp.where(bounded, jnp.clip(mean - centre, -2, 2), mean - centre)
        spread = jnp.where(is_hidden, (spread**2 * (variance + 1e-6 * spread**2)) ** 0.25, spread)
        spread = jnp.where(is_hidden & bounded, jnp.minimum(spread, 1.5), spread)
        law = centre + move * is_hidden, spread
        width = jnp.where(is_hidden & ~bounded, jnp.sqrt(variance + 1e-12 * spread**2), spread)
        return law, Linearisation(equation, limit, stable, law[0], width)

    count = table.shape[1]
    centre = jnp.zeros((d, count)).at[observed].set(seen.mean(axis=1, keepdims=True))
    spread = jnp.ones((d, count)).at[observed].set(seen.std(axis=1, keepdims=True))
    found = jax.lax.scan(again, (centre, spread), length=rounds if hidden else 1)[1]
    return jax.tree.map(lambda a: a[-1], found)


def _corners(size: int) -> np.ndarray:
    """Points with no mean and unit covariance, as columns. One variable gets four."""
    if size == 1:
        nodes = np.sqrt(1 + np.array([1, -1]) * 0.9)
        return np.concatenate([nodes, -nodes])[None]
    return np.array(list(itertools.product((-1.0, 1.0), repeat=size))).reshape(2**size, size).T
