"""Lay out the bridges for given transitions, near given parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfp.likelihood.bridges import refusals
from jaxfp.likelihood.bridges.likelihood import Bridges, Packing, SimulatedLikelihood, pack
from jaxfp.likelihood.bridges.scales import (
    Images,
    Scales,
    chart_powers,
    images,
    local_scales,
    vanishing_orders,
)
from jaxfp.likelihood.domain import periods
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import padded, power_of_two

_BLOCK = 1024  # transitions whose scales are found at once


class Effort(NamedTuple):
    repeats: int = 1  # of each bridge
    refinement: int = 1  # multiplies the number of steps; a power of two
    fewest_steps: int = 4
    paths: int = 32  # in each bridge
    kernel: bool = False


class Ends(NamedTuple):
    """Transitions, with states of shape (n, d)."""

    x1: Any
    x0: Any
    lag: Any

    def unrolled(self, process: Process) -> "Ends":
        """With x0 moved by whole turns of each ring to within half a turn of x1."""
        period = periods(process)
        turns = np.array(process.periodic) * ((self.x1 - self.x0) / period).round()
        return self._replace(x0=self.x0 + period * turns)


class Plan(NamedTuple):
    powers: Any
    found: Scales
    images: Images
    steps: np.ndarray  # for each transition; powers of two


def plan(process: Process, ends: Ends) -> Plan:
    """For concrete values. Raises if the method cannot serve them."""
    refusals.check_model(process, np.concatenate([ends.x0, ends.x1]))
    n = len(ends.lag)
    blocks = [
        [values[np.arange(first, first + _BLOCK) % n].T for values in ends]
        for first in range(0, n, _BLOCK)
    ]
    orders = np.asarray(vanishing_orders(process, padded(ends.x0[:: n // 512 + 1]).T))
    powers = np.asarray(chart_powers(process, orders))
    parts = [local_scales(process, powers, *block) for block in blocks]
    found = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :n], *parts)
    refusals.check_scales(process, orders, powers, found, ends.x0, ends.lag)
    steps = 2 ** np.ceil(np.log2(np.maximum(found.steps, 1))).astype(int)
    return Plan(powers, found, images(process, powers, found), steps)


def lay_out(ends: Ends, plan: Plan, key: jax.Array, effort: Effort) -> SimulatedLikelihood:
    """Only the plan's steps and images have to be concrete."""
    count, bridges = len(ends.lag), len(plan.images.owner) * effort.repeats
    image = np.arange(bridges) // effort.repeats
    steps = np.maximum(effort.refinement * plan.steps, effort.fewest_steps)
    packing = pack(steps[plan.images.owner[image]], effort.paths)

    # Filling repeats the last bridge, for a transition of its own that is not counted.
    n, size = power_of_two(count + 1, 1 << 12), power_of_two(bridges, 1 << 15)
    row, bridge = np.minimum(np.arange(n), count - 1), np.minimum(np.arange(size), bridges - 1)
    owner, sign, shift = (values[..., image[bridge]] for values in plan.images)
    return SimulatedLikelihood(
        ends.x1[row].T,
        ends.x0[row].T,
        ends.lag[row],
        np.asarray(count),
        np.asarray(effort.repeats),
        plan.powers,
        Bridges(
            Images(np.where(np.arange(size) < bridges, owner, n - 1), sign, shift),
            steps[owner],
            plan.found.spread[:, owner],
            plan.found.relaxations[owner],
        ),
        Packing(packing.bridge, packing.ends[:, bridge]),
        jax.random.key_data(key),
        effort.paths,
        effort.kernel,
    )
