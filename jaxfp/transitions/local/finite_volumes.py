"""A transition density from the Fokker-Planck equation, on a window of the states of its own.

This serves where bridges meet a wall, a singular state or a kink, go round a ring, or last many
relaxation times. The cells are even in the unit-noise coordinate, and logarithmic towards a
singular end, where the density is a power of the distance and the last cell holds the whole tail.
Mass hops between cells at the rates of Scharfetter and Gummel (1969), exact for such powers.
Time advances by an L-stable Runge-Kutta method (SDIRK2), in steps that shorten towards the end,
where the tail follows the coefficients without delay. Everything is of second order, and is
extrapolated from half as many cells and steps.

The Runge-Kutta method is from Alexander (1977), SIAM Journal on Numerical Analysis 14.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.model.structure import may_jump
from jaxfp.numerics.arrays import CERTAIN, ROUNDING, SQUARABLE, TINY, Array, WithError, smallest
from jaxfp.numerics.interpolation import even_stencil, invert, richardson_correction
from jaxfp.numerics.polynomials import exprel
from jaxfp.transitions.grid.boundaries import Ends
from jaxfp.transitions.local.intervals import INSTANT, Passage
from jaxfp.transitions.local.window import Cells, state_at

_GAMMA = 1 - 0.5**0.5
_SAMPLES = 24  # between two centres, to place a jump of the coefficients
_UNRESOLVED = 0.1  # the least error of log p on cells that are wider than a step


class Solution(NamedTuple):
    log_density: jax.Array
    below: jax.Array  # the chance of ending below x1


def log_density(
    process: Process, ends: Ends, step: Passage, window: Cells, level: int
) -> WithError:
    """log p, and an estimate of its error."""
    fine, coarse = _solutions(process, ends, step, window, level)
    change = richardson_correction(fine.log_density, coarse.log_density, 2)
    # Where the two disagree altogether, the coarse one has nothing to add.
    return fine.log_density + change / (1 + change**4), _error(change, window)


def cumulative(process: Process, ends: Ends, step: Passage, window: Cells, level: int) -> WithError:
    """The chance of ending below x1, and an estimate of the relative error of the nearer tail."""
    fine, coarse = (
        jax.scipy.special.logit(jnp.clip(solution.below, TINY, 1 - CERTAIN))
        for solution in _solutions(process, ends, step, window, level)
    )
    change = richardson_correction(fine, coarse, 2)
    return jax.nn.sigmoid(fine + change / (1 + change**4)), _error(change, window)


def _error(change: jax.Array, window: Cells) -> jax.Array:
    """Cells that are wider than a step may agree, and yet be wrong."""
    return change**2 + jnp.abs(change) / 100 + _UNRESOLVED * ~window.fine


def _solutions(
    process: Process, ends: Ends, step: Passage, window: Cells, level: int
) -> list[Solution]:
    points = window.points
    given = ends.axis.link(jnp.clip(jnp.stack([step.x0, step.x1]) + window.shifts, *ends.limits))
    kept = jnp.where(given < points[0], points[0], jnp.where(given > points[-1], points[-1], given))
    places = invert(points, kept) / (len(points) - 1)
    # Beyond the window the density is in equilibrium: exp(∫ D1/D2 dx) / D2.
    x, stretch = state_at(ends, kept[1] + (given[1] - kept[1]) * jnp.linspace(0, 1, 3))
    drift, diffusion = (a[0] for a in step.table(process, x, jnp.full(1, 1 - INSTANT)))
    slope = drift / diffusion * stretch
    beyond = (given[1] - kept[1]) * (slope[0] + 4 * slope[1] + slope[2]) / 6
    beyond -= jnp.log(diffusion[2] / diffusion[0])
    thinning = jnp.exp(beyond) * stretch[2] / stretch[0]
    solutions = []
    for stride in (1, 2):
        grid = window._replace(points=points[::stride])
        value, below = _solve(process, ends, step, grid, places, (8 << level) // stride)
        below = jnp.where(given[1] < kept[1], below * thinning, 1 - (1 - below) * thinning)
        solutions.append(Solution(value - jnp.log(stretch[0]) + beyond, below))
    return solutions


def _solve(
    process: Process, ends: Ends, step: Passage, window: Cells, places: Array, count: int
) -> Solution:
    """`places` are those of x0 and x1, from 0 to 1. The density is in the window's variable."""
    faces, centres = window.points[::2], window.points[1::2]
    cells, widths = len(centres), jnp.diff(faces)
    gaps = jnp.diff(centres, append=centres[0] + faces[-1] - faces[0])
    x, stretch = state_at(ends, centres)
    index = jnp.arange(cells)
    passable = (index < cells - 1) | window.closed
    between = None
    if may_jump(process):
        shares = (jnp.arange(_SAMPLES)[:, None] + 0.5) / _SAMPLES
        between = state_at(ends, (centres + shares * gaps * passable).ravel())

    def advance(state: tuple, when: tuple) -> Any:
        middle = (when[0] + when[1])[None] / 2
        drift, diffusion = (a[0] for a in step.table(process, x, middle))
        pull, spread = drift * stretch / diffusion, jnp.sqrt(diffusion) / stretch
        weight = jnp.log(diffusion / stretch)
        pull = (pull + jnp.roll(pull, -1)) / 2
        if between is not None:
            pull = jnp.divide(*step.table(process, between[0], middle)) * between[1]
            pull = pull.reshape(_SAMPLES, cells).mean(axis=0)
        rise = jnp.where(passable, gaps * pull + weight - jnp.roll(weight, -1), 0)
        decay = jnp.stack([rise[0] / gaps[0], -rise[-2] / gaps[-2]])
        decay = jnp.maximum(decay * jnp.stack([widths[0], widths[-1]]), ROUNDING)
        hidden = jnp.where(window.tails, jnp.exp(-decay / 2) / decay, 0)
        room = widths * (1 + hidden[0] * (index == 0) + hidden[1] * (index == cells - 1))
        flow = _GAMMA * (when[1] - when[0]) * step.lag * spread * jnp.roll(spread, -1) / gaps
        up, down = (jnp.where(passable, flow * rate, 0) for rate in _scharfetter_gummel(rise))
        solve = _implicit(up / room, jnp.roll(down, 1) / room, process.periodic[0])
        mass = solve(state[0] + (1 / _GAMMA - 1) * (solve(state[0]) - state[0]))
        return (mass, room), None

    u = np.arange(count) / count
    edges = jnp.append(step.shares(u + u**2 - u**3), 1.0)
    position = places * cells - 0.5
    # Across cells wider than a step, weights of both signs would leave a negative density.
    source = jnp.where(
        window.fine,
        even_stencil(position[0], cells).matrix(cells),
        jnp.maximum(1 - jnp.abs(index - jnp.clip(position[0], 0, cells - 1)), 0),
    )
    mass, room = jax.lax.scan(advance, (source, widths), (edges[:-1], edges[1:]))[0]
    least = smallest(mass) ** SQUARABLE
    logs = jnp.log(jnp.maximum(mass, least) / room)
    value = jnp.where(
        window.fine,
        even_stencil(position[1], cells).apply(logs),
        jnp.interp(position[1], index.astype(logs.dtype), logs),
    )
    inside = mass * widths / room
    below = (mass - inside)[0] + jnp.append(0, jnp.cumsum(inside))
    return Solution(value, even_stencil(places[1] * cells, cells + 1).apply(below))


