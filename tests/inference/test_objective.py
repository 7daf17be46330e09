"""`objective` far from the data's parameters, and as a function of traced data."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from scipy import special, stats

import jaxfp
from jaxfp import DataError, Model, ModelError
from jaxfp.numerics.compilation import quick_jit
from tests import exact

OU, TRUE = Model("-g*x", "D"), {"g": 1.0, "D": 1.0}
X = exact.ou_path(0, 200, 0.5, **TRUE)


def square_root_logpdf(x1, x0, lag, g, D):
    """Drift g (1 - x) and diffusion D x / 4, as a Poisson mixture of gamma laws in logarithms."""
    c, j = 4 * g / (D * -np.expm1(-g * lag)), np.arange(12_000)[:, None]
    log_mean = np.log(c * x0) - g * lag
    poisson = j * log_mean - np.exp(log_mean) - special.gammaln(j + 1)
    return special.logsumexp(poisson + stats.gamma.logpdf(x1, 4 * g / D + j, scale=1 / c), axis=0)


def ou_loss(params, x1, x0, lag):
    g, D = params["g"], params["D"]
    return -norm.logpdf(x1, x0 * jnp.exp(-g * lag), jnp.sqrt(D / g * -jnp.expm1(-2 * g * lag)))


def assert_close(found, wanted, tolerance):
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max(), equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x", "logpdf"),
    [
        (OU, X, exact.ou_logpdf),
        (Model("x*(D - g*log(x))", "D*x**2"), np.exp(X), exact.paper_logpdf),
        (
            Model("g*(1 - x)", "D*x/4", domain=(0, None)),
            exact.cir_path(0, 40, 0.5, 1, 1, 0.5**0.5),
            square_root_logpdf,
        ),
    ],
)
def test_right_up_to_a_hundred_times_from_the_data(x64, model, x, logpdf):
    loss = jaxfp.objective(model, x, dt=0.5)
    for g, D in itertools.product([0.01, 0.1, 1.0, 10.0, 100.0], repeat=2):
        wanted = -logpdf(x[1:], x[:-1], 0.5, g, D).mean()
        assert float(loss({"g": g, "D": D})) == pytest.approx(wanted, rel=2e-3), (g, D)


@pytest.mark.slow
def test_far_gradients_at_uneven_times_under_vmap(x64):
    times = np.cumsum(np.random.default_rng(1).uniform(0.3, 0.6, len(X)))
    loss = jaxfp.objective(OU, X, times=times, level=0)
    batch = {"g": jnp.array([1.0, 0.01, 100.0]), "D": jnp.array([1.0, 100.0, 0.01])}

    def both(loss):
        return jax.vmap(jax.value_and_grad(loss))

    wanted = both(lambda p: ou_loss(p, X[1:], X[:-1], np.diff(times)).mean())(batch)
    for a, b in zip(*map(jax.tree.leaves, (quick_jit(both(loss))(batch), wanted)), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-3, atol=1e-4)


@pytest.mark.slow
def test_error_tells_where_the_loss_is_wrong(x64):
    x, loss = abs(X), jaxfp.objective(OU.replace(domain=(0, None)), abs(X), dt=0.5, level=0)
    for g, D in [(1.0, 1.0), (2.5, 0.1), (20.0, 0.4), (10.0, 0.1)]:
        params = {"g": g, "D": D}
        fault = abs(loss(params) + exact.folded_logpdf(x[1:], x[:-1], 0.5, g, D).mean())
        assert fault / 5 < loss.error(params) < 5 * fault + 1e-5, params
    assert loss.error({"g": 1.0, "D": -1.0}) == np.inf


@pytest.mark.slow
def test_gradient_through_a_calibration_with_its_jacobian(x64):
    """The data are exp(c u), and the model is that of the paper."""
    model = Model("x*(D - g*log(x))", "D*x**2")

    def found(c, u, params):
        loss = jaxfp.objective(model, jnp.exp(c * u), dt=0.5, level=0)
        return loss(params) - jnp.mean(jnp.log(c) + c * u[1:])

    def wanted(c, u, params):
        return ou_loss(params, c * u[1:], c * u[:-1], 0.5).mean() - jnp.log(c)

    found, wanted = (jax.value_and_grad(f, (0, 1, 2)) for f in (found, wanted))
    assert_close(quick_jit(found)(0.7, X, TRUE), wanted(0.7, X, TRUE), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "tolerance"), [("kalman", 1e-6), ("fokker-planck", 1e-3)])
def test_a_filter_is_differentiable_in_the_data(x64, solver, tolerance):
    x, params = X[:40], TRUE | {"s": 0.4}
    covariance = np.exp(-0.5 * abs(np.subtract.outer(range(40), range(40)))) + 0.16 * np.eye(40)

    def found(x):
        model = OU.replace(noise="s")
        return jaxfp.objective(model, x, dt=0.5, solver=solver, like=X[40:80])(params)

    def wanted(x):
        whole = multivariate_normal.logpdf(x, np.zeros(40), covariance)
        return (norm.logpdf(x[0], 0, 1.16**0.5) - whole) / 39

    found = quick_jit(jax.value_and_grad(found))
    assert_close(found(x), jax.value_and_grad(wanted)(x), tolerance)
    assert np.isnan(found(np.where(np.arange(40) == 7, np.nan, x))[0])


@pytest.mark.slow
def test_a_forced_process_is_differentiable_in_the_data(x64):
    """log x is a linear process that relaxes to the input."""
    model, u = Model("x*(D + g*(u - log(x)))", "D*x**2", inputs="u"), np.sin(np.arange(30.0))

    def found(y):
        return jaxfp.objective(model, jnp.exp(y), dt=0.2, inputs={"u": u}, level=0)(TRUE)

    def wanted(y):
        return jnp.mean(ou_loss(TRUE, y[1:] - u[:-1], y[:-1] - u[:-1], 0.2) + y[1:])

    found, wanted = map(jax.value_and_grad, (found, wanted))
    assert_close(quick_jit(found)(X[:30] / 2), wanted(X[:30] / 2), 1e-3)


def test_traced_series_may_have_gaps_and_padding(x64):
    like = [np.array([np.nan, 0.3, np.nan, 0.1, 0.5]), np.array([1.0, 0.4, np.nan])]
    x0, x1, lag = np.array([[0.3, 0.1, 1.0], [0.1, 0.5, 0.4], [1.0, 0.5, 0.5]])

    def loss(data, like):
        return jaxfp.objective(OU, data, dt=0.5, method="euler", like=like)(TRUE)

    value, gradient = quick_jit(jax.value_and_grad(lambda data: loss(data, like)))(like)
    assert value == pytest.approx(-stats.norm.logpdf(x1, x0 * (1 - lag), (2 * lag) ** 0.5).mean())
    np.testing.assert_allclose(gradient[1], np.array([0.05, -0.1, 0]) / 3)
    assert np.isnan(quick_jit(lambda data: loss(data, None))(like))  # a lag that nobody announced


@pytest.mark.parametrize(
    ("model", "options", "error", "words"),
    [
        (OU, {"method": "binned"}, ModelError, "binned.*cannot trace"),
        (
            Model(["v", "-x**3 - v"], [0, "D"], state=("x", "v"), observe="x"),
            {},
            DataError,
            "like=",
        ),
        (OU.replace(jumps=jaxfp.Jumps()), {}, DataError, "with jumps.*like="),
        (OU, {"like": X[:50]}, DataError, "50"),
    ],
)
def test_refusals_of_traced_data(model, options, error, words):
    params = dict.fromkeys(model.names, 1.0)
    with pytest.raises(error, match=words):
        jax.eval_shape(lambda x: jaxfp.objective(model, x, dt=0.5, **options)(params), X)


def test_a_traced_lag_is_refused():
    with pytest.raises(DataError, match="dt is being traced"):
        jax.eval_shape(lambda dt: jaxfp.objective(OU, X, dt=dt)(TRUE), 0.5)
