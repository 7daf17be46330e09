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

from jaxfp.likelihood.coefficients import Coefficients, coefficients, tabulate
from jaxfp.likelihood.fokker_planck_1d.grid import Grid, quadrature_points
from jaxfp.model.formula import Formula, Tree
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.spline import spline_kind
from jaxfp.model.terms import Formulas
from jaxfp.numerics.arrays import is_traced, namespace
from jaxfp.numerics.compilation import quick_jit

_SAMPLES = 16  # in each cell
_WIDTH, _REACH = 1.0, 5  # of the kernel, in cells
_KINKED = ("sign", "abs", "minimum", "maximum")


class Samples(NamedTuple):
    nodes: Any  # those of the grid
    states: Any
    weights: Any  # dx per cell over D2, at the states
    index: Any  # (nodes, taps): the states that each node averages
    kernel: Any  # (nodes, taps); zero near an end, where the node keeps its own value


def samples_for(process: Process, grid: Grid) -> Samples | None:
    """None if the drift is smooth on the scale of this grid."""
    if not (_kinks(process.model) or _has_lone_bend(process, grid)):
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


@quick_jit
def mollified(process: Process, samples: Samples) -> Coefficients:
    """`tabulate` at the nodes of the grid, with the drift averaged."""
    model, (drift, diffusion) = process.model, tabulate(process, samples.nodes)
    if _kinks(model):
        values = {**process.params, model.state[0]: samples.states}
        fine = _drift(model).evaluate(
            values, _Rounded(jnp, lambda u: jnp.abs(jnp.asarray(jnp.gradient(u))))
        )
    else:
        fine = tabulate(process, samples.states)[0]
    mean = ((fine * samples.weights)[samples.index] * samples.kernel).sum(axis=1)
    mean = jnp.where(samples.kernel.any(axis=1), mean, drift[: len(mean)])
    return drift.at[: len(mean)].set(mean), diffusion


@quick_jit
def pull_back_mollified(process: Process, samples: Samples, cotangent: Coefficients) -> jax.Array:
    return jax.vjp(lambda p: mollified(p, samples), process)[1](cotangent)[0].vector


def moving_jumps(model: Model) -> set[str]:
    """The free parameters that move a jump of the drift."""
    inside = {name for kind, part in _kinks(model) if kind == "sign" for name in part.names}
    return inside.intersection(model.names).difference(model.fixed)


def jump_sensitivities(process: Process, x: np.ndarray, width: float) -> np.ndarray | None:
    """The slopes of D1 in the parameters that move a jump, once that is spread over `width`."""
    model, names = process.model, process.layout.names
    if not (moving := moving_jumps(model)):
        return None

    def drift(vector: np.ndarray) -> np.ndarray:
        values = {**process.at(vector).params, model.state[0]: x}
        return _drift(model).evaluate(values, _Rounded(np, lambda u: np.ptp(u) * width / np.ptp(x)))

    slopes, vector = np.zeros((len(x), len(names))), process.vector
    for k in map(names.index, moving):
        step = 1e-6 * (abs(vector[k]) + 1e-3 * width) * (np.arange(len(names)) == k)
        with np.errstate(all="ignore"):
            slopes[:, k] = np.nan_to_num(drift(vector + step) - drift(vector - step)) / (
                2 * step[k]
            )
    return slopes


class _Rounded:
    """An array library whose kinked functions are rounded over `width(argument)`."""

    def __init__(self, xp: Any, width: Any) -> None:
        self._xp, self._given = xp, width

    def __getattr__(self, name: str) -> Any:
        return getattr(self._xp, name)

    def _width(self, u: Any) -> Any:
        return self._given(u) + 1e-12 * self._xp.abs(u).max() + 1e-30

    def sign(self, u: Any) -> Any:
        return self._xp.tanh(u / self._width(u)) if np.ndim(u) else self._xp.sign(u)

    def abs(self, u: Any) -> Any:
        return self._xp.hypot(u, self._width(u) / 2) if np.ndim(u) else self._xp.abs(u)

    def maximum(self, a: Any, b: Any) -> Any:
        return (a + b + self.abs(a - b)) / 2

    def minimum(self, a: Any, b: Any) -> Any:
        return (a + b - self.abs(a - b)) / 2


def _drift(model: Model) -> Formula:
    assert isinstance(model.drift, Formulas)
    return model.drift.entries[0]


def _kinks(model: Model) -> list[tuple[str, Formula]]:
    """The kinked functions of the state in a drift that is a formula."""

    def within(tree: Tree) -> list[tuple[str, Formula]]:
        if not isinstance(tree, tuple):
            return []
        part = Formula("", tree)
        own = [(tree[0], part)] if tree[0] in _KINKED and model.state[0] in part.names else []
        return own + [kink for operand in tree[1:] for kink in within(operand)]

    return within(_drift(model).tree) if isinstance(model.drift, Formulas) else []


def _has_lone_bend(process: Process, grid: Grid) -> bool:
    """Whether the integrand departs from a parabola in one cell, far more than in those around."""
    if is_traced(process, grid) or spline_kind(process.model):
        return False
    with np.errstate(all="ignore"):
        g = grid.pilot_drift * grid.stretch / grid.pilot
        bend = np.abs(g[:-1:3] - g[3::3] - 5**0.5 * (g[1::3] - g[2::3]))
        around = np.max([np.roll(bend, shift) for shift in (-3, -2, 2, 3)], axis=0)
        lone = grid.inside[1::3] & (bend > 20 * around) & (bend > 1e-3)
    return bool(lone[slice(None) if grid.periodic else slice(_REACH, -_REACH)].any())


@cache
def _convolution(cells: int, ring: bool) -> tuple[np.ndarray, np.ndarray]:
    at = quadrature_points(cells)[:, None] * cells
    index = (at * _SAMPLES).astype(int) + np.arange(-_REACH * _SAMPLES, _REACH * _SAMPLES + 1)
    offset = ((index + 0.5) / _SAMPLES - at) / _WIDTH
    kernel = (3 - offset**2) * np.exp(-(offset**2) / 2)
    kernel *= (ring | ((at > _REACH) & (at < cells - _REACH))) / kernel.sum(axis=1, keepdims=True)
    return (index % (cells * _SAMPLES)).astype(np.int32), kernel
