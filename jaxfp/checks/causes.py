"""The diagnosis of a record: from a model's residuals, or from the data alone."""

from dataclasses import replace

import numpy as np

from jaxfp.checks.diagnosis import Cause, Column, diagnose
from jaxfp.checks.markov.score import standardised_steps
from jaxfp.checks.residual_tests import normal_scores
from jaxfp.data.record import Record
from jaxfp.inference.kramers_moyal import wrap
from jaxfp.model.formula import Formula
from jaxfp.model.model import Model
from jaxfp.model.terms import Formulas

ROWS = 1 << 15  # of a longer record, residuals are taken in stretches that add up to this
_COLUMNS = 6  # of more, only those with the most memory are examined


def causes_in_residuals(model: Model, record: Record, u: np.ndarray) -> tuple[Cause, ...]:
    """What the model lacks, the strongest first, from the transform `u` of each transition."""
    z = normal_scores(u).reshape(len(u), -1)
    has, found = features_of(model), []
    for cause in _by_column(z, record, periods_of(model), model.is_markov):
        if cause.name == "memory" and not model.is_markov:
            # A filter's innovations tell little more than the sign of what it has missed.
            reverses = (cause.value or 0) < 0
            names = ("noise",) if reverses else ("averaged", "inertia", "coloured")
        else:
            names = cause.names  # type: ignore[assignment]
        lacking = [name for name in names if name not in has]
        other = "tails" if cause.name in ("jumps", "volatility") else "memory"
        found.append(replace(cause, name=(*lacking, other)[0], alternatives=tuple(lacking[1:])))
    return tuple(found)


def causes_in_data(record: Record, periods: np.ndarray) -> tuple[Cause, ...]:
    """What keeps the record from being a diffusion of any drift and any spread."""
    record = record.excerpt(ROWS)
    pairs = record.pairs()
    start, end = (x.reshape(len(x), -1) for x in (pairs.x0, pairs.x1))
    causes = _by_column(standardised_steps(start, end, pairs.lag, periods), record, periods, True)
    return tuple(cause for cause in causes if cause.name not in ("drift", "diffusion"))


def features_of(model: Model) -> frozenset[str]:
    """The causes that the model allows for already."""
    found = set(model.features & {"noise", "averaged", "jumps"})
    hidden = {name for k, name in enumerate(model.state) if k not in model.observed}
    for term, names in ((model.drift, {"inertia", "coloured"}), (model.spread, {"volatility"})):
        # A function may hold any variable.
        if hidden and (
            not isinstance(term, Formulas) or any(hidden & {*f.names} for f in _seen(model, term))
        ):
            found |= names
    return frozenset(found)


def _seen(model: Model, term: Formulas) -> list[Formula]:
    """The formulas in the rows of the variables that are seen."""
    width = len(term.entries) // model.dim
    rows = (term.entries[k * width : (k + 1) * width] for k in model.observed)
    return [formula for row in rows for formula in row] or list(term.entries)


def periods_of(model: Model) -> np.ndarray:
    """For each column of the data, the length of its ring, or NaN."""
    return np.where(model.domain.periodic, model.domain.periods, np.nan)[list(model.observed)]


def _by_column(z: np.ndarray, record: Record, periods: np.ndarray, markov: bool) -> list[Cause]:
    pairs = record.pairs()
    start, times = pairs.x0.reshape(z.shape), record.clock(pairs.row1)
    end = pairs.x1.reshape(z.shape)
    end = np.where(np.isnan(periods), end, start + wrap(end - start, periods))
    memory = np.abs(np.nansum(z[1:] * z[:-1], axis=0))
    found = []
    for k in np.argsort(-memory)[:_COLUMNS].tolist():
        kept = np.isfinite(z[:, k])
        first = np.diff(pairs.first.cumsum()[kept], prepend=0) > 0
        lag = float(np.median(pairs.lag))
        data = Column(z[kept, k], start[kept, k], end[kept, k], times[kept], lag, first)
        found += [replace(cause, column=k) for cause in diagnose(data, markov)]
    return sorted(found, key=lambda cause: -cause.strength)
