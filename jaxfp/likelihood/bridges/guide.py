"""The linear process that steers simulated paths to the next observation.

The model is linearised along the straight line between the two observations, and the chance of
arriving is carried backwards as in a Kalman smoother. For a linear model every path then has the
same weight. Arrays end in (lanes, 1) and hold one step of each lane's bridge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.bridges import chart
from jaxfp.likelihood.bridges.matrices import (
    apply,
    diagonal,
    factor,
    identity,
    log_determinant,
    product,
    transpose,
)
from jaxfp.model.process import Process

REACH = 3**0.5  # differences over so many standard deviations give a cubic's mean slope


class Step(NamedTuple):
    start: jax.Array  # of the bridge
    stride: jax.Array  # along the straight line
    h: jax.Array
    spread: jax.Array  # the usual size of the noise in one step
    memory: jax.Array  # the relaxation time, in steps
    taken: jax.Array
    left: jax.Array  # this step included

    @property
    def last(self) -> jax.Array:
        return self.left == 1


class Linear(NamedTuple):
    move: jax.Array  # the Euler step's mean on the line
    slope: jax.Array  # its derivative
    root: jax.Array  # the Cholesky factor of its covariance
    flow: jax.Array  # turns an Euler step into one that follows the linear drift


class Guide(NamedTuple):
    """A path whose next mean is e off the line is pulled by `-(gain e + offset)`."""

    gain: jax.Array
    offset: jax.Array
    shrink: jax.Array  # multiplies the noise
    sizes: jax.Array  # the diagonal of the line's `root`
    log_weight: jax.Array  # the part that all paths share


class Arrival(NamedTuple):
    """From e off the line, a free path misses the end by N(carry e + miss, covariance)."""

    carry: jax.Array
    miss: jax.Array
    covariance: jax.Array


def star(centre: jax.Array, width: jax.Array) -> jax.Array:
    """The centre, then the points ahead of it along each axis, then those behind."""
    eye = np.eye(len(centre), dtype=centre.dtype)
    return centre + width * np.concatenate([0 * eye[:, :1], eye, -eye], axis=1)[:, None]


def secants(values: jax.Array, width: jax.Array) -> jax.Array:
    """The Jacobian ahead and the one behind, along the last axis, from the values on a `star`."""
    d, lanes, _ = width.shape
    change = (values[..., 1:] - values[..., :1]).reshape(d, lanes, 2, d).transpose(0, 3, 1, 2)
    return change / (width[None] * np.array([1, -1], width.dtype).reshape(1, 1, 1, 2))


def linearise(process: Process, powers: jax.Array, step: Step) -> Linear:
    """Averaged over the region that the bridges cover, which tames kinks and barriers."""
    variance = 1 / (1 / (step.taken + 0.5) + 1 / (step.left - 0.5) + 2 / step.memory)
    width = REACH * step.spread * jnp.sqrt(variance)
    points = star(step.start + step.taken * step.stride, width)
    moves, covariances, _ = chart.guarded_step(
        process, powers, points, step.h, step.spread, step.start
    )
    centre = moves[..., :1]
    move = centre + (moves - centre).sum(-1, keepdims=True) / (2 * REACH**2)
    slope = secants(moves, width).mean(-1, keepdims=True)
    # Beside a singularity the slope can be anything, and the series below would diverge.
    size = ((slope * step.spread[None] / step.spread[:, None]) ** 2).mean(0).sum(0)
    slope /= ((1 + size**4) ** (1 / 8))[None, None]
    flow = identity(slope) + slope / 2 + product(slope, slope) / 6
    return Linear(move, slope, factor(covariances[..., :1])[0], flow)


def step_back(after: Arrival, linear: Linear, step: Step) -> tuple[Arrival, Guide]:
    eye, last = identity(linear.slope), step.last
    carry = jnp.where(last, eye, after.carry)
    miss, covariance = jnp.where(last, 0, after.miss), jnp.where(last, 0, after.covariance)

    passed = product(carry, linear.flow)
    noise = product(passed, linear.root)
    covariance += product(noise, transpose(noise))
    root, whiten = factor(covariance)
    share = product(whiten, noise)
    gain = product(linear.root, product(transpose(share), whiten))
    # The last step is all pull, and its weight is the density of arriving.
    shrink, _ = factor(eye - jnp.where(last, 0, product(transpose(share), share)))
    arriving = log_determinant(root) + len(eye) / 2 * float(np.log(2 * np.pi))
    guide = Guide(
        product(gain, carry),
        apply(gain, miss),
        shrink,
        diagonal(linear.root),
        jnp.where(last, -arriving, log_determinant(shrink)),
    )
    miss += apply(passed, linear.move) - apply(carry, step.stride)
    return Arrival(carry + product(passed, linear.slope), miss, covariance), guide
