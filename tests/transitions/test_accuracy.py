"""Fits with defaults and no starting values, against exact maximum-likelihood estimates."""

import jax
import numpy as np
import pytest

import jaxfp
from jaxfp import Model, models
from tests import exact

TRUE = {"g": 0.75, "D": 1.25}
PAPER = Model("x*(D - g*log(x))", "D*x^2")


def assert_exact(fit, log_likelihood, guess):
    estimate, errors, maximum = exact.maximise(log_likelihood, guess)
    assert fit.converged, fit.message
    for name in guess:
        assert abs(fit.params[name] - estimate[name]) < 0.02 * errors[name], name
        assert fit.stderr[name] == pytest.approx(errors[name], rel=0.03), name
    assert abs(fit.log_likelihood - maximum) < 1e-4 * fit.n_transitions
    assert fit.solver_error < 0.02


def check(model, x, lag, logpdf, guess):
    fit = jaxfp.fit(model, x, dt=lag)
    assert_exact(fit, lambda **p: logpdf(x[1:], x[:-1], lag, **p), guess)
    return fit


@pytest.mark.parametrize(
    ("lag", "n"), [(0.001, 5000), (0.05, 5000), (0.5, 39), (0.5, 10**6), (3, 5000)]
)
@pytest.mark.slow
def test_the_papers_example(lag, n):
    check(PAPER, np.exp(exact.ou_path(1, n, lag, **TRUE)), lag, exact.paper_logpdf, TRUE)


@pytest.mark.parametrize(("lag", "s"), [(1 / 252, 0.5), (0.5, 0.5), (1 / 252, 1.8), (0.3, 2.8)])
@pytest.mark.slow
def test_square_root_process_also_reaching_zero(lag, s):
    true = {"k": 1, "m": 1, "s": s}
    model = Model("k*(m - x)", sigma="s*sqrt(x)")
    check(model, exact.cir_path(1, 5000, lag, **true), lag, exact.cir_logpdf, true)


def test_heavy_tails():
    model = Model("D*x - g*asinh(x)*sqrt(1 + x^2)", "D*(1 + x^2)")
    check(model, np.sinh(exact.ou_path(1, 5000, 0.5, **TRUE)), 0.5, exact.sinh_logpdf, TRUE)


@pytest.mark.parametrize("lag", [0.5, 2])
def test_double_well_where_the_direct_estimate_has_the_wrong_sign(lag):
    true = {"a": 1, "b": 1, "D": 0.5}
    x = exact.DoubleWell(**true).path(0, 3000, lag)
    fit = check(
        models.double_well(), x, lag, lambda *s, **p: exact.DoubleWell(**p).logpdf(*s), true
    )
    assert lag < 2 or fit.naive["a"] < 0 < fit.params["a"]


@pytest.mark.parametrize(("size", "m"), [(1e-9, 2e-9), (1, 1e6), (1e9, -3e9)])
def test_any_scale_and_origin(size, m):
    true = {"g": 1, "D": size**2, "m": m}
    check(Model("-g*(x - m)", "D"), exact.ou_path(1, 3000, 0.5, **true), 0.5, exact.ou_logpdf, true)


def test_parameters_that_enter_nonlinearly():
    x = 50 * np.exp(exact.ou_path(2, 3000, 0.5, **TRUE))

    def logpdf(x1, x0, lag, g, c, K):
        return exact.paper_logpdf(x1 / K, x0 / K, lag, g, np.exp(c)) - np.log(K)

    model = Model("x*(exp(c) - g*log(x/K))", "exp(c)*x^2")
    check(model, x, 0.5, logpdf, {"g": 0.75, "c": 0.2, "K": 50})


def test_a_saturating_drift_is_found_in_any_units():
    model = Model("-a*tanh((x - c)/w)", sigma="s")
    with jax.enable_x64(True):
        x = np.asarray(jaxfp.simulate(model, {"a": 2, "c": 3, "w": 0.5, "s": 1}, 0, 3.0, 0.5, 2000))
    fit = jaxfp.fit(model, 1e-6 * x, dt=500)
    for name, value in {"a": 2e-9, "c": 3e-6, "w": 5e-7, "s": 1e-6 / 1000**0.5}.items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name] < value


@pytest.mark.slow
def test_a_parameter_in_a_divisor_does_not_run_away():
    true = {"u": 5e-3, "V": 1e-2, "K": 2e-3, "s": 0.03}
    model = Model("u - V*x/(K + x)", sigma="s*sqrt(x)", domain=(0, None))
    x = jaxfp.simulate(model, true, 0, 2e-3, 0.3, 3000)
    fit, truth = (jaxfp.fit(m, x, dt=0.3) for m in (model, model.replace(fixed=true)))
    assert fit.log_likelihood > truth.log_likelihood
    assert all(abs(fit.params[name] - true[name]) < 3 * fit.stderr[name] < 1 for name in true)


def test_a_fitted_zero_of_the_diffusion():
    def logpdf(x1, x0, lag, k, m, s, c):
        return exact.cir_logpdf(x1 - c, x0 - c, lag, k, m - c, s)

    x, model = (
        exact.cir_path(1, 2000, 0.3, 1, 1, 0.7) + 3,
        Model("k*(m - x)", sigma="s*sqrt(x - c)"),
    )
    check(model, x, 0.3, logpdf, {"k": 1, "m": 4, "s": 0.7, "c": 2.97})


