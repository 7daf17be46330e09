"""Which method serves each transition. The choice is made once, for concrete parameters."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.likelihood.fokker_planck_2d.chart import Chart, Moves, place
from jaxfp.likelihood.fokker_planck_2d.chart_selection import choose_chart
from jaxfp.likelihood.fokker_planck_2d.galerkin import Spectral, fitting_basis, modes_within
from jaxfp.likelihood.fokker_planck_2d.local import LATTICES, Windows
from jaxfp.likelihood.fokker_planck_2d.region import find_region, pilot_paths, representatives
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import cycled, cycled_size, namespace, repeat_to
from jaxfp.numerics.compilation import staged


class Level(NamedTuple):
    tolerance: float  # of the mean of the guessed errors, which are well above the true ones
    depth: float  # see `find_region`
    reach: float  # see `fitting_basis`
    modes: int  # at most
    squarings: int


LEVELS = (
    Level(4e-3, 6.0, 40.0, 640, 5),
    Level(2e-3, 8.0, 54.0, 1024, 6),
    Level(5e-4, 10.0, 72.0, 1664, 8),
)
_BLURRED = 9.0  # a basis of less reach is of no use
WORST = 3.0  # no single guess counts for more


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Route:
    method: Windows | Spectral
    rows: Any  # the transitions that it serves, with repeats as padding
    shared: int = field(metadata={"static": True})  # how many of them use the method's own lag


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    chart: Chart
    routes: tuple[Route, ...]
    order: Any  # where each transition is among the rows of all routes

    def log_density(self, process: Process, moves: Moves) -> jax.Array:
        """log p in the chart's coordinates."""
        moves = Moves(*map(jnp.asarray, moves))
        parts = [
            route.method.evaluate(process, self.chart, moves.take(route.rows), route.shared)[0]
            for route in self.routes
        ]
        return jnp.concatenate(parts)[self.order]


def pilot_chart(process: Process, x1: Any, x0: Any, lag: Any) -> tuple[Chart, np.ndarray]:
    """A chart for concrete transitions, and in it a sample of the states they may pass through."""
    first = representatives(x0)
    paths = pilot_paths(process, x0[first], lag[first])
    sample = np.concatenate([paths, x0[first], x1[representatives(x1)]])
    chart = choose_chart(process, sample, np.concatenate([x0, x1]))
    y = place(process, chart, np.concatenate([paths, x0]))[0]
    return chart, y[np.isfinite(y[:, 0])]


def make_plan(
    process: Process, given: Moves, level: int, weights: np.ndarray, exact_lags: bool = False
) -> tuple[Plan, Moves, np.ndarray]:
    """The plan for moves given in x; the same moves in its chart; and log |dx/dy| at their ends.

    `weights` sum to one. With `exact_lags` the result is differentiable in every lag.
    """
    chart, sample = pilot_chart(process, *given)
    (y1, log_jacobian), (y0, _) = (place(process, chart, x) for x in given[:2])
    moves, tolerance = Moves(y1, y0, given.lag), LEVELS[level].tolerance
    windows, on_lattice, errors = _try_windows(process, chart, moves, level, weights, exact_lags)
    local = np.ones(len(weights), dtype=bool)
    groups: list[tuple[Any, np.ndarray, np.ndarray]] = []
    if weights @ errors > tolerance:
        lags = moves.lag[moves.lag >= first_too_long(moves.lag, weights * errors, tolerance)]
        if spectral := _design(process, chart, sample, lags, level, exact_lags):
            own = is_lag(moves.lag, spectral.lag) & (not exact_lags)
            others = _try_spectral(process, spectral, chart, moves, own)
            local = _prefer_windows(errors, others, weights, tolerance)
            groups.append((spectral, ~local & own, ~local & ~own))
    if np.sum(local & on_lattice) <= LATTICES[level] ** 2:
        on_lattice[:] = False
    groups.append((windows, local & on_lattice, local & ~on_lattice))
    return _assemble(chart, groups), moves, log_jacobian


def _prefer_windows(
    errors: np.ndarray, others: np.ndarray, weights: np.ndarray, tolerance: float
) -> np.ndarray:
    """The better method for each move, unless one alone is nearly as good."""
    best = weights @ np.minimum(errors, others)
    if weights @ np.minimum(others, 1e3) < max(tolerance, 1.3 * best):
        return np.zeros(len(errors), dtype=bool)
    return (errors < others) | (weights @ errors < 1.3 * best)


