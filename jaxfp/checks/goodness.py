"""Does the fitted model describe the data? The paper's K, and tests of the residuals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from jaxfp.checks.residual_tests import correlations, independence, p_value, uniformity
from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.uncertainty import directions, scores
from jaxfp.likelihood.fokker_planck_1d.binned import BinnedSolver
from jaxfp.likelihood.fokker_planck_1d.bins import bin_count, bin_levels
from jaxfp.likelihood.selection import Method, choose_solver
from jaxfp.model.process import Process

_ROWS = 1 << 15  # of a longer record, residuals are taken in stretches that add up to this
_ABSORBED = 0.85  # degrees of freedom that a fitted parameter takes from the binned K
LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """The result of `Fit.goodness_of_fit`.

    Attributes:
        kl: The paper's binned distance K between data and model.
        expected_kl: What K would be from sampling alone, if the model were true.
        kl_p_value, uniformity_p_value, independence_p_value: The three separate tests.
        residuals: The probability integral transform of each transition, uniform and independent
            under a true model; in d dimensions, d for each.
        correlations: Between successive residuals, and between their sizes.
    """

    kl: float
    expected_kl: float
    kl_p_value: float
    uniformity_p_value: float
    independence_p_value: float
    residuals: np.ndarray = field(repr=False)
    correlations: tuple[float, float]
    _plain: bool = field(repr=False)  # noise= is an option that the fit has not used

    @property
    def p_value(self) -> float:
        """The three tests as one. Small values speak against the model."""
        least = min(self.kl_p_value, self.uniformity_p_value, self.independence_p_value)
        return least * (3 - least * (3 - least))

    @property
    def passed(self) -> bool:
        return self.p_value >= LEVEL

    @property
    def message(self) -> str:
        """What was found, and what to do next."""
        if self.passed:
            return "The data are consistent with the model: its estimates and errors can be used."
        direction, size = self.correlations
        shape = min(self.kl_p_value, self.uniformity_p_value) < LEVEL / 3
        advice = [] if self.independence_p_value >= LEVEL / 3 else [self._memory(direction, size)]
        if shape:
            advice.append(
                "The steps are not distributed as the model says: try another drift or diffusion "
                "(splines show the form), and look for outliers or jumps."
            )
        return " ".join(advice or ["The evidence is weak."]) + " Until then, prefer robust errors."

    def __str__(self) -> str:
        return (
            f"Goodness of fit {'passed' if self.passed else 'failed'} ({p_text(self.p_value)}). "
            f"{self.message}\n"
            f"  K = {self.kl:.3g}, where sampling alone gives {self.expected_kl:.3g} "
            f"({p_text(self.kl_p_value)}). Residuals uniform: {p_text(self.uniformity_p_value)}; "
            f"independent: {p_text(self.independence_p_value)}."
        )

    def _memory(self, direction: float, size: float) -> str:
        if -direction > abs(size) / 2 and self._plain:
            return (
                f"Residuals tend to reverse (correlation {direction:+.2f}), which looks like "
                "measurement noise: add noise='s' (--noise s)."
            )
        if abs(size) > abs(direction):
            return (
                f"Large residuals come in clusters (correlation {size:+.2f}), as when the noise "
                "level changes with time: try shorter stretches, with fit_rolling."
            )
        return (
            f"Residuals have memory (correlation {direction:+.2f}), so a variable may be missing "
            "or the values averaged: see markov_test for a lag at which it fades."
        )


def p_text(p: float) -> str:
    return "p < 1e-10" if p < 1e-10 else f"p = {p:.2g}"


def goodness_of_fit(estimate: Estimate, key: Any = 0) -> GoodnessOfFit:
    process, record = estimate.valid, estimate.data.excerpt(_ROWS)
    pairs, root = record.pairs(), directions(estimate)
    u = _uniforms(process, record, pairs, key).reshape(len(pairs.lag), -1)
    fitted = np.zeros((len(u), 0)) if root is None else scores(estimate, record, root, exact=True)
    # The information that the tested transitions do not hold: the rest of the record, and a prior.
    rest = np.eye(fitted.shape[1]) * (1 - len(u) / estimate.n_transitions)
    if estimate.penalty is not None and root is not None:
        rest += len(u) * (estimate.penalty @ root).T @ (estimate.penalty @ root)
    counts, expected = _plain_table(estimate) if is_binned(process) else _residual_table(pairs, u)
    total = counts.sum() / process.dim
    statistic = _deviance(counts, expected)
    mean, p = _null_deviance(
        statistic, counts, expected, estimate.n_parameters * total / estimate.n_transitions
    )
    return GoodnessOfFit(
        kl=statistic / (2 * total),
        expected_kl=mean / (2 * total),
        kl_p_value=p,
        uniformity_p_value=p_value(uniformity(u), fitted, rest),
        independence_p_value=p_value(independence(u, pairs.first), fitted, rest),
        residuals=u[:, 0] if process.dim == 1 else u,
        correlations=correlations(u, pairs.first),
        _plain=is_binned(process),
    )


def is_binned(process: Process) -> bool:
    """Whether K is the sum over bins of the states. Otherwise the residuals are binned."""
    return process.dim == 1 and process.model.noise is None


def binned_distance(estimate: Estimate) -> float:
    counts, expected = _plain_table(estimate)
    return _deviance(counts, expected) / (2 * counts.sum())


def _uniforms(process: Process, record: Record, pairs: Pairs, key: Any) -> np.ndarray:
    if process.dim == 1:
        return choose_solver(process.model, record, Method()).uniforms(process)  # type: ignore[attr-defined]
    from jaxfp.likelihood.sampled_residuals import uniforms

    return uniforms(process, pairs, key)


def _plain_table(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    record = estimate.data if estimate.data.is_local else estimate.data.excerpt(1 << 22)
    level = int(record.n_transitions > 100_000)
    table = BinnedSolver(record, estimate.how.bins).likelihood(estimate.valid, level)
    return table.counts, table.expected(estimate.valid)


def _residual_table(pairs: Pairs, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows by where a transition starts, in one variable and coarsely in the next."""
    (count, d), size = u.shape, bin_count(len(u))
    ranks = pairs.x0.reshape(count, d).argsort(axis=0).argsort(axis=0) / count
    across, levels = 1 if d == 1 else 2 + (size > 8), bin_levels(size)
    along = max(size // across, 2)
    row = (ranks * along).astype(int) * across + (np.roll(ranks, 1, axis=1) * across).astype(int)
    cell = (row + np.arange(d) * along * across) * size + np.searchsorted(levels, u)
    counts = np.bincount(cell.ravel(), minlength=d * along * across * size).reshape(-1, size)
    return counts, counts.sum(axis=1, keepdims=True) * np.diff([0, *levels, 1])


def _deviance(counts: np.ndarray, expected: np.ndarray) -> Any:
    terms = xlogy(counts, counts / np.maximum(expected, 1e-300)) - counts + expected
    return 2 * np.maximum(terms, 0).sum(axis=(-2, -1))


def _null_deviance(
    statistic: float, counts: np.ndarray, expected: np.ndarray, parameters: float
) -> tuple[float, float]:
    """Its mean under the model and the p-value, from tables drawn at random."""
    totals = counts.sum(axis=1).astype(int)
    chances = (expected + 1e-300) / (expected + 1e-300).sum(axis=1, keepdims=True)
    draws = np.random.default_rng(0).multinomial(totals, chances, (600, len(totals)))
    null = _deviance(draws, expected)
    lost = min(_ABSORBED * parameters, 0.6 * null.mean())
    mean = max(null.mean() - lost, 1e-9)
    scale = max(null.var() / (2 * max(null.mean(), 1e-9)), 1e-9)
    return mean, float(chdtrc(mean / scale, statistic / scale))
