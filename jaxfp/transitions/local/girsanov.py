"""A transition density as a mean over Brownian bridges around a guide path, by quadrature.

Let X(z, t) solve dX/dz = sigma from X(0, t) = g(t), the guide. Then z has unit noise and the drift
b = D1/sigma - sigma_x/2 - q, where q = X_t/sigma is the frame's speed and dq/dz = sigma_t/sigma.
With b frozen over a substep of length h, Girsanov's theorem gives its kernel as

    exp(B(z') - h V(z')/2) N(z' - z; h) exp(-B(z) - h V(z)/2),    B = ∫ b dz,  V = (b² + b_z)/2.

Time is counted in lags, so all transitions share their nodes in z and the Gaussian matrices. The
splitting is symmetric, so its error is even in h, and Romberg's method removes two orders. As the
guide follows the drift, b stays small however steep the transition.

The density as a mean over bridges is from Dacunha-Castelle and Florens-Zmirou (1986), Stochastics
19.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.polynomial import polynomial

from jaxfp.model.process import Process
from jaxfp.model.structure import Degree, state_degrees
from jaxfp.numerics.arrays import Array, WithError
from jaxfp.numerics.calculus import with_slope
from jaxfp.numerics.matrices import matmul
from jaxfp.transitions.grid.boundaries import Ends
from jaxfp.transitions.local.guide import LikeliestPath, pushed, room
from jaxfp.transitions.local.intervals import INSTANT, Passage

_HALVES = (7, 11, 17, 26, 38)  # nodes on each side of the guide, by level
_STENCIL = 9
_ROMBERG = np.array([5, -128, 243]) / 120  # for steps in the ratios 1, 1/2 and 1/3
_SECOND_BEST = np.array([0, -4, 9]) / 5
_SPACING = 0.85  # of the nodes, in deviations of the shortest substep: the trapezoidal rule holds
_UNDERFLOW = 1e-30  # smaller entries of a kernel would make slow, subnormal products
_RANGE = 0.4  # the share of the exponent's range that one factor may use


class Substeps(NamedTuple):
    """The three chains of substeps stand one after another."""

    z: np.ndarray
    times: np.ndarray  # the middle of each substep
    lengths: np.ndarray
    first: np.ndarray  # whether a chain begins here
    chains: np.ndarray  # (3, substeps): which belong to each
    kernels: np.ndarray
    derivative: np.ndarray
    integral: np.ndarray  # from the guide
    roughness: np.ndarray  # the highest differences, weighted by how often bridges come there
    above: np.ndarray  # weights of the integral over z > 0


@cache
def scheme(level: int, wide: bool = False) -> Substeps:
    """A `wide` one holds free paths, which spread twice as far as bridges."""
    counts = np.array([2, 4, 6]) << level
    half, spacing = _HALVES[level] << wide, _SPACING / np.sqrt(counts[-1])
    z, size = spacing * np.arange(-half, half + 1), 2 * half + 1
    lengths = np.repeat(1 / counts, counts)
    order = np.concatenate([np.arange(count) for count in counts])
    h = lengths[:, None, None]
    kernels = spacing * np.exp(-((z - z[:, None]) ** 2) / (2 * h)) / np.sqrt(2 * np.pi * h)
    derivative, below, over = np.zeros((3, size, size))
    for row in range(size):
        near = np.clip(row - _STENCIL // 2, 0, size - _STENCIL) + np.arange(_STENCIL)
        powers = np.linalg.inv(np.vander((near - row).astype(float), increasing=True))
        derivative[row, near] = powers[1] / spacing
        below[row, near] = -spacing * polynomial.polyval(-0.5, polynomial.polyint(powers))
        over[row, near] = spacing * polynomial.polyval(0.5, polynomial.polyint(powers))
    integral = np.vstack([np.zeros(size), np.cumsum(over[:-1] + below[1:], axis=0)])
    integral -= integral[half]
    differences = np.diff(np.eye(size), _STENCIL - 1, axis=0) / 70
    visits = np.exp(-2 * z[_STENCIL // 2 : -(_STENCIL // 2)] ** 2)
    # The trapezoidal rule, with Euler and Maclaurin's terms at the guide.
    above = spacing * (np.sign(z) + 1) / 2
    slope = spacing * derivative
    above += spacing * (slope / 12 - np.linalg.matrix_power(slope, 3) / 720)[half]
    return Substeps(
        z,
        (order + 0.5) * lengths,
        lengths,
        order == 0,
        np.repeat(np.eye(3), counts, axis=1),
        np.where(kernels > _UNDERFLOW, kernels, 0),
        derivative,
        integral,
        differences * (spacing * visits)[:, None],
        above,
    )


def log_density(
    process: Process, ends: Ends, step: Passage, guide: LikeliestPath, level: int
) -> WithError:
    """log p, and an estimate of its error."""
    plan = scheme(level)
    scales, _, shared_error = _propagate(process, ends, step, guide, plan)
    diffusion = step.coefficients(process, step.x1, 1 - INSTANT)[1]
    value, other = ((_like(scales, rule) * scales).sum() for rule in (_ROMBERG, _SECOND_BEST))
    jacobian = jnp.log(2 * diffusion * step.lag * float(plan.z[1] - plan.z[0]) ** 2) / 2
    return value - jacobian, jnp.abs(value - other) + shared_error


def cumulative(
    process: Process, ends: Ends, step: Passage, guide: LikeliestPath, level: int
) -> WithError:
    """The chance of ending below x1, and an estimate of the relative error of the nearer tail."""
    plan = scheme(level, True)
    scales, shapes, shared_error = _propagate(process, ends, step, guide, plan)
    rises = shapes[-1, len(plan.z) // 2 + 1] > shapes[-1, len(plan.z) // 2 - 1]
    shapes = jnp.where(rises, shapes[:, ::-1], shapes)
    tails = matmul(shapes, _like(shapes, plan.above / (plan.z[1] - plan.z[0])))
    logs = scales + jnp.log(tails)
    value, other = ((_like(logs, rule) * logs).sum() for rule in (_ROMBERG, _SECOND_BEST))
    error = jnp.abs(value - other) + shared_error + 3 * shapes[-1, -1] / tails[-1]
    return jnp.where(rises, jnp.exp(value), -jnp.expm1(value)), error


def _like(array: Array, values: Array | list) -> jax.Array:
    return jnp.array(values, array.dtype)


def _propagate(
    process: Process, ends: Ends, step: Passage, guide: LikeliestPath, plan: Substeps
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each chain, log of the mass at the guide's end, and the masses relative to it.

    Last comes the error that the chains share, and that their differences cannot show.
    """
    step, neglected = pushed(process, ends, step, guide)
    drift, shared_error = _drift(process, ends, step, guide, plan)
    middle, h = len(plan.z) // 2, _like(drift, plan.lengths)[:, None]
    rise = matmul(drift, _like(drift, plan.integral.T))
    slope = matmul(drift, _like(drift, plan.derivative.T))
    decay = h * (drift**2 + slope) / 4
    lost = 2 * decay[:, middle]
    decay -= decay[:, middle, None]
    limit = _RANGE * float(np.log(jnp.finfo(drift.dtype).max))
    factors = jnp.exp(jnp.clip(jnp.roll(rise - decay, 1, axis=0) - rise - decay, -limit, limit))
    source = _like(drift, plan.z == 0)

    def advance(mass: jax.Array, substep: tuple) -> Any:
        first, factor, kernel = substep
        mass = matmul(jnp.where(first, source, mass * factor), kernel)
        shape = mass / mass[middle]
        return shape, (mass[middle], shape)

    steps = plan.first, factors, _like(drift, plan.kernels)
    gains, shapes = jax.lax.scan(advance, source, steps)[1]
    scales = (_like(drift, plan.chains) * (jnp.log(gains) - lost)).sum(axis=1)
    last = np.flatnonzero(np.roll(plan.first, -1))
    final = shapes[last] * jnp.exp(jnp.clip((rise - decay)[last], -limit, limit))
    # The share of the bridges that reach the outermost nodes, half way along.
    half = last[-1] - round(0.5 / plan.lengths[-1])
    outer = shapes[half] * factors[half + 1] * _like(drift, np.exp(-(plan.z**2)))
    shared_error += (outer[0] + outer[-1]) / outer.sum()
    shared_error += jnp.abs(matmul(drift, _like(drift, plan.roughness.T))).sum(axis=1).mean()
    # Substeps that last a relaxation time may agree by chance.
    shared_error += (jnp.abs(slope[:, middle]).max() * float(plan.lengths[-1])) ** 6 / 10
    shared_error += jnp.abs(jnp.diff(scales)).sum() ** 3 / (30 + jnp.abs(lost.sum()) ** 3)
    return scales, final, shared_error + neglected


