"""From a fitted model to those worth trying next, as its residuals and its errors suggest."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfp.checks.causes import causes_in_residuals
from jaxfp.checks.diagnosis import Cause
from jaxfp.checks.goodness import LEVEL, Goodness, goodness_of_fit
from jaxfp.checks.residual_tests import before, normal_scores
from jaxfp.discover.candidate import FEATURES, Candidate, FourierTerm
from jaxfp.discover.trials import Trial, Trials
from jaxfp.errors import InputError

TIE = 3.0  # of the score: odds of 20 to 1
MEMORY = ("averaged", "noise", "inertia")
SHAPE = ("drift", "diffusion")
_STAND_INS = {"coloured": "inertia", "rounding": "noise", "tails": "volatility"}
_MOST_WAVES = 6
_NOTABLE = 0.04  # of a correlation
_BY_CHANCE = 2.5  # standard errors, which one of three correlations seldom exceeds
_PERSISTENT = 0.1  # a correlation above this is not from measurement noise, which reverses steps
CLEAR = 10.0  # a gain that neither chance nor a solver's coarsest level gives

Group = list[Candidate]  # rivals, which are all fitted before the lead is looked at


class Verdict(NamedTuple):
    p_value: float
    causes: tuple[Cause, ...]  # even if it passed: the likelihood can see more than the tests
    memory: float = 0.0  # the largest correlation of the residuals at the first lags,
    clusters: float = 0.0  # and of their sizes

    @property
    def passed(self) -> bool:
        return self.p_value >= LEVEL

    @property
    def volatile(self) -> bool:
        """Whether the steps cluster so clearly that neither a shape nor jumps will do."""
        rivals = 3 * CLEAR, self.strength("jumps") / 3, self.strength(*SHAPE)
        return self.strength("volatility") > max(rivals)

    def indicates(self, *names: str) -> bool:
        return any(name in cause.names for cause in self.causes for name in names)

    def strength(self, *names: str) -> float:
        return max((c.strength for c in self.causes if set(names) & set(c.names)), default=0.0)


class Neighbourhood:
    def __init__(self, trials: Trials) -> None:
        self.trials, self.library = trials, trials.library
        self.verdicts: dict[Candidate, Verdict] = {}
        self.linear = Candidate(self.library.linear)

    def verdict(self, trial: Trial) -> Verdict:
        if trial.candidate not in self.verdicts:
            verdict = Verdict(np.nan, ())
            if trial.estimate is not None and not trial.failure:
                try:
                    found = goodness_of_fit(trial.estimate, self.trials.deadline.require)
                    causes = causes_in_residuals(found._model, found._record, found.residuals)
                    verdict = Verdict(found.p_value, causes, *_correlations(found))
                except InputError as error:  # a model that cannot be checked must not lead
                    reason = f"its residuals could not be found: {str(error).rstrip('.')}"
                    failed = replace(trial, score=-np.inf, failure=reason)
                    self.trials.done[trial.candidate] = failed
            self.verdicts[trial.candidate] = verdict
        return self.verdicts[trial.candidate]

    def neighbours(self, leader: Trial) -> Iterator[Group]:
        here, verdict = leader.candidate, self.verdict(leader)
        if self.trials.done[here].failure:
            return
        if here.volatility:  # there is time for few more fits, so the worst fault goes first
            yield from self._correlated(leader, verdict)
            self.trials.refine(here)
        # A volatility is slow to fit, and a new shape slows all that follows it. So both wait,
        # unless the shape is the main fault.
        others = [c.strength for c in verdict.causes if c.name not in (*SHAPE, "volatility")]
        for cause in verdict.causes:
            minor = cause.name in SHAPE and cause.strength < 2 * max([10, *others])
            if cause.name != "volatility" and not minor:
                yield from self._remedies(leader, cause)
        # A filter's other parameters absorb most signs of a second kind of memory.
        quick = self.library.is_quick(here)
        if quick and (len(here.features & set(MEMORY)) == 1 or not verdict.passed):
            known = {c.features for c in self.trials.done if self.library.is_linear(c)}
            yield from ([c] for c in map(here.having, MEMORY) if c.features not in known)
        if here.averaged == "f" and leader.wald(f=1.0) < 2 * TIE:
            yield [replace(here, averaged=True)]
        if verdict.indicates("diffusion"):  # which may pass for a volatility
            yield from self._reshaped(here, "diffusion")
        for cause in verdict.causes:
            yield from self._remedies(leader, cause)
        if not here.spline and here.features:
            plain = self.trials.best(lambda c: not c.features)
            shape = self.verdicts.get(plain.candidate, verdict).strength(*SHAPE)
            if leader.score - plain.score < 50 + 3 * shape:  # a shape might explain as much
                yield [self.linear.with_splines()]
        self._refine_if_time_is_short(leader)
        yield from self._simpler(leader)
        yield from self._close_rivals(leader)
        if not verdict.passed:
            yield from self._fallbacks(here, verdict)

    def _correlated(self, leader: Trial, verdict: Verdict) -> Iterator[Group]:
        """Remedies for correlations that are large enough to matter."""
        here, count = leader.candidate, self.trials.record.n_transitions
        least = max(_NOTABLE, _BY_CHANCE / np.sqrt(count))
        memory: list[Group] = []
        sizes: list[Group] = []
        if verdict.memory > least:
            cause = next((cause for cause in verdict.causes if _is_memory(cause, 0)), None)
            memory = [[c] for c in _with_more_memory(here, cause)] if cause else []
        if verdict.clusters > least:
            if verdict.indicates("diffusion") and self._formulas().diffusion != ("1",):
                sizes += list(self._reshaped(here, "diffusion"))[:1]
            sizes += self._other_noise(here)
        # A straight drift through two wells leaves both kinds of correlation.
        bent, flat = self.trials.done[self._formulas()], self.trials.done[self.linear]
        curved = bent.candidate.diffusion == ("1",) and bent.score - flat.score > count / 20
        if (memory or sizes) and curved and verdict.indicates("drift"):
            yield [replace(here, drift=bent.candidate.drift)]
        yield from memory + sizes if verdict.memory > verdict.clusters else sizes + memory

    def _other_noise(self, here: Candidate) -> Iterator[Group]:
        if here.noise and here.scale:
            yield [replace(here, noise=True if here.noise == "scaled" else "scaled")]

    def _refine_if_time_is_short(self, leader: Trial) -> None:
        if self.trials.deadline.left() < 5 * leader.seconds:
            self.trials.refine(leader.candidate)

    def _remedies(self, leader: Trial, cause: Cause) -> Iterator[Group]:
        here, names = leader.candidate, _wanted(cause, leader.candidate)
        for name in (name for name in SHAPE if name in names):
            yield from self._reshaped(here, name)
        wanted = [name for name in FEATURES if name in names - here.features - {"season"}]
        waves = self._waves(here, cause, self.verdicts[here]) if "season" in names else []

        def extended(base: Candidate) -> Group:
            group = [base.having(name) for name in wanted]
            group += [base.with_waves(*waves)] if waves else []
            return [c for c in group if len(c.season) <= _MOST_WAVES and _can_be_built(c)]

        if here.volatility:
            more = _with_more_memory(here, cause) if _is_memory(cause, 0) else extended(here)
            yield from ([c] for c in more if c.volatility)
            return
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
            yield [self._without_spare_terms(c) if c.volatility else c for c in group]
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

    def _without_spare_terms(self, candidate: Candidate) -> Candidate:
        """Without the linear terms that are not needed, which spares a second slow fit."""
        rest = candidate.features - {"volatility"}
        fits = (c for c in self.trials.fitted() if self.library.is_linear(c) and c.features <= rest)
        return candidate.shaped_like(next(fits, candidate))

    def _formulas(self, features: frozenset[str] = frozenset()) -> Candidate:
        """The best that has no splines, and no features but these."""
        return self.trials.best(lambda c: not c.spline and c.features <= features).candidate

    def _waves(self, here: Candidate, first: Cause, verdict: Verdict) -> list[FourierTerm]:
        """Those of this cause and of any weaker ones, since each new formula is compiled anew."""
        span, found = np.ptp(self.trials.record.clock()), list[FourierTerm]()
        for cause in verdict.causes:
            if cause.period and (cause is first or (found and cause.name == "season")):
                period, multiple = cause.period, 1
                for known in (*here.season, *found):
                    k = round(known.period / cause.period)
                    if 1 <= k <= 6 and abs(k / known.period - 1 / cause.period) * span < 1:
                        period, multiple = known.period, k
                harmonics = range(1, (cause.harmonics or 1) + 1)
                found += [
                    FourierTerm(period, cause.acts_on or "level", multiple * k) for k in harmonics
                ]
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
        fitted = self.trials.fitted()
        forms = dict.fromkeys(c.diffusion for c in fitted if not c.features and not c.spline)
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
        for name in here.ordered_features:
            if self._is_dispensable(leader, name):
                yield [here.without(name)]

    def _close_rivals(self, leader: Trial) -> Iterator[Group]:
        """Other structures that may lag only because their drift has not been pruned yet."""
        seen = {leader.candidate.features}
        for trial in self.trials.ranked():
            if trial.candidate.features not in seen and not self.trials.is_slow(trial.candidate):
                seen.add(trial.candidate.features)
                for foreseen, smaller in self.trials.subsets(trial)[:1]:
                    if foreseen > max(leader.score - TIE, trial.score):
                        yield [smaller]

    def _nested(self, leader: Trial) -> Iterator[tuple[str, ...]]:
        """Simpler diffusions that the fit does not rule out."""
        form = leader.candidate.diffusion
        if form == ("x^q",):
            for power, term in enumerate(("1", "x", "x^2")):
                yield from [(term,)] * (leader.wald(q=power) < 2 * TIE)
        elif len(form) > 1:
            if leader.wald(**{f"d{k}": 0.0 for k in range(1, len(form))}) < 5 * TIE:
                yield ("1",)
        elif "q" in self.library.own_parameters(form[0]):
            yield from [("1",)] * (leader.wald(q=0.0) < 3 * TIE)
        elif form != ("1",):
            yield ("1",)

    def _is_dispensable(self, leader: Trial, feature: str) -> bool:
        """Whether the model might do as well without it, now that it has the rest."""
        here = leader.candidate
        if feature == "season":
            waves = {f"{c}{k + 1}": 0.0 for k in range(len(here.season)) for c in "cs"}
            return leader.wald(**waves) < 40
        if feature == "averaged" and here.averaged is True:
            return len(here.features) > 1 and not here.volatility
        name = {"averaged": "f", "noise": "s", "inertia": "g", "jumps": "lam"}.get(feature, "Dh")
        return leader.wald(**{name: 0.0}) < 12 or not here.without(feature).features

    def _fallbacks(self, here: Candidate, verdict: Verdict) -> Iterator[Group]:
        if here.season and not here.fitted_period:
            yield [replace(here, fitted_period=True)]
        if here.averaged is True:
            yield [replace(here, averaged="f")]
        yield from self._other_noise(here)
        if here.jumps:
            yield from ([replace(here, jumps=law)] for law in ("double-exponential", "exponential"))
        if here.features and not here.spline and verdict.p_value < LEVEL / 5:
            yield [here.shaped_like(self._formulas())]
            yield from self._reshaped(here, "drift")
            if verdict.indicates(*SHAPE) and _can_be_built(curves := here.with_splines()):
                yield [curves]
                self.verdict(self.trials.done[curves])

    def linear_steps(self, leader: Trial, plain: Verdict) -> Iterator[Group]:
        """Towards the memory and the seasons that matter beside a volatility."""
        here = leader.candidate
        verdict = self.verdict(leader) if here.features else plain
        base = here.shaped_like(self.linear)
        for cause in verdict.causes:
            if cause.period and cause.strength > max(c.strength for c in plain.causes) / 3:
                if len(here.season) < _MOST_WAVES:
                    yield [base.with_waves(*self._waves(here, cause, verdict))]
            elif _is_memory(cause) and (verdict.memory > _NOTABLE or not here.features):
                if here.features & set(MEMORY):  # a filter's residuals do not tell the kind
                    names = [name for name in MEMORY if name not in here.features]
                else:
                    names = [name for name in MEMORY if name in _wanted(cause, here)]
                yield [base.having(name) for name in names]

    def wider(self, candidate: Candidate) -> Iterator[Group]:
        """With all the terms that are linear in their coefficient, and with each other term."""
        library = self.library
        simple = tuple(term for term in library.drift if not library.own_parameters(term))
        yield [widest := replace(candidate, drift=simple)]
        tried = self.trials.done.get(widest)
        # On a ring the solver fails for narrow wells, whichever term makes them.
        failed = tried and tried.failure and library.boundary != "periodic"
        singly = [term for term in library.drift if term not in simple or failed]
        yield [replace(candidate, drift=library.ordered({*library.linear, t})) for t in singly]


def _wanted(cause: Cause, here: Candidate) -> set[str]:
    """The names of the cause, and of the features that can stand in for it."""
    names = set(cause.names)
    names |= {_STAND_INS[name] for name in names & _STAND_INS.keys()}
    if "jumps" in names and here.features:  # beside which a volatility is the likelier cause
        names |= {"volatility"}
    if "memory" in names:
        names |= set(MEMORY) - ({"noise"} if (cause.value or 0) > _PERSISTENT else set())
    return names


def _with_more_memory(here: Candidate, cause: Cause) -> Group:
    """The likeliest first. A filter's residuals tell too little, so it goes by what is there."""
    if not here.features & set(MEMORY):
        return [here.having(name) for name in MEMORY if name in _wanted(cause, here)]
    # Noise takes the fast part of the steps, which frees an inertia for the slow one.
    order = ("noise", "inertia") if here.inertia or (cause.value or 0) < 0 else ("inertia", "noise")
    found = [here.having(name) for name in order if name not in here.features]
    # Beside other memory, the part of the lag that is averaged is hardly determined.
    found = [replace(c, averaged=bool(c.averaged)) for c in found]
    return found + [replace(here, averaged=True)] * (not here.averaged)


def _correlations(found: Goodness) -> tuple[float, ...]:
    z = normal_scores(found.residuals)
    first, columns = found._record.pairs().first, (z - z.mean(), abs(z) - abs(z).mean())
    return tuple(max(abs(y @ before(y, first, k)) for k in (1, 2, 3)) / (y @ y) for y in columns)


def _is_memory(cause: Cause, least: float = CLEAR) -> bool:
    return cause.name in (*MEMORY, "coloured", "memory") and cause.strength > least


def _can_be_built(candidate: Candidate) -> bool:
    return not (candidate.spline and candidate.features & {"season", "volatility"})
