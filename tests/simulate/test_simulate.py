"""Simulated paths against exact laws. Tests share models, since compiling is most of the cost."""

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from scipy import linalg, stats

import jaxfp
from jaxfp.model.process import Process
from jaxfp.simulate.sample import endpoints
from tests import exact

GENERAL = jaxfp.Model("a*x - b*x**3", "D + E*x**2")
PAPER = {"D": 1.25, "gamma": 0.75}
ROOT = jaxfp.Model("k*(m - x)", sigma="s*sqrt(x)", domain=(0, None))


def linear(g=1.0, D=1.0):
    return {"a": -g, "b": 0.0, "D": D, "E": 0.0}


def path(*arguments):
    return np.asarray(jaxfp.simulate(*arguments), dtype=float)


def assert_uniform(u):
    assert stats.kstest(u, "uniform").pvalue > 1e-3


def assert_standard_normal(z):
    assert_uniform(stats.norm.cdf(z))
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / len(z))
    assert abs(np.mean(z[1:] * z[:-1])) < 4 / np.sqrt(len(z))


@pytest.mark.parametrize("size", [1.0, 1e-9])
@pytest.mark.parametrize("lag", [0.001, 0.5, 3.0, "uneven"])
def test_linear_process_in_single_precision(lag, size):
    lag = np.random.default_rng(0).exponential(0.5, 20_000) if lag == "uneven" else lag
    x = jaxfp.simulate(GENERAL, linear(0.75, 1.25 * size**2), 1, size, lag, 20_000)
    assert x.shape == (20_001,) and x.dtype == np.float32 and x[0] == np.float32(size)
    x = np.asarray(x, dtype=float) / size
    mean, variance = exact.ou_moments(x[:-1], lag, 0.75, 0.0, 1.25)
    assert_standard_normal((x[1:] - mean) / np.sqrt(variance))


@pytest.mark.slow
def test_stiff_drift_from_far_away_at_a_long_lag():
    x = path(GENERAL, {"a": 1.0, "b": 1.0, "D": 0.5, "E": 0.0}, 2, 300.0, 5.0, 20_000)[1:]
    mesh = np.linspace(-4, 4, 4001)
    mass = np.exp(mesh**2 - mesh**4 / 2).cumsum()
    assert_uniform(np.interp(x[::2], mesh, mass / mass[-1]))


@pytest.mark.slow
def test_heavy_tails():
    """The stationary law is Student's t with three degrees of freedom."""
    x = path(GENERAL, {"a": -2.0, "b": 0.0, "D": 3.0, "E": 1.0}, 3, 0.0, 3.0, 20_000)[1:]
    assert_uniform(stats.t.cdf(x, 3))
    assert (
        stats.binomtest(int((abs(x) > stats.t.isf(0.0025, 3)).sum()), len(x), 0.005).pvalue > 1e-3
    )


@pytest.mark.parametrize(("s", "lag"), [(0.5, 0.5), (2.0, 0.02), (2.0, 1.0)])
@pytest.mark.slow
def test_square_root_process_also_when_it_reaches_zero(x64, s, lag):
    x = path(ROOT, {"k": 1.0, "m": 1.0, "s": s}, 4, 1.0, lag, 20_000)
    assert (x > 0).all()
    c = 4 / (s**2 * -np.expm1(-lag))
    assert_uniform(stats.ncx2.cdf(c * x[1:], 4 / s**2, c * x[:-1] * np.exp(-lag)))
    x, truth = x[:5001], {"k": 1.0, "m": 1.0, "s": s}
    found, errors, _ = exact.maximise(lambda **p: exact.cir_logpdf(x[1:], x[:-1], lag, **p), truth)
    assert all(abs(found[name] - truth[name]) < 3.5 * errors[name] for name in truth)


@pytest.mark.slow
def test_a_wall_and_a_ring():
    model = jaxfp.Model(
        ["-x", "v"], "D", domain=[(0, None), (0, 1)], boundary=["reflecting", "periodic"]
    )
    x, y = path(model, {"v": 0.7, "D": 0.02}, 5, [0.0, 2.5], 0.25, 20_000).T
    assert (x > 0).all() and (y >= 0).all() and (y < 1).all()
    mean, variance = exact.ou_moments(x[:-1], 0.25, 1.0, 0.0, 0.02)
    assert_uniform(stats.foldnorm.cdf(x[1:], mean / np.sqrt(variance), scale=np.sqrt(variance)))
    assert_standard_normal(((np.diff(y) - 0.175 + 0.5) % 1 - 0.5) / 0.1)


@pytest.mark.slow
def test_endpoints_of_a_rotating_process_with_correlated_noise():
    A = np.array([[-1.0, 2.0, 0.0], [-2.0, -0.5, 0.3], [0.5, 0.0, -1.5]])
    D = np.array([[1.0, -0.4, 0.1], [-0.4, 0.5, 0.2], [0.1, 0.2, 0.8]])
    model = jaxfp.Model(lambda x, p: p * A @ x, lambda x, p: D, state=("x", "y", "z"))
    starts, lags = np.array([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0]]), np.array([0.1, 1.0])
    clouds = np.asarray(endpoints(Process(model, 1.0), 6, starts, lags, 10_000))
    assert clouds.shape == (2, 10_000, 3)
    stationary = linalg.solve_continuous_lyapunov(A, -2 * D)
    for cloud, start, lag in zip(clouds, starts, lags, strict=True):
        decay = linalg.expm(lag * A)
        root = np.linalg.cholesky(stationary - decay @ stationary @ decay.T)
        z = np.linalg.solve(root, (cloud - decay @ start).T)
        assert_standard_normal(z.ravel())
        np.testing.assert_allclose(np.cov(z), np.eye(3), atol=0.05)


