"""The transition density from paths: by guided bridges, or by the paper's kernel estimate.

A linear process guides the bridges. The model is linearised along the straight line between the two
observations, and the chance of arriving is carried backwards as in a Kalman smoother. For a linear
model every path then has the same weight.

Arrays end in (lanes, paths), and each lane holds one transition after another. Both estimates have
a value for every step and lane, which is log p where a transition ends.

Sources: Durham and Gallant (2002), Journal of Business & Economic Statistics 20, for importance
sampling by bridges; Schauer, van der Meulen and van Zanten (2017), Bernoulli 23, for guiding by a
linear process; Silverman (1986), "Density Estimation for Statistics and Data Analysis", for the
kernel's width.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array
from jaxfp.numerics.quadrature import log_sum
from jaxfp.numerics.stacked import (
    apply,
    diagonal,
    factor,
    identity,
    log_determinant,
    product,
    transpose,
)
from jaxfp.transitions.bridges import chart

REACH = 3**0.5  # differences over so many standard deviations give a cubic's mean slope
LOST = -1e20  # the log weight of a path that went where the model is undefined

Paths = tuple[jax.Array, jax.Array]  # the way gone from the start, and the log weight

_recomputed = partial(
    jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("valid")
)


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
    root: Array  # the Cholesky factor of its covariance
    flow: jax.Array  # turns an Euler step into one that follows the linear drift


class Steering(NamedTuple):
    """A path whose next mean is e off the line is pulled by `-(gain e + offset)`."""

    gain: jax.Array
    offset: jax.Array
    shrink: Array  # multiplies the noise
    sizes: jax.Array  # the diagonal of the line's `root`
    log_weight: jax.Array  # the part that all paths share


class Arrival(NamedTuple):
    """From e off the line, a free path misses the end by N(carry e + miss, covariance)."""

    carry: jax.Array
    miss: jax.Array
    covariance: jax.Array


def axial_points(centre: jax.Array, width: jax.Array) -> jax.Array:
    """The centre, then the points ahead of it along each axis, then those behind."""
    eye = np.eye(len(centre), dtype=centre.dtype)
    return centre + width * np.concatenate([0 * eye[:, :1], eye, -eye], axis=1)[:, None]


def secants(values: jax.Array, width: jax.Array) -> jax.Array:
    """The Jacobian ahead and the one behind, along the last axis, from `axial_points`."""
    d, lanes, _ = width.shape
    change = (values[..., 1:] - values[..., :1]).reshape(d, lanes, 2, d).transpose(0, 3, 1, 2)
    return change / (width[None] * np.array([1, -1], width.dtype).reshape(1, 1, 1, 2))


def linearise(process: Process, powers: jax.Array, step: Step) -> Linear:
    """Averaged over the region that the bridges cover, which tames kinks and barriers."""
    variance = 1 / (1 / (step.taken + 0.5) + 1 / (step.left - 0.5) + 2 / step.memory)
    width = REACH * step.spread * jnp.sqrt(variance)
    points = axial_points(step.start + step.taken * step.stride, width)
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


def step_back(after: Arrival, linear: Linear, step: Step) -> tuple[Arrival, Steering]:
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
    guide = Steering(
        product(gain, carry),
        apply(gain, miss),
        shrink,
        diagonal(linear.root),
        jnp.where(last, -arriving, log_determinant(shrink)),
    )
    miss += apply(passed, linear.move) - apply(carry, step.stride)
    return Arrival(carry + product(passed, linear.slope), miss, covariance), guide


def guided_bridges(
    process: Process, powers: jax.Array, steps: Step, normals: jax.Array
) -> jax.Array:
    """Importance sampling with paths that are steered to the observation."""

    def backward(after: Arrival, step: Step) -> tuple[Arrival, tuple[Steering, jax.Array]]:
        linear = linearise(process, powers, step)
        before, guide = step_back(after, linear, step)
        return before, (guide, linear.flow)

    def forward(paths: Paths, given: tuple) -> tuple[Paths, jax.Array]:
        step, z, (guide, flow) = given
        mean, (root, whiten), weight = _drifted(process, powers, paths, step, flow)
        z = jnp.where(step.last, 0, _antithetic(z))
        pull = -apply(guide.gain, mean - (step.taken + 1) * step.stride) - guide.offset
        noise = apply(whiten, pull) + apply(guide.shrink, z)
        volume = jnp.log((diagonal(root) / guide.sizes).prod(0))
        weight += (z**2 - noise**2).sum(0) / 2 + guide.log_weight - jnp.where(step.last, volume, 0)
        return _continued(step, mean + apply(flow, apply(root, noise)), weight), _log_mean(weight)

    vector = jnp.zeros_like(steps.start[0])
    matrix = vector[None] * vector[:, None]
    _, guides = jax.lax.scan(
        _recomputed(backward), Arrival(matrix, vector, matrix), steps, reverse=True
    )
    return jax.lax.scan(_recomputed(forward), _fresh(normals), (steps, normals, guides))[1]


def kernel_estimate(
    process: Process, powers: jax.Array, steps: Step, normals: jax.Array
) -> jax.Array:
    """A kernel density estimate from the ends of free paths."""

    def forward(paths: Paths, given: tuple) -> tuple[Paths, jax.Array]:
        step, z = given
        flow = linearise(process, powers, step).flow
        mean, (root, _), weight = _drifted(process, powers, paths, step, flow)
        gone = mean + apply(flow, apply(root, _antithetic(z)))
        value = jax.lax.cond(
            step.last.any(),
            lambda: _log_mean(
                weight + _log_kernel(gone, (step.taken + 1) * step.stride, step.spread)
            ),
            lambda: jnp.zeros_like(weight[:, 0]),
        )
        return _continued(step, gone, weight), value

    return jax.lax.scan(_recomputed(forward), _fresh(normals), (steps, normals))[1]


def _log_kernel(sample: jax.Array, at: jax.Array, unit: jax.Array) -> jax.Array:
    """Gaussian and of the sample's own shape: Silverman's width, but wider where paths are few.

    The sample is shrunk by as much as the kernel widens it, which would otherwise be read as
    diffusion.
    """
    d, _, m = sample.shape
    centre = sample.mean(-1, keepdims=True)
    offsets = (sample - centre) / unit
    root, whiten = factor((offsets[:, None] * offsets[None]).mean(-1, keepdims=True))
    target = apply(whiten, (at - centre) / unit)
    # The log odds of the kernel's share of the variance.
    odds = ((target**2).sum(0, keepdims=True) + 2 * math.log(4 / ((d + 2) * m))) / (d + 4)
    width, shrink = (jnp.exp(jax.nn.log_sigmoid(side * odds) / 2) for side in (1, -1))
    distance = (target - shrink * apply(whiten, offsets)) / width
    volume = log_determinant(root) + jnp.log(width * unit * math.sqrt(2 * math.pi)).sum(0)
    return -(distance**2).sum(0) / 2 - volume


def _drifted(
    process: Process, powers: jax.Array, paths: Paths, step: Step, flow: jax.Array
) -> tuple[jax.Array, tuple[Array, Array], jax.Array]:
    """The paths' next mean, the factor of their noise, and their log weights."""
    gone, weight = paths
    move, covariance, valid = chart.guarded_step(
        process, powers, step.start + gone, step.h, step.spread, step.start
    )
    mean = jnp.where(valid, gone, 0) + apply(flow, move)
    return mean, factor(covariance), jnp.where(valid, weight, LOST)


def _fresh(normals: jax.Array) -> Paths:
    gone = jnp.zeros_like(_antithetic(normals[0]))
    return gone, gone[0]


def _continued(step: Step, gone: jax.Array, weight: jax.Array) -> Paths:
    return jnp.where(step.last, 0, gone), jnp.where(step.last, 0, weight)


def _antithetic(z: jax.Array) -> jax.Array:
    return jnp.concatenate([z, -z], axis=-1)


def _log_mean(weight: jax.Array) -> jax.Array:
    return log_sum(weight, axis=-1) - math.log(weight.shape[-1])
