"""The simulated likelihood for one layout and one set of random numbers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfp.likelihood.bridges import chart, walks
from jaxfp.likelihood.bridges.guide import Step
from jaxfp.likelihood.bridges.images import Images
from jaxfp.likelihood.bridges.tape import Tape
from jaxfp.likelihood.protocol import Likelihood
from jaxfp.model.process import Process
from jaxfp.numerics.interpolation import richardson_correction

_TRUST = 3.0  # a larger gap in log p between two step lengths is no ground for extrapolation


class Bridges(NamedTuple):
    """The last axis runs over the bridges."""

    images: Images
    steps: Any
    spread: Any
    relaxations: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SimulatedLikelihood(Likelihood):
    x1: Any  # (d, n); transitions beyond `count` are filling
    x0: Any
    lag: Any
    count: Any
    repeats: Any
    powers: Any
    bridges: Bridges
    tape: Tape
    key: jax.Array
    paths: int = field(metadata={"static": True})
    kernel: bool = field(metadata={"static": True})

    def loss(self, process: Process) -> jax.Array:
        return -self.terms(process).sum() / self.count

    def terms(self, process: Process) -> jax.Array:
        """log p of each transition; zero for the filling."""
        start, _ = chart.to_chart(process, self.powers, self.x0)
        end, volume = chart.to_chart(process, self.powers, self.x1)
        owner, sign, shift = self.bridges.images
        course = start[:, owner], sign * end[:, owner] + shift - start[:, owner], self.lag[owner]
        chunks, length, lanes = self.tape.bridge.shape

        def run(given: tuple[jax.Array, jax.Array]) -> jax.Array:
            return jax.lax.cond(
                given[0][0, 0] < 0,
                lambda: jnp.zeros((length + length // 2, lanes), start.dtype),
                lambda: self._walk(process, *given, *course),
            )

        keys = jax.random.split(jax.random.wrap_key_data(self.key), chunks)
        values = jax.lax.map(jax.checkpoint(run, prevent_cse=False), (self.tape.bridge, keys))
        chunk, step, lane = self.tape.ends
        fine = self._summed(values[chunk, step, lane])
        coarse = self._summed(values[chunk, length + step // 2, lane])
        correction = richardson_correction(fine, coarse, 1)
        value = fine + _TRUST * jnp.tanh(correction / _TRUST) + volume - jnp.log(self.repeats)
        value = jnp.where(fine > walks.LOST / 2, value, jnp.nan)
        return jnp.where(jnp.arange(len(value)) < self.count, value, 0)

    def _summed(self, values: jax.Array) -> jax.Array:
        """Over the images and repeats of each transition."""
        owner, n = self.bridges.images.owner, len(self.lag)
        top = jax.ops.segment_max(jax.lax.stop_gradient(values), owner, n)
        total = jax.ops.segment_sum(jnp.exp(values - top[owner]), owner, n)
        return jnp.where(total == 0, 0, top + jnp.log(jnp.where(total == 0, 1, total)))

    def _walk(
        self,
        process: Process,
        bridge: jax.Array,
        key: jax.Array,
        start: jax.Array,
        way: jax.Array,
        lag: jax.Array,
    ) -> jax.Array:
        """One chunk of the tape, and then the same again in steps twice as long."""
        length, lanes = bridge.shape
        fine, coarse = (self._steps(bridge[::k], k, start, way, lag) for k in (1, 2))
        shape = length, len(start), lanes, self.paths // 2
        z = jax.random.normal(key, shape, jnp.float32).astype(start.dtype)
        # The long steps follow the same paths. Steering has undone part of the first short one.
        left = fine.left[::2, None]
        first = 0.5 if self.kernel else (left - 2) / (2 * left - 2)
        z = jnp.concatenate([z, first**0.5 * z[::2] + (1 - first) ** 0.5 * z[1::2]])
        steps = jax.tree.map(lambda *both: jnp.concatenate(both), fine, coarse)
        return (walks.kernels if self.kernel else walks.bridges)(process, self.powers, steps, z)

    def _steps(
        self, bridge: jax.Array, factor: int, start: jax.Array, way: jax.Array, lag: jax.Array
    ) -> Step:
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
            count / (spread_out(self.bridges.relaxations) + 1e-3),
            taken,
            due - taken,
        )


terms = jax.jit(SimulatedLikelihood.terms)
