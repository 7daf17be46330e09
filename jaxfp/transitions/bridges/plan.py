"""The simulated likelihood for one layout and one set of random numbers.

Bridges of unlike lengths are packed end to end into arrays of one shape, so that a long gap or a
stiff region costs only its own steps. The shape is generous, and chunks that stay empty are
skipped, so that one compiled loop serves every level and most records.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import power_of_two
from jaxfp.numerics.interpolation import richardson_correction
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.transitions.bridges import chart
from jaxfp.transitions.bridges.paths import LOST, Step, guided_bridges, kernel_estimate
from jaxfp.transitions.bridges.scales import Images
from jaxfp.transitions.protocol import Plan

_SHORTEST = 256  # steps in a lane
_ABREAST = 1024  # paths advanced together: enough to fill vector units, few enough for the cache
_ROOM = 1 << 20  # steps
_TRUST = 3.0  # a larger gap in log p between two step lengths is no basis for extrapolation
_FEWEST = 1e-3  # relaxation times in a lag, as a divisor

Course = tuple[jax.Array, jax.Array, jax.Array]  # each bridge's start, way to go, and lag


class Packing(NamedTuple):
    bridge: np.ndarray  # (chunks, length, lanes): whose step this is; -1 for filling
    ends: np.ndarray  # (3, bridges): the chunk, step and lane at which each bridge ends


def pack(steps: np.ndarray, paths: int) -> Packing:
    """`steps` are powers of two, so in falling order they fill each lane exactly."""
    length, lanes = _SHORTEST, max(_ABREAST // paths, 8)
    while length < steps.max():
        length, lanes = 8 * length, max(lanes // 4, 1)
    total = int(steps.sum())
    order = np.argsort(-steps, kind="stable").astype(np.int32)
    flat = np.full(power_of_two(total, _ROOM), -1, np.int32)
    flat[:total] = order.repeat(steps[order])
    last = np.empty_like(order)
    last[order] = steps[order].cumsum() - 1
    chunk, lane, step = np.unravel_index(last, (len(flat), lanes, length))
    return Packing(flat.reshape(-1, lanes, length).swapaxes(1, 2), np.stack([chunk, step, lane]))


class Bridges(NamedTuple):
    """The last axis runs over the bridges."""

    images: Images
    steps: Any
    spread: Any
    relaxations: Any


@pytree
class SimulatedPlan(Plan):
    x1: Any  # (d, n)
    x0: Any
    lag: Any
    weights: Any  # zero for the filling
    repeats: Any
    powers: Any
    bridges: Bridges
    packing: Packing
    key: jax.Array
    paths: int = static()
    kernel: bool = static()

    def loss(self, process: Process) -> jax.Array:
        return -jnp.sum(self.weights * self.terms(process))

    def terms(self, process: Process) -> jax.Array:
        """log p of each transition; zero for the filling."""
        start, _ = chart.to_chart(process, self.powers, self.x0)
        end, volume = chart.to_chart(process, self.powers, self.x1)
        owner, sign, shift = self.bridges.images
        course = start[:, owner], sign * end[:, owner] + shift - start[:, owner], self.lag[owner]
        chunks, length, lanes = self.packing.bridge.shape

        def run(given: tuple[jax.Array, jax.Array]) -> jax.Array:
            return jax.lax.cond(
                given[0][0, 0] < 0,
                lambda: jnp.zeros((length + length // 2, lanes), start.dtype),
                lambda: self._simulate(process, *given, course),
            )

        keys = jax.random.split(jax.random.wrap_key_data(self.key), chunks)
        values = jax.lax.map(jax.checkpoint(run, prevent_cse=False), (self.packing.bridge, keys))
        chunk, step, lane = self.packing.ends
        fine = self._summed(values[chunk, step, lane])
        coarse = self._summed(values[chunk, length + step // 2, lane])
        correction = richardson_correction(fine, coarse, 1)
        value = fine + _TRUST * jnp.tanh(correction / _TRUST) + volume - jnp.log(self.repeats)
        value = jnp.where(fine > LOST / 2, value, jnp.nan)
        return jnp.where(self.weights == 0, 0, value)

    def _summed(self, values: jax.Array) -> jax.Array:
        """Over the images and repeats of each transition."""
        owner, n = self.bridges.images.owner, len(self.lag)
        top = jax.ops.segment_max(jax.lax.stop_gradient(values), owner, n)
        total = jax.ops.segment_sum(jnp.exp(values - top[owner]), owner, n)
        return jnp.where(total == 0, 0, top + jnp.log(jnp.where(total == 0, 1, total)))

    def _simulate(
        self, process: Process, bridge: jax.Array, key: jax.Array, course: Course
    ) -> jax.Array:
        """One chunk of the packing, and then the same again in steps twice as long."""
        (length, lanes), start = bridge.shape, course[0]
        fine, coarse = (self._steps(bridge[::k], k, course) for k in (1, 2))
        shape = length, len(start), lanes, self.paths // 2
        z = jax.random.normal(key, shape, jnp.float32).astype(start.dtype)
        # The long steps follow the same paths. Steering has undone part of the first short one.
        left = fine.left[::2, None]
        first = 0.5 if self.kernel else (left - 2) / (2 * left - 2)
        z = jnp.concatenate([z, first**0.5 * z[::2] + (1 - first) ** 0.5 * z[1::2]])
        steps = jax.tree.map(lambda *both: jnp.concatenate(both), fine, coarse)
        return (kernel_estimate if self.kernel else guided_bridges)(process, self.powers, steps, z)

    def _steps(self, bridge: jax.Array, factor: int, course: Course) -> Step:
        start, way, lag = course

        def spread_out(values: jax.Array) -> jax.Array:
            picked = values[..., jnp.maximum(bridge, 0)].astype(start.dtype)
            return jnp.moveaxis(picked, -2, 0)[..., None]

        # Filling takes the first bridge's steps, in a bridge that goes nowhere.
        filling = (bridge < 0)[..., None]
        count = spread_out(self.bridges.steps) / factor
        due = jnp.where(filling, 2 // factor, count)
        taken = jnp.arange(len(bridge), dtype=start.dtype)[:, None, None] % due
        return Step(
            spread_out(start),
            jnp.where(filling[:, None], 0, spread_out(way) / count[:, None]),
            spread_out(lag) / count,
            spread_out(self.bridges.spread) / jnp.sqrt(count[:, None]),
            count / (spread_out(self.bridges.relaxations) + _FEWEST),
            taken,
            due - taken,
        )


terms = jax.jit(SimulatedPlan.terms)
