"""Quick looks at the data behind a fit, each of which may add a sentence to its summary."""

from dataclasses import replace

import numpy as np

from jaxfp.checks.causes import causes_in_data, periods_of
from jaxfp.checks.remedies import remedy
from jaxfp.data.convert import as_record
from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs, Transitions, join
from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.likelihood import choose, transition_terms
from jaxfp.model.process import Process
from jaxfp.model.terms import names_in
from jaxfp.numerics.arrays import ROUNDING, TINY
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.moments import start_and_step
from jaxfp.transitions.protocol import Method

_JUMP = 7  # in standard deviations of a step; only longer ones are looked at closely
_TYPICAL = 200
_MANY = 0.01  # of the steps
_FULL_TURN = 0.9799, 1.0001  # the share of a turn that the range of wrapped angles covers
_ACROSS, _HALFWAY = 0.8, 0.1  # of the range: wrapping gives steps across it, and none near half
_SEAM = 0.05  # of a curve's range: a larger difference between the ends of a ring is a jump
_ONE_SIGMA = 0.68  # the quantile of a normal step's size at its standard deviation
_GROUP_GROWTH = 0.35  # n steps are put in n to this power groups of their starts
_REVERSAL, _CLEAR = -0.04, -3.7  # a correlation worth a note, and its distance in standard errors


def with_notes(estimate: Estimate) -> Estimate:
    process, record = estimate.process, estimate.data
    found = [None if record.partial else _missing(record.given), _names(process)]
    if not process.model.features & {"hidden", "forcing", "measurement"}:
        found.append(_angles(process, record))
    if not process.model.features - {"x0"} and not record.partial and record.is_local:
        found += [_outliers(process, record, estimate.failure is None), _reversals(process, record)]
    return replace(estimate, notes=(*estimate.notes, *filter(None, found)))


def _missing(record: Record) -> str | None:
    if len(record.values) - len(record.starts) <= record.n_transitions or not record.is_local:
        return None
    some, every = record.row_counts
    absent = len(record.values) - every
    if partial := some - every:
        return (
            f"{partial} rows lack some of the variables. Their other values are not used: like "
            f"the {absent - partial} empty rows, they lengthen the transition across them."
        )
    if absent and not any("missing" in note for note in record.notes):
        return f"{absent} missing values lengthen the transitions across them."
    return None


def _names(process: Process) -> str | None:
    model = process.model
    count = len(names_in(model.drift, model.spread))
    if model.symbolic and count > 2 and names_in(*model.terms).isdisjoint(model.state):
        return (
            f"No formula contains the state {', '.join(model.state)}, so every name was fitted as "
            "a parameter. If one of them is the state, say so with state=."
        )
    if "t" in model.names:
        return "t was fitted as a parameter. If it is time, say so with time='t' (--clock t)."
    return None


def _angles(process: Process, record: Record) -> str | None:
    """Signs that the data and the model disagree on whether, or how, the state goes round."""
    periods = np.where(process.periodic, process.model.domain.periods, np.inf)
    steps = np.abs(start_and_step(process, record, record.extent.sample)[1])
    if (steps > periods / 2).any(axis=1).mean() >= _MANY:
        return (
            "Many steps exceed half a turn, and the likelihood on a ring ignores whole turns. If "
            "the angles are in degrees, give the domain (0, 360); otherwise sample faster, or fit "
            "the unwrapped angle on the line."
        )
    if process.dim > 1:
        return None
    if not process.periodic[0]:
        span = record.extent.high - record.extent.low
        turn = any(_FULL_TURN[0] < span / period < _FULL_TURN[1] for period in (2 * np.pi, 360))
        halfway = abs(steps / span - 0.5) < _HALFWAY
        if turn and (steps > _ACROSS * span).sum() > max(2, halfway.sum()):
            return "The values jump by a full turn. If they are angles, make the domain periodic."
    elif np.isfinite(process.vector).all():
        x = np.linspace(process.lower[0], process.upper[0], 64)
        if any(
            abs(v[0] - v[-1]) > _SEAM * np.ptp(v) + ROUNDING * abs(v[0])
            for v in coefficients(process, x)
        ):
            return "The drift or the diffusion jumps where the ends of the ring are joined."
    return None


