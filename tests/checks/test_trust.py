"""Verdicts, intervals, and what is derived from a fit."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import integrate, optimize, stats

import jaxfp
from jaxfp import Model, models
from tests import exact

OU = Model("-g*x", "D")
X = exact.ou_path(0, 300, 0.5, g=1, D=1)


@pytest.fixture(scope="module")
def linear():
    return jaxfp.fit(OU, X, dt=0.5)


@pytest.fixture(scope="module")
def well():
    return jaxfp.fit(models.double_well(), exact.DoubleWell(1, 1, 0.5).path(2, 3000, 0.3), dt=0.3)


@pytest.mark.parametrize("lag", [1e-5, 0.5])
def test_residuals_are_the_exact_transform(lag):
    y = exact.ou_path(1, 300, lag, g=1, D=1)
    fit = jaxfp.fit(Model("x*(D - log(x))", "D*x^2"), np.exp(y), dt=lag)
    mean, variance = exact.ou_moments(y[:-1], lag, 1, 0, fit.params["D"])
    wanted = stats.norm.cdf(y[1:], mean, variance**0.5)
    np.testing.assert_allclose(fit.goodness_of_fit().residuals, wanted, atol=5e-4)


@pytest.mark.slow
def test_p_values_are_uniform_under_the_true_model():
    fits = [jaxfp.fit(OU, exact.ou_path(seed, 300, 0.5, g=1, D=1), dt=0.5) for seed in range(50)]
    tests = [fit.goodness_of_fit() for fit in fits]
    for name in ("p_value", "kl_p_value", "uniformity_p_value", "independence_p_value"):
        assert stats.kstest([getattr(t, name) for t in tests], "uniform").pvalue > 0.005, name
    assert np.mean([t.kl for t in tests]) == pytest.approx(tests[0].expected_kl, rel=0.2)


def test_a_double_well_is_not_linear(well):
    wrong = jaxfp.fit(OU, exact.DoubleWell(1, 1, 0.5).path(2, 3000, 0.3), dt=0.3)
    assert well.goodness_of_fit().passed
    assert wrong.goodness_of_fit().p_value < 1e-3
    assert "another drift" in str(wrong.goodness_of_fit())
    table = jaxfp.compare({"linear": wrong, "well": well})
    assert table.names == ("well", "linear")
    assert f"{wrong.bic:.1f}" in str(table)


def test_fits_of_other_data_are_not_compared(linear, well):
    with pytest.raises(jaxfp.InputError, match="same data"):
        jaxfp.compare(linear, well)


def test_kl_is_one_quantity(linear, x64):
    assert linear.kl == pytest.approx(linear.goodness_of_fit().kl)
    assert linear.kl == pytest.approx(
        float(jaxfp.kl_divergence(OU, linear.params, X, dt=0.5)), abs=1e-4
    )


def test_wald_and_profile_intervals(linear):
    def profile(g):
        variance = np.mean((X[1:] - X[:-1] * np.exp(-0.5 * g)) ** 2)
        return -150 * (np.log(2 * np.pi * variance) + 1) - linear.log_likelihood + 1.92073

    g, error = linear.params["g"], linear.stderr["g"]
    wanted = [optimize.brentq(profile, g, end) for end in (0.1, 5)]
    found = linear.confidence_intervals(method="profile")["g"]
    assert found == pytest.approx(wanted, abs=0.01 * error)
    assert linear.confidence_intervals(0.6827)["g"] == pytest.approx((g - error, g + error), 1e-4)


def test_robust_errors_allow_for_heavy_tailed_steps():
    steps = np.random.default_rng(0).laplace(size=3000)
    fit = jaxfp.fit(Model("0", "D"), steps.cumsum(), dt=1)
    wanted = np.std(steps[1:] ** 2 / 2) / np.sqrt(2999)
    assert fit.robust_stderr()["D"] == pytest.approx(wanted, rel=0.01)
    assert wanted > 1.4 * fit.stderr["D"]


@pytest.mark.slow
def test_bootstrap_finds_the_known_bias_of_a_short_series():
    fit = jaxfp.fit(models.ou(), exact.ou_path(2, 60, 0.1, g=1, D=1), dt=0.1)
    replicas = fit.bootstrap(60)
    # Kendall's first-order bias of an autoregression with a fitted mean.
    rho = np.exp(-0.1 * fit.params["k"])
    assert replicas.bias["k"] == pytest.approx((1 + 3 * rho) / (6 * rho), rel=0.6)
    assert replicas.stderr["D"] == pytest.approx(fit.stderr["D"], rel=0.3)
    assert replicas.estimates["k"].shape == (60 - replicas.failed,)
    assert "too short" in str(replicas)


def test_potential_and_fixed_points(well):
    a, b = well.params["a"], well.params["b"]
    x = np.linspace(-2, 2, 7)
    np.testing.assert_allclose(well.potential(x, 0), b * x**4 / 4 - a * x**2 / 2, atol=1e-10)
    points = well.fixed_points()
    assert [p.x for p in points] == pytest.approx(np.array([-1, 0, 1]) * (a / b) ** 0.5)
    assert [p.stable for p in points] == [True, False, True]
    slope = np.array([0, 1 / a, -1 / b]) * (a / b) ** 0.5 / 2
    assert points[2].stderr == pytest.approx((slope @ well.covariance @ slope) ** 0.5, rel=1e-3)


def test_first_passage_time_and_its_error(well):
    def time(vector):
        D, a, b = vector

        def inner(z, y):
            return np.exp((a * (z**2 - y**2) / 2 - b * (z**4 - y**4) / 4) / D) / D

        return integrate.dblquad(inner, -1, 1, -4, lambda y: y)[0]

    best = np.array([well.params[name] for name in well.names])
    slope = np.array([time(best + h) - time(best - h) for h in 1e-4 * np.eye(3)]) / 2e-4
    for found in (well.mean_first_passage_time(-1, 1), well.mean_first_passage_time(1, -1)):
        assert found.value == pytest.approx(time(best), rel=1e-5)
        assert found.stderr == pytest.approx((slope @ well.covariance @ slope) ** 0.5, rel=0.01)


def test_first_passage_of_free_diffusion():
    walk = np.random.default_rng(0).normal(size=200).cumsum()
    free = jaxfp.fit(Model("0", "D"), walk, dt=1)
    assert free.mean_first_passage_time(0, 1).value == np.inf
    walled = jaxfp.fit(Model("0", "D", domain=(0, None)), np.abs(walk), dt=1)
    assert walled.mean_first_passage_time(0, 2).value == pytest.approx(2 / walled.params["D"])
    ring = jaxfp.fit(Model("0", "D", domain=(0, 9), boundary="periodic"), walk, dt=1)
    assert ring.mean_first_passage_time(1, 3).value == pytest.approx(7 / ring.params["D"], 1e-5)


def test_forecast_and_simulation(linear):
    x = np.linspace(-3, 3, 11)
    wanted = np.exp(exact.ou_logpdf(x, 1.0, 0.8, **linear.params))
    np.testing.assert_allclose(linear.forecast(x, 1.0, 0.8), wanted, rtol=1e-5)
    path = linear.simulate(1)
    assert path.shape == X.shape and path[0] == X[0]
    assert path.var() == pytest.approx(X.var(), rel=0.4)


def test_plots_show_the_fitted_curves(well, tmp_path):
    figure = well.plot(tmp_path / "fit.png")
    for panel, curve in zip(figure.axes, (well.drift, well.diffusion), strict=False):
        x, y = panel.lines[0].get_data()
        np.testing.assert_allclose(y, curve(x))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert well.plot_kl("a", "D").axes[0].get_ylabel() == "D"
    pyplot.close("all")
