import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxfp
from jaxfp import Jumps, Model, models
from jaxfp.errors import DataError, ModelError
from jaxfp.transitions.jumps.weights import exponential_rows, normal_rows
from tests import exact_jumps as exact

slow = pytest.mark.slow
WALK = Model("mu", sigma="s", jumps=Jumps())
TRUTH = {"mu": 0.1, "s": 0.2, "lam": 10.0, "j": -0.02, "w": 0.08}
DAY = 0.004


def walk(n, t=DAY, rate=10.0, seed=0):
    rng = np.random.default_rng(seed)
    coefficients = (lambda x: 0.1), (lambda x: 0.2), (lambda x: rate)
    return exact.path(rng, n, t, 0.0, *coefficients, lambda k: rng.normal(-0.02, 0.08, k))


def merton(step, t, p):
    return exact.merton(step, t, p["mu"], p["s"], p["lam"], p["j"], p["w"])


def assert_exact(fit, log_likelihood):
    """Newton's step and the curvature of the exact likelihood, in the fit's standard errors."""
    assert fit.converged, fit.message
    vector = np.array([fit.params[name] for name in fit.names])

    def at(step):
        return log_likelihood(dict(zip(fit.names, vector + step, strict=True)))

    steps = 0.1 * np.linalg.cholesky(fit.covariance).T
    top, up, down = at(0), np.array([at(s) for s in steps]), np.array([at(-s) for s in steps])
    assert np.linalg.norm(up - down) / 0.2 < 0.05
    assert (2 * top - up - down) / 0.01 == pytest.approx(1, abs=0.05)
    assert abs(fit.log_likelihood - top) < 1e-4 * fit.n_transitions


@pytest.mark.parametrize("width", [0.0, 0.02, 0.08, 0.3])
def test_rows_keep_the_moments_of_a_law_of_any_width(width, x64):
    u = np.linspace(-2.5, 2.5, 81)
    x, cells, size = np.sinh(u), np.cosh(u) / 16, np.full(81, width)
    normal = np.asarray(jax.jit(normal_rows)(x, cells, x + 0.03, size))[45]
    assert normal @ np.exp(1j * x) == pytest.approx(
        np.exp(1j * (x[45] + 0.03) - width**2 / 2), 1e-5
    )
    down = np.asarray(jax.jit(exponential_rows, static_argnums=3)(x, cells, size, -1))[45]
    assert down @ np.exp(x - x[45]) == pytest.approx(1 / (1 + width), 1e-5)


def test_density_is_mertons():
    step = np.linspace(-0.3, 0.3, 61)
    found = jaxfp.log_density(WALK, TRUTH, 1 + step, 1.0, DAY)
    assert np.asarray(found) == pytest.approx(merton(step, DAY, TRUTH), abs=2e-3)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (WALK.replace(domain=(-9, 9), boundary="periodic"), {}, "periodic"),
        (WALK.replace(domain=(-9, None)), {}, "would leave the domain"),
        (WALK.replace(jumps=Jumps(relative=True)), {}, "positive state"),
        (WALK, {"initial": "stationary"}, "conditional"),
        (WALK, {"method": "euler"}, "jumps"),
    ],
)
def test_what_is_not_built_is_refused_by_name(model, options, words):
    with pytest.raises(ModelError, match=words):
        jaxfp.fit(model, walk(50), dt=DAY, **options)


def test_terms_out_of_range_are_named():
    with pytest.raises(ModelError, match="cannot be negative"):
        jaxfp.log_density(WALK, TRUTH | {"lam": -1.0}, 0.0, 0.0, DAY)
    with pytest.raises(ModelError, match="rate cannot be negative, but it is -2 at x = -2"):
        jaxfp.log_density(Model(0, 1, jumps=Jumps("x", mean=0, sd=1)), {}, 0.0, -2.0, 1.0)
    walled = Model(0, 1, domain=(0, None), jumps=Jumps(1, "exponential", 1))
    with pytest.raises(ModelError, match="reflecting wall"):
        jaxfp.log_density(walled, {}, 1.0, 0.5, 1.0)


@slow
def test_density_is_kous_with_several_jumps_in_a_lag():
    p, step = dict(mu=0.02, s=0.2, lam=100, p=0.4, up=0.05, down=0.1), np.linspace(-1, 0.5, 40)
    law = exact.double_exponential(0.4, 0.05, 0.1)
    found = jaxfp.log_density(models.kou(), p, 30 * np.exp(step), 30.0, 0.02) + np.log(30) + step
    expected = exact.reverting(step, 0, 0.02, 0, 0, 0.02, 100, law, span=8)
    assert np.asarray(found) == pytest.approx(expected, abs=2e-3)


@slow
def test_density_with_a_square_root_noise_and_a_rate_that_follows_the_state():
    jumps = Jumps("0.3 + 0.4*x", "exponential", 0.7)
    model = Model("1 - x", sigma="0.5*sqrt(x)", domain=(0, None), jumps=jumps)
    x0 = np.repeat(np.geomspace(0.3, 4, 20), 3)
    x1 = 0.8 * x0 + 0.2 + np.tile([-0.3, 0.1, 2], 20) * np.sqrt(x0)
    law = exact.double_exponential(1, 0.7, 1)
    expected = exact.affine(x1, x0, 0.2, (1, -1), (0, 0.125), (0.3, 0.4), law, top=400, span=25)
    assert np.asarray(jaxfp.log_density(model, {}, x1, x0, 0.2)) == pytest.approx(
        expected, abs=2e-3
    )
    assert jaxfp.log_density(model, {}, -1.0, 1.0, 0.2) == -np.inf


