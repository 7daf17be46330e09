"""`discover`, from a record to a model."""

import numbers
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxfp.checks.notes import with_notes
from jaxfp.data.convert import as_record
from jaxfp.data.record import Record
from jaxfp.discover import text
from jaxfp.discover.budget import Deadline, OutOfTime
from jaxfp.discover.library import Given, library_for
from jaxfp.discover.result import Discovery
from jaxfp.discover.search import StepwiseSearch
from jaxfp.discover.trials import Trial, Trials
from jaxfp.errors import DataError, InputError
from jaxfp.model.model import Model
from jaxfp.numerics.settings import float64
from jaxfp.report.progress import status_line
from jaxfp.result import Fit

_SEARCHED = 20_000  # rows; of a longer record only the winner sees all,
_SEARCH_SHARE = 0.7  # so the search gets only this much of the budget
_FEWEST = 30  # transitions
_SECONDS, _PER_ROWS, _LONGEST = 165.0, 5000, 900.0  # the default budget


def discover(
    data: object,
    *,
    dt: float | None = None,
    times: object = None,
    time_unit: str | None = None,
    inputs: object = None,
    t0: object = 0.0,
    terms: Given = (),
    diffusion_terms: Given = (),
    domain: Sequence | None = None,
    boundary: str = "reflecting",
    budget: float | None = None,
    progress: bool | None = None,
) -> Discovery:
    """Search for a model of a record of one variable: its structure, drift and diffusion.

    Args:
        data, dt, times, time_unit, t0: As for `fit`.
        inputs: As for `fit`. Each is a further term for the drift.
        terms, diffusion_terms: Formulas in x to add to the library, such as "tanh(x)". Each gets
            a coefficient, and any other name in it is a parameter.
        domain, boundary: As for `Model`; for an angle, `(-pi, pi)` and "periodic".
        budget: Seconds, after which the best so far is returned, as it is on Ctrl-C. By default
            165 for each 5,000 rows, from 165 to 900. A compilation under way is not cut short.
        progress: Whether to show what is being fitted; by default, in a terminal.

    Returns:
        A `Discovery`. Its `best` is a `Fit`, and its `features` name the structure.

    Example:
        >>> model = jaxfp.Model("-g*x", "D")
        >>> x = jaxfp.simulate(model, {"g": 1, "D": 1}, key=0, x0=0.0, dt=0.5, n=2000)
        >>> found = jaxfp.discover(x, dt=0.5, budget=1)
        >>> sorted(found.features), found.best.converged
        ([], True)
    """
    began = time.monotonic()
    if isinstance(data, Model):
        raise InputError("discover takes the data alone. To fit a model of your own, use fit.")
    record = _checked(as_record(data, dt, times, time_unit, None, inputs, t0)).detached()
    if budget is None:
        budget = float(np.clip(_SECONDS * len(record.values) / _PER_ROWS, _SECONDS, _LONGEST))
    if isinstance(budget, bool) or not isinstance(budget, numbers.Real) or not budget > 0:
        raise InputError(f"budget is a positive number of seconds; got {budget!r}.")
    library = library_for(record, terms, diffusion_terms, domain, boundary)
    part = record.excerpt(_SEARCHED)
    with float64(), status_line(progress, "Trying") as show:
        deadline = Deadline(began + budget * (1 if part is record else _SEARCH_SHARE))
        search = StepwiseSearch(Trials(part, library, deadline, lambda c: show(text.label(c))))
        stopped = _run(search)
        winner, notes = search.winner(), [_STOPPED[stopped]] if stopped else []
        if winner.failure:
            first = next(iter(search.trials.done.values()))
            raise DataError(f"No model could be fitted. For the simplest, {first.failure}.")
        final = winner
        if part is not record:
            final = _on_all_rows(Trials(record, library, Deadline(began + budget)), winner, stopped)
            rows = "all" if final is not winner else "only those"
            notes.append(
                f"The search used {len(part.values)} of the {len(record.values)} rows, and the "
                f"best model was fitted to {rows}."
            )
        assert final.estimate is not None
        best = Fit(with_notes(final.estimate))
    p_values = {candidate: verdict.p_value for candidate, verdict in search.moves.verdicts.items()}
    model, ranked = library.model(winner.candidate), tuple(search.trials.ranked())
    return Discovery(best, model, stopped, winner, ranked, p_values, tuple(notes))


_STOPPED = {
    "budget": "The time ran out before the search ended, so a larger budget may find a better one.",
    "interrupted": "The search was interrupted, so this is only the best so far.",
}


def _checked(record: Record) -> Record:
    if record.dim > 1:
        raise DataError(
            f"discover is for one variable, but the data have {record.dim} columns. Choose one; "
            "or, if each is a series of one process, pass them as a list (--ensemble)."
        )
    record = replace(record, values=record.values.reshape(-1))
    if record.n_transitions < _FEWEST:
        raise DataError(
            f"discover needs at least {_FEWEST} transitions, and the data have "
            f"{record.n_transitions}. Fit a simple model such as jaxfp.models.ou()."
        )
    return record


def _run(search: StepwiseSearch) -> str | None:
    try:
        search.run()
    except OutOfTime:
        return "budget"
    except KeyboardInterrupt:
        if not search.trials.fitted():
            raise
        return "interrupted"
    return None


def _on_all_rows(trials: Trials, winner: Trial, stopped: str | None) -> Trial:
    if stopped == "interrupted":
        return winner
    # A slow filter could take many times the budget.
    needed = winner.seconds * len(trials.record.values) / _SEARCHED
    if trials.is_slow(winner.candidate) and (winner.rough or trials.deadline.left() < needed):
        return winner
    trials = replace(trials, deadline=Deadline())
    try:
        trials.fit(winner.candidate)
        trials.refine(winner.candidate)
    except KeyboardInterrupt:
        return winner
    whole = trials.done[winner.candidate]
    return winner if whole.failure or whole.rough else whole
