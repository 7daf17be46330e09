"""Normal coordinates of the metric D2⁻¹, which undo any smooth change of variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.fokker_planck_2d.chart import TERMS, Chart, nodes
from jaxfp.likelihood.fokker_planck_2d.coefficients import coefficients
from jaxfp.likelihood.fokker_planck_2d.stretch import tightest_axes
from jaxfp.model.process import Process
from jaxfp.numerics.matrices import apply, cholesky, einsum, inverse, matmul, product

_STEPS = 32


def normal(
    process: Process, origin: jax.Array, cloud: jax.Array, margin: jax.Array
) -> tuple[Chart, jax.Array]:
    """The chart whose rays are geodesics from the origin, and roughly the cloud in it."""
    root = cholesky(coefficients(process, origin)[1])

    def connection(u: jax.Array, velocity: jax.Array) -> jax.Array:
        """Christoffel's symbols, contracted once, in coordinates whitened at the origin."""

        def metric(u: jax.Array) -> jax.Array:
            white = inverse(root)
            d = coefficients(process, origin + apply(root, u))[1]
            return inverse(product(product(white, d), white.T))

        slope = jax.jacfwd(metric)(u)
        along = slope[..., 0] * velocity[0] + slope[..., 1] * velocity[1]
        across = slope[:, 0] * velocity[0] + slope[:, 1] * velocity[1]
        return product(inverse(metric(u)), along + across - across.T) / 2

    def unroll(target: jax.Array) -> jax.Array:
        """Measure the straight line to a point with a frame that is carried along it."""

        def rate(s: jax.Array, state: Any) -> Any:
            velocity = 6 * s * (1 - s) * target
            frame = state[1]
            turn = connection(s * s * (3 - 2 * s) * target, velocity)
            return apply(frame, velocity), product(frame, turn)

        return _integrate(rate, (jnp.zeros_like(target), jnp.eye(2, dtype=target.dtype)))[0]

    def shoot(velocity: jax.Array) -> jax.Array:
        def rate(_: jax.Array, state: Any) -> Any:
            return state[1], -apply(connection(*state), state[1])

        return apply(root, _integrate(rate, (jnp.zeros_like(velocity), velocity))[0])

    placed = jax.vmap(unroll)(apply(inverse(root)[None], cloud - origin[None]))
    turn = tightest_axes(placed)
    placed = matmul(placed, turn)
    reach = margin * jnp.ptp(placed, axis=0)
    box = jnp.stack([placed.min(axis=0) - reach, placed.max(axis=0) + reach])
    offsets = jax.vmap(shoot)(matmul(nodes(box), turn.T)).reshape(TERMS, TERMS, 2)
    points = -np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
    fit = jnp.asarray(
        np.linalg.inv(np.polynomial.chebyshev.chebvander(points, TERMS - 1)), box.dtype
    )
    ends = jnp.array([[-jnp.inf] * 2, [jnp.inf] * 2], box.dtype)
    series = einsum("aj,bk,jkc->abc", fit, fit, offsets)
    unused = jnp.ones_like(origin)
    return Chart(origin, series, box, ends, jnp.zeros((2, 2), bool), unused, unused), placed


def _integrate(rate: Callable[[jax.Array, Any], Any], state: Any) -> Any:
    """Classical Runge-Kutta from 0 to 1, with the stages in a loop so that `rate` compiles once."""
    dtype = state[0].dtype
    offsets = np.tile([0.0, 0.5, 0.5, 1.0], _STEPS)
    times = (np.repeat(np.arange(_STEPS), 4) + offsets) / _STEPS
    weights = np.tile([1 / 6, 1 / 3, 1 / 3, 1 / 6], _STEPS) / _STEPS

    def stage(carry: Any, row: jax.Array) -> tuple[Any, None]:
        time, offset, weight = row
        base, total, slope = carry
        base = jax.tree.map(lambda b, t: jnp.where(offset == 0, t, b), base, total)
        slope = rate(time, jax.tree.map(lambda b, k: b + offset / _STEPS * k, base, slope))
        return (base, jax.tree.map(lambda t, k: t + weight * k, total, slope), slope), None

    rows = jnp.asarray(np.stack([times, offsets, weights], axis=1), dtype)
    return jax.lax.scan(stage, (state, state, state), rows)[0][1]
