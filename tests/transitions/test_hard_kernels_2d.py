"""Zeros of the diffusion that parameters move, and kernels that are narrow and bent."""

import numpy as np
import pytest

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.inference.start import set_up
from jaxfp.model.parameters import limits_of
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import staged
from jaxfp.starts.euler_fit import euler_fit
from jaxfp.transitions.plane.halves import Halves
from jaxfp.transitions.plane.transition import PlaneTransition
from jaxfp.transitions.protocol import Method
from tests.exact_2d import BENT, CASES, MOVING, distance

pytestmark = pytest.mark.usefixtures("x64")
DISC = MOVING["disc"]


@pytest.mark.slow
def test_fit_within_a_rim_needs_no_start():
    x = DISC.path(0, 400, 0.5)
    fit = jaxfp.fit(DISC.model, x, dt=0.5)
    shift, errors = distance(DISC, as_record(x, 0.5).pairs(), fit.params, fit.stderr)
    assert fit.converged
    assert shift < min(0.01, fit.solver_error + 1e-3)
    assert fit.stderr == pytest.approx(errors, rel=0.02)
    exact = DISC.logpdf(x[1:], x[:-1], 0.5, **fit.params).sum()
    assert fit.log_likelihood == pytest.approx(exact, abs=0.005)


@pytest.mark.slow
def test_a_lag_too_short_for_the_rim_is_named():
    x = DISC.path(0, 400, 0.5)
    with pytest.raises(jaxfp.ModelError, match=r"diffusion vanishes.*Thin the record"):
        jaxfp.log_density(DISC.model, DISC.truth, x, x, 0.01)


@pytest.mark.slow
def test_the_layout_follows_a_straight_zero():
    case, moved, lag = MOVING["moving root"], {"z": 1.95}, 0.5
    x, there = case.path(0, 400, lag), Process(case.model, case.truth | moved)
    likelihood = PlaneTransition(as_record(x, lag)).plan(Process(case.model, case.truth), 0)
    loss, gradient = likelihood.value_and_gradient(there)

    def exact(change):
        return case.logpdf(x[1:], x[:-1], lag, **there.at(there.vector + change).params)

    scores = np.array([exact(h) - exact(-h) for h in 1e-6 * np.eye(len(gradient))]) / 2e-6
    missed = 400 * np.asarray(gradient) + scores.sum(axis=1)
    assert -400 * float(loss) == pytest.approx(exact(0).sum(), abs=0.03)
    assert missed @ np.linalg.solve(scores @ scores.T, missed) < 0.03**2


@pytest.mark.slow
def test_stationary_law_within_a_rim():
    x = DISC.path(0, 50, 0.3)
    density = jaxfp.stationary_density(DISC.model, DISC.truth, np.vstack([x, [[1.2, 0.0]]]))
    exact = np.exp(DISC.logpdf(x, x, 25.0, **DISC.truth))
    np.testing.assert_allclose(density, np.append(exact, 0), rtol=1e-6)


def test_a_start_keeps_the_rim_clear_of_every_state_of_a_long_record():
    rng = np.random.default_rng(0)
    x = rng.uniform(-0.6, 0.6, (30_000, 2))
    x[-1] = 0.0, 1.0
    process = Process(DISC.model, {"a": 1.0, "b": 0.3 + 1e-9, "c": 0.3})
    euler = euler_fit(process, as_record(x, 0.5))
    assert np.isinf(euler.loss(Process(DISC.model, DISC.truth | {"b": 0.29})))
    limits = limits_of(DISC.model, process.layout, process.vector)
    cleared = euler.clear_of_zeros(process, limits).params
    assert 1e-3 < cleared["b"] - cleared["c"] < 1e-2


@pytest.mark.slow
def test_a_bent_kernel_is_composed_of_two_halves():
    x, process = BENT.path(0, 500, 0.5), Process(BENT.model, BENT.truth)
    likelihood = PlaneTransition(as_record(x, 0.5)).plan(process, 0)
    assert isinstance(likelihood.routing.routes[0].method, Halves)
    log_p = staged()(type(likelihood).terms)(likelihood, process)[:500]
    assert np.abs(log_p - BENT.logpdf(x[1:], x[:-1], 0.5, **BENT.truth)).mean() < 1e-3


@pytest.mark.parametrize("lag", [0.5, 1.0])
def test_the_start_allows_for_a_long_lag(lag):
    case = CASES["rotating"]
    start = set_up(case.model, as_record(case.path(1, 1000, lag), lag), Method())
    assert start.problem.process.params == pytest.approx(case.truth, rel=0.2)
    assert start.problem.process.at(start.naive).params["w"] < 0.6 * case.truth["w"]


def test_guesses_keep_a_coupled_diffusion_definite():
    case = CASES["bistable"]
    start = set_up(case.model, as_record(case.path(1, 2000, 3.0), 3.0), Method())
    assert min(start.problem.process.params[name] for name in "pq") > 0