def test_measurement_noise_under_jit_and_vmap():
    model = jaxfp.Model("-g*x", "1", noise="s")

    def run(key, s):
        return jaxfp.simulate(model, {"g": 1.0, "s": s}, key, 0.0, 0.5, 5000)

    keys = jnp.stack([jax.random.key(7)] * 2)
    clean, noisy = np.asarray(jax.jit(jax.vmap(run))(keys, jnp.array([0.0, 0.3])))
    mean, variance = exact.ou_moments(clean[:-1], 0.5, 1.0, 0.0, 1.0)
    assert_standard_normal((clean[1:] - mean) / np.sqrt(variance))
    assert_standard_normal((noisy - clean) / 0.3)


def test_every_kind_of_key_gives_the_same_path():
    keys = 8, jax.random.key(8), jax.random.PRNGKey(8), 9
    first, *same, other = (path(GENERAL, linear(), key, 0.0, 0.1, 20_000) for key in keys)
    assert all(np.array_equal(first, x) for x in same) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.0}, "positive"),
        ({"dt": [0.1, 0.2]}, "one number or"),
        ({"n": 2.5}, "whole number"),
        ({"key": 0.5}, "JAX key"),
        ({"x0": [0.0, 1.0]}, "shape"),
        ({"x0": np.nan}, "not in the domain"),
        ({"params": linear(D=-1.0)}, "diffusion is negative"),
        ({"params": linear() | {"b": -1.0}}, "explodes"),
        ({"params": linear(0.0, 1e-6), "x0": 1e6}, "enable_x64"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    arguments = {"params": linear(), "key": 0, "x0": 0.0, "dt": 0.1, "n": 20_000}
    with pytest.raises(jaxfp.InputError, match=message):
        jaxfp.simulate(GENERAL, **(arguments | change))


@pytest.mark.parametrize("paths", [3, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_batch_holds_the_paths_of_its_keys(paths):
    """Few paths run in turn, and many side by side."""
    keys = jax.random.split(jax.random.key(0), paths)

    def run(key):
        return jaxfp.simulate(GENERAL, linear(), key, 1.0, 0.1, 2)

    np.testing.assert_allclose(jax.vmap(run)(keys)[-1], run(keys[-1]), rtol=1e-4)


@pytest.mark.slow
def test_the_forward_derivative_in_the_start_is_the_decay(x64):
    slope = jax.jacfwd(lambda x0: jaxfp.simulate(GENERAL, linear(), 0, x0, 0.5, 2))(0.1)
    np.testing.assert_allclose(slope, np.exp(-0.5 * np.arange(3)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "drift",
    [
        lambda x, _: -(np.full(2**16, 2.0**-16) * x).sum(),
        lambda x, _: -jnp.sort(jnp.stack([x, x + 1]))[0],
    ],
)
def test_a_function_that_calls_a_library_gives_the_same_path(drift):
    found = path(jaxfp.Model(drift, 1), {}, 0, 1.0, 0.1, 2)
    np.testing.assert_allclose(found, path(GENERAL, linear(), 0, 1.0, 0.1, 2), rtol=1e-3)


def test_a_path_of_similar_length_compiles_nothing(compilations):
    longer = path(GENERAL, linear(), 0, 0.0, 0.1, 20_000)
    compilations.clear()
    np.testing.assert_array_equal(path(GENERAL, linear(), 0, 0.0, 0.1, 19_000), longer[:19_001])
    assert not compilations


def test_the_steps_of_one_path_are_one_kernel():
    """Otherwise they take twenty times as long."""
    run = jax.jit(lambda key: jaxfp.simulate(jaxfp.models.paper(), PAPER, key, 1.0, 0.5, 2))
    marked = "xla_cpu_small_call" in run.lower(jax.random.key(0)).as_text()
    assert marked == (jaxlib.__version__ == "0.10.2" and jax.default_backend() == "cpu")


@pytest.mark.slow
def test_a_function_may_close_over_a_traced_value():
    def run(g):
        return jaxfp.simulate(jaxfp.Model(lambda x, _: -g * x, 1), {}, 0, 1.0, 0.1, 2)

    wanted = [path(GENERAL, linear(g), 0, 1.0, 0.1, 2) for g in (1.0, 2.0)]
    np.testing.assert_allclose(jax.vmap(run)(jnp.array([1.0, 2.0])), wanted, rtol=1e-4)


def test_steps_that_read_no_parameter_and_no_input():
    model = jaxfp.Model("-x", 1, noise="s*u", inputs="u")
    found = jaxfp.simulate(model, {"s": 1.0}, 0, 1.0, 0.1, 2, inputs={"u": 0})
    np.testing.assert_allclose(found, path(GENERAL, linear(), 0, 1.0, 0.1, 2), rtol=1e-4)
