"""The search of `discover`: the residuals propose a model, and its penalised likelihood decides.

The best plain diffusion is found first, since a linear model makes a nonlinear one look like
noise, jumps or volatility. Its memory and seasons are then sought among linear models, which are
quick, so that a volatility, which is slow, can be added to all of them at once. After that the
leading model's neighbours are fitted, the most promising first, and whichever takes the lead is
examined in turn, until a leader has none left.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from jaxfp.checks.goodness import LEVEL
from jaxfp.discover.budget import OutOfTime
from jaxfp.discover.candidate import Candidate
from jaxfp.discover.moves import CLEAR, MEMORY, SHAPE, TIE, Group, Neighbourhood
from jaxfp.discover.trials import Trial, Trials

_UNEVEN = 0.15  # gain for each transition, beyond which a constant diffusion is far off


class StepwiseSearch:
    def __init__(self, trials: Trials) -> None:
        self.trials, self.library, self.moves = trials, trials.library, Neighbourhood(trials)
        self.linear = self.moves.linear

    def run(self) -> None:
        trials = self.trials
        try:
            self._plain()
            if not trials.best().failure:
                self._features()
            self._hill_climb(self.moves.neighbours)
            while trials.best().candidate in trials.unrefined:
                trials.refine(trials.best().candidate)
                self._hill_climb(self.moves.neighbours)
        except OutOfTime:  # what is too little for a new fit may still finish an old one
            trials.refine(self.winner().candidate)
            trials.refine(trials.best().candidate)
            raise

    def _hill_climb(
        self,
        neighbours: Callable[[Trial], Iterator[Group]],
        among: Callable[[Candidate], bool] = lambda _: True,
    ) -> None:
        done = self.trials.done
        while not (leader := self.trials.best(among)).failure:
            group = next((g for g in neighbours(leader) if any(c not in done for c in g)), [])
            if not group and self.trials.best(among) is leader:
                return
            for candidate in group:
                self.trials.fit(candidate)

    def winner(self) -> Trial:
        """The leader, or a converged fit close behind a rough one. Splines that pass stand in for
        formulas that clearly fail."""
        leader = self.trials.best()
        close = (t for t in self.trials.ranked() if t.score > leader.score - CLEAR)
        leader = next((trial for trial in close if not trial.rough), leader)
        curves = leader.candidate.with_splines()
        ours, theirs = self.moves.verdicts.get(leader.candidate), self.moves.verdicts.get(curves)
        if ours and theirs and theirs.passed and ours.p_value < LEVEL / 5:
            return self.trials.done[curves]
        return leader

    def _plain(self) -> None:
        trials = self.trials
        self._prune(trials.fit(self.linear), 1)
        forms = self._diffusions()
        for trial in forms[:2]:
            if trial.score > forms[0].score - TIE:
                self._prune(trial, 2)
        verdict = self.moves.verdicts.get(forms[0].candidate) or self.moves.verdict(trials.best())
        if not verdict.volatile:  # or the drift is too uncertain for rarer terms
            for group in self.moves.wider(forms[0].candidate):
                for candidate in group:
                    self._prune(trials.fit(candidate), 3)
            verdict = self.moves.verdict(trials.best())
        # No shape explains a misfit that is nearly all of another kind. Those splines can wait.
        strongest = max((cause.strength for cause in verdict.causes), default=0)
        if not verdict.passed and strongest < 50 + 2 * verdict.strength(*SHAPE):
            self.moves.verdict(trials.fit(self.linear.with_splines()))

    def _diffusions(self) -> list[Trial]:
        """The cubic drift with each form of the diffusion that has a chance; the best first."""
        trials, forms = self.trials, list(self.library.diffusions)
        flat = trials.done[self.linear]
        if ("x",) in forms and not flat.failure:
            gain = trials.fit(replace(self.linear, diffusion=("x",))).score - flat.score
            if gain > _UNEVEN * trials.record.n_transitions:  # a form far off is slow to solve
                forms = [("x",), *(form for form in forms[2:] if form != ("x",))]
        cubic = Candidate(self.library.polynomial, forms[0])
        start = self.linear if trials.fit(cubic).failure else cubic
        found = [trials.fit(replace(start, diffusion=form)) for form in forms if len(form) < 3]
        # Three free terms are slow to fit where one would do, or where they would mend little.
        leading = max(found, key=lambda trial: trial.score)
        simple = leading.candidate.diffusion in (("1",), ("x",), ("x^2",))
        if len(found) == 1 or not (simple or self.moves.verdict(leading).volatile):
            found = [trials.fit(replace(start, diffusion=form)) for form in forms]
        return sorted(found, key=lambda trial: -trial.score)

    def _features(self) -> None:
        """Go straight to all that the plain diffusion clearly lacks."""
        trials, quick = self.trials, self.library.is_quick
        verdict, count = self.moves.verdict(trials.best()), trials.record.n_transitions
        volatility, base = verdict.strength("volatility"), self.linear
        if not verdict.volatile:
            return
        flat = trials.best(self.library.is_linear)
        # A fitted exponent is slow under a filter, and a quadratic may only stand for heavy tails.
        powers = [t for t in trials.ranked() if t.candidate.diffusion in (("x",), ("x^2",))]
        gain = powers[0].score - flat.score if powers else 0.0
        if not quick(base) or flat.failure or gain > _UNEVEN * count:
            # A linear model would mislead.
            kinds = (c.names for c in verdict.causes if c.strength > CLEAR)
            name = next((name for names in kinds for name in names if name in MEMORY), None)
            base = base.having(name) if name else base
        else:
            self._hill_climb(lambda leader: self.moves.linear_steps(leader, verdict), quick)
            # A volatility inflates every gain here, and each feature slows the fit to come.
            price = TIE + count / 2000
            linear = max(
                (trial for trial in trials.ranked() if quick(trial.candidate)),
                key=lambda t: t.score - price * (len(t.candidate.features) + t.candidate.inertia),
            )
            base = linear.candidate
            if base.features and self.moves.verdict(linear).strength("volatility") < 2 * CLEAR:
                return
            if base.averaged == "f" and linear.wald(f=1.0) < price:
                base = replace(base, averaged=True)
        if gain > volatility:  # a weaker dependence on the state is left to the volatility
            base = replace(base, drift=self.library.linear, diffusion=powers[0].candidate.diffusion)
        trials.fit(base.having("volatility"))

    def _prune(self, trial: Trial, most: int) -> None:
        for foreseen, smaller in self.trials.subsets(trial)[:most]:
            if foreseen > self.trials.best().score - TIE:
                self.trials.fit(smaller)
