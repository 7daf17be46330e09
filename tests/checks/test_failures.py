"""True models pass, and a failure of the solver never becomes a verdict."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import jaxfp
from jaxfp.inference import run
from jaxfp.transitions.grid.transition import GridTransition
from tests import exact


@pytest.mark.parametrize("s", [0.15, 0.7])
def test_residuals_where_the_noise_grows_faster_than_the_state(s):
    """In the 3/2 model 1/x is a square-root process, whose law is a noncentral chi-square."""
    k, m, lag, rng = 0.5, 1.0, 0.4, np.random.default_rng(0)
    scale, freedom = s**2 * -np.expm1(-k * m * lag) / (4 * k * m), 4 * (k + s**2) / s**2
    y = [1.0]
    for _ in range(400):
        y.append(scale * rng.noncentral_chisquare(freedom, y[-1] * np.exp(-k * m * lag) / scale))
    y = np.array(y)
    model = jaxfp.Model("k*x*(m - x)", sigma="s*x^1.5", domain=(0, None))
    fit = jaxfp.fit(model, 1 / y, dt=lag)
    k, m, s = (fit.params[name] for name in "kms")
    scale, freedom = s**2 * -np.expm1(-k * m * lag) / (4 * k * m), 4 * (k + s**2) / s**2
    above = stats.ncx2.sf(y[1:] / scale, freedom, y[:-1] * np.exp(-k * m * lag) / scale)
    verdict = fit.goodness_of_fit()
    assert verdict.residuals == pytest.approx(above, abs=1e-3)
    assert fit.converged and verdict.passed


@pytest.mark.parametrize(
    ("method", "broken", "words"),
    [
        ("distribution", lambda *_: np.zeros(400), "residuals are all equal"),
        ("distribution", lambda *_: np.append(np.nan, np.linspace(0, 1, 399)), "residuals are not"),
        ("terms", lambda *_: lambda at: np.full(400, -np.inf), "scores are not finite"),
        ("terms", lambda *_: lambda at: np.zeros(400), "scores are all equal"),
    ],
)
def test_broken_residuals_or_scores_give_no_verdict(monkeypatch, method, broken, words):
    fit = jaxfp.fit(jaxfp.Model("-g*x", "D"), exact.ou_path(0, 400, 0.5, 1.0, 1.0), dt=0.5)
    monkeypatch.setattr(GridTransition, method, broken)
    with pytest.raises(jaxfp.ModelError, match=f"{words}.*failure of jaxfp"):
        fit.goodness_of_fit()


@pytest.mark.filterwarnings("ignore::jaxfp.ConvergenceWarning")
@pytest.mark.parametrize(("error", "converged"), [(0.09, True), (0.11, False)])
def test_converged_means_the_error_that_the_manual_states(monkeypatch, error, converged):
    climb = run.refine
    monkeypatch.setattr(GridTransition, "tolerance", (0.06, 1e-4))
    monkeypatch.setattr(run, "refine", lambda *given: replace(climb(*given), solver_error=error))
    fit = jaxfp.fit(jaxfp.Model("-g*x", "D"), exact.ou_path(0, 400, 0.5, 1.0, 1.0), dt=0.5)
    assert fit.converged == converged
