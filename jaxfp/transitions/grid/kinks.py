"""Mollify a drift that has a jump or a kink, such as that of dry friction.

The scheme needs the integral of D1 / D2 over each cell, and quadrature misses that of a jump by a
part of the cell's width. So the integrand is sampled finely and convolved with a kernel one cell
wide. The kernel's second moment is zero: it keeps the integral, and hardly changes a smooth drift.
The likelihood is then also smooth in a parameter that moves the kink.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.kinks import Rounded, drift_formula, kinks_of
from jaxfp.model.process import Process
from jaxfp.model.spline import spline_kind
from jaxfp.numerics.arrays import is_traced, namespace
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.quadrature import quadrature_points
from jaxfp.transitions.coefficients import Coefficients, coefficients, tabulate
from jaxfp.transitions.grid.grid import Grid

_SAMPLES = 16  # in each cell
_WIDTH, _REACH = 1.0, 5  # of the kernel, in cells
_LEAST_BEND = 1e-3  # in the potential across a cell, that could move log p


class Samples(NamedTuple):
    nodes: Any  # those of the grid
    states: Any
    weights: Any  # dx per cell over D2, at the states
    index: Any  # (nodes, taps): the states that each node averages
    kernel: Any  # (nodes, taps); zero near an end, where the node keeps its own value


def samples_for(process: Process, grid: Grid) -> Samples | None:
    """None if the drift is smooth on the scale of this grid."""
    if not (kinks_of(process.model) or _has_lone_bend(process, grid)):
        return None
    cells = grid.cells
    states, slope = grid.chart.state((np.arange(cells * _SAMPLES) + 0.5) / (cells * _SAMPLES))
    pilot = coefficients(process, states)[1]
    xp = namespace(pilot)
    pilot = pilot if xp is np else jax.lax.stop_gradient(pilot)
    weights = slope / cells / xp.where(pilot > 0, pilot, np.inf)
    index, kernel = _convolution(cells, grid.periodic)
    return Samples(
        grid.nodes, states, weights, index, kernel.copy() * (grid.pilot / grid.stretch)[:, None]
    )


def coefficients_on(process: Process, grid: Grid) -> Coefficients:
    samples = samples_for(process, grid)
    return tabulate(process, grid.nodes) if samples is None else mollified(process, samples)


@quick_jit
def mollified(process: Process, samples: Samples) -> Coefficients:
    """`tabulate` at the nodes of the grid, with the drift averaged."""
    model, (drift, diffusion) = process.model, tabulate(process, samples.nodes)
    if kinks_of(model):
        values = {**process.params, model.state[0]: samples.states}
        fine = drift_formula(model).evaluate(
            values, Rounded(jnp, lambda u: jnp.abs(jnp.asarray(jnp.gradient(u))))
        )
    else:
        fine = tabulate(process, samples.states)[0]
    mean = ((fine * samples.weights)[samples.index] * samples.kernel).sum(axis=1)
    mean = jnp.where(samples.kernel.any(axis=1), mean, drift[: len(mean)])
    return drift.at[: len(mean)].set(mean), diffusion


def _has_lone_bend(process: Process, grid: Grid) -> bool:
    """Whether the integrand departs from a parabola in one cell, far more than in those around."""
    if is_traced(process, grid) or spline_kind(process.model):
        return False
    with np.errstate(all="ignore"):
        g = grid.pilot_drift * grid.stretch / grid.pilot
        bend = np.abs(g[:-1:3] - g[3::3] - 5**0.5 * (g[1::3] - g[2::3]))
        around = np.max([np.roll(bend, shift) for shift in (-3, -2, 2, 3)], axis=0)
        lone = grid.inside[1::3] & (bend > 20 * around) & (bend > _LEAST_BEND)
    return bool(lone[slice(None) if grid.periodic else slice(_REACH, -_REACH)].any())


@cache
def _convolution(cells: int, ring: bool) -> tuple[np.ndarray, np.ndarray]:
    at = quadrature_points(cells)[:, None] * cells
    index = (at * _SAMPLES).astype(int) + np.arange(-_REACH * _SAMPLES, _REACH * _SAMPLES + 1)
    offset = ((index + 0.5) / _SAMPLES - at) / _WIDTH
    kernel = (3 - offset**2) * np.exp(-(offset**2) / 2)
    kernel *= (ring | ((at > _REACH) & (at < cells - _REACH))) / kernel.sum(axis=1, keepdims=True)
    return (index % (cells * _SAMPLES)).astype(np.int32), kernel
