"""The likelihood of transitions that are read from solved windows."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import is_traced, namespace
from jaxfp.numerics.compilation import quick_jit
from jaxfp.transitions.jump_terms import jump_moments, tabulate_terms, terms_allowed, terms_at
from jaxfp.transitions.jumps.layout import Layout
from jaxfp.transitions.jumps.splitting import Window, calculus, log_parts
from jaxfp.transitions.protocol import Plan

_BLOCK = 2048


def _reverse(window: Window, terms: jax.Array, cotangent: jax.Array) -> jax.Array:
    return jax.vjp(lambda t: log_parts(window, t), terms)[1](cotangent)[0]


# A window at a time, and apart from the model: so all records and models share these programs.
# Only the first level is evaluated often enough to repay an effort in compiling it.
_SOLVE = [quick_jit(log_parts, effort=effort) for effort in (0, 1)]
_REVERSE = [quick_jit(_reverse, effort=effort) for effort in (0, 1)]


@quick_jit
def _pull_back(process: Process, x: jax.Array, cotangent: jax.Array) -> jax.Array:
    return jax.vjp(lambda p: tabulate_terms(p, x), process)[1](cotangent)[0].vector


def parts(layout: Layout, process: Process, effort: int = 0) -> Any:
    """The log density of each transition without a jump and with some, as (transitions, 2)."""
    if not is_traced(layout, process):
        return _matrix(layout) @ np.concatenate(_tables(layout, process, effort)) + layout.offsets
    kinds: dict[Any, list[int]] = {}
    for k, window in enumerate(layout.windows):
        kinds.setdefault((window.steps, window.starts.shape), []).append(k)
    solve = jax.checkpoint(lambda w: log_parts(w, tabulate_terms(process, w.nodes)))
    tables: dict[int, jax.Array] = {}
    for members in kinds.values():
        stack = jax.tree.map(lambda *a: jnp.stack(a), *(layout.windows[k] for k in members))
        tables.update(zip(members, jax.lax.map(solve, stack), strict=True))
    table = jnp.concatenate([tables[k].reshape(-1, 2) for k in sorted(tables)])
    count, read = len(layout.offsets), table[layout.columns] * layout.weights[:, None]
    owner = jnp.repeat(jnp.arange(count), jnp.diff(layout.rows), total_repeat_length=len(read))
    return jax.ops.segment_sum(read, owner, count, indices_are_sorted=True) + layout.offsets


def distribution(layout: Layout, process: Process) -> np.ndarray:
    """For each transition, the chance of a lower end."""
    below = []
    for window, table in zip(layout.windows, _tables(layout, process), strict=True):
        mass = np.exp(table).sum(axis=1).reshape(window.starts.shape) * window.cells
        below.append((mass @ calculus(len(window.cells))[1].T).cumsum(axis=1).ravel())
    return np.clip(_matrix(layout) @ np.concatenate(below), 0, 1)


def _split_terms(layout: Layout, process: Process) -> list[np.ndarray]:
    nodes = [np.asarray(window.nodes) for window in layout.windows]
    ends = np.cumsum([len(x) for x in nodes])[:-1]
    return np.split(terms_at(process, np.concatenate(nodes)), ends)


def _efforts(layout: Layout, effort: int) -> list[int]:
    """Only the commonest kind of window gets the effort, and not those of a few gaps."""
    kinds = [(window.steps, window.starts.shape) for window in layout.windows]
    commonest = max(kinds, key=kinds.count)
    return [effort * (kind == commonest) for kind in kinds]


def _tables(layout: Layout, process: Process, effort: int = 0) -> list[np.ndarray]:
    calls = zip(
        _efforts(layout, effort), layout.windows, _split_terms(layout, process), strict=True
    )
    solved = [_SOLVE[own](window, terms) for own, window, terms in calls]
    return [np.asarray(table).reshape(-1, 2) for table in solved]


def _matrix(layout: Layout) -> csr_array:
    shape = len(layout.offsets), sum(window.starts.size for window in layout.windows)
    return csr_array(tuple(map(np.asarray, (layout.weights, layout.columns, layout.rows))), shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JumpPlan(Plan):
    layout: Layout | None  # None if no grid resolves the density
    probes: Any  # states across the data, where the model must be valid
    pilot: Any  # its terms there, when it was laid out
    lag: Any  # a typical one
    busy: bool = field(default=False, metadata={"static": True})

    def terms(self, process: Process) -> Any:
        xp, terms = namespace(self, process), tabulate_terms(process, self.probes)
        if self.layout is None:
            return xp.full(1, np.nan)
        log_p = xp.logaddexp(*parts(self.layout, process).T)
        return log_p + xp.where(terms_allowed(process, xp.asarray(terms)), 0, np.nan)

    def loss(self, process: Process) -> jax.Array:
        return -self.terms(process).mean()

    def value_and_gradient(self, process: Process) -> tuple[Any, Any]:
        layout = self.layout
        if layout is None or not terms_allowed(process, terms_at(process, self.probes)):
            return np.nan, np.zeros(len(process.vector))
        with np.errstate(all="ignore"):
            logs = np.asarray(parts(layout, process, int(self.busy)))
            log_p = np.logaddexp(*logs.T)
            weights = _matrix(layout).T @ np.exp(logs - log_p[:, None]) / -len(log_p)
        ends = np.cumsum([window.starts.size for window in layout.windows])[:-1]
        efforts, terms = _efforts(layout, int(self.busy)), _split_terms(layout, process)
        cotangents = [
            _REVERSE[efforts[k]](window, terms[k], part.reshape(*window.starts.shape, 2))
            for k, (window, part) in enumerate(
                zip(layout.windows, np.split(weights, ends), strict=True)
            )
        ]
        nodes, cotangent = np.concatenate([w.nodes for w in layout.windows]), np.vstack(cotangents)
        spare = -len(nodes) % _BLOCK
        nodes = np.pad(nodes, (0, spare), "edge").reshape(-1, _BLOCK)
        cotangent = np.pad(cotangent, ((0, spare), (0, 0))).reshape(len(nodes), _BLOCK, -1)
        slopes = [_pull_back(process, *block) for block in zip(nodes, cotangent, strict=True)]
        return -log_p.mean(), np.sum(slopes, axis=0)

    def outgrown(self, process: Process) -> bool:
        """Whether the noise, the route or the jumps have changed by more than the grid allows."""
        law, lag = process.model.jumps.law, float(self.lag)  # type: ignore[union-attr]
        old, new = np.asarray(self.pilot).T, terms_at(process, self.probes).T
        noise = 2 * old[1] * lag
        unit = np.asarray(self.probes) ** 2 if process.model.jumps.relative else 1  # type: ignore[union-attr]

        def scales(terms: np.ndarray) -> np.ndarray:
            mean, variance = jump_moments(law, terms[3:])
            sizes = [variance * unit + noise, (variance + mean**2) * unit + noise]
            return np.log([terms[1], *sizes, 1 + terms[2] * lag])

        with np.errstate(all="ignore"):
            shift = np.abs(new[0] - old[0]) * lag / (np.sqrt(noise) + np.abs(old[0]) * lag / 8)
            return not (np.abs(scales(new) - scales(old)).max() < 0.9 and shift.max() < 2.5)