@slow
def test_fit_of_an_ensemble_with_gaps_and_all_that_follows(tmp_path):
    series = [walk(800, seed=seed) for seed in (1, 2)]
    series[0][5::50] = np.nan
    rows = [np.flatnonzero(np.isfinite(x)) for x in series]
    step = np.concatenate([np.diff(x[r]) for x, r in zip(series, rows, strict=True)])
    t = DAY * np.concatenate([np.diff(r) for r in rows])
    fit = jaxfp.fit(WALK, series, dt=DAY)
    assert_exact(fit, lambda p: merton(step, t, p).sum())

    p, k = fit.params, np.arange(20)[:, None]
    given = stats.norm(p["mu"] * t + k * p["j"], np.sqrt(p["s"] ** 2 * t + k * p["w"] ** 2))
    prior = stats.poisson.pmf(k, p["lam"] * t)
    joint = prior * given.pdf(step)
    assert fit.jump_probabilities() == pytest.approx(1 - joint[0] / joint.sum(axis=0), abs=1e-4)
    expected = (prior * given.cdf(step)).sum(axis=0)
    assert fit.goodness_of_fit().residuals == pytest.approx(expected, abs=1e-4)

    fit.save(tmp_path / "fit.json")
    figure = jaxfp.load(tmp_path / "fit.json").plot()
    marked = figure.axes[3].collections[0].get_array()
    assert np.sum(marked > 0.9) == np.sum(
        (1 - joint[0] / joint.sum(axis=0))[: len(rows[0]) - 1] > 0.9
    )
    pyplot.close(figure)


@slow
def test_fit_of_the_exponential_of_a_process_whose_jumps_relax():
    rng = np.random.default_rng(3)
    terms = (lambda y: -y), (lambda y: 0.3), (lambda y: 0.5), (lambda k: rng.normal(0.2, 0.8, k))
    y = exact.path(rng, 1000, 0.7, 0.0, *terms, inner=20)
    model = Model("x*(D - k*log(x))", "D*x^2", domain=(0, None), jumps=Jumps(relative=True))

    def log_likelihood(p):
        law = exact.normal(p["j"], p["w"])
        return np.sum(
            exact.reverting(y[1:], y[:-1], 0.7, p["k"], 0, p["D"], p["lam"], law, 25) - y[1:]
        )

    assert_exact(jaxfp.fit(model, np.exp(y), dt=0.7), log_likelihood)


@slow
def test_objective_and_traced_density_have_the_exact_gradient(x64):
    x, p = walk(500), TRUTH | {"s": 0.23, "lam": 14.0}

    def slopes(function):
        change = {
            k: function(p | {k: v + 1e-6}) - function(p | {k: v - 1e-6}) for k, v in p.items()
        }
        return pytest.approx({k: v / 2e-6 for k, v in change.items()}, rel=5e-3, abs=1e-4)

    found = jax.jit(jax.grad(jaxfp.objective(WALK, x, dt=DAY)))(p)
    assert jax.tree.map(float, found) == slopes(lambda q: -merton(np.diff(x), DAY, q).mean())
    found = jax.jit(jax.grad(lambda q: jaxfp.log_density(WALK, q, 0.04, 0.0, DAY)))(p)
    assert jax.tree.map(float, found) == slopes(lambda q: merton(0.04, DAY, q)[0])


@slow
def test_traced_data_have_the_exact_gradient_or_none(x64):
    like, x = walk(400), walk(400)[::-1].copy()
    like[9] = x[30] = np.nan

    def loss(p, x):
        return jaxfp.objective(WALK, x, dt=DAY, like=like, level=0)(p)

    def expected(s, x):
        rows = np.flatnonzero(np.isfinite(x))
        return -merton(np.diff(x[rows]), DAY * np.diff(rows), TRUTH | {"s": s}).mean()

    traced = jax.jit(jax.value_and_grad(loss, (0, 1)))
    value, (in_params, in_data) = traced(TRUTH, x)
    assert value == pytest.approx(expected(0.2, x), abs=1e-4)
    slope = (expected(0.2 + 1e-6, x) - expected(0.2 - 1e-6, x)) / 2e-6
    assert in_params["s"] == pytest.approx(slope, abs=2e-3)
    for row in (0, 29, 200):
        step = 1e-6 * (np.arange(len(x)) == row)
        slope = (expected(0.2, x + step) - expected(0.2, x - step)) / 2e-6
        assert in_data[row] == pytest.approx(slope, abs=1e-3)
    last = np.arange(len(x)) == len(x) - 1
    for p, data in [(TRUTH, x + 5), (TRUTH, x + 50 * last), (TRUTH | {"s": 0.02}, x)]:
        assert np.isnan(traced(p, data)[0])
    assert jax.export.export(traced, platforms=["cuda"])(TRUTH, x).platforms == ("cuda",)


@slow
def test_a_record_without_jumps_is_said_to_have_none():
    x = walk(1500, rate=0.0)
    fit = jaxfp.fit(WALK, x, dt=DAY)
    assert fit.converged and "shows no jumps" in fit.message
    assert fit.params["lam"] == 0 and not fit.jump_probabilities().any()
    assert fit.params["s"] == pytest.approx(np.diff(x).std() / DAY**0.5, 1e-4)


@slow
def test_repeated_values_do_not_pass_for_a_small_diffusion():
    x = walk(1000)
    with pytest.raises(DataError, match="exactly zero"):
        jaxfp.fit(WALK, np.repeat(x, 2), dt=DAY)
