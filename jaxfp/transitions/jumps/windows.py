"""The grids on which a jump diffusion is solved, stacked so that one loop solves them all."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import epsilon, namespace, power_of_two
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.interpolation import POINTS
from jaxfp.transitions.jump_terms import jumps_of, terms_at
from jaxfp.transitions.jumps.grid import BATCH, JumpChart, Spacing, in_batches, marches
from jaxfp.transitions.jumps.splitting import JumpWindow, log_parts

SIZES = (64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536)  # of a window, to compile few programs
_SHORT_MARCH = 160  # nodes on each side, which mostly suffice
_DIGITS = 0.7  # the share of a state's digits that may go into telling nodes apart
_WIDEST = 1e100  # cell, whose cube is still finite


class Unresolved(ModelError):
    """No grid of a bearable size holds the density for these parameters."""

    def __init__(
        self,
        message: str = "The density with jumps cannot be resolved for these parameters: a lag "
        "holds hundreds of jumps or of relaxation times, or the drift carries the state over "
        "hundreds of times its noise. Use a shorter lag, or split the series at its longest gaps.",
    ) -> None:
        super().__init__(message)


class Stacks(NamedTuple):
    """Windows of each shape along a first axis. Those that pad a stack have a lag of zero."""

    kinds: tuple[JumpWindow, ...]

    @property
    def nodes(self) -> np.ndarray:
        return namespace(self).concatenate([kind.nodes.ravel() for kind in self.kinds])

    def solve(self, terms: jax.Array) -> list[jax.Array]:
        """`log_parts` for each kind, from the terms at `nodes`."""

        def one(given: tuple[JumpWindow, jax.Array]) -> jax.Array:
            size, starts = len(given[1]), len(given[0].starts)
            nothing = jnp.zeros((starts or size, size, 2), terms.dtype)
            # Solving again for the gradient keeps one window's matrices in memory, and not all.
            solve = jax.checkpoint(log_parts)
            return jax.lax.cond(given[0].lag > 0, solve, lambda *_: nothing, *given)

        parts = jnp.split(terms, np.cumsum([kind.nodes.size for kind in self.kinds]))
        return [
            jax.lax.map(one, (kind, part.reshape(*kind.nodes.shape, -1)))
            for kind, part in zip(self.kinds, parts, strict=False)
        ]


def stacked(windows: list[JumpWindow], starts: int = 0) -> tuple[Stacks, list[tuple[int, int]]]:
    """With room for at least so many starts in each stack; and each window's stack and place."""
    shapes = [(window.steps, *window.starts.shape) for window in windows]
    order, kinds = sorted(set(shapes)), []
    for shape in order:
        own = [window for window, other in zip(windows, shapes, strict=True) if other == shape]
        spare = power_of_two(len(own), starts // max(shape[1], 1)) - len(own)
        own += [replace(own[0], lag=np.float64(0))] * spare
        kinds.append(jax.tree.map(lambda *a: np.stack(a), *own))
    places = [(order.index(shape), shapes[:k].count(shape)) for k, shape in enumerate(shapes)]
    return Stacks(tuple(kinds)), places


def window_on(
    process: Process, chart: JumpChart, grid: np.ndarray, starts: np.ndarray, lag: float, steps: int
) -> JumpWindow:
    (c, cells), jumps = grid, jumps_of(process)
    x = chart.inverse(c)
    arrays = x, cells * chart.slope(c), cells, terms_at(process, x)[:, 1], starts
    return JumpWindow(*arrays, np.float64(lag), steps, jumps.law, jumps.relative)


def grids(
    process: Process, chart: JumpChart, spacing: Spacing, far: np.ndarray
) -> list[np.ndarray]:
    """Nodes and cells that reach from far[:, 0] to far[:, 1], or as far as the model holds."""
    for count in (_SHORT_MARCH, SIZES[-1]):
        c, cells = in_batches(partial(marches, process, chart, count), spacing, BATCH, float)
        with np.errstate(all="ignore"):
            x, widths = chart.inverse(c), cells * chart.slope(c)
            smooth = np.abs(np.log(np.gradient(c, axis=1) / cells)) < 0.5
        digits = epsilon() ** _DIGITS
        valid = smooth & (widths > digits * np.abs(x)) & (widths > 1 / _WIDEST) & (widths < _WIDEST)
        lowest = count + 1 - valid[:, count::-1].cumprod(axis=1).sum(axis=1)
        highest = count + valid[:, count:].cumprod(axis=1).sum(axis=1)
        first = count - (c[:, count::-1] > far[:, :1]).sum(axis=1) - 3
        last = count + (c[:, count:] < far[:, 1:]).sum(axis=1) + 4
        if not ((first < 0) & (lowest == 0) | (last > c.shape[1]) & (highest == c.shape[1])).any():
            break
    first, last = np.maximum(first, lowest), np.minimum(last, highest)
    size = next((k for k in SIZES if k >= (last - first).max()), SIZES[-1])
    found = []
    for k, (low, high) in enumerate(zip(lowest, highest, strict=True)):
        if high - low < 4 * POINTS:
            raise Unresolved
        spare = size - (last[k] - first[k])
        begin = first[k] - spare // 2 * (chart.kind == "linear")
        if spare < 0:  # the far ends are given up
            begin = np.clip(count - size // 2, first[k], last[k] - size)
        begin = max(min(begin, high - size), low)
        part = slice(begin, min(begin + size, high))
        if spare < 0 and (c[k, begin] > spacing.core[k, 0] or c[k, part][-1] < spacing.core[k, 1]):
            raise Unresolved
        found.append(np.stack([c[k, part], cells[k, part]]))
    return found


def solved(windows: Stacks, process: Process) -> list[Any]:
    """`Stacks.solve`, in NumPy unless the parameters are traced."""
    return _solve(windows, terms_at(process, windows.nodes))


_solve = staged()(Stacks.solve)
