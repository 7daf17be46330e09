"""The simulated likelihood against exact densities. Tests share models, to share compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.model.process import Process
from jaxfp.transitions.bridges.plan import pack
from jaxfp.transitions.bridges.pointwise import log_density
from jaxfp.transitions.bridges.transition import BridgeTransition, KernelTransition
from jaxfp.transitions.protocol import Method
from tests import exact

pytestmark = pytest.mark.usefixtures("x64")

A = np.array([[-1.0, 2.0, 0.0], [-2.0, -0.5, 0.3], [0.5, 0.0, -1.5]])
D = np.array([[0.5, -0.2, 0.05], [-0.2, 0.25, 0.1], [0.05, 0.1, 0.1]])
TINY = 1e-9
WELL = jaxfp.Model("a*x - b*x**3", "D")
TRUTH = {"a": 1.0, "b": 1.0, "D": 0.5}


@pytest.fixture
def quick_compilation():
    """Optimising the compiled code would take longer than running it."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def warp(u):
    """A linear process seen on a half-line, at a tiny scale, and with heavy tails."""
    return jnp.stack([jnp.exp(u[0]), TINY * u[1], jnp.sinh(u[2])])


def unwarp(x):
    return jnp.stack([jnp.log(x[0]), x[1] / TINY, jnp.arcsinh(x[2])])


def stretch(x):
    return jnp.stack([x[0], TINY, jnp.sqrt(1 + x[2] ** 2)])


WARPED = jaxfp.Model(
    lambda x, p: stretch(x) * (p * A @ unwarp(x)) + np.diag(D) * np.array([1, 0, 1]) * x,
    lambda x, p: D * jnp.outer(stretch(x), stretch(x)),
    state=("x", "y", "z"),
    domain=[(0, None), (None, None), (None, None)],
)


def linear_law(lag):
    decay, stationary = linalg.expm(lag * A), linalg.solve_continuous_lyapunov(A, -2 * D)
    return decay, stationary - decay @ stationary @ decay.T


def warped_path(seed, lags):
    """The path, and the exact log density of each transition."""
    rng, u, logs = np.random.default_rng(seed), [np.zeros(3)], []
    for decay, covariance in map(linear_law, lags):
        law = stats.multivariate_normal(decay @ u[-1], covariance)
        u.append(law.rvs(random_state=rng))
        logs.append(law.logpdf(u[-1]))
    x = jax.vmap(warp)(np.array(u))
    return np.asarray(x), logs - np.log(jax.vmap(stretch)(x[1:])).sum(axis=1)


def on_level(model, params, record, level=0, solver=BridgeTransition):
    process = Process(model, params)
    return np.asarray(solver(record).terms(process, level)(process))


@pytest.mark.slow
def test_full_state_dependent_diffusion_in_an_ensemble_with_uneven_lags_and_gaps():
    lags = np.geomspace(0.002, 0.5, 40)
    (first, one), (second, other) = (warped_path(seed, lags) for seed in (0, 1))
    times = np.append(0, lags.cumsum())
    gappy = [np.insert(x, 20, [1.0, np.nan, 0.0], axis=0) for x in (first, second)]
    record = as_record(gappy, times=np.insert(times, 20, times[19:21].mean()))
    coarse, fine = (on_level(WARPED, 1.0, record, k) - np.append(one, other) for k in (0, 1))
    assert np.abs(coarse).mean() < 0.02
    assert np.abs(fine).mean() < min(0.01, np.abs(coarse).mean())


def test_pointwise_density_and_impossible_states():
    x, logs = warped_path(2, np.full(20, 0.3))
    x1 = np.vstack([x[1:-2], [-1.0, 0.0, 0.0], [np.nan, 0.0, 0.0]])
    found = jaxfp.log_density(WARPED, 1.0, x1, x[:-1], 0.3, key=3)
    np.testing.assert_allclose(found[:-2], logs[:-2], atol=0.03)
    assert found[-2] == -np.inf and np.isnan(found[-1])


@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.slow
def test_a_wall_and_a_ring_with_a_current():
    model = jaxfp.Model(
        ["-x", "v - sin(y)"],
        ["1", "0.8"],
        domain=[(0, None), (0, 2 * np.pi)],
        boundary=["reflecting", "periodic"],
    )
    ring = exact.Fourier(lambda y: 1.5 - np.sin(y), lambda y: 0.8, 0, 2 * np.pi, 24)
    x, y = np.abs(exact.ou_path(0, 100, 1.0, 1.0, 1.0)), ring.path(1, 100, 1.0, 1.0)
    logs = exact.folded_logpdf(x[1:], x[:-1], 1.0, 1.0, 1.0) + ring.logpdf(y[1:], y[:-1], 1.0)
    error = on_level(model, {"v": 1.5}, as_record(np.stack([x, y], 1), 1.0), 1) - logs
    assert abs(error.mean()) < 0.005 and np.abs(error).mean() < 0.02


@pytest.fixture(scope="module")
def well():
    return exact.DoubleWell(**TRUTH).path(0, 300, 0.5)


@pytest.mark.slow
def test_fit_of_a_double_well_is_within_its_solver_error(well):
    fit = jaxfp.fit(WELL, well, dt=0.5, solver="simulation", key=1)

    def logs(vector):
        return exact.DoubleWell(*vector, modes=50).logpdf(well[1:], well[:-1], 0.5)

    found = np.array([fit.params[name] for name in TRUTH])
    scores = np.array([logs(found + h) - logs(found - h) for h in 1e-5 * np.eye(3)]) / 2e-5
    slope = scores.sum(axis=1)
    distance = np.sqrt(slope @ np.linalg.solve(scores @ scores.T, slope))
    assert fit.converged and fit.solver_error < 0.25 and distance < 2 * fit.solver_error
    assert fit.log_likelihood == pytest.approx(logs(found).sum(), abs=1)


