"""What a fit with random effects says of each series, and of a spread of zero."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from jaxfp.effects.population import Population, places
from jaxfp.errors import ModelError
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.maximise import SAME_HEIGHT, Optimum, converge
from jaxfp.inference.problem import Problem
from jaxfp.model.terms import names_in
from jaxfp.starts.surrogate import Nested

if TYPE_CHECKING:
    from pandas import DataFrame

_TRIFLE = 0.002  # of log-likelihood, which a move of 0.06 standard errors gains
_EVIDENT = 3.0  # standard errors of a spread
_STEPS = 60
_LOST = 1e-3  # a share of the population that matters


def own_values(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and standard deviation of each series' effects, in columns."""
    if not estimate.process.model.random:
        raise ModelError("This model has no random effects. Fit with random={'D': 'lognormal'}.")
    solver: Any = estimate.solver()
    return solver.posteriors(estimate.valid)[-2:]


def table(estimate: Estimate) -> "DataFrame":
    """Those as a row for each series. Needs float64."""
    import pandas as pd

    values, errors = own_values(estimate)
    columns: dict[str, np.ndarray] = {}
    for k, name in enumerate(estimate.process.model.random):
        columns |= {name: values[:, k], f"{name}_stderr": errors[:, k]}
    return pd.DataFrame(columns).rename_axis("series")


def first_value_effects(problem: Problem) -> list[str]:
    """Those that may set a series' level, of which a conditional likelihood ignores the first sign.

    It can then have a second maximum, with a slow drift and no spread.
    """
    model = problem.process.model
    drift = names_in(model.drift) if model.symbolic else {*model.random, *model.state}
    if problem.how.initial == "stationary" or model.x0 or drift.isdisjoint(model.state):
        return []
    return [name for name in model.random if name in drift]


def _correlations(problem: Problem, k: int) -> np.ndarray:
    """The places of those of one effect."""
    count = len(problem.process.model.random)
    pairs, where = np.triu_indices(count, 1), places(problem.process)[2 * count :]
    return where[np.any(np.equal(pairs, k), axis=0)[: len(where)]]


def past_small_spreads(problem: Problem, optimum: Optimum, max_steps: int) -> Optimum:
    """Look for a higher maximum, if a spread may be zero and other parameters may stand in for it.

    A slow drift mimics levels that differ, so the search starts again from fits to single series.
    And a spread that stops at zero would go on to negative values: to opposite correlations.
    """
    surrogate: Any = problem.surrogate
    model, limits = problem.process.model, problem.limits
    if not _may_be_zero(problem, optimum, _EVIDENT).any() or limits.free.sum() == 2:
        return optimum

    def higher(vector: np.ndarray) -> Optimum:
        other = converge(problem, limits.clip(vector), 0, min(max_steps, _STEPS))
        gain = problem.gain(optimum.point, other.point)
        better = gain > (-SAME_HEIGHT if optimum.failure else _TRIFLE) and not other.failure
        return other.after(optimum) if better else optimum

    if (start := surrogate.from_single_series(limits)) is not None:
        optimum = higher(start.vector)
    for k, name in enumerate(model.effect_sds * model.correlated):
        if (vector := optimum.point.vector.copy())[problem.process.layout.select(name)] == 0:
            vector[_correlations(problem, k)] *= -1
            optimum = higher(vector)
    return optimum


def _may_be_zero(problem: Problem, optimum: Optimum, errors: float) -> np.ndarray:
    """Whether each spread is free, and within so many standard errors of zero."""
    count, known = len(problem.process.model.random), optimum.curvature
    spreads, vector = places(problem.process)[count : 2 * count], optimum.point.vector
    small = problem.limits.free & (problem.limits.lower == 0) & np.isfinite(optimum.point.value)
    if known is not None and not optimum.failure:
        small &= (vector == 0) | ~(vector**2 > errors**2 * np.diag(known.covariance()))
    return small[spreads]


def without_spreads(problem: Problem, optimum: Optimum, simpler: Nested | None) -> Nested | None:
    """The simpler model, with each spread at zero that may as well be, and its correlations."""
    effects, point = list(problem.process.model.random), optimum.point
    pinned, loss = np.zeros(len(point.vector), dtype=bool), None
    names: list[str] = []
    for k in np.flatnonzero(_may_be_zero(problem, optimum, 1)).tolist():
        trial, loss = pinned.copy(), loss or problem.loss(point.vector, 0)
        trial[[places(problem.process)[len(effects) + k], *_correlations(problem, k)]] = True
        trial &= problem.limits.free
        lower = problem.limits.clip(point.vector * ~trial)
        if problem.gain(loss(lower), loss(point.vector)) < _TRIFLE:
            pinned, names = trial, [*names, effects[k]]
    if not names:
        return simpler
    spreads = ", ".join(f"{name}_sd" for name in names)
    note = f"The spread {spreads} is at zero: the series do not differ in {', '.join(names)}."
    if set(names) & set(first_value_effects(problem)):
        note += (
            " If they begin in a steady state, initial='stationary' counts their first values too."
        )
    simpler = simpler or Nested(problem.process.at(point.vector), pinned, "")
    process = simpler.process.at(problem.limits.clip(simpler.process.vector * ~pinned))
    return Nested(process, pinned | simpler.pinned, f"{simpler.note} {note}".strip(), simpler.lacks)


def invalid_tails(problem: Problem, vector: np.ndarray) -> tuple[str, ...]:
    """Remarks on normal laws that reach values at which the model is not defined."""
    process, remarks = problem.process.at(vector), []
    population = Population.of(process)
    for k, name in enumerate(process.model.random):
        with np.errstate(all="ignore"):
            share = scipy.special.ndtr(-population.mean[k] / population.sd[k])
        zero = vector * (np.arange(len(vector)) != places(process)[k])
        if not population.lognormal[k] and _LOST < share < 0.5 and not problem.admits(zero):
            remarks.append(
                f"The normal law of {name} gives {share:.1%} of the series a value below zero, "
                f"which the fit leaves out. Use random={{{name!r}: 'lognormal'}}."
            )
    return tuple(remarks)