def _drift(
    process: Process, ends: Ends, step: Passage, guide: LikeliestPath, plan: Substeps
) -> tuple[jax.Array, jax.Array]:
    """b at each substep and node, and by how much the frame has jumped, which b does not hold."""
    centre, speed = guide.path(step, plan.times)
    s, z, half = _like(centre, plan.times), _like(centre, plan.z), len(plan.z) // 2
    low, high = room(ends, centre, guide.leaves)

    def terms(x: Array, s: ArrayLike) -> tuple[Any, Any]:
        drift, diffusion = step.coefficients(process, x, s)
        return drift * step.lag, jnp.sqrt(2 * step.lag * diffusion)

    def everywhere(function: Callable, x: Array) -> Any:
        return jax.vmap(jax.vmap(function, (0, None)))(x, s)

    def sigma(x: Array) -> Any:
        return everywhere(terms, jnp.clip(x, low[..., None], high[..., None]))[1]

    def slopes(x: Array, s: Array) -> tuple[Any, ...]:
        values, along = with_slope(lambda x: terms(x, s), x)
        return *values, along[1], with_slope(lambda s: terms(x, s)[1], s)[1]

    if state_degrees(process).diffusion == Degree.CONSTANT:
        x = centre[:, None] + sigma(centre[:, None]) * z
    else:
        dz = _like(z, [-1, 1]) * z[half + 1]

        def runge_kutta(x: Array, _: None) -> Any:
            first = sigma(x)
            second = sigma(x + dz / 2 * first)
            third = sigma(x + dz / 2 * second)
            x += dz / 6 * (first + 2 * (second + third) + sigma(x + dz * third))
            return x, x

        sides = jax.lax.scan(runge_kutta, jnp.stack([centre, centre], axis=1), length=half)[1]
        x = jnp.concatenate([sides[::-1, :, 0], centre[None], sides[:, :, 1]]).T
    drift, size, size_x, size_t = everywhere(slopes, jnp.clip(x, low[..., None], high[..., None]))
    frame = (speed / size[:, half])[:, None] + matmul(size_t / size, _like(z, plan.integral.T))
    growth = (size_t[:, half] + size_x[:, half] * speed) / size[:, half]
    weights = _like(z, _ROMBERG @ plan.chains * plan.lengths)
    whole = jnp.log(terms(step.x1, 1 - INSTANT)[1] / terms(step.x0, INSTANT)[1])
    return drift / size - size_x / 2 - frame, jnp.abs((weights * growth).sum() - whole)