def test_sampling_error_is_the_scatter_of_the_gradient_over_keys(well):
    process, record = Process(WELL, TRUTH), as_record(well, 0.5)

    def gradient(key):
        terms = BridgeTransition(record, Method(key=key)).terms(process, 0)
        moved = np.array([terms(process.at(process.vector + h)) for h in 1e-6 * np.eye(3)])
        return (moved - np.asarray(terms(process))).mean(axis=1) / 1e-6

    scatter = np.std([gradient(key) for key in range(16)], axis=0, ddof=1)
    claimed = np.sqrt(np.diag(BridgeTransition(record).sampling_error(process, 0)))
    np.testing.assert_allclose(np.log(claimed), np.log(scatter), atol=0.6)


@pytest.mark.slow
def test_kernel_estimate_approaches_the_density(well):
    logs = exact.DoubleWell(**TRUTH).logpdf(well[1:], well[:-1], 0.5)
    error = on_level(WELL, TRUTH, as_record(well, 0.5), 1, KernelTransition) - logs
    assert abs(error.mean()) < 0.02 and np.abs(error).mean() < 0.1


@pytest.mark.usefixtures("quick_compilation")
def test_under_jit_a_transition_is_right_or_nan(well):
    x1, x0, lag = well[1:3, None], well[:2, None], np.array([0.1, 20.0])
    found = jax.jit(log_density)(Process(WELL, TRUTH), x1, x0, lag)
    truth = exact.DoubleWell(**TRUTH).logpdf(x1[0], x0[0], 0.1)
    assert found[0] == pytest.approx(truth[0], abs=0.005) and np.isnan(found[1])


@pytest.mark.slow
def test_traced_data_beside_a_wall_have_the_exact_gradient_or_none():
    model, params = jaxfp.Model("-g*x", "D", domain=(0, None)), {"g": 1.0, "D": 1.0}
    like, x = (np.abs(exact.ou_path(seed, 30, 0.3, **params)) for seed in (0, 1))
    like[5] = x[9] = np.nan
    rows = np.flatnonzero(np.isfinite(x))

    def loss(params, x):
        return jaxfp.objective(model, x, dt=0.3, solver="simulation", like=like)(params)

    def wanted(v):
        return -exact.folded_logpdf(v[3:], v[2:-1], 0.3 * np.diff(rows), *v[:2]).mean()

    traced, point = jax.jit(jax.value_and_grad(loss, (0, 1))), np.append([1.0, 1.0], x[rows])
    value, (in_params, in_data) = traced(params, x)
    assert value == pytest.approx(wanted(point), abs=0.005)
    slope = np.append([in_params["g"], in_params["D"]], in_data[rows])
    assert slope == pytest.approx(optimize.approx_fprime(point, wanted), abs=0.01)
    assert np.isnan(traced(params, x - 1)[0])
    assert jax.export.export(traced, platforms=["cuda"])(params, x).platforms == ("cuda",)


def test_a_packing_holds_each_bridge_in_one_lane():
    steps = 2 ** np.random.default_rng(0).integers(2, 9, 500)
    packing = pack(steps, 32)
    assert np.array_equal(np.bincount(packing.bridge[packing.bridge >= 0]), steps)
    for bridge, (chunk, end, lane) in enumerate(packing.ends.T):
        assert (packing.bridge[chunk, end + 1 - steps[bridge] : end + 1, lane] == bridge).all()
        assert (end + 1) % steps[bridge] == 0


def plane(diffusion, **options):
    return jaxfp.Model(lambda x, p: -p * x, lambda x, p: diffusion, state=("x", "y"), **options)


@pytest.mark.parametrize(
    ("model", "lag", "message"),
    [
        (plane(np.array([[1, 0.5], [0, 1]])), 1.0, "not symmetric"),
        (plane(np.array([[1, 2], [2, 1]])), 1.0, "not positive"),
        (plane(np.array([1, 0])), 1.0, "singular"),
        (plane(np.ones((2, 2))), 1.0, "singular"),
        (plane(1.0, domain=[(1, None), (None, None)]), 1.0, "outside the domain"),
        (plane(np.eye(2) + 1, domain=[(0, None), (None, None)]), 1.0, "correlated"),
        (jaxfp.Model(lambda x, p: p - x, lambda x, p: x), 1.0, "Declare where"),
        (jaxfp.Model(lambda x, p: p - x, lambda x, p: x, domain=(0, None)), 1.0, "vanishes"),
        (WELL, 1e4, "Split the series"),
    ],
)
@pytest.mark.usefixtures("quick_compilation")
def test_what_cannot_be_done_is_refused_with_its_cause(model, lag, message):
    x = np.abs(np.random.default_rng(0).standard_normal((50, model.dim))).squeeze()
    with pytest.raises(jaxfp.InputError, match=message):
        on_level(model, TRUTH if model is WELL else 1.0, as_record(x, lag))


def test_a_delay_embedding_is_refused(well):
    with pytest.raises(jaxfp.DataError, match="delay embedding"):
        BridgeTransition(as_record(np.stack([well[2:], well[1:-1], well[:-2]], 1), 0.5))
