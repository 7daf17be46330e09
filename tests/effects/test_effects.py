"""Random effects, against jointly normal laws and against sums over closed-form densities."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxfp
from jaxfp import Model
from jaxfp.data.convert import as_record
from jaxfp.errors import DataError, ModelError
from jaxfp.likelihood import choose
from jaxfp.model.process import Process
from jaxfp.transitions.protocol import Method
from tests import exact
from tests.exact_effects import (
    growth_law,
    innovations,
    marginal,
    tracks,
    tracks_given,
    tracks_marginal,
)

TRACKS = Model(0, "D", random={"D": "lognormal"})
GROWTH = Model(
    "b", sigma="s", x0="a", noise="e", random={"a": "normal", "b": "normal"}, correlated=True
)
TRUTH = {"a": 30.0, "a_sd": 12.0, "b": -5.0, "b_sd": 3.0, "a_b_corr": -0.5, "s": 2.0, "e": 1.0}


def assert_exact(fit, log_likelihood):
    estimate, errors, top = exact.maximise(log_likelihood, dict(fit.params))
    assert fit.converged and fit.solver_error < 0.05
    assert fit.log_likelihood == pytest.approx(top, abs=0.02)
    for name, error in errors.items():
        assert abs(fit.params[name] - estimate[name]) < 0.05 * error, name
        assert fit.stderr[name] == pytest.approx(error, rel=0.05), name


def observed(model, x, params):
    record = as_record(list(x), 1.0, None, None, model.columns, None, 0.0)
    return choose(model, record, Method()), Process(model, params)


@pytest.fixture(scope="module")
def growth():
    """Series of one to six values, at times of their own."""
    rng = np.random.default_rng(0)
    times = [rng.uniform(0.3, 1, size=rng.integers(1, 7)).cumsum() for _ in range(60)]
    values = [rng.multivariate_normal(*growth_law(t, **TRUTH)[:2]) for t in times]
    return times, values, jaxfp.fit(GROWTH, values, times=times, t0=0)


def test_the_likelihood_of_short_tracks_and_its_gradient(x64):
    x, params = tracks(0, 40, 4, 1.0), {"D": 1.2, "D_sd": 0.9}
    solver, process = observed(TRACKS, x, params)
    value, gradient = solver.plan(process, 1).value_and_gradient(process)

    def loss(D, D_sd):
        return -tracks_marginal(x, D, D_sd).sum() / 160

    assert value == pytest.approx(loss(1.2, 0.9), abs=1e-4)
    slopes = [loss(1.2 + a, 0.9 + b) - loss(1.2 - a, 0.9 - b) for a, b in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-4, atol=1e-4)


def test_what_cannot_have_effects_is_refused():
    x = list(tracks(0, 5, 20, 1.0))
    with pytest.raises(DataError, match="single series"):
        jaxfp.fit(TRACKS, x[0], dt=1)
    with pytest.raises(ModelError, match="binned"):
        jaxfp.fit(TRACKS, x, dt=1, method="binned")
    with pytest.raises(ModelError, match="random effects"):
        jaxfp.log_density(TRACKS, {"D": 1.0, "D_sd": 1.0}, 1.0, 0.0, 1.0)


@pytest.mark.slow
def test_correlated_linear_effects_are_jointly_normal(growth):
    times, values, fit = growth

    def log_likelihood(**params):
        if abs(params["a_b_corr"]) > 1:
            return -np.inf
        laws = (growth_law(t, **params)[:2] for t in times)
        return sum(innovations(y, *law)[1].sum() for y, law in zip(values, laws, strict=True))

    assert_exact(fit, log_likelihood)


@pytest.mark.slow
def test_own_values_residuals_scores_and_paths_are_those_of_the_normal_law(growth):
    times, values, fit = growth
    p, own, z, log_p, paths = fit.params, [], [], [], []
    for t, y in zip(times, values, strict=True):
        mean, covariance, cross = growth_law(t, **p)
        gain = np.linalg.solve(covariance, cross).T
        variance = np.square([p["a_sd"], p["b_sd"]]) - np.diag(gain @ cross)
        own.append([*([p["a"], p["b"]] + gain @ (y - mean)), *np.sqrt(variance)])
        scores, terms = innovations(y, mean, covariance)
        z, log_p = [*z, *scores[1:]], [*log_p, *terms]
        error = p["e"] ** 2 * np.linalg.inv(covariance)
        paths.append([y - error @ (y - mean), p["e"] * np.sqrt(1 - np.diag(error))])
    table = fit.effects()[["a", "b", "a_stderr", "b_stderr"]]
    np.testing.assert_allclose(table, own, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(fit.goodness_of_fit().residuals, stats.norm.cdf(z), atol=1e-6)
    found = np.hstack(fit.score(values, times=times, t0=0))
    np.testing.assert_allclose(found, log_p, atol=1e-6)
    (mean, sd), (centre, _, high) = np.hstack(paths), map(np.hstack, fit.smooth())
    np.testing.assert_allclose([centre, high], [mean, mean + 1.959964 * sd], atol=1e-4)


@pytest.mark.slow
def test_noisy_tracks_of_four_steps():
    x = tracks(1, 400, 4, 1.5, noise=0.5)
    fit = jaxfp.fit(TRACKS.replace(noise="s"), list(x), dt=1)
    assert_exact(fit, lambda **params: tracks_marginal(x, **params))
    law, s = (np.log(fit.params["D"]), fit.params["D_sd"]), fit.params["s"]
    total, first = (marginal(lambda v, k=k: tracks_given(x, v, s) + k * v, law) for k in (0, 1))
    np.testing.assert_allclose(fit.effects()["D"], np.exp(first - total), rtol=0.01)


@pytest.mark.slow
def test_residuals_are_mixed_over_the_effects_given_the_past(x64):
    x = tracks(0, 40, 4, 1.0)
    solver, process = observed(TRACKS, x, {"D": 1.0, "D_sd": 1.0})
    expected = []
    for n in range(4):

        def past(v, n=n):
            return tracks_given(x[:, : n + 1], v) if n else np.zeros((len(x), len(v)))

        def below(v, n=n):
            step = (x[:, n + 1] - x[:, n])[:, None]
            return past(v) + special.log_ndtr(step / np.sqrt(2 * np.exp(v)))

        expected.append(np.exp(marginal(below, (0, 1)) - marginal(past, (0, 1))))
    np.testing.assert_allclose(solver.residuals(process), np.transpose(expected).ravel(), atol=1e-3)


@pytest.mark.slow
def test_a_nonlinear_model_with_a_normal_effect_on_its_noise():
    sizes = 0.5 + 0.1 * np.random.default_rng(0).normal(size=20)
    x = np.array([exact.cir_path(k, 20, 0.5, 1.0, 2.0, s) for k, s in enumerate(sizes)])
    model = Model("k*(2 - x)", sigma="s*sqrt(x)", domain=(0, None), random={"s": "normal"})

    def log_likelihood(k, s, s_sd):
        def given(v):
            terms = exact.cir_logpdf(x[:, 1:, None], x[:, :-1, None], 0.5, k, 2.0, v.clip(0.1))
            return terms.sum(axis=1)

        return marginal(given, (s, s_sd), points=41)

    assert_exact(jaxfp.fit(model, list(x), dt=0.5), log_likelihood)


@pytest.mark.slow
def test_a_spread_of_zero_is_reported():
    x = tracks(3, 40, 4, 0.0)
    assert tracks_marginal(x, 1.0, 0.05).sum() < tracks_marginal(x, 1.0, 0.0).sum()
    fit = jaxfp.fit(TRACKS, list(x), dt=1)
    assert fit.converged and fit.params["D_sd"] == 0 and "do not differ in D" in str(fit)
    assert fit.params["D"] == pytest.approx(np.mean(np.diff(x) ** 2) / 2, rel=1e-3)


@pytest.mark.slow
def test_the_objective_follows_the_parameters_and_the_data(x64):
    x = tracks(0, 40, 4, 1.0)
    loss = jax.jit(lambda x, p: jaxfp.objective(TRACKS, list(x), dt=1, like=list(like))(p))
    like = tracks(5, 40, 4, 1.0)
    for D, D_sd in (1.0, 1.0), (4.0, 0.3), (1.0, 0.0):
        expected = -tracks_marginal(x, D, D_sd).sum() / 160
        assert loss(x, {"D": D, "D_sd": D_sd}) == pytest.approx(expected, abs=1e-3)
