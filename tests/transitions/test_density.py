"""The one-dimensional densities, and how they compose with JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfp
from jaxfp import Model, models
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit
from jaxfp.transitions.coefficients import tabulate
from jaxfp.transitions.grid.boundaries import Span
from jaxfp.transitions.grid.grid import LagGrid, design_grid
from jaxfp.transitions.grid.kernel import log_ratio, make_chain
from tests import exact

TRUE = {"g": 0.75, "D": 1.25}
PAPER = Model("x*(D - g*log(x))", "D*x^2")
WELL = {"a": 1.0, "b": 1.0, "D": 0.5}
X = np.exp(exact.ou_path(0, 300, 0.5, **TRUE))


@pytest.mark.parametrize("lag", [1e-6, 0.01, 0.5, 50])
def test_log_density_is_exact_at_any_lag(x64, lag):
    x = np.exp(exact.ou_path(0, 300, lag, **TRUE))
    found = jaxfp.log_density(PAPER, TRUE, x[1:], x[:-1], lag)
    np.testing.assert_allclose(found, exact.paper_logpdf(x[1:], x[:-1], lag, **TRUE), atol=2e-5)


@pytest.mark.parametrize(("x0", "lag"), [(20, 5), (40, 5), (100, 1)])
def test_log_density_from_a_start_far_from_equilibrium(x0, lag):
    x1 = x0 * np.exp(-lag) + np.arange(-1.0, 3)
    found = jaxfp.log_density(Model("-x", 0.5), {}, x1, x0, lag)
    np.testing.assert_allclose(found, exact.ou_logpdf(x1, x0, lag, 1, 0.5), atol=0.01)


@pytest.mark.slow
def test_log_density_refines_itself_or_warns():
    params, x1 = {"k": 1, "m": 1, "s": 0.3}, np.array([1.0, 1.2])
    found = jaxfp.log_density(models.cir(), params, x1, 12.0, 5)
    np.testing.assert_allclose(found, exact.cir_logpdf(x1, 12, 5, **params), atol=0.01)
    with pytest.warns(jaxfp.FitWarning, match="finest grid"):
        jaxfp.log_density(models.cir(), params, 1.7, 100.0, 5)


def test_density_is_positive_and_normalised(x64):
    x = np.linspace(-3, 3, 501)
    log_p = jaxfp.log_density(models.double_well(), WELL, x, np.array([[-1.5], [0.2]]), 0.3)
    assert np.isfinite(log_p).all()
    np.testing.assert_allclose(np.trapezoid(np.exp(log_p), x), 1, atol=1e-5)


def test_impossible_ends_have_no_density(x64):
    found = jaxfp.log_density(PAPER, TRUE, [-1.0, np.nan, 1.0], 1.0, 0.5)
    np.testing.assert_allclose(
        found, [-np.inf, np.nan, exact.paper_logpdf(1, 1, 0.5, **TRUE)], 1e-5
    )


def test_the_scheme_is_of_second_order_and_extrapolation_raises_that(x64):
    process = Process(Model("-g*x", "D"), TRUE)
    span = Span(np.array([-3.0, 3.0]), np.array([-1.0, 0.0, 1.0]), 0.5, 0.5)
    x = np.log(X)
    sizes, plain, extrapolated = [32, 64, 128], [], []
    for cells in sizes:
        grid = design_grid(process, span, cells, 2.0)

        def ratio(grid=grid, cells=cells):
            chain, _ = make_chain(tabulate(process, grid.nodes), grid)
            return log_ratio(chain, grid, LagGrid(0.5, 0), 2 * cells.bit_length() - 4)[0][0]

        middle = slice(3 * cells // 8, 5 * cells // 8 + 1, cells // 16)
        v = grid.nodes[::3][middle]
        free = stats.norm.logpdf(v, v[:, None], np.sqrt(2 * 1.25 * 0.5))
        error = quick_jit(ratio)()[middle, middle] + free
        plain.append(np.abs(error - exact.ou_logpdf(v, v[:, None], 0.5, **TRUE)).mean())
        found = jaxfp.log_density(process.model, TRUE, x[1:], x[:-1], 0.5, grid=cells)
        extrapolated.append(np.abs(found - exact.ou_logpdf(x[1:], x[:-1], 0.5, **TRUE)).mean())
    assert -np.polyfit(np.log(sizes), np.log(plain), 1)[0] == pytest.approx(2, abs=0.2)
    assert -np.polyfit(np.log(sizes), np.log(extrapolated), 1)[0] > 3.5


def closed_form(params, x1, x0, lag):
    variance = -params["D"] / params["g"] * jnp.expm1(-2 * params["g"] * lag)
    mean = jnp.log(x0) * jnp.exp(-params["g"] * lag)
    return jax.scipy.stats.norm.logpdf(jnp.log(x1), mean, variance**0.5) - jnp.log(x1)


def assert_trees_close(found, wanted, tolerance):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * max(1, np.abs(b).max()))


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-4), (False, 5e-3)])
@pytest.mark.slow
def test_log_density_is_differentiable_in_everything(double, tolerance):
    def total(density):
        return jax.value_and_grad(lambda *a: density(*a).mean(), argnums=(0, 1, 2, 3))

    with jax.enable_x64(double):
        arguments = (TRUE, X[1:21], X[:20], 0.5)
        found = quick_jit(total(lambda *a: jaxfp.log_density(PAPER, *a, grid=128)))(*arguments)
        assert found[0].dtype == (np.float64 if double else np.float32)
        assert_trees_close(found, total(closed_form)(*arguments), tolerance)


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-4), (False, 5e-3)])
@pytest.mark.slow
def test_objective_composes_with_jit_vmap_and_hessian(double, tolerance):
    def everything(loss):
        return jax.vmap(lambda p: (jax.value_and_grad(loss)(p), jax.hessian(loss)(p)))

    with jax.enable_x64(double):
        batch = {"g": jnp.array([0.75, 0.4]), "D": jnp.array([1.25, 2.0])}
        found = quick_jit(everything(jaxfp.objective(PAPER, X, dt=0.5)))(batch)
        wanted = everything(lambda p: -closed_form(p, X[1:], X[:-1], 0.5).mean())(batch)
        assert_trees_close(found, wanted, tolerance)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("options", [{"initial": "stationary"}, {"method": "binned"}])
@pytest.mark.slow
def test_gradients_match_finite_differences(x64, options):
    x = exact.DoubleWell(**WELL).path(0, 500, 0.5)
    loss = jaxfp.objective(models.double_well(), x, dt=0.5, level=0, **options)
    gradient = quick_jit(jax.grad(loss))(WELL)
    for name, value in WELL.items():
        change = loss(WELL | {name: value + 1e-4}) - loss(WELL | {name: value - 1e-4})
        assert float(gradient[name]) == pytest.approx(float(change) / 2e-4, abs=1e-6)


def test_objective_is_nan_for_a_negative_diffusion(x64):
    assert np.isnan(jaxfp.objective(PAPER, X, dt=0.5)({"g": 1.0, "D": -1.0}))


@pytest.mark.parametrize(
    ("model", "params", "law"),
    [
        (PAPER, TRUE, stats.lognorm((1.25 / 0.75) ** 0.5)),
        (models.cir(), {"k": 1, "m": 1, "s": 2.5}, stats.gamma(0.32, scale=3.125)),
        (models.jacobi(), {"k": 1, "m": 0.3, "s": 1}, stats.beta(0.6, 1.4)),
        (models.jacobi(), {"k": 1, "m": 0.5, "s": 1.6}, stats.beta(1 / 2.56, 1 / 2.56)),
        (Model("-k*x", "1 + x^2"), {"k": 0.5}, stats.t(1.5, scale=1.5**-0.5)),
        (Model("-k", "1", domain=(0, None)), {"k": 2}, stats.expon(scale=0.5)),
        (models.ou(), {"k": 1, "m": 3e-8, "D": 1e-18}, stats.norm(3e-8, 1e-9)),
        (models.ou(), {"k": 1, "m": 1e6, "D": 1}, stats.norm(1e6)),
    ],
)
def test_stationary_density(x64, model, params, law):
    x = law.ppf(np.linspace(0.001, 0.999, 40))
    np.testing.assert_allclose(jaxfp.stationary_density(model, params, x), law.pdf(x), rtol=1e-4)
    assert jaxfp.stationary_density(model, params, x[9]) == pytest.approx(law.pdf(x[9]), rel=1e-4)


def test_stationary_density_on_a_ring_with_a_current(x64):
    ring = exact.Fourier(lambda x: 1 - np.sin(x), lambda x: 0.5 + 0.2 * np.cos(x), -np.pi, np.pi)
    model = Model("1 - sin(x)", "0.5 + 0.2*cos(x)", domain=(-np.pi, np.pi), boundary="periodic")
    x = np.linspace(-5, 5, 30)
    wanted = np.exp(ring.logpdf(x, 0 * x, 100.0))
    np.testing.assert_allclose(jaxfp.stationary_density(model, {}, x), wanted, rtol=1e-6)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.slow
def test_stationary_density_is_differentiable(double):
    with jax.enable_x64(double):
        x = jnp.array([0.3, 1.0, 4.0])
        found = quick_jit(jax.jacrev(lambda p: jaxfp.stationary_density(PAPER, p, x)))(TRUE)
        assert_trees_close(
            found, jax.jacrev(lambda p: jnp.exp(closed_form(p, x, 1, 99)))(TRUE), 1e-4
        )


@pytest.mark.parametrize(
    ("drift", "diffusion"), [("0", "1"), ("x", "1"), ("-x", "x^2"), ("1 - x^2", "1")]
)
def test_no_stationary_law_is_an_error(drift, diffusion):
    with pytest.raises(jaxfp.ModelError, match="no stationary law"):
        jaxfp.stationary_density(Model(drift, diffusion), {}, [0.5, 1.0])


def test_lamperti_turns_the_papers_example_into_a_linear_process(x64):
    change, y = jaxfp.lamperti(PAPER, TRUE, diffusion=1.25), np.linspace(-12, 12, 9)
    np.testing.assert_allclose(change.forward(np.exp(y)), y, atol=1e-8)
    np.testing.assert_allclose(change.inverse(y), np.exp(y), rtol=1e-8)
    np.testing.assert_allclose(change.drift(y), -0.75 * y, atol=1e-8)


def test_lamperti_has_no_inverse_beyond_its_range(x64):
    change = jaxfp.lamperti(models.cir(), {"k": 1, "m": 1, "s": 2**0.5})
    np.testing.assert_allclose(change.inverse([-1.0, 2.0, -3.0]), [0.25, 4, np.nan])


def test_one_program_can_use_both_precisions():
    def total(params):
        moved = jaxfp.log_density(PAPER, params, X, 1.0, 0.5, grid=32)
        return moved + jaxfp.stationary_density(PAPER, params, X) + jaxfp.lamperti(PAPER, params)(X)

    for double in (True, False):
        with jax.enable_x64(double):
            assert jax.eval_shape(total, TRUE).dtype == (np.float64 if double else np.float32)
