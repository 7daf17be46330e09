"""`discover`, from a record to a model; and `Discovery`, its result."""

import numbers
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxfp.checks.notes import notes_on
from jaxfp.checks.search import TIE, Search
from jaxfp.data.convert import as_record
from jaxfp.data.record import Record
from jaxfp.errors import DataError, InputError
from jaxfp.inference.discovery.candidate import Candidate
from jaxfp.inference.discovery.clock import Clock, OutOfTime
from jaxfp.inference.discovery.library import library_for
from jaxfp.inference.discovery.trials import Trial, Trials
from jaxfp.model.model import Model
from jaxfp.numerics.settings import float64
from jaxfp.report import discovery as words
from jaxfp.report import html, summary
from jaxfp.report.progress import status_line
from jaxfp.result import Fit

_SEARCHED = 20_000  # rows; of a longer record only the winner sees all
_FEWEST = 30  # transitions
_SECONDS, _PER_ROWS, _LONGEST = 165.0, 5000, 900.0  # the default budget


class Tried(NamedTuple):
    label: str
    features: frozenset[str]
    score: float  # the log-likelihood less the penalty; minus infinity if the fit failed
    fit: Fit | None
    failure: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Discovery:
    """What `discover` found. Print it for the verdict, the reasons and the ranking.

    Attributes:
        best: The winner, an ordinary `Fit`.
        model: The winner before it was fitted, for use on other records.
        stopped: None if the search ran to its end; else "budget" or "interrupted".
    """

    best: Fit
    model: Model
    stopped: str | None
    _winner: Trial
    _ranked: tuple[Trial, ...]
    _p_values: dict[Candidate, float]
    _notes: tuple[str, ...]

    @property
    def features(self) -> frozenset[str]:
        """Those of averaged, inertia, noise, jumps, season and volatility that `best` has."""
        return self._winner.candidate.features

    @property
    def terms(self) -> dict[str, tuple[str, ...]] | None:
        """Of the "drift" and of the "diffusion"; None if they are splines."""
        found = self._winner.candidate
        return None if found.spline else {"drift": found.drift, "diffusion": found.diffusion}

    @property
    def period(self) -> float | None:
        """Of the season, or of the first that was found; None if there is none."""
        found = self._winner.candidate
        if found.fitted_period:
            return float(self.best.params["P"])
        return found.season[0].period if found.season else None

    @property
    def passed(self) -> bool:
        """Whether `best` passes the goodness of fit."""
        return self.best.goodness_of_fit().passed

    @property
    def alternatives(self) -> tuple[frozenset[str], ...]:
        """Other sets of features that the data do not tell from `features`."""
        return tuple(trial.candidate.features for trial in self._tied())

    @property
    def tried(self) -> tuple[Tried, ...]:
        """Every candidate, the highest score first."""
        return tuple(
            Tried(
                words.label(t.candidate),
                t.candidate.features,
                t.score,
                None if t.estimate is None else Fit(t.estimate),
                t.failure,
            )
            for t in self._ranked
        )

    @property
    def code(self) -> str:
        """The Python expression for `model`."""
        return words.code(self.model)

    @property
    def command(self) -> str:
        """The command that fits it, once FILE is replaced by a file and its options."""
        return f"jaxfp fit FILE {words.options(self.model)}"

    def summary(self) -> str:
        return self._text(self.command, flags=False)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        headline, *rest = self._opening()
        return "".join(
            [
                html.document(html.verdict(headline, " ".join(rest))),
                self.best._repr_html_(),
                self.best.goodness_of_fit()._repr_html_(),
                html.document(
                    html.table(words.ranking(self._ranked, self._p_values)),
                    *map(html.paragraph, words.omissions(self._ranked)),
                    html.code(f"{self.code}\n{self.command}"),
                ),
            ]
        )

    def _text(self, command: str, flags: bool) -> str:
        blocks = [
            summary.wrap(" ".join(self._opening())),
            self.best.summary(),
            summary.wrap(self.best.goodness_of_fit()._text(flags)),
            "Tried, by score (the log-likelihood less a penalty for parameters and the search):",
            summary.table(words.ranking(self._ranked, self._p_values)),
            summary.wrap("\n".join(words.omissions(self._ranked))),
            f"To fit it again:\n{summary.CODE}model = {self.code}\n{summary.CODE}{command}",
        ]
        return "\n\n".join(filter(None, blocks))

    def _opening(self) -> list[str]:
        found = words.structure(self._winner.candidate)
        headline = f"Found {found}, which passes the goodness of fit."
        if not self.passed:
            headline = (
                f"The best model is {found}, but it does not pass the goodness of fit; what is "
                "left in its residuals is said below."
            )
        return [headline, *words.reasons(self._winner, self._ranked, self._tied()), *self._notes]

    def _tied(self) -> list[Trial]:
        best: dict[frozenset[str], Trial] = {}
        for trial in self._ranked:
            if abs(trial.score - self._winner.score) < TIE:
                best.setdefault(trial.candidate.features, trial)
        return [trial for features, trial in best.items() if features != self.features]


def discover(
    data: Any,
    *,
    dt: float | None = None,
    times: Any = None,
    time_unit: str | None = None,
    inputs: Any = None,
    t0: Any = 0.0,
    terms: Any = (),
    diffusion_terms: Any = (),
    domain: Any = None,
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
        deadline = began + budget * (1 if part is record else 0.7)
        search = Search(Trials(part, library, Clock(deadline), lambda c: show(words.label(c))))
        stopped = _run(search)
        winner, notes = search.winner(), [_STOPPED[stopped]] if stopped else []
        if winner.failure:
            first = next(iter(search.trials.done.values()))
            raise DataError(f"No model could be fitted. For the simplest, {first.failure}.")
        final = winner
        if part is not record:
            final = _on_all_rows(Trials(record, library, Clock(began + budget)), winner, stopped)
            rows = "all" if final is not winner else "only those"
            notes.append(
                f"The search used {len(part.values)} of the {len(record.values)} rows, and the "
                f"best model was fitted to {rows}."
            )
        assert final.estimate is not None
        best = Fit(replace(final.estimate, notes=final.estimate.notes + notes_on(final.estimate)))
    p_values = {candidate: verdict.p_value for candidate, verdict in search.verdicts.items()}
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


def _run(search: Search) -> str | None:
    try:
        search.run()
    except OutOfTime:
        return "budget"
    except KeyboardInterrupt:
        if all(trial.failure for trial in search.trials.done.values()):
            raise
        return "interrupted"
    return None


def _on_all_rows(trials: Trials, winner: Trial, stopped: str | None) -> Trial:
    if stopped == "interrupted":
        return winner
    # A slow filter could take many times the budget.
    needed = winner.seconds * len(trials.record.values) / _SEARCHED
    if trials.is_slow(winner.candidate) and (winner.rough or trials.clock.left() < needed):
        return winner
    trials = replace(trials, clock=Clock())
    try:
        trials.fit(winner.candidate)
        trials.refine(winner.candidate)
    except KeyboardInterrupt:
        return winner
    whole = trials.done[winner.candidate]
    return winner if whole.failure or whole.rough else whole
