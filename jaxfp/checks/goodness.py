"""Does the fitted model describe the data? The paper's K, and tests of the residuals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, xlogy

from jaxfp.checks.residual_tests import correlations, independence, p_value, uniformity
from jaxfp.data.transitions import Pairs
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.uncertainty import directions, scores
from jaxfp.numerics.binning import bin_count, bin_levels

_ROWS = 1 << 15  # of a longer record, residuals are taken in stretches that add up to this
_ABSORBED = 0.85  # degrees of freedom that a fitted parameter takes from the binned K
LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class Goodness:
    """How well a fitted model describes its data.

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


def goodness_of_fit(estimate: Estimate) -> Goodness:
    process, solver = estimate.valid, estimate.solver(estimate.data.excerpt(_ROWS))
    pairs, root = solver.record.pairs(), directions(estimate)
    u = solver.residuals(process).reshape(len(pairs.lag), -1)
    fitted = np.zeros((len(u), 0)) if root is None else scores(solver, process, root)
    # The information that the tested transitions do not hold: the rest of the record, and a prior.
    rest = np.eye(fitted.shape[1]) * (1 - len(u) / estimate.sampling.n_transitions)
    if estimate.information.penalty is not None and root is not None:
        rest += (
            len(u) * (estimate.information.penalty @ root).T @ (estimate.information.penalty @ root)
        )
    counts, expected = estimate.solver().histogram(process) or _residual_table(pairs, u)
    total = counts.sum() / u.shape[1]
    statistic = _deviance(counts, expected)
    mean, p = _null_deviance(
        statistic,
        counts,
        expected,
        estimate.information.n_parameters * total / estimate.sampling.n_transitions,
    )
    return Goodness(
        kl=statistic / (2 * total),
        expected_kl=mean / (2 * total),
        kl_p_value=p,
        uniformity_p_value=p_value(uniformity(u), fitted, rest),
        independence_p_value=p_value(independence(u, pairs.first), fitted, rest),
        residuals=u[:, 0] if u.shape[1] == 1 else u,
        correlations=correlations(u, pairs.first),
        _plain=process.dim == 1 and not process.model.features,
    )


def binned_distance(estimate: Estimate) -> float | None:
    """K over bins of the states; None if the solver bins the residuals instead."""
    table = estimate.solver().histogram(estimate.valid)
    return table and _deviance(*table) / (2 * table[0].sum())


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
