"""What a fit accepts, refuses and says."""

import dataclasses

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxfp
from jaxfp import Model, models
from jaxfp.model.formula import parse
from tests import exact

OU = Model("-g*x", "D")
X = exact.ou_path(0, 2000, 0.5, g=1, D=1)
BEST, ERRORS, _ = exact.maximise(
    lambda **p: exact.ou_logpdf(X[1:], X[:-1], 0.5, **p), {"g": 1, "D": 1}
)
WELL = exact.DoubleWell(1, 1, 0.5).path(0, 10_000, 0.5)


@pytest.mark.parametrize(
    "form",
    [list, pd.Series, jnp.asarray, lambda x: x[:, None], lambda x: iter(np.array_split(x, 7))],
)
def test_containers(form):
    assert jaxfp.fit(OU, form(X), dt=0.5).params == pytest.approx(BEST, rel=1e-3)


def test_transitions_and_dates():
    assert jaxfp.fit(OU, jaxfp.Transitions(X[:-1], X[1:], 0.5)).params == pytest.approx(BEST, 1e-3)
    dates = pd.date_range("2020-01-01", periods=len(X), freq="12h")
    fit = jaxfp.fit(OU, X, times=dates, time_unit="day")
    assert fit.params == pytest.approx(BEST, rel=1e-3)
    assert "day" in fit.summary()


@pytest.mark.parametrize(
    ("model", "data", "time", "cause"),
    [
        (OU, np.ones(50), {"dt": 1}, "constant"),
        (OU, np.arange(50), {"dt": 1}, "all equal"),
        (Model(lambda x: -x, 1), X, {"dt": 1}, "two arguments"),
        (OU, [], {"dt": 1}, "empty"),
        (OU, [1.0, 2.0, 1.5], {"dt": 1}, "too short"),
        (OU, [1.0, np.inf, 2.0, 3.0], {"dt": 1}, "index 1 is infinite"),
        (OU, X, {}, "dt"),
        (OU, X, {"dt": 0}, "positive"),
        (OU, X[:2000].reshape(20, 100), {"dt": 1}, "ambiguous"),
        (OU, X[:5], {"times": [0, 1, 1, 2, 3]}, "index 2 repeats"),
        (OU, X[:5], {"times": [0, 2, 1, 3, 4]}, "index 2 is out of order"),
        (OU, X[:9], {"times": pd.date_range("2020", periods=9)}, "unit"),
        (OU, X, {"dt": 1, "method": "exact"}, "method must be"),
        (models.cir(), [1.0, 2, 3, -1, 2, 1], {"dt": 1}, "index 3 is outside the domain"),
        (Model("-g*x", "D*x"), X, {"dt": 1}, "not positive"),
        (Model("-g*x", sigma="s*x"), X, {"dt": 1}, "not positive.* x = 0"),
        (Model("c", "D"), X, {"dt": 1, "initial": "stationary"}, "no stationary law"),
    ],
)
def test_bad_input_names_its_cause(model, data, time, cause):
    with pytest.raises(jaxfp.InputError, match=cause):
        jaxfp.fit(model, data, **time)


def test_summary_gives_verdict_equation_and_naive_estimate_in_that_order():
    fit = jaxfp.fit(OU, X, dt=0.5)
    text = str(fit)
    assert text.startswith("Converged.")
    assert (
        0
        < text.index("sqrt(2 D2) dW")
        < text.index("naive")
        < text.index(f"{fit.naive['g']:.3f}"[:4])
    )
    assert fit.message == "Converged."
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)


def test_a_fit_is_immutable_numpy():
    x = X.copy()
    fit = jaxfp.fit(OU, x, dt=0.5)
    x[:], fit.params["g"], fit.covariance[:] = 0, 99, 0
    assert isinstance(fit.params["g"], np.float64)
    assert fit.stderr == pytest.approx(ERRORS, rel=0.01)
    assert fit.goodness_of_fit().passed
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.params = {}


def test_bounds_and_fixed_values():
    held = exact.maximise(lambda D: exact.ou_logpdf(X[1:], X[:-1], 0.5, 0.5, D), {"D": 1})[0]
    bounded = jaxfp.fit(OU.replace(bounds={"g": (0, 0.5)}), X, dt=0.5)
    fixed = jaxfp.fit(OU.replace(fixed={"g": 0.5}), X, dt=0.5)
    for fit in (bounded, fixed):
        assert fit.converged
        assert fit.params == pytest.approx(held | {"g": 0.5}, rel=1e-4)
    assert "g is at a bound" in bounded.message
    loose = OU.replace(bounds={"g": (0.9, 5), "D": (0, None)})
    assert jaxfp.fit(loose, X, dt=0.5).params == pytest.approx(BEST, rel=1e-3)


def test_a_model_with_nothing_to_fit_gives_its_likelihood():
    wanted = exact.ou_logpdf(X[1:], X[:-1], 0.5, 1, 1).sum()
    assert jaxfp.fit(Model("-x", 1), X, dt=0.5).log_likelihood == pytest.approx(wanted, abs=0.01)