def _scharfetter_gummel(rise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """r / (1 - exp(-r)) for the hop up, and r / (exp(r) - 1) for the hop down."""
    size = jnp.abs(rise)
    against = 1 / exprel(jnp.minimum(size, 60))
    return against + (size + rise) / 2, against + (size - rise) / 2


def _implicit(up: jax.Array, down: jax.Array, ring: bool) -> Any:
    """The solver of one implicit step, in which each cell loses these shares to its neighbours."""
    lower, upper = jnp.append(0, -up[:-1]), jnp.append(-down[1:], 0)
    middle = 1 + jnp.append(up[:-1], 0) + jnp.append(0, down[1:])

    def without_seam(mass: jax.Array) -> jax.Array:
        return jax.lax.linalg.tridiagonal_solve(lower, middle, upper, mass[:, None])[:, 0]

    if not ring:
        return without_seam
    # The flux across the seam is a change of rank one: Sherman and Morrison's formula.
    response = without_seam(jnp.zeros_like(up).at[0].set(1).at[-1].set(-1))

    def flux(mass: jax.Array) -> jax.Array:
        return up[-1] * mass[-1] - down[0] * mass[0]

    def cyclic(mass: jax.Array) -> jax.Array:
        mass = without_seam(mass)
        return mass + response * flux(mass) / (1 - flux(response))

    return cyclic
