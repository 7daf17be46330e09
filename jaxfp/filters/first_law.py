"""What `initial=` means to a filter that holds the moments of the state."""

from typing import NamedTuple

import numpy as np

from jaxfp.model.measurement import CENTRES
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.model.structure import generic
from jaxfp.model.terms import names_in
from jaxfp.transitions.coefficients import coefficients

_TRIED = 1e-2, 1e4  # the sizes of the states at which a dependence is looked for


class FirstLaw(NamedTuple):
    """The variables that have an x0 are put there afterwards, by `linear.started`."""

    flat: np.ndarray  # the variables that start flat, as the options of `linear.long_run`
    given: int  # the rows of each series on which the likelihood is conditional


def first_law(process: Process, initial: str) -> FirstLaw:
    seen = np.isin(range(process.dim), process.model.observed)
    none, started = np.zeros_like(seen), np.isin(process.model.state, list(process.model.x0))
    if started.all():
        return FirstLaw(np.array([started, started]), 0)
    if started.any() and initial != "diffuse":
        return FirstLaw(np.array([none, started, started | seen]), 0)
    if initial != "diffuse":
        conditional = initial == "conditional"
        return FirstLaw(np.array([none, seen & conditional]), int(conditional))
    if seen.all():
        return FirstLaw(np.array([seen, seen]), 1)
    # The index of observability, of a system with the drift's pattern and no special values.
    pattern = _drift_pattern(process)
    step = np.eye(len(seen)) + pattern * np.random.default_rng(0).normal(size=pattern.shape)
    held = variables_read(process.model.declared)
    gauges = held * np.random.default_rng(1).uniform(1, 2, held.shape)
    powers = [gauges @ np.linalg.matrix_power(step, k) for k in range(len(seen))]
    ranks = [np.linalg.matrix_rank(np.vstack(powers[: k + 1])) for k in range(len(seen))]
    # No number of rows would pin down a variable that moves no mean, such as a volatility.
    shown = powers[-1].any(axis=0) | started
    return FirstLaw(np.array([shown, shown]), int(np.argmax(ranks)) + 1)


def repeated(model: Model, present: np.ndarray) -> np.ndarray:
    """Whether each value follows another of the same thing in its row, as a replicate does.

    Such a value counts even in a row on which the likelihood is conditional.
    """
    return present & (np.tril(alike(model), -1) @ present > 0)


def alike(model: Model) -> np.ndarray:
    """One for each pair of columns that read the same variables, else zero."""
    held = np.column_stack([variables_read(model), model.observed])
    return (held == held[:, None]).all(axis=-1).astype(int)


def variables_read(model: Model) -> np.ndarray:
    """For each column, the variables that its mean holds."""
    held = np.eye(model.dim, dtype=bool)[list(model.observed)]
    for row, law in zip(held, model.measurement, strict=False):
        centres = (term for name, term in law.terms if name in CENTRES)
        row |= np.isin(model.state, list(names_in(*centres)))
    return held


def _drift_pattern(process: Process) -> np.ndarray:
    """Whether the drift of each variable depends on each."""
    d, frozen = process.dim, generic(process).frozen(0.5, [0.5] * len(process.model.inputs))
    states = np.geomspace(*_TRIED, 32)[:, None] * np.random.default_rng(0).uniform(0.5, 1, (32, d))
    states = np.vstack([states, -states])
    here, *moved = (
        np.nan_to_num(coefficients(frozen, states * (1 + unit))[0]) for unit in np.eye(d + 1, d, -1)
    )
    return (np.array(moved) != here).any(axis=1).T