def _outliers(process: Process, record: Record, known: bool) -> str | None:
    """Screen by the length of the steps, then ask the transition density."""
    pairs = join([record.extent.sample, record.extent.jumps])
    x0, step = start_and_step(process, record, pairs)
    variance, expected = np.ones_like(step), np.zeros_like(step)
    if np.isfinite(process.vector).all():
        (drift, before), (_, after) = (
            coefficients(process, x[:, 0] if process.dim == 1 else x) for x in (x0, x0 + step)
        )
        expected = drift.reshape(step.shape) * pairs.lag[:, None]
        if known:
            diffusion = np.maximum(before, after).reshape(len(x0), process.dim, -1)
            variance = np.diagonal(diffusion, 0, 1, 2)
    # Any part of the drift's step may be made, since the drift weakens on the way.
    excess = step - np.clip(step, np.minimum(expected, 0), np.maximum(expected, 0))
    spread = np.sqrt(variance * pairs.lag[:, None] + TINY)
    sizes = np.abs([excess, step, step - expected]) / spread
    # Where most values repeat, the usual step is that of those which do not.
    sizes[1:] = np.where(step != 0, sizes[1:], np.nan)
    unit = np.nanquantile(sizes[1:], _ONE_SIGMA, axis=1).min(axis=0)
    size = (sizes[0] / (unit + TINY)).max(axis=1)
    _, unique = np.unique(pairs.row0[size > _JUMP], return_index=True)
    suspects = np.flatnonzero(size > _JUMP)[unique]
    suspects = suspects[np.argsort(-size[suspects])][:_TYPICAL]
    # A flexible model can bend to make one wild value likely.
    lone = len(suspects) <= 4 and size.max() > 3 * _JUMP
    if len(suspects) and known and not lone:
        typical = np.linspace(0, len(size) - 1, _TYPICAL).astype(int)
        chosen = np.append(suspects, typical)
        surprisal = _surprisal(process, pairs.take(chosen), variance[chosen])
        # A reflecting wall or a barrier can make a long step unremarkable.
        usual = np.nanmedian(surprisal[len(suspects) :]) if np.isfinite(surprisal).any() else 0
        likely = surprisal[: len(suspects)] < usual + np.log(record.n_transitions) + 4
        suspects = suspects[~likely]
    if not len(suspects):
        return None
    # A spike makes two long steps, and the first of them ends on it.
    worst = suspects[0]
    before = suspects[pairs.row1[suspects] == pairs.row0[worst]]
    worst = before[0] if len(before) else worst
    others = len(set(pairs.row0[suspects]) - set(pairs.row1[suspects])) - 1
    return (
        f"The value {', '.join(f'{v:.6g}' for v in np.ravel(pairs.x1[worst]))} at "
        f"{record.locate(pairs.row1[worst])} is an outlier: the step to it is {size[worst]:.3g} "
        f"times the usual size{f', and there are {others} more' if others > 0 else ''}. Such steps "
        "pull on the estimate. If they are errors, mark them as missing, or if they are many, fit "
        "measurement=jaxfp.Measurement('student', sd='e')"
        + ("; if they are real, they are jumps." if process.dim == 1 and others > 0 else ".")
    )


def _surprisal(process: Process, pairs: Pairs, variance: np.ndarray) -> np.ndarray:
    """Minus log p, in units of the local size of a step; NaN if it is not worth computing."""
    if process.dim > 1:
        return np.full(len(pairs.lag), np.nan)
    try:
        record = as_record(Transitions(*pairs[:3]), dim=1)
        log_p = transition_terms(choose(process.model, record, Method()), process, 0)(process)
    except InputError:
        return np.full(len(pairs.lag), np.nan)
    return -log_p - np.log(variance[:, 0] * pairs.lag + TINY) / 2


def _reversals(process: Process, record: Record) -> str | None:
    """Measurement noise makes the part of a step that the state does not explain undo the last."""
    if process.dim > 1 or record.n_transitions < 100:
        return None
    record = record.excerpt(1 << 14)
    pairs = record.pairs()
    x0, step = (column[:, 0] for column in start_and_step(process, record, pairs))
    groups = int(np.clip(len(x0) ** _GROUP_GROWTH, 3, 20))
    group = np.searchsorted(np.quantile(x0, np.arange(1, groups) / groups), x0)

    def local(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values)[group] / np.bincount(group)[group]

    def without_slope(values: np.ndarray) -> np.ndarray:
        return values - x0 * local(x0 * values) / (local(x0**2) + TINY)

    x0, step = x0 - local(x0), step - pairs.lag * local(step) / local(pairs.lag)
    rest = without_slope(step)
    rest = rest / (local(np.abs(rest)) + TINY)
    previous = np.clip(np.roll(rest, 1), -3, 3) * ~pairs.first
    previous = without_slope(previous) - local(previous)
    products = rest * previous * ~pairs.first
    reversal = products.sum() / np.sqrt((rest @ rest) * (previous @ previous) + TINY)
    if reversal > _REVERSAL or products.sum() > _CLEAR * np.linalg.norm(products):
        return None
    # So do a season, a trend and rounding, which the goodness of fit names.
    causes = causes_in_data(record, periods_of(process.model))
    better = causes and causes[0].names == ("noise",) and remedy(process.model, record, causes[0])
    if not better:
        return None
    name = better.arguments()["noise"]
    return (
        f"Residual steps tend to reverse (correlation {reversal:+.2f}), which looks like "
        f"measurement noise and would inflate the diffusion. Add noise={name!r} (--noise {name})."
    )
