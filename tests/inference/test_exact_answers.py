"""Whole fits and the bootstrap, where the exact answer is known in closed form."""

import numpy as np
import pytest
from scipy import stats

import jaxfp
from tests import exact, exact_2d

pytestmark = pytest.mark.slow


def assert_is_exact(fit, log_likelihood, shift, errors, total):
    best, stderr, maximum = exact.maximise(log_likelihood, fit.params)
    assert fit.converged
    for name in best:
        assert abs(fit.params[name] - best[name]) < shift * stderr[name], name
    assert fit.stderr == pytest.approx(stderr, rel=errors)
    assert fit.log_likelihood == pytest.approx(maximum, abs=total)
    return best, stderr


def test_a_fit_in_three_dimensions():
    """Three independent processes, mixed so that every variable drives the others."""
    lag, mix = 0.4, np.array([[1, 1, 0], [0, 1, 1], [0, 0, 1.0]])
    rates = {"a": 0.5, "b": 1.0, "c": 2.0}
    u = np.column_stack([exact.ou_path(k, 300, lag, g, 0.7) for k, g in enumerate(rates.values())])
    model = jaxfp.Model(
        ["-a*(x - y + z) - b*(y - z)", "-b*(y - z) - c*z", "-c*z"],
        [["2*D", "D", 0], ["D", "2*D", "D"], [0, "D", "D"]],
    )

    def log_likelihood(a, b, c, D):  # the mixing keeps volumes
        return exact.ou_logpdf(u[1:], u[:-1], lag, np.array([a, b, c]), D)

    fit = jaxfp.fit(model, u @ mix.T, dt=lag)
    best, stderr = assert_is_exact(fit, log_likelihood, shift=0.1, errors=0.03, total=0.5)
    assert abs(fit.naive["D"] - best["D"]) > 5 * stderr["D"]  # the lag matters here


def test_stationary_first_values_in_two_dimensions():
    lag, held = 0.3, {"w": 1.0, "q": 0.5, "r": 0.1}
    x = np.array([exact_2d.linear_path(k, 2, lag, g=0.7, p=1.0, **held) for k in range(60)])
    x0, x1 = x[:, :-1].reshape(-1, 2), x[:, 1:].reshape(-1, 2)
    model = jaxfp.Model(["-g*x + y", "-x - g*y"], [["p", 0.1], [0.1, 0.5]])

    def conditional(**params):
        return exact_2d.linear_logpdf(x1, x0, lag, **params, **held).sum()

    def joint(**params):
        first = exact_2d.linear_stationary_logpdf(x[:, 0], **params, **held)
        return conditional(**params) + first.sum()

    fit = jaxfp.fit(model, list(x), dt=lag, initial="stationary")
    best, stderr = assert_is_exact(fit, joint, shift=0.02, errors=0.01, total=0.02)
    assert exact.maximise(conditional, best)[1]["g"] > 1.3 * stderr["g"]  # first values matter


def test_the_bootstrap_has_the_exact_spread():
    """For Brownian motion the Euler density is exact, m is normal, and D is chi-squared."""
    n, count, rng = 40, 800, np.random.default_rng(0)
    lags = rng.uniform(0.1, 1.0, n)
    times, x = (np.append(0, np.cumsum(v)) for v in (lags, rng.normal(lags, np.sqrt(lags))))
    fit = jaxfp.fit(jaxfp.Model("m", "D"), x, times=times, method="euler")
    m, D = fit.params["m"], fit.params["D"]
    laws = {"m": stats.norm(m, np.sqrt(2 * D / times[-1])), "D": stats.chi2(n - 1, scale=D / n)}
    replicas = fit.bootstrap(count)
    assert replicas.failed == 0
    for name, law in laws.items():
        # A spread from 800 replicas has a relative standard error of 2.5 to 2.7%.
        assert replicas.stderr[name] == pytest.approx(law.std(), rel=0.08)
        assert stats.kstest(replicas.estimates[name], law.cdf).pvalue > 1e-3
        ends = 2 * fit.params[name] - law.ppf([0.9, 0.1])
        assert replicas.intervals(0.8)[name] == pytest.approx(ends, abs=0.25 * law.std())
