"""Where the density of a jump diffusion lies, and a grid that resolves it.

Paths without a jump stay near the route of the drift. There, in the core, a cell is as wide as the
noise of half a step. Outside, cells widen geometrically up to a fraction of a jump. So the number
of nodes grows only with the logarithm of the ratio of a jump to the noise.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array, bounds, namespace
from jaxfp.numerics.calculus import runge_kutta, with_slope
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.polynomials import exprel
from jaxfp.numerics.pytrees import in_batches, pytree, static
from jaxfp.transitions.jump_terms import jumps_of, local_terms, terms_at

_CORE = 6.0  # standard deviations on each side of the route
_GROWTH = 0.16  # of a cell over the last, outside the core
_ROUTE_STEPS = 24
BATCH = 16  # routes or windows that are laid out at once
_LOW = 0.1  # the quantile of the states below which a chart turns logarithmic
_SEED = 1e-3  # of a step's variance, with which a route starts
_MARGIN = 1.2  # on the noise along a route
_LONGEST_FALL = 0.7  # of a logarithmic coordinate, in one stride towards the wall
_EXCESS = 0.4  # the power of their mean number by which jumps may exceed it
_NORMAL_TAIL = 4.5  # standard deviations, beyond which lie 3e-6 of normal jumps
_SHARPEST = 1e-30  # deviation of a jump, as a divisor
_DETAIL = 1.5  # the width of a feature, over an exponential's mean or a route's spread
_CELLS = 2.5  # across such a feature, or a factor of e near a wall
_BLEND = 1.5  # cells over which the core passes into the rest
_STEPS_PER_JUMP = 2.5  # of the splitting


@pytree
class JumpChart:
    """A coordinate c that covers the line: x itself, log x, or one that turns from log x to x."""

    kind: str = static()  # "linear", "log" or "softplus"
    wall: Any = 0.0
    scale: Any = 1.0

    def forward(self, x: Array) -> Any:
        if self.kind == "linear":
            return x
        xp, v = namespace(x, self), (x - self.wall) / self.scale
        return xp.log(v) if self.kind == "log" else v + xp.log(-xp.expm1(-v))

    def inverse(self, c: Array) -> Any:
        if self.kind == "linear":
            return c
        xp = namespace(c, self)
        return self.wall + self.scale * (xp.exp(c) if self.kind == "log" else xp.logaddexp(c, 0))

    def slope(self, c: Array) -> Any:
        """dx/dc."""
        xp = namespace(c, self)
        if self.kind == "linear":
            return xp.ones_like(c)
        return self.scale * xp.exp(c if self.kind == "log" else -xp.logaddexp(-c, 0))


class JumpRoute(NamedTuple):
    """A summary of the paths from one start. Places and widths are in the chart."""

    centre: Any  # of those without a jump, at the end of the lag
    spread: Any
    core: Any  # (low, high)
    reach: Any  # (low, high), of all but about 1e-6 of the paths
    sizes: Any  # (down, up): the detail of the jumps' law, in x or in log x
    chances: Any  # (down, up): roughly, that a jump goes that way
    count: Any  # of jumps, on average
    steps: Any  # that the splitting needs


def chart_for(process: Process, states: np.ndarray) -> JumpChart:
    """A positive state has a wall at zero if it jumps by factors, or if its noise ends there."""
    wall, jumps = process.lower[0], process.model.jumps
    if jumps is not None and jumps.relative:
        return JumpChart("log", np.float64(0), np.float64(1))
    if np.isinf(wall) and states.min() > 0 and not terms_at(process, np.zeros(1))[0, 1] > 0:
        wall = 0.0
    if np.isinf(wall):
        return JumpChart("linear", np.float64(0), np.float64(1))
    return JumpChart("softplus", np.float64(wall), np.quantile(states - wall, _LOW))


def _sigma(process: Process, chart: JumpChart, c: Array) -> jax.Array:
    return jnp.sqrt(2 * process.coefficients(chart.inverse(c))[1]) / chart.slope(c)


def find_route(process: Process, chart: JumpChart, x0: Array, lag: Array) -> JumpRoute:
    """Follow a mean and a variance, with the drift linearised over the width of the law."""
    step = lag / _ROUTE_STEPS

    def advance(state: tuple, _: None) -> Any:
        mean, variance = state
        c = chart.forward(mean)
        spread = chart.forward(mean + jnp.sqrt(variance)) - c
        sigma = _sigma(process, chart, c)
        sides = chart.inverse(c + spread * jnp.array([-1, 1]))
        drift, diffusion = jax.vmap(process.coefficients)(sides)
        valid = jnp.isfinite(drift).all() & (diffusion > 0).all() & (sides[1] > sides[0])
        slope = jnp.where(valid, (drift[1] - drift[0]) / (sides[1] - sides[0]), 0)
        here, noise = process.coefficients(mean)
        pull = jnp.where(valid, drift[0] + slope * (mean - sides[0]), here)
        growth = jnp.minimum(slope * step, 0.5)
        moved = mean + pull * step * exprel(growth)
        if chart.kind != "linear":
            moved = jnp.maximum(moved, (mean + chart.wall) / 2)
        variance = variance * jnp.exp(2 * growth) + 2 * noise * step * exprel(2 * growth)
        return (moved, variance), (c, spread, spread / sigma, slope, local_terms(process, mean)[2:])

    seed = 2 * _SEED * process.coefficients(x0)[1] * step
    _, found = jax.lax.scan(advance, (x0, seed), length=_ROUTE_STEPS + 1)
    path, spread, noise, slope, jumps = found

    def widen(ends: jax.Array, _: None) -> tuple[jax.Array, None]:
        move = jax.vmap(_sigma, (None, None, 0))(process, chart, ends) * jnp.array([-1, 1]) * stride
        move = jnp.nan_to_num(move)
        return ends + (move if chart.kind == "linear" else jnp.maximum(move, -_LONGEST_FALL)), None

    stride = (
        _CORE / 12 * jnp.minimum(_MARGIN * noise.max(), jnp.sqrt(lag) * (1 + (slope > 0).any() / 4))
    )
    core = jax.lax.scan(widen, bounds(path), length=12)[0]
    return JumpRoute(
        path[-1], spread[-1], core, *_with_jumps(process, chart, core, lag, slope, jumps)
    )


def _with_jumps(
    process: Process, chart: JumpChart, core: Array, lag: Array, slope: Array, jumps: Array
) -> Any:
    law, relative = jumps_of(process).law, jumps_of(process).relative
    rate, *sizes = jnp.abs(jumps).max(axis=0)
    count, stiffness = rate * lag, jnp.abs(slope).max() * lag
    # Jumps pile up only for as long as the drift lets them.
    piled = count * exprel(jnp.minimum(slope.max(), 0) * lag)
    many = 1 + piled + 3 * piled**_EXCESS
    if law == "normal":
        mean = jnp.stack([-jumps[:, 1].min(), jumps[:, 1].max()])
        detail = jnp.stack([sizes[1], sizes[1]])
        far = jnp.maximum(mean, 0) * many + _NORMAL_TAIL * sizes[1] * jnp.sqrt(
            1 + piled + piled**_EXCESS
        )
        chances = jax.scipy.special.ndtr(mean / (sizes[1] + _SHARPEST))
        # Jumps at neighbouring steps must overlap once the drift has moved them.
        blur = jnp.hypot(sizes[1], jnp.diff(core)[0] / (2 * _CORE))
        stiffness *= jnp.maximum(1, sizes[0] / blur / 2)
    else:
        means = jnp.stack([0 * sizes[0], sizes[0]] if law == "exponential" else sizes[:0:-1])
        chances = jnp.array([0.0, 1.0] if law == "exponential" else [1 - sizes[0], sizes[0]])
        detail, far = (
            _DETAIL * jnp.where(means > 0, means, means.max()),
            means * (10 + _DETAIL * many),
        )
    far = far * jnp.array([-1, 1])
    if relative or chart.kind == "linear":
        reach = core + far
    else:
        ends = chart.inverse(core)
        reach = chart.forward(jnp.maximum(ends + far, chart.wall + (ends[0] - chart.wall) / 30))
    return reach, detail, chances, count, jnp.maximum(_STEPS_PER_JUMP * count, 3 * stiffness)


@quick_jit
def _routes(process: Process, chart: JumpChart, starts: tuple) -> JumpRoute:
    return jax.vmap(partial(find_route, process, chart))(*starts)


class Spacing(NamedTuple):
    """What sets the cells of one window."""

    core: Any
    time: Any  # in the core, a cell is as wide as the noise over this time
    sizes: Any
    spread: Any
    fineness: Any


def march(process: Process, chart: JumpChart, spacing: Spacing, count: int) -> tuple[Any, Any]:
    """2 count + 1 nodes about the middle of the core, in the chart, and the cell at each."""
    (low, high), middle = spacing.core, spacing.core.mean()
    relative = jumps_of(process).relative

    def rate(_: jax.Array, state: jax.Array) -> jax.Array:
        c, widening = state
        sigma, change = with_slope(partial(_sigma, process, chart), c)
        fine = sigma * jnp.sqrt(spacing.time)
        upper = jax.nn.sigmoid((c - middle) / (high - low) * 8)
        size = spacing.sizes[0] ** (1 - upper) * spacing.sizes[1] ** upper
        coarse = (
            jnp.hypot(size if relative else size / chart.slope(c), _DETAIL * spacing.spread)
            / _CELLS
        )
        # The noise may change only a little across a cell, and so no cell passes a zero of it.
        limits = [fine / coarse, 5 * fine * change / sigma]
        if chart.kind != "linear":
            limits.append(_CELLS * fine * (1 if chart.kind == "log" else jax.nn.sigmoid(-c)))
        density = jnp.exp(-4 * widening) + sum((k * spacing.fineness) ** 4 for k in limits)
        cell = fine * density**-0.25
        outside = jax.nn.sigmoid((c - high) / cell / _BLEND) - jax.nn.sigmoid(
            (low - c) / cell / _BLEND
        )
        return jnp.stack([cell, _GROWTH / spacing.fineness * outside])

    def side(sign: jax.Array) -> jax.Array:
        states, rates = runge_kutta(rate, jnp.stack([middle, 0 * middle]), sign, count + 1)
        return jnp.stack([jnp.append(middle, states[:-1, 0]), rates[:, 0]])

    down, up = jax.vmap(side)(jnp.array([-1, 1], middle.dtype))
    return tuple(jnp.hstack([down[:, :0:-1], up]))


@partial(quick_jit, static=(2,))
def marches(process: Process, chart: JumpChart, count: int, spacing: Spacing) -> tuple:
    return jax.vmap(lambda one: march(process, chart, one, count))(spacing)


def route_from(process: Process, chart: JumpChart, x: np.ndarray, lag: ArrayLike) -> JumpRoute:
    return in_batches(partial(_routes, process, chart), (x, lag + 0 * x), BATCH, float)
