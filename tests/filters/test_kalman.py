"""Linear models against the joint normal law of the whole record."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfp
from jaxfp import Model
from jaxfp.model.structure import is_linear
from tests import exact_filters as exact

OSCILLATOR = Model(["v", "-k*x - g*v"], [0, "D"], state=("x", "v"), observe="x")


@pytest.fixture(scope="module")
def oscillator():
    x = exact.oscillator_path(1.0, 0.6, 0.3, 0.5, 600, seed=0)[:, 0]
    return x, jaxfp.fit(OSCILLATOR, x, dt=0.5)


def check_oscillator(fit, x, dt):
    distance, ratios, best = exact.distance_from_maximum(
        lambda *p: exact.oscillator_log_likelihood(*p, dt, x), fit, "kgD"
    )
    assert fit.converged and distance < 0.02
    assert ratios == pytest.approx(1, abs=0.03)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4 * len(x))


def test_a_hidden_velocity_gives_the_exact_estimate(oscillator):
    check_oscillator(oscillator[1], oscillator[0], 0.5)
    assert "Kalman" in str(oscillator[1]) and "undetermined" not in oscillator[1].message


def test_the_smoothed_velocity_and_its_band(oscillator, tmp_path):
    x, fit = oscillator
    k, g, D = (fit.params[name] for name in "kgD")
    law = exact.joint_normal([[0, 1], [-k, -g]], [0, 0], np.diag([0, D]), np.arange(600) / 2, [0])
    mean, spread = exact.dense_smoother(law, x)
    fit.save(tmp_path / "fit.json")
    band = jaxfp.load(tmp_path / "fit.json").smooth(0.9)
    assert band.mean == pytest.approx(mean, abs=1e-6)
    assert band.upper - band.mean == pytest.approx(stats.norm.ppf(0.95) * spread, abs=1e-5)


def test_padding_changes_nothing_but_is_smoothed(oscillator):
    x, fit = oscillator
    padded = jaxfp.fit(OSCILLATOR, np.pad(x, 3, constant_values=np.nan), dt=0.5)
    assert padded.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert np.isfinite(padded.smooth().mean).all()


def test_a_filtered_fit_is_judged_and_drawn(oscillator):
    fit = oscillator[1]
    assert fit.goodness_of_fit().passed and fit.goodness_of_fit().residuals.shape == (599,)
    assert "Smoothed path, with 95% band" in [axes.get_title() for axes in fit.plot().axes]


@pytest.mark.slow
@pytest.mark.parametrize("dt, unit, tick", [(0.01, 1, 1), (3.0, 1, 1), (0.4, 1e-8, 1e-5)])
def test_any_lag_and_any_units(dt, unit, tick):
    x = unit * exact.oscillator_path(0.5, 1.0, 0.3, dt, 4000, seed=1)[:, 0]
    check_oscillator(jaxfp.fit(OSCILLATOR, x, dt=dt * tick), x, dt * tick)


@pytest.mark.slow
def test_everything_together():
    """Three variables, two seen in the other order, exposure, noise, holes, times, two series."""
    model = Model(
        ["v", "m - k*x - g*v + y", "-y"],
        [0, "D", "E"],
        state=("x", "v", "y"),
        observe=("y", "x"),
        averaged="f",
        noise=["s1", "s2"],
    )
    true = {"m": 0.5, "k": 1.0, "g": 0.8, "D": 0.3, "E": 0.4, "f": 0.6, "s1": 0.2, "s2": 0.05}
    rng = np.random.default_rng(2)
    times = [np.cumsum(rng.uniform(0.2, 0.9, n)) for n in (70, 45)]

    def law(p, t):
        a = [[0, 1, 0], [-p["k"], -p["g"], 1], [0, 0, -1]]
        exposures = p["f"] * np.diff(t)[np.r_[0, 0 : len(t) - 1]]
        return exact.joint_normal(
            a, [0, p["m"], 0], np.diag([0, p["D"], p["E"]]), t, [2, 0], exposures
        )

    data = [
        exact.draw(law(true, t), 2, 3) + [0.2, 0.05] * rng.normal(size=(len(t), 2)) for t in times
    ]
    for y in data:
        y[1:][rng.random(y[1:].shape) < 0.25] = np.nan
    count = sum(np.isfinite(y).any(axis=1).sum() - 1 for y in data)

    def reference(p):
        parts = zip(times, data, strict=True)
        return (
            -sum(exact.dense_log_likelihood(law(p, t), y, [p["s1"], p["s2"]]) for t, y in parts)
            / count
        )

    with jax.enable_x64(True):
        value, slope = jax.value_and_grad(jaxfp.objective(model, data, times=times))(true)
        assert float(value) == pytest.approx(reference(true), abs=1e-8)
        for name, v in true.items():
            change = reference(true | {name: v + 1e-5}) - reference(true | {name: v - 1e-5})
            assert float(slope[name]) == pytest.approx(change / 2e-5, abs=1e-6)
    fit = jaxfp.fit(
        model.replace(fixed={n: v for n, v in true.items() if n != "m"}), data, times=times
    )
    mean, spread = exact.dense_smoother(law(fit.params, times[0]), data[0], [0.2, 0.05])
    assert fit.n_transitions == count
    assert fit.smooth().mean[:70] == pytest.approx(mean, abs=1e-6)
    assert (fit.smooth().upper[:70] - mean) / 1.959964 == pytest.approx(spread, abs=1e-5)


@pytest.mark.slow
def test_a_free_particle_starts_from_the_law_of_its_velocity():
    g, D, n = 0.7, 0.4, 200
    x = 1e4 + np.cumsum(np.random.default_rng(0).normal(size=n))
    apart = np.abs(np.subtract.outer(range(n - 1), range(n - 1)))
    covariance = np.where(apart, (np.cosh(g) - 1) * np.exp(-g * apart), g - 1 + np.exp(-g))
    expected = stats.multivariate_normal.logpdf(np.diff(x), cov=2 * D / g**3 * covariance)
    with jax.enable_x64(True):
        loss = jaxfp.objective(OSCILLATOR.replace(drift=["v", "-g*v"]), x, dt=1.0)
        assert -(n - 1) * float(loss({"g": g, "D": D})) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_time_varies_within_the_lag_and_inputs_hold():
    model = Model("-k*x + a*cos(t) + b*u", "D*(1.5 + sin(t))", time="t", inputs="u")
    rng = np.random.default_rng(4)
    t, u = np.cumsum(rng.exponential(0.8, 300)), rng.normal(size=300)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    lag = np.diff(t)[:, None]
    back, weights = lag * (nodes + 1) / 2, lag * weights / 2

    def moments(k, a, b, D):
        push = np.exp(-k * back) * (a * np.cos(t[1:, None] - back) + b * u[:-1, None])
        variance = np.exp(-2 * k * back) * 2 * D * (1.5 + np.sin(t[1:, None] - back))
        return np.exp(-k * lag[:, 0]), (weights * push).sum(1), (weights * variance).sum(1) ** 0.5

    x = [0.0]
    for decay, push, spread in zip(*moments(1, 2, 1, 0.2), strict=True):
        x.append(decay * x[-1] + push + spread * rng.normal())
    x = np.array(x)

    def log_likelihood(*p):
        decay, push, spread = moments(*p)
        return stats.norm.logpdf(x[1:], decay * x[:-1] + push, spread).sum()

    fit = jaxfp.fit(model, x, times=t, inputs={"u": u})
    distance, ratios, best = exact.distance_from_maximum(log_likelihood, fit, "kabD")
    assert distance < 0.02 and ratios == pytest.approx(1, abs=0.03)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4 * 300)


@pytest.mark.slow
def test_a_hidden_scale_and_sign_are_named(oscillator):
    fit = jaxfp.fit(OSCILLATOR.replace(drift=["c*v", "-k*x - g*v"]), oscillator[0], dt=0.5)
    assert "scale of the hidden variable v is undetermined" in fit.message
    assert "sign of the hidden variable v is undetermined" in fit.message
    assert fit.stderr["c"] == fit.stderr["D"] == np.inf
    assert fit.log_likelihood == pytest.approx(oscillator[1].log_likelihood, abs=1e-3)
    assert fit.stderr["g"] == pytest.approx(oscillator[1].stderr["g"], rel=0.03)


@pytest.mark.slow
def test_a_stationary_start_needs_a_law(oscillator):
    with pytest.raises(jaxfp.ModelError, match=r"stationary law.*initial="):
        jaxfp.fit(OSCILLATOR.replace(drift=["v", "0"]), oscillator[0], dt=0.5, initial="stationary")


@pytest.mark.slow
def test_a_singular_diffusion_that_is_seen_whole():
    path = exact.oscillator_path(1.0, 0.6, 0.3, 0.5, 200, seed=0)

    def log_likelihood(k, g, D):
        a, t = [[0, 1], [-k, -g]], np.arange(200) / 2
        return exact.dense_log_likelihood(
            exact.joint_normal(a, [0, 0], np.diag([0, D]), t, [0, 1]), path
        )

    fit = jaxfp.fit(OSCILLATOR.replace(observe=None), path, dt=0.5)
    distance, ratios, _ = exact.distance_from_maximum(log_likelihood, fit, "kgD")
    assert distance < 0.02 and ratios == pytest.approx(1, abs=0.03)


def test_the_density_of_a_singular_diffusion():
    model, ends = Model(["v", "0"], [0, "D"], state=("x", "v")), np.array([[1.4, 0.5], [2.0, 1.5]])
    expected = stats.multivariate_normal.logpdf(ends, [1.5, 1], [[1 / 3, 1 / 2], [1 / 2, 1]])
    assert jaxfp.log_density(model, {"D": 0.5}, ends, [0.5, 1.0], 1.0) == pytest.approx(
        expected, abs=1e-5
    )


@pytest.mark.parametrize(
    "drift, diffusion, linear",
    [
        ("k*(m - x)/tau + cos(t)*x", "exp(a*t)", True),
        ("-k*x*t + sign(x)", "D", False),
        ("-k*max(x, -1000) + t", "D", False),
        ("-k*x + t", "D + 0*x", False),
        (lambda x, p, t: -jnp.sum(jnp.ones(2) * x) * jnp.sin(t), "D", True),
        (lambda x, p, t: jnp.where(x > 1e6, 0.0, -x), "D", False),
    ],
)
def test_linearity_is_read_from_the_equation(drift, diffusion, linear):
    assert is_linear(Model(drift, diffusion, time="t")) == linear


@pytest.mark.parametrize(
    "options, columns, words",
    [
        ({"observe": "q"}, 1, "not a state"),
        ({"averaged": 1.5}, 1, "from 0 to 1"),
        ({"noise": ["a", "b"]}, 1, "one for each"),
        ({}, 2, "observe="),
    ],
)
def test_a_wrong_observation_is_refused(options, columns, words):
    x = np.random.default_rng(0).normal(size=(50, columns)).squeeze()
    with pytest.raises(jaxfp.InputError, match=words):
        jaxfp.fit(OSCILLATOR.replace(**options), x, dt=1.0)
