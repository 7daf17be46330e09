"""The forward equation of a jump diffusion on one grid, by Strang splitting.

    dp/dt = -(D1 p)' + (D2 p)'' - rate p + ∫ rate(z) p(z) law(z -> x) dz

Each of n steps diffuses for half its length, jumps, and diffuses again. The diffusion is a Gaussian
in the unit-noise coordinate, with the drift linearised, and the jumps are a Poisson series. Both
are exact for constant coefficients. Otherwise the error is of order 1/n², and Richardson
extrapolation from n/2 steps removes it. Paths without a jump are carried apart from the rest, since
the logarithm of each part is smooth where that of their sum is not.

The splitting is that of Strang (1968), SIAM Journal on Numerical Analysis 5.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.numerics.arrays import Array, smallest
from jaxfp.numerics.interpolation import lagrange_weights, richardson_correction
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.polynomials import exprel
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.transitions.jumps.weights import exponential_rows, normal_rows

_SERIES = 6  # jumps within one step
_LEAK = 1e-7  # the share of each part that is lent to the other, to keep its logarithm tame
_FLOOR = 0.85  # as a power of the smallest number: a mass whose reciprocal is still finite
_LEAST_NOISE = 1e-4  # as a share of D2 at the layout
_LEAST_KEPT = 0.1  # a row that keeps less of its mass on the grid is not scaled up further


@pytree
class JumpWindow:
    """A grid, and the starts that are solved on it for one lag."""

    nodes: Any
    widths: Any  # dx per cell
    cells: Any  # the same in the chart, to which the densities refer
    pilot: Any  # D2 when it was laid out
    starts: Any  # (starts, nodes): the weights that interpolate to each start
    lag: Any
    steps: int = static()
    law: str = static()
    relative: bool = static()


def log_parts(window: JumpWindow, terms: jax.Array) -> jax.Array:
    """The log density without a jump and with some, as (starts, nodes, 2).

    `terms` holds D1, D2, the rate and the law's arguments, in a row for each node.
    """
    runs = window.steps, window.steps // 2
    *diffusions, landing = _matrices(window, terms, window.lag / 2 / jnp.array(runs, terms.dtype))
    tiny, logs = smallest(terms) ** _FLOOR, []
    for steps, rows in zip(runs, diffusions, strict=True):
        expected = jnp.clip(terms[:, 2] * window.lag / steps, 0, 3)
        mass = jnp.abs(_propagate(rows, landing, expected, steps))
        logs.append(jnp.log((1 - _LEAK) * mass + _LEAK * mass[::-1] + tiny))
    # Where the two differ by much, the error is not yet of second order.
    extrapolated = logs[0] + jnp.tanh(richardson_correction(logs[0], logs[1], 2))
    return jnp.moveaxis(extrapolated - jnp.log(window.cells), 0, -1)


def chance_of_jump(none: np.ndarray, some: np.ndarray) -> np.ndarray:
    """From the logarithms of the two parts."""
    return np.clip((special.expit(some - none) - _LEAK) / (1 - 2 * _LEAK), 0, 1)


def _matrices(window: JumpWindow, terms: jax.Array, times: jax.Array) -> list[jax.Array]:
    """For each time, where diffusion leads from the nodes and the starts; then where a jump does.

    A row of the last lacks what lands beyond the grid.
    """
    size, count = len(terms), len(window.starts)
    diffusion = jnp.maximum(
        terms[:, 1], _LEAST_NOISE * window.pilot
    )  # it may vanish beyond the data
    y, cells, pull, slope, bend = _unit_noise(terms[:, 0], jnp.sqrt(2 * diffusion), window.widths)
    shift, sd = linearised_step(pull, slope, bend, times[:, None])
    laws = [jnp.stack([y, y]), jnp.stack([cells, cells])]
    laws += [jnp.hstack([v, matmul(v, window.starts.T)]) for v in (y + shift, sd)]
    nodes, widths, sizes = window.nodes, window.widths, terms[:, 3:].T
    if window.law == "normal":  # one call for all compiles in a third of the time
        nodes, widths = (jnp.log(nodes), widths / nodes) if window.relative else (nodes, widths)
        jump = (jnp.pad(v, (0, count), "edge") for v in (nodes + sizes[0], jnp.abs(sizes[1])))
        laws = [jnp.vstack(pair) for pair in zip(laws, (nodes, widths, *jump), strict=True)]
    rows = jax.vmap(normal_rows)(*laws)
    diffuse = rows[:2] / jnp.maximum(rows[:2].sum(axis=-1, keepdims=True), _LEAST_KEPT)
    if window.law == "normal":
        return [*diffuse, rows[2, :size]]
    return [*diffuse, landing_rows(nodes, widths, sizes, window.law, window.relative)]


def landing_rows(x: Any, widths: Any, sizes: Any, law: str, relative: bool) -> jax.Array:
    """Where a jump from each node leads. The law's arguments run along the first axis."""
    nodes, widths = (jnp.log(x), widths / x) if relative else (x, widths)
    if law == "normal":
        return normal_rows(nodes, widths, nodes + sizes[0], jnp.abs(sizes[1]))
    sizes = jnp.maximum(sizes, 0)
    if law == "exponential":
        return exponential_rows(nodes, widths, sizes[0], 1)
    upward = jnp.minimum(sizes[0], 1)[:, None]
    up, down = (exponential_rows(nodes, widths, sizes[k], sign) for k, sign in ((1, 1), (2, -1)))
    return upward * up + (1 - upward) * down


