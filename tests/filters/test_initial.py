"""How a filter starts, against the joint normal law of the values."""

import numpy as np
import pytest
from scipy import stats

import jaxfp
from jaxfp import Model
from tests import exact
from tests.exact_filters import distance_from_maximum

RELAXING = Model("k*(m - x)", sigma="s", noise="e")
TIMES = np.arange(80.0)
ERRORS = np.random.default_rng(5).standard_normal(len(TIMES))
COOLING = 20 + 70 * np.exp(-TIMES / 15) + exact.ou_path(2, 79, 1.0, 1 / 15, 0.05) + ERRORS / 2


def from_a_flat_start(y, k, m, s, e):
    """What is left of each value, given the first, does not depend on the first state."""
    decay = np.exp(-k * TIMES)
    fresh = s**2 / (2 * k) * (np.exp(-k * abs(TIMES - TIMES[:, None])) - np.outer(decay, decay))
    contrasts = np.eye(len(y))[1:] - np.outer(decay[1:], np.eye(len(y))[0])
    covariance = contrasts @ (fresh + e**2 * np.eye(len(y))) @ contrasts.T
    return stats.multivariate_normal.logpdf(contrasts @ (y - m), cov=covariance)


def from_the_law(y, k, m, s, e):
    covariance = s**2 / (2 * k) * np.exp(-k * abs(TIMES - TIMES[:, None])) + e**2 * np.eye(len(y))
    return stats.multivariate_normal.logpdf(y - m, cov=covariance)


def assert_is_maximum(fit, log_likelihood, names):
    distance, _, value = distance_from_maximum(log_likelihood, fit, names)
    assert fit.converged and distance < 0.03
    assert fit.log_likelihood == pytest.approx(value, abs=0.02)


SOLVERS = [
    "kalman",
    *(pytest.param(s, marks=pytest.mark.slow) for s in ("fokker-planck", "cubature")),
]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_transient_starts_flat_and_says_so(solver, tmp_path):
    fit = jaxfp.fit(RELAXING, COOLING, dt=1, solver=solver)
    assert_is_maximum(fit, lambda *p: from_a_flat_start(COOLING, *p), "kmse")
    assert "diffuse" in str(fit)
    fit.save(tmp_path / "fit.json")
    assert jaxfp.load(tmp_path / "fit.json").goodness_of_fit().passed


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_first_row_counts_under_the_stationary_law(solver):
    y = exact.ou_path(3, 79, 1.0, 0.2, 0.3) + ERRORS / 2
    fit = jaxfp.fit(RELAXING, y, dt=1, solver=solver, initial="stationary")
    assert_is_maximum(fit, lambda *p: from_the_law(y, *p), "kmse")


def test_a_stationary_record_stays_conditional_on_its_first_row():
    y = exact.ou_path(3, 79, 1.0, 0.2, 0.3) + ERRORS / 2

    def conditional(k, m, s, e):
        return from_the_law(y, k, m, s, e) - stats.norm.logpdf(
            y[0], m, np.hypot(s / (2 * k) ** 0.5, e)
        )

    fit = jaxfp.fit(RELAXING, y, dt=1)
    assert_is_maximum(fit, conditional, "kmse")
    assert "diffuse" not in str(fit)


@pytest.mark.slow
def test_a_hidden_variable_without_a_law_starts_flat():
    """The second differences of a smooth trend are a moving average."""
    model = Model(["v", 0], sigma=[0, "s"], state=("x", "v"), observe="x", noise="e")
    y = np.random.default_rng(1).normal(0, 0.1, 80).cumsum().cumsum() + ERRORS / 2
    second = np.diff(np.eye(80), 2, axis=0)

    def log_likelihood(s, e):
        own = s**2 * (2 / 3 * np.eye(78) + (np.eye(78, k=1) + np.eye(78, k=-1)) / 6)
        return stats.multivariate_normal.logpdf(second @ y, cov=own + e**2 * second @ second.T)

    fit = jaxfp.fit(model, y, dt=1)
    assert_is_maximum(fit, log_likelihood, "se")
    assert "A hidden variable has no stationary law" in str(fit)


@pytest.mark.slow
def test_the_estimator_starts_as_the_fit_does():
    fit, found = jaxfp.fit(RELAXING, COOLING, dt=1), jaxfp.estimator(RELAXING, like=COOLING, dt=1)
    for name, value in found(COOLING).params.items():
        assert value == pytest.approx(fit.params[name], abs=0.1 * fit.stderr[name])


@pytest.mark.slow
def test_a_maximum_at_no_diffusion_is_an_answer():
    """The values are then independent, about a mean that is not known."""
    y = np.diff(ERRORS[:13])
    fit = jaxfp.fit(Model(0, "D", noise="s"), y, dt=1)
    assert fit.converged and fit.params["D"] == 0 and "D is at a bound" in fit.message
    assert fit.params["s"] == pytest.approx(y.std(ddof=1), rel=1e-3)


@pytest.mark.slow
def test_a_dose_with_an_error_keeps_its_rates_apart():
    model = Model("A*exp(-ka*t) - ke*x", sigma="s", noise="e", time="t")
    times = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    curve = 15 / (1.5 - 0.1) * (np.exp(-0.1 * times) - np.exp(-1.5 * times))
    rng, hidden = np.random.default_rng(0), np.zeros((11, 12))
    for k, decay in enumerate(np.exp(-0.1 * np.diff(times))):
        hidden[k + 1] = rng.normal(decay * hidden[k], 0.6 * np.sqrt((1 - decay**2) / 0.2))
    data = list(curve + hidden.T + rng.normal(0, 0.5, (12, 11)))
    fit = jaxfp.fit(model, data, times=[times] * 12)
    assert fit.converged and "diffuse" in str(fit)
    for name, value in {"A": 15, "ka": 1.5, "ke": 0.1, "e": 0.5}.items():
        assert abs(fit.params[name] - value) < 3.5 * fit.stderr[name]


def test_a_forced_process_has_no_stationary_start():
    model = Model("sin(t) - k*x", "D", noise="e", time="t")
    with pytest.raises(jaxfp.ModelError, match="stationary law"):
        jaxfp.fit(model, ERRORS, dt=1, initial="stationary")
