"""Two estimates of a transition density from paths: bridges, and the paper's kernel estimate.

Each lane of a tape holds one transition after another. Both functions return a value for every
step and lane, which is log p where a transition ends.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp

from jaxfp.likelihood.bridges import chart
from jaxfp.likelihood.bridges.guide import Arrival, Guide, Step, linearise, step_back
from jaxfp.likelihood.bridges.matrices import apply, diagonal, factor, log_determinant
from jaxfp.model.process import Process

LOST = -1e20  # the log weight of a path that went where the model is undefined

Paths = tuple[jax.Array, jax.Array]  # the way gone from the start, and the log weight

_recomputed = partial(
    jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names("valid")
)


def bridges(process: Process, powers: jax.Array, steps: Step, normals: jax.Array) -> jax.Array:
    """Importance sampling with paths that are steered to the observation."""

    def backward(after: Arrival, step: Step) -> tuple[Arrival, tuple[Guide, jax.Array]]:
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


def kernels(process: Process, powers: jax.Array, steps: Step, normals: jax.Array) -> jax.Array:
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


def _log_kernel(cloud: jax.Array, at: jax.Array, unit: jax.Array) -> jax.Array:
    """Gaussian and of the cloud's own shape: Silverman's width, but wider where paths are few.

    The cloud is shrunk by as much as the kernel widens it, which would otherwise be read as
    diffusion.
    """
    d, _, m = cloud.shape
    centre = cloud.mean(-1, keepdims=True)
    offsets = (cloud - centre) / unit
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
) -> tuple[jax.Array, tuple[jax.Array, jax.Array], jax.Array]:
    """The paths' next mean, the factor of their noise, and their log weights."""
    gone, weight = paths
    move, covariance, valid = chart.guarded_step(
        process, powers, step.start + gone, step.h, step.spread, step.start
    )
    return (
        jnp.where(valid, gone, 0) + apply(flow, move),
        factor(covariance),
        jnp.where(valid, weight, LOST),
    )


def _fresh(normals: jax.Array) -> Paths:
    gone = jnp.zeros_like(_antithetic(normals[0]))
    return gone, gone[0]


def _continued(step: Step, gone: jax.Array, weight: jax.Array) -> Paths:
    return jnp.where(step.last, 0, gone), jnp.where(step.last, 0, weight)


def _antithetic(z: jax.Array) -> jax.Array:
    return jnp.concatenate([z, -z], axis=-1)


def _log_mean(weight: jax.Array) -> jax.Array:
    top = jax.lax.stop_gradient(weight.max(-1))
    return top + jnp.log(jnp.exp(weight - top[:, None]).mean(-1))