def _propagate(rows: jax.Array, landing: jax.Array, expected: jax.Array, steps: int) -> jax.Array:
    """The chances of the nodes, as (2, starts, nodes). `expected` counts the jumps in a step."""
    diffuse, first = rows[: len(landing)], rows[len(landing) :]
    stay = jnp.exp(-expected / 2)
    # The series is cut off and its rates are split, so each row is scaled to keep its mass.
    total, lost = stay, 1 - landing.sum(axis=1)
    for k in range(_SERIES, 0, -1):
        total = stay + expected / k * (matmul(landing, total) + lost * total)

    def advance(mass: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        none, some = (mass / total).reshape(2, *first.shape)
        term = none + some
        for k in range(1, _SERIES + 1):
            term = matmul(term * (expected / k), landing)
            some += term
        after = matmul(jnp.concatenate([none, some]) * stay, diffuse)
        return matmul(after, diffuse), after

    mass = jnp.concatenate([first, jnp.zeros_like(first)])
    return jax.lax.scan(advance, mass, length=steps)[1][-1].reshape(2, *first.shape)


def _unit_noise(drift: jax.Array, sigma: jax.Array, widths: jax.Array) -> tuple[jax.Array, ...]:
    """y = ∫ dx / sigma, dy per cell, and the drift of y with its first two derivatives."""
    derivative, integral = (jnp.asarray(m, sigma.dtype) for m in calculus(len(sigma)))
    cells = widths / sigma

    def slope(values: jax.Array) -> jax.Array:
        return matmul(derivative, values) / cells

    pull = drift / sigma - slope(jnp.log(sigma / sigma[len(sigma) // 2])) / 2
    y = jnp.cumsum(jnp.maximum(matmul(integral, cells), cells / 4))
    return y, cells, pull, slope(pull), slope(slope(pull))


def linearised_step(
    pull: Array, slope: Array, bend: Array, time: Array
) -> tuple[jax.Array, jax.Array]:
    """The mean and deviation of a step of y: of second order, and exact for a linear drift."""
    growth = jnp.minimum(slope * time, 1.0)
    span = time * exprel(growth)
    shift = pull * span
    # What the bend adds is bounded, for the sake of states where the drift is singular.
    extra = bend * span * (span / 4 + shift**2 / 6)
    limit = jnp.sqrt(span + shift**2) / 2
    growth += jnp.tanh(2 / 3 * bend * shift * span)
    return shift + limit * jnp.tanh(extra / limit), jnp.sqrt(time * exprel(2 * growth))


@cache
def calculus(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Matrices for the derivative at each node, and for the integral over the cell below it."""
    derivative, integral = np.zeros((2, size, size))
    points, shares = np.polynomial.legendre.leggauss(4)
    for k in range(size):
        half = max(min(3, k, size - 1 - k), 1)
        near = np.clip(k, 1, size - 2) + np.arange(-half, half + 1)
        derivative[k, near] = np.linalg.inv(np.vander(near - k, increasing=True))[1]
        if k:
            half = min(4, k, size - k)
            near = np.arange(k - half, k + half)
            integral[k, near] = lagrange_weights(k + (points - 1) / 2, near) @ shares / 2
    return derivative, integral
