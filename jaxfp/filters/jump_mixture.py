"""The jumps within one lag as a finite mixture of normal laws.

One jump is one of a few kinds: a time of Gauss's rule, and a normal part of the law of its size.
A component of the mixture holds so many jumps of each kind, and so many further ones, whose sum is
taken as normal with its true moments.
"""

import itertools
from functools import cache, partial
from math import factorial, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.model.jumps import Jumps
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, namespace
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.matrices import matmul

RARE = 1e-30  # stands for no jumps, so that the logarithm is finite
MOST_JUMPS = 24  # in a lag, on average


class Components(NamedTuple):
    """A row for each."""

    kinds: Any  # (components, kinds): the jumps of each kind
    further: Any
    total: Any
    log_ways: Any  # the multinomial coefficient, over the factorial of the total

    def log_chances(self, count: Array) -> jax.Array:
        """Poisson's part, for an expected count whose first axis has length one."""
        total = self.total.reshape(-1, *[1] * (count.ndim - 1))
        return total * jnp.log(count + RARE) - count

    def lateness(self, bins: int, latest_first: bool) -> Any:
        """Zero without a jump; else which of so many parts of the lag holds the latest one."""
        held = self.kinds[:, :: 1 if latest_first else -1] > 0
        latest = namespace(held).where(held.any(axis=1), held.argmax(axis=1), held.shape[1] // 2)
        return (self.total > 0) * (1 + latest * bins // held.shape[1])


def components(kinds: int, count: float, level: int, skewed: bool, pairs: int) -> Components:
    """Enough for an expected `count`. Two jumps are told apart if that takes at most `pairs`."""
    tail = special.pdtrc(np.arange(3 * MOST_JUMPS), min(count, MOST_JUMPS))
    most = max(np.sum(tail > 10.0 ** (-3 - level)), level + 2)
    most, rows = most + -most % (1 if most < 5 else 4), []
    paired = kinds * (kinds + 1) // 2 <= pairs
    for total in range(most, -1, -1):
        own = total if total <= 1 + paired else int(total <= level + 1 + skewed and level >= 0)
        for chosen in itertools.combinations_with_replacement(range(kinds), own):
            held = np.bincount(chosen, minlength=kinds) if own else np.zeros(kinds, int)
            ways = factorial(own) / prod(map(factorial, held)) / factorial(total)
            rows.append((held * 1.0, float(total - own), float(total), np.log(ways)))
    return Components(*map(np.array, zip(*rows, strict=True)))


def most_jumps(process: Process, states: Array, table: Array) -> Any:
    """Expected in a lag, over rows of states and over columns of lags and their forcing."""
    some = np.linspace(0, table.shape[1] - 1, 256).astype(int)
    return _counts(process, states, table[:, some]).max()


@staged()
@partial(jax.vmap, in_axes=(None, 0, None))
@partial(jax.vmap, in_axes=(None, None, 1))
def _counts(process: Process, x: jax.Array, row: jax.Array) -> jax.Array:
    return row[0] * process.frozen(row[1], row[2:]).jump_terms(x if len(x) > 1 else x[0])["rate"]


def parts_of(law: str, level: int, straight: bool = True) -> int:
    """The normal laws that stand for the size of a jump. Unless `straight`, each must be narrow."""
    if law == "normal":
        return 1 if straight else 5 + 2 * level
    return (6 + 2 * level) * (1 if law == "exponential" else 2)


def checked_rate(jumps: Jumps, terms: dict[str, jax.Array]) -> jax.Array:
    """NaN unless every term is within its limits."""
    within = [(v >= jumps.limits(n)[0]) & (v <= jumps.limits(n)[1]) for n, v in terms.items()]
    return terms["rate"] + jnp.where(jnp.array(within).all(), 0, jnp.nan)


def normal_parts(law: str, terms: dict[str, jax.Array], parts: int) -> tuple[Any, ...]:
    """The weights, means and variances of those laws, for scalar terms."""
    if law == "normal":
        scores, weights = np.polynomial.hermite_e.hermegauss(parts)
        mean = terms["mean"] + terms["sd"] * scores * (1 - 1 / parts) ** 0.5
        return weights / weights.sum(), mean, jnp.full(parts, terms["sd"] ** 2 / parts)
    sides = (
        [(1.0, terms["mean"])]
        if law == "exponential"
        else [(terms["p"], terms["up"]), (1 - terms["p"], -terms["down"])]
    )
    weight, mean, variance = jnp.array(_exponential(parts // len(sides)))
    found = [(chance * weight, size * mean, size**2 * variance) for chance, size in sides]
    return tuple(map(jnp.concatenate, zip(*found, strict=True)))


@cache
def _exponential(parts: int) -> np.ndarray:
    """The nearest mixture to the exponential law of mean one, by expectation-maximisation."""
    x = np.linspace(0, 5, 500)[1:, None] ** 2
    mass, mean = np.exp(-x) * np.sqrt(x), np.geomspace(1 / parts, parts, parts)
    weight, variance = mean * np.exp(-mean), (mean / 2) ** 2
    for _ in range(200):
        shares = np.log(weight / variance**0.5) - (x - mean) ** 2 / (2 * variance)
        shares = mass * special.softmax(shares, axis=1)
        weight = shares.sum(axis=0)
        mean = (shares * x).sum(axis=0) / weight
        variance = (shares * (x - mean) ** 2).sum(axis=0) / weight
    return np.array([weight / weight.sum(), mean, variance])


def compound(table: Components, chance: Array, mean: Array, covariance: Array) -> tuple[Any, ...]:
    """From the kinds of one jump, along the last axis, to the components: the logarithm of each
    one's chance beside Poisson's, its mean and its covariance."""
    usual = (chance * mean).sum(axis=-1, keepdims=True)
    spread = covariance + (mean - usual) * (mean - usual)[:, None]
    spread = (chance * spread).sum(axis=-1, keepdims=True)

    def held(values: Array) -> Any:
        return matmul(values, table.kinds.T)

    log_chance = held(jnp.log(chance + RARE)) + table.log_ways
    return log_chance, held(mean) + usual * table.further, held(covariance) + spread * table.further
