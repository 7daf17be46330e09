"""Nonlinear filters against linear models in disguise, and against a filter on a grid."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfp
from jaxfp import Model
from jaxfp.filters.cubature.rules import normal_rule
from jaxfp.numerics.compilation import quick_jit
from tests import exact_filters as exact

# The oscillator in y = exp(x) and w = v + x²/2.
DISGUISED = Model(
    ["y*(w - log(y)^2/2)", "-k*log(y) + (log(y) - g)*(w - log(y)^2/2)"],
    [0, "D"],
    state=("y", "w"),
    observe="y",
    domain=[(0, None), (None, None)],
)
TRUE = {"k": 1.0, "g": 0.7, "D": 0.15}


def mean_log_p(model, params, data, level=1, **time):
    with jax.enable_x64(True):
        return -float(jaxfp.objective(model.replace(fixed=params), data, level=level, **time)({}))


@pytest.mark.parametrize("size", range(1, 10))
def test_the_rules_have_the_moments_of_a_normal_law(size):
    points, weights = normal_rule(0, 0, size, 5)
    assert weights.min() > 0
    for order in range(6):
        for axes in itertools.combinations_with_replacement(range(size), order):
            powers = np.bincount(axes, minlength=size) if axes else []
            if len(set(axes)) < (5 if size <= 5 else 4):
                expected = np.prod([(1, 0, 1, 0, 3, 0)[power] for power in powers])
                assert points[list(axes)].prod(axis=0) @ weights == pytest.approx(
                    expected, abs=1e-12
                )


def test_the_likelihood_of_a_disguised_oscillator():
    x = exact.oscillator_path(*TRUE.values(), 0.3, 200, seed=0)[:, 0]
    expected = (exact.oscillator_log_likelihood(*TRUE.values(), 0.3, x) - x[1:].sum()) / 199
    assert mean_log_p(DISGUISED, TRUE, np.exp(x), dt=0.3) == pytest.approx(expected, abs=5e-3)


@pytest.mark.slow
def test_the_estimate_of_a_disguised_oscillator():
    path = exact.oscillator_path(*TRUE.values(), 0.5, 3000, seed=1)
    x, fit = path[:, 0], jaxfp.fit(DISGUISED, np.exp(path[:, 0]), dt=0.5)
    distance, ratios, best = exact.distance_from_maximum(
        lambda *p: exact.oscillator_log_likelihood(*p, 0.5, x) - x[1:].sum(), fit, "kgD"
    )
    assert fit.converged and distance < 0.25 and ratios == pytest.approx(1, abs=0.1)
    assert fit.log_likelihood == pytest.approx(best, abs=5e-3 * 3000)
    band, w = fit.smooth(0.9), path[:, 1] + x**2 / 2
    assert np.mean((band.lower[:, 1] < w) & (w < band.upper[:, 1])) == pytest.approx(0.9, abs=0.03)
    assert stats.kstest(fit.goodness_of_fit().residuals, "uniform").pvalue > 0.01


@pytest.mark.slow
def test_exposure_noise_holes_and_uneven_times_together():
    """A cubic term of no size keeps the model from the Kalman filter."""
    model = Model(
        ["v", "-k*x - g*v - 1e-12*x^3"], [0, "D"], state=("x", "v"), averaged=0.6, noise=[0.05, 0.1]
    )
    rng = np.random.default_rng(3)
    t = np.cumsum(rng.uniform(0.2, 0.6, 300))
    exposures = 0.6 * np.diff(t)[np.r_[0, 0:299]]
    law = exact.joint_normal([[0, 1], [-1, -0.7]], [0, 0], np.diag([0, 0.15]), t, [0, 1], exposures)
    y = exact.draw(law, 2, 4) + [0.05, 0.1] * rng.normal(size=(300, 2))
    y[1:][rng.random((299, 2)) < 0.3] = np.nan
    expected = (
        exact.dense_log_likelihood(law, y, [0.05, 0.1]) / np.isfinite(y[1:]).any(axis=1).sum()
    )
    assert mean_log_p(model, TRUE, y, times=t) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_curved_drift_against_the_fokker_planck_solver():
    model = jaxfp.models.double_well()
    x = jaxfp.simulate(model, {"a": 1, "b": 1, "D": 0.25}, key=0, x0=1.0, dt=0.25, n=3000)
    grid, filtered = (jaxfp.fit(model, x, dt=0.25, solver=s) for s in ("auto", "cubature"))
    assert filtered.converged
    for name, value in grid.params.items():
        assert filtered.params[name] == pytest.approx(value, abs=0.25 * grid.stderr[name])


@pytest.mark.slow
def test_the_density_of_a_forced_model_in_two_dimensions():
    """Two independent lognormal variables, one with a seasonal growth rate."""
    model = Model(["cos(t)*x", "0"], sigma=["s*x", "s*y"], time="t", domain=[(0, None)] * 2)
    ends, drift = np.array([[1.5, 2.2], [1.1, 1.6]]), np.sin(0.9) - np.sin(0.2)
    medians = np.array([np.exp(drift), 2]) * np.exp(-0.045 * 0.7)
    expected = stats.lognorm.logpdf(ends, 0.3 * 0.7**0.5, scale=medians).sum(axis=1)
    found = jaxfp.log_density(model, {"s": 0.3}, ends, [1.0, 2.0], 0.7, t0=0.2)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_splines_serve_as_the_force(tmp_path):
    x = exact.oscillator_path(*TRUE.values(), 0.3, 1500, seed=5)[:, 0]
    jaxfp.fit(jaxfp.models.spline(6, inertia=True), x, dt=0.3).save(tmp_path / "fit.json")
    fit, at_rest = jaxfp.load(tmp_path / "fit.json"), np.array([[-0.6, 0], [0, 0], [0.6, 0]])
    band = fit.drift_band(at_rest, 0.997)
    assert fit.converged and "force" in str(fit)
    assert (band.lower[:, 1] < -at_rest[:, 0]).all() and (-at_rest[:, 0] < band.upper[:, 1]).all()
    assert np.max(band.upper - band.lower) < 0.6
    assert fit.params["g"] == pytest.approx(0.7, abs=3 * fit.stderr["g"])


def test_a_value_on_a_wall_is_refused():
    model = Model("-k*x", "D", domain=(0, None), averaged=True)
    with pytest.raises(jaxfp.DataError, match="strictly inside"):
        jaxfp.fit(model, np.maximum(np.random.default_rng(0).normal(size=50), 0), dt=1.0)


@pytest.mark.slow
def test_a_wild_value_does_not_upset_the_filter():
    x = exact.oscillator_path(*TRUE.values(), 0.3, 200, seed=0)[:, 0]
    x[100] += 0.6  # some twenty standard deviations
    expected = exact.oscillator_log_likelihood(*TRUE.values(), 0.3, x) - x[1:].sum()
    assert 199 * mean_log_p(DISGUISED, TRUE, np.exp(x), dt=0.3) == pytest.approx(expected, abs=1)


@pytest.mark.slow
def test_a_steep_drift_has_a_loss_at_many_times_the_true_noise(x64):
    options = {"state": ("x", "h"), "observe": "x", "averaged": True}
    model = Model(["g*x - x**3", "-k*h"], sigma=["s*exp(h)", "q"], **options)
    truth = {"g": 1.0, "k": 0.1, "s": 0.7, "q": 0.2}
    x = jaxfp.simulate(model, truth, 0, [0.0, 0.0], 0.3, 400)
    loss = jaxfp.objective(model, x, dt=0.3, level=0)
    assert (np.diff([loss(truth | {"s": s}) for s in (0.7, 2.1, 7.0)]) > 0).all()


@pytest.mark.slow
def test_the_gradient_is_the_kalman_filters_down_to_no_diffusion(x64):
    model, x = Model("-g*x", "D", noise="s"), np.random.default_rng(0).normal(size=60)
    found, wanted = (
        quick_jit(jax.grad(jaxfp.objective(model, x, dt=0.2, solver=name, initial="diffuse")))
        for name in ("cubature", "kalman")
    )
    for D in (0.3, 0.0):
        params = {"g": 0.5, "D": D, "s": 0.9}
        slopes = (jax.tree.leaves(gradient(params)) for gradient in (found, wanted))
        np.testing.assert_allclose(*slopes, atol=2e-3)