@pytest.mark.slow
def test_undetermined_parameters_are_named():
    fit = jaxfp.fit(Model("-a*b*x", "D"), X, dt=0.5)
    assert "do not determine a, b:" in fit.message
    assert fit.stderr == pytest.approx({"a": np.inf, "b": np.inf, "D": ERRORS["D"]}, rel=0.01)
    white = jaxfp.fit(OU, np.random.default_rng(3).normal(size=1000), dt=1)
    assert "do not determine" in white.message


def test_functions_over_a_pytree_from_a_poor_start():
    start = {"rates": [jnp.array([30.0])], "log_s": -4.0}
    model = Model(
        lambda x, p: -p["rates"][0][0] * x, sigma=lambda x, p: jnp.exp(p["log_s"]), params=start
    )
    fit = jaxfp.fit(model, X, dt=0.5)
    assert fit.params["rates"][0] == pytest.approx([BEST["g"]], rel=1e-3)
    assert fit.stderr["rates"][0] == pytest.approx([ERRORS["g"]], rel=0.01)
    assert fit.diffusion([0.0, 1.0]) == pytest.approx([BEST["D"]] * 2, rel=1e-3)
    assert fit.start["log_s"] == -4


def test_any_optax_optimiser():
    fit = jaxfp.fit(OU, X, dt=0.5, optimizer=optax.adam(0.02))
    assert fit.converged
    assert fit.params == pytest.approx(BEST, rel=1e-3)


@pytest.mark.parametrize("options", [{"optimizer": optax.sgd(0.0)}, {"max_steps": 1}])
def test_failure_is_said_once_and_the_start_is_no_result(options):
    with pytest.warns(jaxfp.ConvergenceWarning) as seen:
        fit = jaxfp.fit(OU, X, dt=0.5, **options)
    assert len(seen) == 1
    assert not fit.converged and str(fit).startswith("Not converged")
    assert fit.params["g"] != fit.start["g"]
    assert np.isnan(fit.stderr["g"])


def test_progress_bar_only_on_request_outside_a_terminal(capsys):
    jaxfp.fit(OU, X, dt=0.5)
    assert capsys.readouterr().err == ""
    jaxfp.fit(OU, X, dt=0.5, progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_measurement_noise_is_suspected():
    noisy = X + 0.7 * np.random.default_rng(1).normal(size=len(X))
    fit = jaxfp.fit(OU, noisy, dt=0.5)
    assert "noise='s'" in fit.message
    assert "noise='s'" in fit.goodness_of_fit().message


def test_a_misnamed_state_and_undeclared_angles_draw_notes():
    assert "contains the state x" in jaxfp.fit(Model("-g*X", "D"), X, dt=0.5).message
    angles = (0.3 + 0.5 * np.random.default_rng(0).normal(size=2000)).cumsum() % (2 * np.pi)
    assert "make the domain periodic" in jaxfp.fit(OU, angles, dt=1).message


def test_the_printed_equation_is_the_fitted_one_where_terms_cancel():
    fit = jaxfp.fit(models.polynomial(3), X + 100, dt=0.5)
    printed = next(line for line in str(fit).splitlines() if "D1 = a0" in line).split("=")[-1]
    assert parse(printed).evaluate({"x": 101.0}, np) == pytest.approx(fit.drift(101), abs=0.02)


def drift_error(drift):
    return np.sqrt(np.mean((drift - (WELL - WELL**3)) ** 2))


def test_splines_beat_the_direct_estimate_and_hold_the_process_in():
    fit, direct = jaxfp.fit(models.spline(), WELL, dt=0.5), jaxfp.kramers_moyal(WELL, dt=0.5)
    assert fit.converged
    assert drift_error(fit.drift(WELL)) < drift_error(np.interp(WELL, direct.x, direct.drift)) / 5
    x = np.linspace(-1.6, 1.6, 50)
    _, lower, upper = fit.drift_band(x)
    assert np.mean((lower < x - x**3) & (x - x**3 < upper)) > 0.8
    assert fit.drift(-100) > 0 > fit.drift(100)
    assert fit.diffusion([-100, 100]) == pytest.approx(0.5, rel=0.5)


@pytest.mark.slow
def test_splines_on_a_ring_are_periodic():
    ring = exact.Fourier(lambda x: 1 - np.sin(x), lambda x: 0.5, 0, 2 * np.pi, modes=24)
    model = models.spline(domain=(0, 2 * np.pi), boundary="periodic")
    fit, x = jaxfp.fit(model, ring.path(0, 3000, 0.4, 0.0), dt=0.4), np.linspace(-7, 7, 30)
    np.testing.assert_allclose(fit.drift(x), 1 - np.sin(x), atol=0.25)


@pytest.mark.slow
def test_a_network_with_thousands_of_weights():
    network = equinox.nn.MLP("scalar", "scalar", 48, 2, jnp.tanh, key=jax.random.key(0))
    model = Model(lambda x, p: p[0](x), lambda x, p: jnp.exp(p[1]), params=(network, 0.0))
    fit = jaxfp.fit(model, WELL, dt=0.5)
    assert fit.converged and fit.covariance is None and len(fit.names) > 2000
    assert drift_error(fit.drift(WELL)) < 0.15
    assert isinstance(fit.params[0], equinox.nn.MLP)
