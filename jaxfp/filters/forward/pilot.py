"""Find where each hidden state lies, by a pilot run of the filter with wide windows.

The guide is a Gaussian, and so misses a second well or a heavy tail. The pilot run does not.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxfp.filters.forward.discretisation import FilterMesh, Tables, make_mesh, make_tables
from jaxfp.filters.forward.guide import hull, make_guide, nominal_path
from jaxfp.filters.forward.observations import Rows, error_size, plausible_states, span_for
from jaxfp.filters.forward.smoother import (
    TOUCHING,
    Linearised,
    Marginals,
    StateLaws,
    forward_backward,
)
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, Array
from jaxfp.numerics.compilation import staged
from jaxfp.transitions.coefficients import tabulate
from jaxfp.transitions.grid.boundaries import Span
from jaxfp.transitions.grid.grid import design_grid, lag_grid_for
from jaxfp.transitions.grid.pointwise import on_grid
from jaxfp.transitions.stationary import stationary_at

_make_tables, _make_guide = staged()(make_tables), staged()(make_guide)
ROUNDS = 16  # of linearising the guide again
_SETTLED = 2e-3  # the mean change of log p at which a grid is fine enough
_SHRUNK = 0.75  # a span that shrinks by less is not worth another grid
# Depths, in standard deviations of a normal law: of the laws that are reported, of what a grid
# must cover, and of what a window must hold.
_REPORTED, _COVERED, _HELD = 5.5, 3.5, 4.5


class PilotRun(NamedTuple):
    span: Span  # what a grid must cover
    system: Linearised
    laws: StateLaws

    def sharpened(self) -> StateLaws:
        """The same laws, on windows no wider than they need."""
        (filtered, smoothed, _), mesh = self.laws, self.system.tables.mesh
        window = hull(filtered.extent(_REPORTED), smoothed.extent(_REPORTED))
        return forward_backward(
            self.system, smoothed.centred(window, mesh.cells) if mesh.ring else window
        )

    def cells_needed(self) -> int:
        """The coarsest grid on which the density of the likeliest steps has settled."""
        process, tables, rows, nominal, _ = self.system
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


def linearised_about(process: Process, tables: Tables, rows: Rows, likely: Array) -> Linearised:
    nominal = nominal_path(process, tables, rows, likely)
    error = nominal.error(process)
    # Without its table and its lags, one compiled guide serves even and uneven times.
    bare = tables._replace(table=None, mesh=tables.mesh._replace(lag_grid=None))
    guide = _make_guide(bare, rows, nominal, error)
    return Linearised(process, tables, rows, nominal, guide)


def pilot_run(
    process: Process, rows: Rows, lags: tuple[float, float], cells: int, flat: bool
) -> PilotRun:
    """`lags` are the shortest and the longest to be served."""
    real = rows.sign > 0
    states, ranges = plausible_states(process, rows)
    outer = span_for(process, states[real], ranges, lags)
    stationary = not flat and stationary_at(process, outer.bulk).exists

    def settled(span: Span, likely: np.ndarray) -> tuple[Linearised, np.ndarray]:
        mesh = make_mesh(design_grid(process, span, cells), lag_grid_for(*lags), stationary)
        system, likely = _iterate_guide(
            process, tables_on(process, mesh), rows, mesh.locate(likely)
        )
        return system, mesh.state(likely)[0]

    def span_of(middle: np.ndarray, extent: np.ndarray) -> Span:
        return span_for(process, middle[real], np.clip(extent, *outer.edges), lags)

    span, likely = outer, np.column_stack([states, states])
    for _ in range(6):  # with large errors the states fill only a small part of the first grid
        system, likely = settled(span, likely)
        before, span = span, span_of(system.nominal.state, likely)
        if not np.diff(span.edges) < _SHRUNK * np.diff(before.edges):
            break
    for _ in range(4):
        laws, mesh = _widen(system, _wide_windows(system)), system.tables.mesh
        extent = laws.smoothed.extent(_COVERED)
        span = span_of(*(mesh.state(at)[0] for at in (laws.smoothed.moments()[0], extent)))
        ends = mesh.state(np.array([0.0, cells]))[0]
        touched = np.array([extent.min() < 0.5, extent.max() > cells - 0.5])
        if mesh.ring or not (touched & (SIDES * (outer.edges - ends) > 0)).any():
            break
        system, likely = settled(span, likely)
    return PilotRun(span, system, laws)


def towards_guide(system: Linearised, likely: Array, count: int | Array) -> Any:
    """The next path to linearise about, and whether any row was far from the guide's answer."""
    move = system.tables.window(system.guide.y_at(SIDES)) - likely
    # Whole moves would swing for ever between a wide guess and a narrow one.
    likely = likely + move / (1 + count / 3)
    return likely, (abs(move).mean(axis=1) > (likely[:, 1] - likely[:, 0]) / 3).any()


def _iterate_guide(
    process: Process, tables: Tables, rows: Rows, likely: np.ndarray
) -> tuple[Linearised, np.ndarray]:
    """Linearise about the guide's own answer until that stays put."""
    for count in range(ROUNDS):
        system = linearised_about(process, tables, rows, likely)
        likely, moved = towards_guide(system, likely, count)
        if not moved:
            break
    return system, likely


def _wide_windows(system: Linearised) -> np.ndarray:
    """Windows that also hold the guide's filtered law, and the states that the value allows."""
    process, tables, rows, nominal, guide = system
    ends = np.column_stack([nominal.state, nominal.state])
    for _ in range(2):  # the error may be larger out there
        error = error_size(process, ends, nominal.finest[:, None])
        positions = tables.mesh.locate(rows.value[:, None] + 5 * error * SIDES)
        ends = tables.mesh.state(positions)[0]
    filtered = guide.filtered[:, None] + 6 * np.sqrt(guide.filtered_variance)[:, None] * SIDES
    wanted = hull(tables.y_at(positions), filtered)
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