def first_too_long(lags: Any, errors: Any, tolerance: float) -> Any:
    """The shortest lag at which the windows' errors add up to much."""
    xp = namespace(lags, errors)
    rising = xp.argsort(lags)
    return lags[rising][xp.argmax(xp.cumsum(errors[rising]) > tolerance / 2)]


def is_lag(lags: np.ndarray, lag: Any) -> np.ndarray:
    """Equality up to the rounding of times."""
    return np.abs(lags - lag) <= 1e-7 * lag


def commonest(lags: np.ndarray) -> Any:
    _, first, counts = np.unique(lags.astype(np.float32), return_index=True, return_counts=True)
    return lags[first[np.argmax(counts)]]


def _try_windows(
    process: Process, chart: Chart, moves: Moves, level: int, weights: np.ndarray, exact_lags: bool
) -> tuple[Windows, np.ndarray, np.ndarray]:
    """The method, which moves may use its lattice, and the errors."""
    lag = commonest(moves.lag)
    on_lattice = is_lag(moves.lag, lag)
    starts = moves.y0[on_lattice]
    slack = 0.02 * np.sqrt(lag)
    box = np.stack([starts.min(axis=0) - slack, starts.max(axis=0) + slack])
    windows = Windows(box, lag, level, bool(chart.walls.any()))
    errors = np.zeros(len(weights))
    on_lattice &= len(starts) > LATTICES[level] ** 2 and not exact_lags
    if on_lattice.any():
        own, between = np.fmin(windows.probe_lattice(process, chart, moves.take(on_lattice)), WORST)
        share, tolerance = weights[on_lattice], LEVELS[level].tolerance
        errors[on_lattice] = own + between
        # Moves that the lattice serves badly get windows of their own, unless those fail too.
        if share @ between > tolerance / 4 and np.median(own) < 3 * tolerance:
            on_lattice[on_lattice] = between < tolerance
    if not on_lattice.all():
        errors[~on_lattice] = windows.probe(process, chart, moves.take(~on_lattice))
    return windows, on_lattice, np.minimum(errors, WORST)


def _design(
    process: Process, chart: Chart, sample: Any, lags: np.ndarray, level: int, exact_lags: bool
) -> Spectral | None:
    """For these lags, from the first whose kernel the modes can resolve."""
    setting, sample, shortest = LEVELS[level], cycled(sample), lags.min()
    while True:
        span = np.array([shortest, lags.max()])
        region = find_region(process, chart, sample, span, np.asarray(setting.depth, span.dtype))
        if 0 < modes_within(region, _BLURRED) <= setting.modes:
            break
        if not (longer := lags[lags > 1.3 * shortest]).size:
            return None
        shortest = longer.min()
    ratios = lags[lags >= shortest] / shortest
    basis = fitting_basis(region, setting.reach, setting.modes)
    multiples = bool(is_lag(ratios, np.round(ratios)).all()) and not exact_lags
    doublings = int(np.log2(ratios.max() * 1.01)) + 1
    return Spectral(basis, shortest, setting.squarings, doublings, multiples)


def _try_spectral(
    process: Process, spectral: Spectral, chart: Chart, moves: Moves, own: np.ndarray
) -> np.ndarray:
    longer = ~own & (moves.lag >= spectral.lag)
    plan = _assemble(chart, [(spectral, own, longer)])
    (route,) = plan.routes
    errors = _errors(process, chart, spectral, moves.take(route.rows), route.shared)
    errors = errors[plan.order[: len(own)]]
    # Where the series is only ripples, a window knows more, however rough.
    return np.where((own | longer) & (errors < np.inf), np.minimum(errors, WORST), np.inf)


@staged(4)
def _errors(process: Process, chart: Chart, method: Spectral, moves: Moves, shared: int) -> Any:
    return method.evaluate(process, chart, moves, shared)[1]


def _assemble(chart: Chart, groups: list[tuple[Any, np.ndarray, np.ndarray]]) -> Plan:
    """From each method with the masks of the moves that use its own lag, and of the others."""
    routes, order, offset = [], np.zeros(len(groups[0][1]), dtype=int), 0
    for method, *masks in groups:
        parts = []
        for rows in map(np.flatnonzero, masks):
            order[rows] = offset + np.arange(len(rows))
            parts.append(repeat_to(rows, cycled_size(len(rows), 64)) if len(rows) else rows)
            offset += len(parts[-1])
        if any(map(len, parts)):
            routes.append(Route(method, np.concatenate(parts), len(parts[0])))
    return Plan(chart, tuple(routes), cycled(order))
