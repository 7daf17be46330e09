"""Find where each hidden state lies, by a pilot run of the filter with wide windows.

The guide is a Gaussian, and so misses a second well or a heavy tail. The pilot run does not.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfp.filters.forward.discretisation import FilterMesh, Tables, make_mesh, make_tables
from jaxfp.filters.forward.guide import PlacedPeaks, hull, make_guide, nominal_path
from jaxfp.filters.forward.smoother import (
    NODES,
    TOUCHING,
    Linearised,
    Marginals,
    StateLaws,
    forward_backward,
)
from jaxfp.filters.measured import Rows, is_plain
from jaxfp.filters.peaks import plausible_states, span_for
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, Array
from jaxfp.numerics.compilation import staged
from jaxfp.transitions.coefficients import tabulate
from jaxfp.transitions.grid.boundaries import Span
from jaxfp.transitions.grid.grid import design_grid, lag_grid_for
from jaxfp.transitions.grid.pointwise import on_grid
from jaxfp.transitions.stationary import log_law, stationary_at

_make_tables, _make_guide = staged()(make_tables), staged()(make_guide)
ROUNDS = 16  # of linearising the guide again
_SETTLED = 2e-3  # the mean change of log p at which a grid is fine enough
_SHRUNK, _GROWN = 0.75, 0.9  # a span that changes by less is not worth another grid
# Depths, in standard deviations of a normal law: of the laws that are reported, of what a grid
# must cover, and of what a window must hold.
_REPORTED, _COVERED, _HELD = 5.5, 3.5, 4.5


class Survey(NamedTuple):
    """Where the guide alone puts the states."""

    span: Span
    outer: Span  # all that the values allow, as far as they set a limit
    usual: np.ndarray  # the same within the bulk of the stationary law; it holds `span` too
    system: Linearised


class PilotRun(NamedTuple):
    span: Span  # what a grid must cover
    system: Linearised
    laws: StateLaws

    def sharpened(self) -> StateLaws:
        """The same laws, on windows no wider than they need."""
        (filtered, smoothed, _), mesh = self.laws, self.system.tables.mesh
        window = hull(filtered.extent(_REPORTED), smoothed.extent(_REPORTED))
        window = smoothed.centred(window, mesh.cells) if mesh.ring else window
        return forward_backward(self.system, window, NODES << (smoothed.focus is not None))

    def cells_needed(self) -> int:
        """The coarsest grid on which the density of the likeliest steps has settled."""
        process, tables, rows, nominal, *_ = self.system
        mesh, later = tables.mesh, np.flatnonzero(~rows.first)
        later = later[:: -(-len(later) // 512)]
        steps = nominal.state[later], nominal.state[later - 1], rows.lag[later]
        cells, known = mesh.cells, on_grid(process, mesh.grid, mesh.lag_grid, *steps)
        while cells < 256:
            grid = design_grid(process, self.span, 2 * cells)
            before, known = known, on_grid(process, grid, mesh.lag_grid, *steps)
            if not np.abs(known - before).mean() > _SETTLED:
                break
            cells *= 2
        return cells


def tables_on(process: Process, mesh: FilterMesh) -> Tables:
    return _make_tables(tabulate(process, mesh.grid.nodes), mesh)


def linearised_about(
    process: Process, tables: Tables, rows: Rows, likely: Array, peaks: PlacedPeaks | None = None
) -> Linearised:
    nominal, peaks = nominal_path(process, tables, rows, likely, peaks)
    # Without its table, its lags and the values, one compiled guide serves all records.
    bare = tables._replace(table=None, mesh=tables.mesh._replace(lag_grid=None))
    guide = _make_guide(bare, rows._replace(values=None), nominal, peaks)
    return Linearised(process, tables, rows, nominal, guide, peaks)


def survey(
    process: Process, rows: Rows, lags: tuple[float, float], cells: int, flat: bool
) -> Survey:
    """`lags` are the shortest and the longest to be served."""
    real = rows.sign > 0
    states, ranges = plausible_states(process, rows.values, rows.first)
    span = outer = span_for(process, states[real], ranges, lags)
    law, likely = stationary_at(process, outer.bulk), np.column_stack([states, states])
    for _ in range(8):  # with large errors the states fill only a small part of the first grid
        system, likely = _settled(process, rows, span, cells, law.exists and not flat, likely)
        tables, before = system.tables, span
        extent = tables.mesh.state(tables.window(system.guide.y_at(3 * SIDES)))[0]
        if not is_plain(process.model):  # a count of zero, for one, sets no lower limit
            wider = span_for(process, outer.edges, extent, lags).edges
            outer = outer._replace(edges=np.where(tables.mesh.grid.tail[0], outer.edges, wider))
        span = span_for(process, system.nominal.state[real], np.clip(extent, *outer.edges), lags)
        old, new = (np.diff(tables.mesh.locate(s.edges))[0] for s in (before, span))
        if not (np.diff(span.edges) < _SHRUNK * np.diff(before.edges) or old < _GROWN * new):
            break
    mass = log_law(process, law.mesh)[1]  # the guide may miss a second well
    bulk = law.mesh.nodes[::3][law.exists & (mass > mass.max() - _COVERED**2 / 2)]
    usual = np.append(span.edges, np.clip(bulk, *outer.edges))
    return Survey(span, outer, np.array([usual.min(), usual.max()]), system)


def pilot_run(surveyed: Survey) -> PilotRun:
    _, outer, _, system = surveyed
    process, rows, lags = system.process, system.rows, (outer.shortest, outer.longest)
    for _ in range(4):
        laws, mesh = _widen(system, _wide_windows(system)), system.tables.mesh
        extent = laws.smoothed.extent(_COVERED)
        middle, states = (mesh.state(at)[0] for at in (laws.smoothed.moments()[0], extent))
        span = span_for(process, middle[rows.sign > 0], np.clip(states, *outer.edges), lags)
        touched = np.array([extent.min() < 0.5, extent.max() > mesh.cells - 0.5])
        if mesh.ring or not (touched & (SIDES * (outer.edges - mesh.probes[[0, -1]]) > 0)).any():
            break
        likely = mesh.state(system.tables.window(system.guide.y_at(SIDES)))[0]
        system = _settled(process, rows, span, mesh.cells, mesh.stationary, likely)[0]
    return PilotRun(span, system, laws)


def towards_guide(system: Linearised, likely: Array, count: int | Array) -> Any:
    """The next path to linearise about, and whether any row was far from the guide's answer."""
    move = system.tables.window(system.guide.y_at(SIDES)) - likely
    # Whole moves would swing for ever between a wide guess and a narrow one.
    likely = likely + move / (1 + count / 3)
    return likely, (abs(move).mean(axis=1) > (likely[:, 1] - likely[:, 0]) / 3).any()


