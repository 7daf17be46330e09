"""The transition density on a grid, as a smooth table plus a Gaussian in the unit-noise coordinate.

The model and a reference process are stepped by the same scheme. Their ratio is smooth even when
the kernel is narrower than a cell, and the reference is known exactly.

The rates under a strong drift are those of Scharfetter and Gummel (1969), IEEE Transactions on
Electron Devices 16.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.numerics.arrays import Array, smallest
from jaxfp.numerics.interpolation import POINTS, even_stencil, richardson_correction
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.quadrature import integrate_cells, running_sum
from jaxfp.transitions.coefficients import Coefficients
from jaxfp.transitions.grid.closed_forms import (
    between_walls,
    harmonic,
    harmonic_share,
    on_ring,
)
from jaxfp.transitions.grid.grid import Grid, LagGrid, overhang
from jaxfp.transitions.grid.time_stepping import implicit_step, propagate

_CARRIED = 1e-12  # a chance that rounding has not reached
_LEAST_DECAY = 1e-6  # across a cell, which keeps the mass behind a singular end finite
_BIASES = 0.1, 1e3  # across a cell: below, hops are not slowed; above, they are fully
_RATE_RANGE = 0.4  # the share of the exponent's range that one hop may use


class Kernel(NamedTuple):
    """log p = table(lag, x0, x1) - (y1 - y0)² / (4 lag) - log(4 pi lag) / 2."""

    table: jax.Array
    steps: jax.Array  # of y, across each cell


class Chain(NamedTuple):
    """The process in the coordinate y, where D2 = 1 and the drift is the slope of U."""

    steps: jax.Array  # of y, across each cell
    rises: jax.Array  # of U across each cell, less the part that drives a current round a ring
    speed: jax.Array  # dy per cell at each vertex
    tail: jax.Array  # length of y that stands for the mass hidden behind each vertex
    current: jax.Array  # the constant part of the drift on a ring

    def coarsened(self) -> "Chain":
        steps, rises = (v[::2] + v[1::2] for v in (self.steps, self.rises))
        return Chain(steps, rises, 2 * self.speed[::2], self.tail[::2], self.current)


def solve(values: Coefficients, grid: Grid, lag_grid: LagGrid) -> Kernel:
    """Solve on the grid and on every other vertex of it, and extrapolate. NaN if D2 is invalid."""
    chain, log_diffusion = make_chain(values, grid)
    cells, ring = grid.cells, grid.periodic
    squarings = 2 * (cells - 1).bit_length() - 2
    if chain.steps.dtype != jnp.float64:
        squarings = min(squarings, 9)  # every squaring doubles the rounding error
    fine, resolved = log_ratio(chain, grid, lag_grid, squarings)
    coarse, resolved_too = log_ratio(chain.coarsened(), grid, lag_grid, squarings - 2)
    lags = lag_grid.lags(fine.dtype)
    pilot, _ = make_chain((grid.pilot_drift, grid.pilot), grid)
    mehler, planned = (
        harmonic(c.steps, c.rises, c.current, lags[:, None, None], ring) for c in (chain, pilot)
    )
    # The share of the grid's own answer.
    share = jnp.where(resolved, 1 - harmonic_share(mehler, planned) * grid.unbounded, 0)
    change = richardson_correction(fine[:, ::2, ::2], coarse, 2) * (
        share[:, ::2, ::2] * resolved_too
    )
    refine = jnp.asarray(_refinement(cells, ring), fine.dtype)
    table = share * fine + (1 - share) * (mehler.value + _half_rise(chain, fine.shape[-1]))
    table += matmul(matmul(refine, change), refine.T) - log_diffusion[: table.shape[-1]] / 2
    if not ring:
        return Kernel(table + between_walls(running_sum(chain.steps), lags), chain.steps)
    extra = overhang(cells, ring)
    unrolled = np.arange(-extra, cells + extra + 1) % cells
    steps = chain.steps[unrolled[:-1]]
    reference = on_ring(running_sum(steps), chain.steps.sum(), chain.current, lags)
    return Kernel(table[:, unrolled][:, :, unrolled] + reference, steps)


def make_chain(values: Coefficients, grid: Grid) -> tuple[Chain, jax.Array]:
    """The chain, and log D2 at the vertices."""
    drift, diffusion = (value[: len(grid.stretch)] for value in values)
    # Far from the parameters that the grid was laid out for, D2 may vanish beyond the data.
    relative = diffusion * (1 / grid.pilot)
    least = jax.lax.stop_gradient(jnp.min(jnp.where(grid.inside, relative, jnp.inf)))
    relative = jnp.maximum(relative, jnp.where(least > 0, least / 50, jnp.nan))
    speed = grid.stretch / jnp.sqrt(grid.pilot) * jax.lax.rsqrt(relative)
    log_diffusion = jnp.log(relative[::3]) + jnp.log(grid.pilot[::3])
    steps = integrate_cells(speed)
    rises = (
        integrate_cells(drift * (grid.stretch / grid.pilot) / relative)
        - jnp.diff(log_diffusion) / 2
    )
    speed, tail = speed[::3], jnp.zeros_like(log_diffusion)
    if grid.periodic:
        current = rises.sum() / steps.sum()
        return Chain(steps, rises - current * steps, speed, tail, current), log_diffusion
    last = jnp.stack([speed[0], speed[-1]])
    decay = jnp.stack([rises[0], -rises[-1]]) + jnp.log(jnp.stack([speed[1], speed[-2]]) / last)
    hidden = last * grid.tail[0] / jnp.maximum(decay + grid.tail[1], _LEAST_DECAY)
    tail = jnp.concatenate([hidden[:1], tail[2:], hidden[1:]])
    return Chain(steps, rises, speed, tail, jnp.zeros((), steps.dtype)), log_diffusion


def fokker_planck_operator(chain: Chain, grid: Grid, delta: Array) -> tuple[jax.Array, ...]:
    """The Fokker-Planck operator by finite volumes, as rates of hopping between vertices.

    Returns the rates times `delta`, of shape (up or down, model or reference, vertices); and for
    each vertex its rate of decay, its width in y, and the share of its mass that is not hidden.

    The conservative form puts the drift into the hopping rates, and is right at any lag. The
    other form puts it into a rate of decay, and is right however strong the drift across a cell.
    """
    ring, exact = grid.periodic, grid.conservative
    size = len(chain.steps) + (not ring)

    def sides(link: jax.Array, sign: int = 1) -> jax.Array:
        """A link's value as seen from the vertex below it, and from the one above."""
        if ring:
            return jnp.stack([link, sign * jnp.roll(link, 1)])
        return jnp.stack([jnp.pad(link, (0, 1)), sign * jnp.pad(link, (1, 0))])

    share = np.ones(size) if ring else np.pad(np.ones(size - 2), 1, constant_values=0.5)
    width = jnp.where(exact, chain.speed[:size] * share, sides(chain.steps).sum(axis=0) / 2)
    held = width / (width + chain.tail[:size])
    rates = sides(1 / chain.steps) / width
    bias, common = sides(chain.rises / 2, -1), sides(chain.current * chain.steps / 2, -1)
    decay = (rates * bias * (1 + bias / 2 + common)).sum(axis=0)
    if not ring:
        decay = jnp.pad(decay[1:-1], 1, mode="edge")

    hop = delta * rates * jnp.exp(common)
    hops = jnp.stack([hop * held * _scharfetter_gummel(exact * bias), hop], axis=1)
    return hops, decay, width, held


