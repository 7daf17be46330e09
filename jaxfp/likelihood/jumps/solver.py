"""The likelihood of a jump diffusion in one dimension."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxfp.data.convert import as_record
from jaxfp.data.record import Record
from jaxfp.data.transitions import Transitions
from jaxfp.errors import ModelError
from jaxfp.likelihood.euler.solver import EulerSolver
from jaxfp.likelihood.euler.start import MarkovSolver
from jaxfp.likelihood.fokker_planck_1d.solver import FokkerPlanck1D
from jaxfp.likelihood.jumps.absence import NoJumps, without_jumps
from jaxfp.likelihood.jumps.grid import chart_for, jump_moments, terms_at
from jaxfp.likelihood.jumps.layout import Layout, Unresolved, lay_out
from jaxfp.likelihood.jumps.likelihood import JumpLikelihood, allowed, distribution, parts
from jaxfp.likelihood.jumps.mixture import Mixture, mixture_of
from jaxfp.likelihood.jumps.refusals import (
    REPEATS,
    UNRESOLVED,
    check_repeats,
    check_terms,
    check_wall,
    refusal_of,
)
from jaxfp.likelihood.jumps.splitting import LEAK
from jaxfp.likelihood.jumps.start import Split, jump_guesses, split_steps, with_jump_terms
from jaxfp.likelihood.protocol import NOT_MINE, Likelihood, Method, Proposal, Submodel, Terms
from jaxfp.model.model import Model
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process

_DENSEST = 24  # jumps in a typical lag, beyond which their sum is as good as normal
_LONGEST = 4_000_000  # transitions, each of which keeps 36 weights or more


class JumpSolver(MarkovSolver):
    name = "Fokker-Planck solver with jumps"
    levels = 4
    tolerance = (0.01, 1e-4)
    features = frozenset({"jumps"})
    _split: Split | None = None
    _mixture: Mixture | None = None
    _absent: Submodel | None = None  # set if the record plainly has no jumps
    _others: tuple[Process, ...] = ()
    _last: tuple[Any, JumpLikelihood] | None = None

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if model.jumps is None:
            return NOT_MINE
        if how.initial == "stationary":
            return "With jumps the likelihood takes no first value. Use initial='conditional'."
        if record is not None and (not record.is_local or record.n_transitions > _LONGEST):
            return (
                f"With jumps a record must lie on one host and have at most {_LONGEST:,} "
                "transitions. Fit parts of it with fit_many."
            )
        return refusal_of(model, None if record is None else float(record.extent.low))

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.record.pairs()[:3]

    @cached_property
    def probes(self) -> np.ndarray:
        """States all over the data."""
        extent = self.record.extent
        even = np.linspace(extent.low, extent.high, 32)
        return np.append(even, np.quantile(extent.sample.x0, np.linspace(0.01, 0.99, 32)))

    def split(self, model: Any) -> Split:
        if self._split is None:
            self._split = split_steps(self.record.extent.sample, model.jumps.relative)
        return self._split

    def mixture(self, model: Model) -> Mixture:
        if self._mixture is None:
            pairs = self.record.extent.sample[:3]
            self._mixture = mixture_of(pairs, self.split(model).surprise, self.probes)
        return self._mixture

    def signal(self, model: Model) -> Record:
        """The steps that hold no evident jump."""
        pairs = self.record.extent.sample.take(self.split(model).ordinary)
        return as_record(Transitions(*pairs[:3]), dim=1)

    def propose(self, process: Process, limits: Limits) -> Proposal:
        model: Any = process.model
        given = process.vector if not model.unknown and self.admits(process) else None
        calm = self._diffusion_start(process, limits)
        held = ~self._of_jumps(calm)
        own, lag = limits.pin(held, calm.vector[held]), self.record.extent.sample.lag.mean()
        guesses = jump_guesses(model.jumps.law, self.split(model), lag)
        starts = [with_jump_terms(calm, guess, self.probes, own) for guess in guesses]
        starts = [start for start in starts if self.admits(start)]
        starts += [] if given is None else [process]
        if not starts:
            check_terms(with_jump_terms(calm, guesses[0], self.probes, own), self.probes)
        check_wall(starts[0], *self.pairs[::2])
        if not limits.dense:
            return Proposal(starts[:1], given, None)
        self._mixture = mixture = self.mixture(model)._replace(floor=self._floor(calm))
        gain = 0.03 / min(self.record.n_transitions, 3000)
        found = sorted((mixture.fit(start, limits, gain) for start in starts), key=lambda f: f[0])
        (least, best), metric = found[0], self.metric(found[0][1])
        if np.isinf(least) and given is None:
            check_repeats(self.record.extent.sample)
        null = self._null(best, limits) if np.isfinite(least) else None
        if null is not None and null.rough_gain < null.chance / 2:
            # The search would wander among jumps that change nothing, so it is not begun.
            self._absent = null.submodel()
            return Proposal([null.process], given, None)
        options = [best if np.isfinite(least) else starts[0]]
        for loss, option in found[1:]:
            apart = min(np.linalg.norm(metric @ (option.vector - o.vector)) for o in options)
            options += [option] if apart > 0.3 and loss < least + 0.01 else []
        self._others = (*options[1:], starts[0])
        return Proposal(options + ([] if given is None else [process]), given, None)

    def restarts(self, process: Process, limits: Limits) -> list[Process]:
        return list(self._others)

    def metric(self, process: Process) -> np.ndarray:
        if self._absent is not None:
            return self._absent.solver.metric(process)
        return self.mixture(process.model).metric(process)

    def admits(self, process: Process) -> bool:
        return bool(allowed(process, terms_at(process, self.probes)))

    def coefficients(self, process: Process) -> np.ndarray:
        return terms_at(process, self.probes).ravel()

    def surrogate(self, process: Process) -> Any:
        return None

    def likelihood(self, process: Process, level: int) -> Likelihood:
        if self._absent is not None:
            return self._absent.solver.likelihood(process, level)
        return self._likelihood(process, level)

    def _likelihood(self, process: Process, level: int) -> JumpLikelihood:
        key = np.asarray(process.vector).tobytes(), level, np.dtype(jax.numpy.result_type(float))
        if self._last is None or self._last[0] != key:
            chart, layout = chart_for(process, self.probes), None
            with suppress(Unresolved), np.errstate(all="ignore"):
                if not self._astray(process):
                    layout = lay_out(process, chart, self.pairs, level, self.reach)
            lag, pilot = np.median(self.record.extent.sample.lag), terms_at(process, self.probes)
            self._last = key, JumpLikelihood(layout, self.probes, pilot, lag, int(level == 0))
        return self._last[1]

    def log_densities(self, process: Process, level: int) -> Terms:
        self._layout(process, level)
        return self._likelihood(process, level).log_densities

    def residuals(self, process: Process) -> np.ndarray:
        if not terms_at(process, self.probes)[:, 2].any():
            return FokkerPlanck1D(self.record).residuals(process)
        return distribution(self._layout(process, 1), process)

    def jump_probabilities(self, process: Process) -> np.ndarray:
        if not terms_at(process, self.probes)[:, 2].any():
            return np.zeros(self.record.n_transitions)
        none, some = parts(self._layout(process, 1), process).T
        return np.clip((special.expit(some - none) - LEAK) / (1 - 2 * LEAK), 0, 1)

    def submodel(self, process: Process, limits: Limits) -> Submodel | None:
        """The fit without jumps, if they gain no more than chance would give them."""
        if self._absent is not None:
            return self._absent
        null = self._null(process, limits)
        if null is None or null.rough_gain > 5 * null.chance + 0.02 * self.record.n_transitions:
            return None
        loss = self.likelihood(process, 0).value_and_gradient(process)[0]
        return null.submodel() if null.exact_gain(loss) < null.chance else None

    def _null(self, process: Process, limits: Limits) -> NoJumps | None:
        mixture, pinned = self.mixture(process.model), limits.free & self._of_jumps(process)
        return without_jumps(self.record, mixture, process, limits, pinned)

    def _astray(self, process: Process) -> bool:
        """Whether a search is on its way to a limit in which the grids grow without end."""
        if self._mixture is None or not self._mixture.floor:
            return False
        model: Any = process.model
        rate, *sizes = np.median(terms_at(process, self.probes), axis=0)[2:]
        mean, variance = jump_moments(model.jumps.law, sizes)
        huge = mean**2 + variance > 400 * np.abs(self.split(model).excess).max() ** 2
        dense = rate * np.median(self.record.extent.sample.lag) > _DENSEST
        return huge or dense or self._mixture.collapsed(process)

    def _layout(self, process: Process, level: int) -> Layout:
        if (layout := self._likelihood(process, level).layout) is None:
            raise ModelError(UNRESOLVED)
        return layout

    def _diffusion_start(self, process: Process, limits: Limits) -> Process:
        """The Euler estimate from the ordinary steps, or from all if that fails at the others."""
        calm = self.euler_minima(process, limits).candidates[0]
        if (terms_at(calm, self.probes)[:, 1] > 0).all():
            return calm
        return EulerSolver(self.record).euler_minima(process, limits).candidates[0]

    def _floor(self, calm: Process) -> float:
        """The least D2 that means anything: where values repeat, that of their rounding."""
        x0, x1, lag = self.record.extent.sample[:3]
        least = 1e-5 * np.median(terms_at(calm, self.probes)[:, 1])
        if np.mean(x0 == x1) < REPEATS:
            return least
        return max(least, np.abs(x1 - x0)[x0 != x1].min(initial=np.inf) ** 2 / 24 / np.median(lag))

    def _of_jumps(self, process: Process) -> np.ndarray:
        """The parameters on which neither the drift nor the diffusion depends."""
        model = process.model
        shared = [
            n for term in model.terms[:2] for f in getattr(term, "entries", ()) for n in f.names
        ]
        idle = ~self.euler(process).metric(process).any(axis=0)
        return idle & ~np.isin(process.layout.names, shared)
