"""The filter for measurement noise, against the Kalman filter and a brute-force one."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxfp import Model
from jaxfp.data.convert import as_record
from jaxfp.errors import InputError, ModelError
from jaxfp.filters.forward.filter import ForwardFilter
from jaxfp.filters.forward.fixed import FixedNodesPlan
from jaxfp.filters.protocol import Traced
from jaxfp.likelihood import transition_terms
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit
from tests import exact
from tests.exact_noise import brute_force, kalman

pytestmark = pytest.mark.usefixtures("x64")

N = 400
ERRORS = np.random.default_rng(7).standard_normal(N + 1)
# Two models stand for many, so that little is compiled.
CUBIC = Model("-g*x - b*x**3", "D", noise="s")
POSITIVE = Model("c - g*x", "D + E*x", noise="s + r*x", domain=(0, None))

loss = quick_jit(lambda likelihood, process: likelihood.loss(process))


def linear(g=1.0, D=1.0, s=0.0):
    return Process(CUBIC, {"g": g, "b": 0.0, "D": D, "s": s})


def positive(**params):
    return Process(POSITIVE, dict.fromkeys(POSITIVE.names, 0.0) | params)


def mean_term(solver, process):
    return -float(loss(solver.plan(process, 0, Traced()), process))


def assert_agrees(solver, process, known, *, terms=1e-4, band=0.01, period=np.inf):
    """`band` is in standard deviations of the hidden state."""
    assert mean_term(solver, process) == pytest.approx(known.terms.mean(), abs=terms)
    if isinstance(shared := solver.plan(process, 0), FixedNodesPlan):
        assert -float(loss(shared, process)) == pytest.approx(known.terms.mean(), abs=terms)
    np.testing.assert_allclose(solver.residuals(process), known.uniforms, atol=3e-4)
    spread = np.median(known.upper - known.lower) / 4
    for found, wanted in zip(solver.smooth(process), known[2:], strict=True):
        miss = np.abs(found - wanted) % period
        assert np.minimum(miss, period - miss).max() < band * spread


def rows_normalised(weights):
    weights = np.maximum(weights, 0)
    return weights / weights.sum(axis=-1, keepdims=True)


@pytest.mark.parametrize(("lag", "steps"), [(0.1, 0.01), (0.1, 3), (2.0, 1), (1e-4, 10)])
@pytest.mark.slow
def test_linear_process(lag, steps):
    s = steps * np.sqrt(2 * lag)
    x = exact.ou_path(1, N, lag, 1.0, 1.0) + s * ERRORS
    assert_agrees(ForwardFilter(as_record(x, lag)), linear(s=s), kalman(x, lag, 1.0, 1.0, s))


@pytest.mark.slow
def test_very_uneven_times_and_missing_values():
    lags = np.random.default_rng(2).exponential(0.1, N)
    x = exact.ou_path(1, N, lags, 1.0, 1.0) + 0.5 * ERRORS
    x[[0, 1, 50, 200, N]] = x[100:140] = np.nan
    solver = ForwardFilter(as_record(x, times=np.append(0, lags.cumsum())))
    assert_agrees(solver, linear(s=0.5), kalman(x, lags, 1.0, 1.0, 0.5), band=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "s", "gaps"), [(0.1, 0.4, True), (0.01, 0.8, False)])
def test_stretches_on_fixed_nodes(monkeypatch, lag, s, gaps):
    monkeypatch.setattr("jaxfp.filters.forward.fixed._GROUP", 100_000)
    x = exact.ou_path(3, 4000, lag, 1.0, 1.0) + s * np.random.default_rng(8).normal(size=4001)
    x[[7, 500, 501, 3000] if gaps else []] = np.nan
    likelihood = ForwardFilter(as_record(x, lag)).plan(linear(s=s), 1)
    assert isinstance(likelihood, FixedNodesPlan) and len(likelihood.rows.sign) > 1
    assert likelihood.outgrown(linear(s=s / 50)) and not likelihood.outgrown(linear(s=s))

    def wanted(D):
        return -kalman(x, lag, 1.0, D, s).terms.mean()

    value, gradient = likelihood.value_and_gradient(process := linear(s=s))
    assert value == pytest.approx(wanted(1.0), abs=1e-5)
    slope = gradient[process.layout.names.index("D")]
    assert slope == pytest.approx((wanted(1.001) - wanted(0.999)) / 0.002, abs=2e-5)


def test_fixed_nodes_give_way_to_windows_for_a_small_error_or_a_wild_value():
    x = exact.ou_path(1, N, 0.1, 1.0, 1.0) + 0.4 * ERRORS
    tame, wild = (ForwardFilter(as_record(v, 0.1)) for v in (x, np.append(x, [25.0, 0.0])))
    assert isinstance(tame.plan(linear(s=0.4), 0), FixedNodesPlan)
    assert not isinstance(tame.plan(linear(s=0.01), 0), FixedNodesPlan)
    assert not isinstance(wild.plan(linear(s=0.4), 0), FixedNodesPlan)


@pytest.mark.parametrize("g", [1.0, 0.0])
def test_short_members_start_stationary_or_else_flat(g):
    members = [exact.ou_path(k, 2, 0.3, 1.0, 1.0) + ERRORS[3 * k : 3 * k + 3] for k in range(100)]
    known = [kalman(x, 0.3, g, 1.0, 1.0) for x in members]
    joined = type(known[0])(*map(np.concatenate, zip(*known, strict=True)))
    assert_agrees(ForwardFilter(as_record(members, 0.3)), linear(g=g, s=1.0), joined)


def test_one_layout_serves_other_parameters_down_to_no_noise():
    x = exact.ou_path(1, N, 0.1, 1.0, 1.0) + 0.1 * ERRORS
    likelihood = ForwardFilter(as_record(x, 0.1)).plan(linear(s=0.15), 0, Traced())
    for g, D, s in [(0.5, 2.0, 0.3), (2.0, 0.7, 1e-3), (1.0, 1.0, -0.1)]:
        known = kalman(x, 0.1, g, D, s).terms.mean()
        assert -loss(likelihood, linear(g, D, s)) == pytest.approx(known, abs=2e-5)
    plain = exact.ou_logpdf(x[1:], x[:-1], 0.1, 1.0, 1.0).mean()
    assert -loss(likelihood, linear()) == pytest.approx(plain, abs=2e-5)
    assert np.isnan(loss(likelihood, linear(D=-1.0)))


def test_single_precision():
    x = exact.ou_path(1, N, 0.1, 1.0, 1.0) + 0.4 * ERRORS
    likelihood = ForwardFilter(as_record(x, 0.1)).plan(linear(s=0.4), 0, Traced())
    with jax.enable_x64(False):
        found = loss(likelihood, linear(s=0.4))
    assert found.dtype == np.float32
    assert -found == pytest.approx(kalman(x, 0.1, 1.0, 1.0, 0.4).terms.mean(), abs=1e-3)


def test_terms_one_by_one():
    members = [exact.ou_path(k, 199, 0.1, 1.0, 1.0) + ERRORS[k : k + 200] for k in (1, 201)]
    terms = transition_terms(ForwardFilter(as_record(members, 0.1)), linear(s=1.0), 0)
    known = np.concatenate([kalman(x, 0.1, 1.2, 0.9, 1.1).terms for x in members])
    np.testing.assert_allclose(quick_jit(terms)(linear(1.2, 0.9, 1.1)), known, atol=1e-3)


def test_outliers():
    x = exact.ou_path(1, N, 0.1, 1.0, 1.0) + 0.4 * ERRORS
    x[100] += 8
    known = kalman(x, 0.1, 1.0, 1.0, 0.4).terms.mean()
    assert mean_term(ForwardFilter(as_record(x, 0.1)), linear(s=0.4)) == pytest.approx(
        known, abs=1e-4
    )
    x[100] = 1e4
    assert -np.inf < mean_term(ForwardFilter(as_record(x, 0.1)), linear(s=0.4)) < -1e4


@pytest.mark.parametrize(("D", "lag", "s"), [(0.5, 0.05, 0.6), (0.15, 1.0, 0.5), (0.5, 3.0, 3.0)])
def test_double_well(D, lag, s):
    well, mesh = exact.DoubleWell(1.0, 1.0, D), np.linspace(-2.6, 2.6, 601) * (2 * D) ** 0.15
    x = well.path(1, N, lag) + s * ERRORS
    chances = rows_normalised(well.density(mesh, mesh, lag))
    known = brute_force(x, mesh, chances, np.exp(well.potential(mesh)), s)
    process = Process(CUBIC, {"g": -1.0, "b": 1.0, "D": D, "s": s})
    assert_agrees(ForwardFilter(as_record(x, lag)), process, known, terms=1e-3)


@pytest.mark.parametrize(("s", "r"), [(0.5, 0.0), (0.1, 0.3)])
@pytest.mark.slow
def test_values_beyond_a_wall_and_errors_that_follow_the_state(s, r):
    hidden, mesh = np.abs(exact.ou_path(2, N, 0.1, 1.0, 1.0)), (np.arange(900) + 0.5) / 150
    x = hidden + (s + r * hidden) * ERRORS
    assert x.min() < 0
    chances = rows_normalised(np.exp(exact.folded_logpdf(mesh, mesh[:, None], 0.1, 1.0, 1.0)))
    known = brute_force(x, mesh, chances, np.exp(-(mesh**2) / 2), s + r * mesh)
    process = positive(g=1.0, D=1.0, s=s, r=r)
    assert_agrees(ForwardFilter(as_record(x, 0.1)), process, known, band=0.03)


@pytest.mark.parametrize("shape", [2.0, 0.5])
def test_square_root_process(shape):
    """Below a shape of one it reaches zero, where its density is infinite."""
    sigma, edges = np.sqrt(2 / shape), np.linspace(0, 4.5, 901) ** 2
    x = exact.cir_path(3, N, 0.1, 1.0, 1.0, sigma) + 0.5 * ERRORS
    mesh = (edges[1:] + edges[:-1]) / 2
    density = np.exp(exact.cir_logpdf(mesh, mesh[:, None], 0.1, 1.0, 1.0, sigma))
    chances = rows_normalised(density * mesh ** (1 - shape) * np.diff(edges**shape))
    known = brute_force(x, mesh, chances, np.diff(stats.gamma.cdf(edges * shape, shape)), 0.5)
    process = positive(c=1.0, g=1.0, E=1 / shape, s=0.5)
    assert_agrees(ForwardFilter(as_record(x, 0.1)), process, known, terms=3e-4, band=0.05)


@pytest.mark.slow
def test_ring_with_a_current():
    ring = exact.Fourier(lambda x: 1.5 - np.sin(x), lambda x: 0.3, -np.pi, np.pi)
    x = np.unwrap(ring.path(1, N, 0.2, 0.0)) + 0.4 * ERRORS
    x[[30, 31, 300]] = np.nan
    mesh = np.linspace(-np.pi, np.pi, 400, endpoint=False)
    moved = ring.basis(mesh).conj() @ linalg.expm(0.2 * ring.generator).T
    chances = rows_normalised((moved @ ring.basis(mesh).T).real)
    initial = np.linalg.matrix_power(chances, 512)[0]
    known = brute_force((x + np.pi) % (2 * np.pi) - np.pi, mesh, chances, initial, 0.4, 2 * np.pi)
    model = Model("w - sin(x)", "D", noise=0.4, domain=(-np.pi, np.pi), boundary="periodic")
    solver, process = ForwardFilter(as_record(x, 0.2)), Process(model, {"w": 1.5, "D": 0.3})
    assert_agrees(solver, process, known, period=2 * np.pi)
    assert np.nanmax(np.abs(solver.smooth(process)[0] - x)) < np.pi


def test_refusals_name_the_remedy():
    solver = ForwardFilter(as_record(-np.arange(1.0, 9.0), 0.1))
    with pytest.raises(InputError, match="probability"):
        solver.smooth(linear(s=1.0), 95)
    with pytest.raises(ModelError, match="Check the domain"):
        solver.plan(positive(g=1.0, D=1.0, s=0.1), 0)