def log_ratio(
    chain: Chain, grid: Grid, lag_grid: LagGrid, squarings: int
) -> tuple[jax.Array, jax.Array]:
    """log of the model's kernel over the reference's, by a scheme of second order in the cell.

    Also where neither underflows, without which the value means nothing.
    """
    ring, exact = grid.periodic, grid.conservative
    delta = lag_grid.lag / 2**squarings
    hops, decay, width, held = fokker_planck_operator(chain, grid, delta)
    step = implicit_step(hops[0], hops[1], ring)
    growth = 30 / (2**squarings * lag_grid.factors[-1])
    survive = jnp.exp(jnp.minimum(jnp.where(exact, 0, -delta * decay), growth) / 2)
    survive = jnp.stack([survive, jnp.ones_like(survive)])
    conserved = jnp.stack([exact, True])
    chances = propagate(
        step * survive[:, None, :] * survive[:, :, None], squarings, lag_grid.octaves, conserved
    )

    climb = _half_rise(chain, len(width))
    ratio, resolved = _log_quotient(chances[:, 0], chances[:, 1])
    ratio += jnp.log(held) + jnp.where(exact, 0, climb)
    if not ring:
        # Where only the drift can carry a path, the model's own kernel needs no reference.
        carried = exact & ~resolved & (chances[:, 0] > _CARRIED)
        y = running_sum(chain.steps)
        lags = lag_grid.lags(ratio.dtype)[:, None, None]
        plain = jnp.where(carried, chances[:, 0], 1) * jnp.sqrt(4 * np.pi * lags) * held / width
        ratio = jnp.where(carried, jnp.log(plain) + (y - y[:, None]) ** 2 / (4 * lags), ratio)
        resolved |= carried
        # A climb too steep to resolve follows from the descent, by detailed balance.
        ratio = jnp.where(resolved, ratio, ratio.swapaxes(1, 2) + 2 * climb)
        resolved |= resolved.swapaxes(1, 2)
    return ratio, resolved


def _half_rise(chain: Chain, size: int) -> jax.Array:
    potential = running_sum(chain.rises)[:size] / 2
    return potential - potential[:, None]


def _scharfetter_gummel(bias: jax.Array) -> jax.Array:
    """exp(bias), slowed in both directions where the drift across a cell is strong.

    There it tends to the rate of Scharfetter and Gummel, which moves at the true speed.
    """
    size = jnp.maximum(jnp.abs(bias), _BIASES[0])
    excess = size + jnp.log(-jnp.expm1(-2 * size) / (2 * size))
    weight = 1 - 1 / (1 + (jnp.minimum(size, _BIASES[1]) / 3) ** 6)
    least = _RATE_RANGE * np.log(smallest(bias))
    return jnp.exp(jnp.clip(bias - weight * excess, least, 20))


def _log_quotient(top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log(top / bottom) where neither underflows, with derivatives that do not overflow."""
    floor = smallest(top) ** (2 * _RATE_RANGE)
    resolved = ~((top < floor) | (bottom < floor))
    top, bottom = jnp.where(resolved, top, 1), jnp.where(resolved, bottom, 1)
    held = jax.lax.stop_gradient((top, bottom))
    change = (top * (1 / held[0])) / (bottom * (1 / held[1])) - 1
    return jnp.log(held[0] / held[1]) + change * (1 - change * (1 / 2 - change / 3)), resolved


def _refinement(cells: int, ring: bool) -> np.ndarray:
    """The matrix that interpolates from every other vertex to all of them."""
    half = cells // 2
    if not ring:
        return even_stencil(np.arange(cells + 1) / 2, half + 1).matrix(half + 1)
    size = half + 2 * POINTS
    matrix = even_stencil(np.arange(cells) / 2 + POINTS, size).matrix(size)
    return matrix @ np.eye(half)[(np.arange(size) - POINTS) % half]
