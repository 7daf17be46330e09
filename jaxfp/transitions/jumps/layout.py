"""Which densities to solve for, and how each transition is read from them.

Seen from the route of the drift, the density changes slowly with the start and with the lag. So it
is solved for a few of each, and interpolated between them along paths that keep a transition's
place: in units of the noise near the route, and in units of the state where only jumps lead.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.interpolation import POINTS, Stencil, lagrange_weights
from jaxfp.transitions.jump_terms import terms_at
from jaxfp.transitions.jumps.grid import Chart, Route, Spacing, marches, routes
from jaxfp.transitions.jumps.splitting import Window

SIZES = (64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536)  # of a window, to compile few programs
_SHARED = 8  # starts in a window, if it has more than one
_MOST_STEPS = 1024  # on the first level
_NOISE = 6.0  # steps up to this many times the noise are scaled with it


class Layout(NamedTuple):
    """Row i of the sparse matrix (weights, columns, rows) reads transition i from the windows."""

    windows: tuple[Window, ...]
    weights: Any
    columns: Any
    rows: Any  # where each begins
    offsets: Any  # (transitions, 2): what is added to the two logarithms
    covered: Any  # whether a transition ends within its windows


class _Starts(NamedTuple):
    """Those of one lag, and the transitions that are read from them."""

    lag: float
    x: np.ndarray
    route: Route
    transition: np.ndarray
    start: np.ndarray
    weight: np.ndarray


def lay_out(
    process: Process, chart: Chart, pairs: tuple[Any, Any, Any], level: int, reach: float = 1.0
) -> Layout:
    """For the transitions `pairs` = (x0, x1, lag), and parameters near those of the process."""
    (x0, x1, lag), fineness = pairs, 2 ** (level / 2)
    size, root = len(lag), lag**0.25
    count = max(POINTS, int(np.log2(lag.max() / lag.min()) * (1 + level / 4) / 1.3) + 2)
    roots, across = _axis(root, count, np.log, np.exp)
    lags = []
    for k in np.unique(across.indices[across.weights != 0]):
        place, chosen = np.nonzero((across.indices == k) & (across.weights != 0))
        share = across.weights[place, chosen]
        lags.append(_starts(process, chart, x0, chosen, share, roots[k] ** 4, fineness))

    def interpolated(values: Any) -> Any:
        return sum(np.bincount(s.transition, s.weight * values(s)[s.start], size) for s in lags)

    end = chart.forward(x1)
    step = end - interpolated(lambda s: s.route.centre)
    spread = np.exp(interpolated(lambda s: np.log(s.route.spread)))
    near = _NOISE * np.tanh(step / (_NOISE * spread))
    windows: list[Window] = []
    entries, missed = [], np.zeros(size)
    for s in lags:
        own, route = s.transition, s.route
        target = (
            route.centre[s.start] + step[own] + (route.spread[s.start] - spread[own]) * near[own]
        )
        for window, nodes, members in _windows(process, chart, s, target, level, reach):
            base = sum(w.starts.size for w in windows)
            windows.append(window)
            for row, member in enumerate(members):
                used = np.flatnonzero(s.start == member)
                inside = np.clip(target[used], nodes[2], nodes[-3])
                missed[own[used]] += np.abs(target[used] - inside) / (nodes[-1] - nodes[0])
                read = _stencil(nodes, inside)
                columns = base + row * len(nodes) + read.indices
                entries.append((own[used], columns.T, (read.weights * s.weight[used]).T))
    owner, columns, weights = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(owner, kind="stable")
    rows = POINTS * np.append(0, np.bincount(owner, minlength=size).cumsum())
    # Known powers of the lag need no interpolation: one is a width, the other a chance.
    longer = np.log(lag) - interpolated(lambda s: np.full(len(s.x), np.log(s.lag)))
    offsets = np.outer(longer, [-0.5, 1]) - (np.log(chart.slope(end)) + 100 * missed)[:, None]
    index = np.int32 if rows[-1] < 2**31 else np.int64
    matrix = weights[order].ravel(), columns[order].ravel().astype(index), rows.astype(index)
    return Layout(tuple(windows), *matrix, offsets, missed == 0)


def _axis(values: np.ndarray, count: int, forward: Any, inverse: Any) -> tuple[np.ndarray, Stencil]:
    """The distinct values if they are few; else nodes that are even in `forward(values)`."""
    even = forward(values)
    span = np.ptp(even)
    # Lags that come from times differ by rounding.
    keys = np.round((even - even.min()) / (1e-9 * (1 if forward is np.log else span or 1)))
    if len(np.unique(keys[:1000])) <= count:
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) <= count:
            return values[first], Stencil(index, np.ones((1, len(values))))
    nodes = inverse(np.linspace(even.min(), even.max(), count))
    first, weights = _stencil(nodes, values)
    return nodes, Stencil(first, np.where(np.abs(weights) < 1e-12, 0, weights))


def _stencil(nodes: np.ndarray, at: np.ndarray) -> Stencil:
    first = np.clip(np.searchsorted(nodes, at) - POINTS // 2, 0, len(nodes) - POINTS)
    unit = nodes[first + 1] - nodes[first]
    points = [(nodes[first + k] - nodes[first]) / unit for k in range(POINTS)]
    return Stencil(first, lagrange_weights((at - nodes[first]) / unit, points))


def _starts(
    process: Process, chart: Chart, x0: Any, chosen: Any, share: Any, lag: float, fineness: float
) -> _Starts:
    """As many as it takes to interpolate the summaries of their routes."""
    axis = chart if chart.kind == "linear" else Chart("log", chart.wall)
    places, count = axis.forward(x0[chosen]), POINTS
    low, high = places.min(), places.max()
    if chart.kind == "softplus":
        count = max(count, int(2 * (high - low)) + 2)
    while count < 60 and len(chosen) > count and high > low:
        fine = np.linspace(low, high, 2 * count - 1)
        route = route_from(process, chart, axis.inverse(fine), lag)
        between = _stencil(fine[::2], fine[1::2]).matrix(count)
        smooth = np.log([route.spread, route.count + 0.03 * route.count.max() + 1e-300])
        smooth = np.vstack([smooth, route.count, np.log(route.sizes.T + 1e-300)])
        error = np.abs(smooth[:, ::2] @ between.T - smooth[:, 1::2]).max()
        astray = np.abs(between @ route.centre[::2] - route.centre[1::2]) / route.spread[1::2]
        if not max(error, astray.max() / 3) > 3e-3:
            break
        count = int(1.5 * count)
    nodes, along = _axis(places, round(count * fineness), np.asarray, np.asarray)
    point, entry = np.nonzero(along.weights)
    used, start = np.unique(along.indices[point, entry], return_inverse=True)
    x, weight = axis.inverse(nodes[used]), along.weights[point, entry] * share[entry]
    return _Starts(lag, x, route_from(process, chart, x, lag), chosen[entry], start, weight)


def route_from(process: Process, chart: Chart, x: np.ndarray, lag: Any) -> Route:
    return _in_batches(lambda part: routes(process, chart, *part), (x, lag + 0 * x))


def _in_batches(function: Any, tree: Any, size: int = 16) -> Any:
    count = len(jax.tree.leaves(tree)[0])
    picks = [np.minimum(k + np.arange(size), count - 1) for k in range(0, count, size)]
    results = [function(jax.tree.map(lambda a, p=p: a[p], tree)) for p in picks]
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *results)


class Unresolved(Exception):
    """No grid of a bearable size holds the density for these parameters."""


def _windows(
    process: Process, chart: Chart, s: _Starts, target: np.ndarray, level: int, reach: float
) -> list[tuple[Window, np.ndarray, np.ndarray]]:
    """Each with its nodes in the chart, and the indices of its starts."""
    route, jumps, fineness = s.route, process.model.jumps, 2 ** (level / 2)
    if jumps is None or not all(np.isfinite(a).all() for a in route):
        raise Unresolved
    if np.median(route.steps) > _MOST_STEPS:
        raise Unresolved
    ends = np.stack([route.centre, route.centre], axis=1)
    np.minimum.at(ends[:, 0], s.start, target)
    np.maximum.at(ends[:, 1], s.start, target)
    outward, width = np.array([-1, 1]), np.diff(route.core)
    # Where jumps hardly lead, the far tail of the noise counts.
    beyond = np.clip((ends - route.core) * outward + width / 6, 0, 3 * width)
    bare = route.chances * route.count[:, None] < 1e-4
    core = route.core + outward * (bare * beyond + width * (reach - 1) / 8)
    # One start far out in a steep drift soon leaves it, and should not slow all the others.
    need = int(np.clip(route.steps.max(), 4, max(128, np.median(route.steps))))
    steps = 1 << ((need - 1).bit_length() + level)

    groups = _groups(core)
    hull = np.array([[core[g, 0].min(), core[g, 1].max()] for g in groups])
    sizes, spread = (
        np.array([a[g].min(axis=0) for g in groups]) for a in (route.sizes, route.spread)
    )
    same = np.ones(len(groups))
    time = 0.8 * s.lag / (2 * steps) / reach**0.5
    spacing = Spacing(hull, time * same, sizes, spread, fineness * reach**0.25 * same)
    # A path may also overshoot its end, and jump back.
    margin = (route.reach - route.core) * outward
    back = margin[:, ::-1].clip(max=margin) / 2
    far = outward * np.maximum(outward * route.core + margin * reach**0.5, outward * ends + back)
    far = np.array([[far[g, 0].min(), far[g, 1].max()] for g in groups])
    far = outward * np.maximum(outward * far, outward * hull)
    windows = []
    for group, (c, cells) in zip(groups, _grids(process, chart, spacing, far), strict=True):
        x, rows = chart.inverse(c), np.resize(group, 1 if len(groups) == len(s.x) else _SHARED)
        places = chart.forward(s.x[rows])
        if places.min() < c[0] or places.max() > c[-1]:
            raise Unresolved
        starts = _stencil(c, places).matrix(len(c))
        arrays = x, cells * chart.slope(c), cells, terms_at(process, x)[:, 1], starts
        windows.append(
            (Window(*arrays, np.float64(s.lag), steps, jumps.law, jumps.relative), c, group)
        )
    return windows


def _groups(core: np.ndarray) -> list[np.ndarray]:
    """Neighbouring starts share a window if their cores overlap enough."""
    groups = [[0]]
    for k in range(1, len(core)):
        merged = core[[*groups[-1], k]]
        if len(merged) <= _SHARED and np.ptp(merged) < 2.5 * np.diff(merged).max():
            groups[-1].append(k)
        else:
            groups.append([k])
    return list(map(np.array, groups if 2.5 * len(groups) < len(core) else np.c_[: len(core)]))


def _grids(process: Process, chart: Chart, spacing: Spacing, far: np.ndarray) -> list[Any]:
    """Nodes and cells that reach from far[:, 0] to far[:, 1], or as far as the model holds."""
    for count in (160, SIZES[-1]):
        c, cells = _in_batches(lambda part, n=count: marches(process, chart, part, n), spacing)
        with np.errstate(all="ignore"):
            x, widths = chart.inverse(c), cells * chart.slope(c)
            smooth = np.abs(np.log(np.gradient(c, axis=1) / cells)) < 0.5
        digits = np.finfo(jax.numpy.result_type(float)).eps ** 0.7
        valid = smooth & (widths > digits * np.abs(x)) & (widths > 1e-100) & (widths < 1e100)
        lowest = count + 1 - valid[:, count::-1].cumprod(axis=1).sum(axis=1)
        highest = count + valid[:, count:].cumprod(axis=1).sum(axis=1)
        first = count - (c[:, count::-1] > far[:, :1]).sum(axis=1) - 3
        last = count + (c[:, count:] < far[:, 1:]).sum(axis=1) + 4
        if not ((first < 0) & (lowest == 0) | (last > c.shape[1]) & (highest == c.shape[1])).any():
            break
    first, last = np.maximum(first, lowest), np.minimum(last, highest)
    size = next((k for k in SIZES if k >= (last - first).max()), SIZES[-1])
    grids = []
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
        grids.append((c[k, part], cells[k, part]))
    return grids
