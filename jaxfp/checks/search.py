"""The search of `discover`: the residuals propose a model, and its penalised likelihood decides.

The best plain diffusion is found first, since a linear model makes a nonlinear one look like
noise, jumps or volatility. Then the leading model's neighbours are fitted, the most promising
first, and whichever takes the lead is examined in turn, until a leader has none left.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfp.checks.causes import causes_in_residuals
from jaxfp.checks.diagnosis import Cause
from jaxfp.checks.goodness import LEVEL, goodness_of_fit
from jaxfp.inference.discovery.candidate import FEATURES, Candidate, Wave
from jaxfp.inference.discovery.trials import Trial, Trials

TIE = 3.0  # of the score: odds of 20 to 1
_MEMORY = ("averaged", "noise", "inertia")
_SHAPE = ("drift", "diffusion")
_MOST_WAVES = 6

Group = list[Candidate]  # rivals, which are all fitted before the lead is looked at


class Verdict(NamedTuple):
    p_value: float
    causes: tuple[Cause, ...]  # even if it passed: the likelihood can see more than the tests

    @property
    def passed(self) -> bool:
        return self.p_value >= LEVEL

    def blames(self, *names: str) -> bool:
        return any(name in cause.names for cause in self.causes for name in names)


class Search:
    def __init__(self, trials: Trials) -> None:
        self.trials, self.library = trials, trials.library
        self.verdicts: dict[Candidate, Verdict] = {}
        self.linear = Candidate(self.library.linear)

    def run(self) -> None:
        self._plain()
        while not (leader := self.trials.best()).failure:
            groups = self._neighbours(leader)
            group = next((g for g in groups if any(c not in self.trials.done for c in g)), None)
            if group is None:
                return
            for candidate in group:
                self.trials.fit(candidate)

    def winner(self) -> Trial:
        """The leader; but splines stand in for formulas that clearly fail, if they pass."""
        leader = self.trials.best()
        curves = self._splines(leader.candidate)
        ours, theirs = self.verdicts.get(leader.candidate), self.verdicts.get(curves)
        if ours and theirs and theirs.passed and ours.p_value < LEVEL / 5:
            return self.trials.done[curves]
        return leader

    def verdict(self, trial: Trial) -> Verdict:
        if trial.candidate not in self.verdicts:
            verdict = Verdict(np.nan, ())
            if trial.estimate is not None and not trial.failure:
                try:
                    found = goodness_of_fit(trial.estimate)
                    causes = causes_in_residuals(found._model, found._record, found.residuals)
                    verdict = Verdict(found.p_value, causes)
                except Exception as error:  # a model that cannot be checked must not lead
                    reason = f"its residuals could not be found: {str(error).rstrip('.')}"
                    failed = replace(trial, score=-np.inf, failure=reason)
                    self.trials.done[trial.candidate] = failed
            self.verdicts[trial.candidate] = verdict
        return self.verdicts[trial.candidate]

    def _plain(self) -> None:
        trials, library = self.trials, self.library
        self._prune(trials.fit(self.linear), 1)
        cubic = Candidate(library.polynomial)
        start = self.linear if trials.fit(cubic).failure else cubic
        forms = [trials.fit(replace(start, diffusion=f)) for f in library.diffusions if len(f) < 3]
        # Three free terms are slow to fit where one would do.
        leading = max(forms, key=lambda trial: trial.score).candidate.diffusion
        if len(forms) == 1 or leading not in (("1",), ("x",), ("x^2",)):
            forms = [trials.fit(replace(start, diffusion=form)) for form in library.diffusions]
        forms.sort(key=lambda trial: -trial.score)
        for trial in forms[:2]:
            if trial.score > forms[0].score - TIE:
                self._prune(trial, 2)
        for group in self._wider(forms[0].candidate):
            for candidate in group:
                self._prune(trials.fit(candidate), 3)
        verdict = self.verdict(trials.best())
        # No shape explains a misfit that is nearly all memory or season.
        shape = [
            c.strength for c in verdict.causes if {*_SHAPE, "jumps", "volatility"} & {*c.names}
        ]
        strongest = max((cause.strength for cause in verdict.causes), default=0)
        if not verdict.passed and strongest < 50 + 5 * max(shape, default=0):
            self.verdict(trials.fit(self._splines(self.linear)))

    def _prune(self, trial: Trial, most: int) -> None:
        for foreseen, smaller in self.trials.subsets(trial)[:most]:
            if foreseen > self.trials.best().score - TIE:
                self.trials.fit(smaller)

    def _wider(self, candidate: Candidate) -> Iterator[Group]:
        """With all the terms that are linear in their coefficient, and with each other term."""
        library = self.library
        simple = tuple(term for term in library.drift if not library.own_parameters(term))
        yield [widest := replace(candidate, drift=simple)]
        tried = self.trials.done.get(widest)
        singly = [t for t in library.drift if t not in simple or (tried and tried.failure)]
        yield [replace(candidate, drift=library.ordered({*library.linear, t})) for t in singly]

    def _splines(self, candidate: Candidate) -> Candidate:
        return candidate.shaped_like(Candidate((), spline=True))

    def _neighbours(self, leader: Trial) -> Iterator[Group]:
        here, verdict = leader.candidate, self.verdict(leader)
        if self.trials.done[here].failure:
            yield from self._neighbours(best) if not (best := self.trials.best()).failure else ()
            return
        # A volatility is slow to fit, and a new shape slows all that follows it. So both wait,
        # unless the shape is the main fault.
        others = [c.strength for c in verdict.causes if c.name not in (*_SHAPE, "volatility")]
        for cause in verdict.causes:
            minor = cause.name in _SHAPE and cause.strength < 2 * max([10, *others])
            if cause.name != "volatility" and not minor:
                yield from self._remedies(leader, cause)
        # A filter's other parameters absorb most signs of a second kind of memory.
        quick = self.library.is_linear(here) and not here.jumps and not here.volatility
        if quick and (len(here.features & set(_MEMORY)) == 1 or not verdict.passed):
            known = {c.features for c in self.trials.done if self.library.is_linear(c)}
            yield from ([c] for c in map(here.having, _MEMORY) if c.features not in known)
        if here.averaged == "f" and leader.wald(f=1.0) < 2 * TIE:
            yield [replace(here, averaged=True)]
        if verdict.blames("diffusion"):  # which may pass for a volatility
            yield from self._reshaped(here, "diffusion")
        for cause in verdict.causes:
            yield from self._remedies(leader, cause)
        yield from self._simpler(leader)
        if not verdict.passed:
            yield from self._last_resorts(here, verdict)

    def _remedies(self, leader: Trial, cause: Cause) -> Iterator[Group]:
        here, names = leader.candidate, set(cause.names)
        for name in (name for name in _SHAPE if name in names):
            yield from self._reshaped(here, name)
        names |= {"inertia"} if "coloured" in names else set()
        names |= {"noise"} if "rounding" in names else set()
        names |= {"volatility"} if "tails" in names else set()
        if "jumps" in names and here.features:  # with which they do not combine
            names |= {"volatility"}
        if "memory" in names:
            names |= set(_MEMORY) - ({"noise"} if (cause.value or 0) > 0.1 else set())
        wanted = [name for name in FEATURES if name in names - here.features - {"season"}]

        def extended(base: Candidate) -> Group:
            group = [base.having(name) for name in wanted]
            group += [base.with_waves(*self._waves(here, cause))] if "season" in names else []
            return [c for c in group if len(c.season) <= _MOST_WAVES and _can_be_built(c)]

        # What the model lacks may have bent its drift and diffusion, and a linear one is quick.
        straight = here.shaped_like(self.linear)
        known = self.trials.done.get(straight)
        # Heavy tails pass for a diffusion that grows away from the middle.
        tails = {"jumps", "volatility"} & set(wanted) and len(self._formulas().diffusion) > 1
        if tails or not known or leader.score - known.score < 3 * cause.strength + 10:
            group = extended(straight)
            if {"averaged", "inertia"} & set(wanted):  # each imitates the other
                rivals = {"averaged", "inertia"} - here.features - set(wanted)
                group += [straight.having(name) for name in rivals]
            yield [self._lean(c) if c.volatility else c for c in group]
        if not self.library.is_linear(here):
            formulas = here.shaped_like(self._formulas(here.features)) if here.spline else here
            margin = TIE + max(leader.score - known.score, 0) / 2 if known else np.inf
            yield from ([c] for c in self._promising(extended(formulas), margin))

    def _promising(self, rivals: Group, margin: float) -> Group:
        """Without those whose linear counterpart is further than this behind another's."""
        linear = {c: self.trials.done.get(c.shaped_like(self.linear)) for c in rivals}
        scores = {c: trial.score for c, trial in linear.items() if trial and not trial.failure}
        top = max(scores.values(), default=0.0)
        rivals = sorted(rivals, key=lambda c: -scores.get(c, top))
        return [c for c in rivals if scores.get(c, top) >= top - margin]

    def _lean(self, candidate: Candidate) -> Candidate:
        """Without the linear terms that are not needed, which spares a second slow fit."""
        rest = candidate.features - {"volatility"}
        known = [t.candidate for t in self.trials.ranked() if not t.failure]
        fits = (c for c in known if self.library.is_linear(c) and c.features <= rest)
        return candidate.shaped_like(next(fits, candidate))

    def _formulas(self, features: frozenset[str] = frozenset()) -> Candidate:
        """The best that has no splines, and no features but these."""
        return self.trials.best(lambda c: not c.spline and c.features <= features).candidate

    def _waves(self, here: Candidate, first: Cause) -> list[Wave]:
        """Those of this cause and of any weaker ones, since each new formula is compiled anew."""
        span, found = np.ptp(self.trials.record.clock()), list[Wave]()
        for cause in self.verdicts[here].causes:
            if cause.period and (cause is first or (found and cause.name == "season")):
                period, multiple = cause.period, 1
                for known in (*here.season, *found):
                    k = round(known.period / cause.period)
                    if 1 <= k <= 6 and abs(k / known.period - 1 / cause.period) * span < 1:
                        period, multiple = known.period, k
                harmonics = range(1, (cause.harmonics or 1) + 1)
                found += [Wave(period, cause.acts_on or "level", multiple * k) for k in harmonics]
        return found[: max(_MOST_WAVES - len(here.season), 1)]

    def _reshaped(self, here: Candidate, curve: str) -> Iterator[Group]:
        """The terms of a plain diffusion have been searched already; under a feature, not."""
        if here.spline or not here.features:
            return
        library, plain = self.library, self._formulas()
        if curve == "drift":
            if set(here.drift) <= set(library.linear) and set(plain.drift) - set(library.linear):
                yield [replace(here, drift=plain.drift)]  # if right, it spares a slow fit
            terms = library.ordered({*library.polynomial, *here.drift, *plain.drift})
            yield [replace(here, drift=terms)]
            return
        ranked = (t.candidate for t in self.trials.ranked() if not t.failure)
        forms = dict.fromkeys(c.diffusion for c in ranked if not c.features and not c.spline)
        forms.pop(("1",), None)
        yield from ([replace(here, diffusion=form)] for form in list(forms)[:2])

    def _simpler(self, leader: Trial) -> Iterator[Group]:
        here = leader.candidate
        # A wider drift that lost may still hold a subset that wins.
        alike = [t for c, t in self.trials.done.items() if c.shaped_like(here) == here]
        subsets = [pair for trial in alike for pair in self.trials.subsets(trial)[:1]]
        for foreseen, smaller in sorted(subsets, key=lambda pair: -pair[0]):
            if foreseen > leader.score + 0.5:
                yield [smaller]
        if not here.spline:
            yield from ([replace(here, diffusion=form)] for form in self._nested(leader))
        for k, wave in enumerate(here.season, 1):
            if len(here.season) > 1 and leader.wald(**{f"c{k}": 0.0, f"s{k}": 0.0}) < 15:
                yield [replace(here, season=tuple(w for w in here.season if w != wave))]
        for name in FEATURES:
            if name in here.features and self._is_doubtful(leader, name):
                yield [here.without(name)]

    def _nested(self, leader: Trial) -> Iterator[tuple[str, ...]]:
        """Simpler diffusions that the fit does not rule out."""
        form = leader.candidate.diffusion
        if form == ("x^q",):
            for power, term in enumerate(("1", "x", "x^2")):
                yield from [(term,)] * (leader.wald(q=power) < 2 * TIE)
        elif len(form) > 1:
            if leader.wald(**{f"D{k}": 0.0 for k in range(1, len(form))}) < 5 * TIE:
                yield ("1",)
        elif "q" in self.library.own_parameters(form[0]):
            yield from [("1",)] * (leader.wald(q=0.0) < 3 * TIE)
        elif form != ("1",):
            yield ("1",)

    def _is_doubtful(self, leader: Trial, feature: str) -> bool:
        """Whether the model might do as well without it, now that it has the rest."""
        here = leader.candidate
        if feature == "season":
            waves = {f"{c}{k + 1}": 0.0 for k in range(len(here.season)) for c in "cs"}
            return leader.wald(**waves) < 40
        if feature == "averaged" and here.averaged is True:
            return len(here.features) > 1 and not here.volatility
        name = {"averaged": "f", "noise": "s", "inertia": "g", "jumps": "lam"}.get(feature, "Dh")
        return leader.wald(**{name: 0.0}) < 12 or not here.without(feature).features

    def _last_resorts(self, here: Candidate, verdict: Verdict) -> Iterator[Group]:
        if here.season and not here.fitted_period:
            yield [replace(here, fitted_period=True)]
        if here.averaged is True:
            yield [replace(here, averaged="f")]
        if here.jumps:
            yield from ([replace(here, jumps=law)] for law in ("double-exponential", "exponential"))
        if here.features and not here.spline and verdict.p_value < LEVEL / 5:
            yield [here.shaped_like(self._formulas())]
            yield from self._reshaped(here, "drift")
            if verdict.blames(*_SHAPE) and _can_be_built(curves := self._splines(here)):
                yield [curves]
                self.verdict(self.trials.done[curves])


def _can_be_built(candidate: Candidate) -> bool:
    return not (candidate.spline and candidate.features & {"season", "volatility"})