def _settled(
    process: Process, rows: Rows, span: Span, cells: int, stationary: bool, states: np.ndarray
) -> tuple[Linearised, np.ndarray]:
    """On a new grid, linearise about the guide's own answer until that stays put."""
    lag_grid = lag_grid_for(span.shortest, span.longest)
    mesh = make_mesh(design_grid(process, span, cells), lag_grid, stationary)
    tables, likely, peaks = tables_on(process, mesh), mesh.locate(states), None
    for count in range(ROUNDS):
        system = linearised_about(process, tables, rows, likely, peaks)
        (likely, moved), peaks = towards_guide(system, likely, count), system.peaks
        if not moved:
            break
    return system, mesh.state(likely)[0]


def _wide_windows(system: Linearised) -> np.ndarray:
    """Windows that also hold the guide's filtered law, and the states that the value allows."""
    tables, guide, peaks = system.tables, system.guide, system.peaks
    filtered = guide.filtered[:, None] + 6 * np.sqrt(guide.filtered_variance)[:, None] * SIDES
    wanted = hull(tables.y_at(peaks.within(tables.mesh, 5)), filtered)
    reach = (wanted - guide.centre[:, None]) / guide.spread[:, None]
    return tables.window(guide.y_at(SIDES * np.clip(SIDES * reach, 7, 14)))


def _widen(system: Linearised, window: np.ndarray) -> StateLaws:
    """Move the windows until each holds its state."""
    mesh = system.tables.mesh
    for _ in range(6):
        laws = forward_backward(system, window)
        short = _cut_short(mesh, laws.smoothed)
        if not short.any():
            break
        kept = np.where(short.any(axis=1, keepdims=True), laws.smoothed.extent(7), window)
        window = mesh.fit(np.where(short, window + SIDES * np.diff(window), kept))
    return laws


def _cut_short(mesh: FilterMesh, law: Marginals) -> np.ndarray:
    """The ends of windows that leave out mass which the grid has room for."""
    if mesh.ring:
        room = np.diff(law.window) < (1 - TOUCHING) * mesh.cells
    else:
        room = SIDES * (law.window - mesh.cells / 2) < (0.5 - TOUCHING) * mesh.cells
    return room & (law.depths()[:, [0, -1]] < _HELD)
