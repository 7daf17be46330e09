"""The fit as a pure function, against the closed-form estimate of a linear process."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp import DataError, Model, ModelError
from tests import exact

MODEL = Model("k*(m - x)", sigma="s")
X = exact.ou_path(0, 400, 0.5, 1.0, 1.0)


def regression(x, euler=False):
    x0, x1 = x[:-1], x[1:]
    a = jnp.mean((x0 - x0.mean()) * x1) / x0.var()
    c = x1.mean() - a * x0.mean()
    k, variance = (1 - a if euler else -jnp.log(a)) / 0.5, jnp.var(x1 - a * x0)
    s = jnp.sqrt(variance / 0.5 if euler else variance * 2 * k / (1 - a**2))
    return {"k": k, "m": c / (1 - a), "s": s}


def assert_agrees(found, wanted):
    assert found.converged
    for name, value in wanted.items():
        assert abs(found.params[name] - value) < 0.02 * found.stderr[name], name


@pytest.fixture(scope="module")
def estimate():
    return jaxfp.estimator(MODEL, like=X, dt=0.5)


@pytest.mark.slow
def test_data_unlike_the_typical_record(x64, estimate):
    for x in (X, 30 * X + 500, X / 100 - 3, exact.ou_path(2, 400, 0.5, 0.03, 1.0)):
        assert_agrees(estimate(x), regression(x))
    assert_agrees(estimate(np.append(X[:150], np.full(251, np.nan))), regression(X[:150]))
    found, wanted = estimate(X), regression(X)
    best = exact.ou_logpdf(X[1:], X[:-1], 0.5, wanted["k"], wanted["s"] ** 2 / 2, wanted["m"])
    assert found.log_likelihood == pytest.approx(best.sum(), abs=1e-3)
    # The mean's information is n (1 - a)² over the variance of a step.
    a = np.exp(-0.5 * wanted["k"])
    error = np.std(X[1:] - a * X[:-1]) / (1 - a) / 20
    assert found.stderr["m"] == pytest.approx(error, rel=0.01)


@pytest.mark.slow
def test_hopeless_data_are_flagged(x64, estimate):
    gap = np.where(np.arange(401) == 9, np.nan, X)
    for x in (0 * X, np.nan * X, gap):
        assert not estimate(x).converged
    assert np.isnan(estimate(gap).params["k"])


@pytest.mark.slow
def test_implicit_gradient(x64, estimate):
    found = jax.grad(lambda x: estimate(x).params["k"])(X)
    wanted = jax.grad(lambda x: regression(x)["k"])(X)
    np.testing.assert_allclose(found, wanted, atol=1e-3 * abs(wanted).max())


@pytest.mark.slow
def test_lowers_for_cuda_without_callbacks(estimate):
    exported = jax.export.export(jax.jit(estimate), platforms=["cuda"])(X.astype(np.float32))
    assert not re.search(r"custom_call @\w*(callback|lapack)", exported.mlir_module())


@pytest.mark.slow
def test_bounds_and_fixed_values_under_vmap_in_float32():
    model = MODEL.replace(bounds={"k": (0, 0.5)}, fixed={"m": 0.0})
    estimate = jaxfp.estimator(model, like=X, dt=0.5, method="euler")
    slow = exact.ou_path(1, 400, 0.5, 0.2, 1.0)

    def rate(x):
        found = estimate(x)
        return found.params["k"], found

    slopes, found = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(np.stack([X, slow]))
    assert found.converged.all() and found.params["k"].dtype == np.float32
    assert found.params["k"][0] == 0.5 and not slopes[0].any() and not found.params["m"].any()
    k, wanted = jax.value_and_grad(lambda x: 2 - 2 * (x[1:] @ x[:-1]) / (x[:-1] @ x[:-1]))(slow)
    assert abs(found.params["k"][1] - k) < 0.02 * found.stderr["k"][1]
    np.testing.assert_allclose(slopes[1], wanted, atol=1e-3 * abs(wanted).max())


def test_the_euler_estimate_and_a_wrong_shape(x64):
    estimate = jaxfp.estimator(MODEL, like=X, dt=0.5, method="euler")
    assert_agrees(estimate(5 * X + 20), regression(5 * X + 20, euler=True))
    with pytest.raises(DataError, match="401"):
        estimate(X[:100])


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (jaxfp.models.spline(), {}, "spline"),
        (MODEL, {"method": "binned"}, "binned"),
        (MODEL, {"level": 0}, "from 1"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(ModelError, match=words):
        jaxfp.estimator(model, like=X, dt=0.5, **options)