def test_a_reflecting_wall():
    x = np.abs(exact.ou_path(3, 3000, 0.3, **TRUE))
    check(Model("-g*x", "D", domain=(0, None)), x, 0.3, exact.folded_logpdf, TRUE)


@pytest.mark.parametrize("unwrap", [np.asarray, np.unwrap])
def test_a_ring_with_a_current(unwrap):
    def ring(w, a, D):
        return exact.Fourier(lambda x: w - a * np.sin(x), lambda x: D, -np.pi, np.pi, modes=24)

    true = {"w": 1, "a": 0.8, "D": 0.5}
    x = unwrap(ring(**true).path(0, 1500, 0.4, 0.0))
    model = Model("w - a*sin(x)", "D", domain=(-np.pi, np.pi), boundary="periodic")
    check(model, x, 0.4, lambda *s, **p: ring(**p).logpdf(*s), true)


@pytest.mark.slow
def test_every_lag_different():
    lags = 10 ** np.random.default_rng(0).uniform(-2.5, 0.5, 4000)
    x = np.exp(exact.ou_path(4, 4000, lags, **TRUE))
    fit = jaxfp.fit(PAPER, x, times=np.append(0, lags.cumsum()))
    assert_exact(fit, lambda **p: exact.paper_logpdf(x[1:], x[:-1], lags, **p), TRUE)


@pytest.mark.slow
def test_missing_values_lengthen_the_transition():
    x = np.exp(exact.ou_path(5, 4000, 0.3, **TRUE))
    rows = np.flatnonzero(np.random.default_rng(0).random(len(x)) > 0.15)
    fit = jaxfp.fit(PAPER, np.ma.masked_array(x, ~np.isin(range(len(x)), rows)), dt=0.3)
    x, lags = x[rows], 0.3 * np.diff(rows)
    assert_exact(fit, lambda **p: exact.paper_logpdf(x[1:], x[:-1], lags, **p), TRUE)
    assert "missing" in fit.message


@pytest.mark.parametrize("initial", ["conditional", "stationary"])
def test_an_ensemble_of_pairs(initial):
    pairs = np.exp(exact.ou_path(6, 399_999, 0.5, **TRUE)).reshape(-1, 10)[:, :2]
    fit = jaxfp.fit(PAPER, list(pairs), dt=0.5, initial=initial)
    x0, x1 = pairs.T

    def joint(**p):
        first = exact.paper_logpdf(x0, 1.0, np.inf, **p) if initial == "stationary" else 0
        return exact.paper_logpdf(x1, x0, 0.5, **p) + first

    assert fit.n_transitions == len(pairs)
    assert_exact(fit, joint, TRUE)


def test_euler_is_least_squares():
    x = exact.ou_path(7, 2000, 0.5, **TRUE)
    fit = jaxfp.fit(Model("-g*x", "D"), x, dt=0.5, method="euler")
    g = -(np.diff(x) @ x[:-1]) / (x[:-1] @ x[:-1]) / 0.5
    least = {"g": g, "D": np.mean((np.diff(x) + 0.5 * g * x[:-1]) ** 2)}
    assert fit.params == pytest.approx(least, rel=1e-5)
    assert jaxfp.fit(Model("-g*x", "D"), x, dt=0.5).naive == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("lag", [0.01, 0.5])
@pytest.mark.slow
def test_coarse_bins_do_not_bias_the_binned_estimate(lag):
    x = np.exp(exact.ou_path(8, 100_000, lag, **TRUE))
    fit = jaxfp.fit(PAPER, x, dt=lag, method="binned", bins=6)
    assert fit.converged
    for name, value in TRUE.items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name] < 0.2 * value


@pytest.mark.slow
def test_binned_distance_matches_the_closed_form(x64):
    x = np.exp(exact.ou_path(9, 2_000_000, 0.5, **TRUE))
    distance = jaxfp.objective(PAPER, x, dt=0.5, method="binned")
    closed = {(0.75, 1.25): 0, (0.5, 1.25): 0.0101201, (1, 1): 0.0391109, (0.5, 2): 0.0748393}
    for (g, D), value in closed.items():
        assert 0 <= distance({"g": g, "D": D}) == pytest.approx(value, abs=0.02 * value + 0.001)


@pytest.mark.parametrize(("start", "lag"), [(30, 0.5), (300, 0.05)])
def test_relaxation_from_far_away(start, lag):
    x = exact.ou_path(2, 200, lag, g=1, D=1) + start * np.exp(-lag * np.arange(201))
    assert (
        check(Model("-g*x", "D"), x, lag, exact.ou_logpdf, {"g": 1, "D": 1}).message == "Converged."
    )


@pytest.mark.slow
def test_a_steep_transient_that_is_not_linear():
    true = {"k": 1, "m": 1, "s": 0.1}
    x = exact.cir_path(0, 500, 0.3, **true, x0=20)
    check(models.cir(), x, 0.3, exact.cir_logpdf, true)


@pytest.mark.parametrize("spike", [15, 50])
def test_an_outlier_is_pointed_out_and_counted_exactly(spike):
    x = exact.ou_path(0, 2000, 0.5, g=1, D=1)
    x[700] = spike
    fit = check(Model("-g*x", "D"), x, 0.5, exact.ou_logpdf, {"g": 2, "D": 3})
    assert "index 700 is an outlier" in fit.message
