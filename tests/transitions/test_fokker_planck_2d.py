"""The two-dimensional likelihood against exact densities."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.model.process import Process
from jaxfp.transitions.plane.reduction import Coreset
from jaxfp.transitions.plane.transition import PlaneTransition
from tests.exact_2d import CASES, distance

pytestmark = pytest.mark.usefixtures("x64")
ROTATING = CASES["rotating"]


def errors_of(case, record):
    process, pairs = Process(case.model, case.truth), record.pairs()
    log_p = PlaneTransition(record).terms(process, 0)(process)
    return np.abs(log_p - case.logpdf(pairs.x1, pairs.x0, pairs.lag, **case.truth))


@pytest.mark.parametrize(
    ("name", "lags"),
    [
        ("rotating", [0.005, 0.1, 3.0]),
        ("banana", [0.005, 1.0]),
        ("bistable", [0.03, 0.3, 3.0]),
        ("roots", [1.0]),
        ("wall", [0.01, 1.0]),
        ("torus", [0.03, 1.0]),
    ],
)
@pytest.mark.slow
def test_density_is_exact(name, lags):
    for lag in lags:
        record = as_record(CASES[name].path(0, 500, lag), lag)
        assert errors_of(CASES[name], record).mean() < 1e-3, lag


@pytest.mark.slow
def test_uneven_lags_from_short_to_long():
    case, rng = CASES["bistable"], np.random.default_rng(1)
    rows = np.cumsum(np.round(np.exp(rng.uniform(0, 4, 200)))).astype(int)
    x = case.path(0, rows[-1], 0.04)[rows]
    times = 0.04 * (rows + rng.uniform(-0.1, 0.1, len(rows)))
    assert errors_of(case, as_record(x, times=times)).mean() < 2e-3


def test_fit_of_an_ensemble_with_missing_rows():
    series = [ROTATING.path(seed, 250, 0.5) for seed in range(2)]
    series[0][[7, 40, 41]] = series[1][100, 0] = np.nan
    fit = jaxfp.fit(ROTATING.model, series, dt=0.5, solver="fokker-planck")
    pairs = as_record(series, 0.5).pairs()
    shift, errors = distance(ROTATING, pairs, fit.params, fit.stderr)
    assert fit.converged
    assert fit.n_transitions == 496
    assert shift < 0.02
    assert fit.stderr == pytest.approx(errors, rel=0.01)
    exact = ROTATING.logpdf(pairs.x1, pairs.x0, pairs.lag, **fit.params).sum()
    assert fit.log_likelihood == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_many_moves_of_one_long_lag_have_the_exact_gradient():
    case, x = CASES["bistable"], CASES["bistable"].path(0, 1500, 1.0)
    process = Process(case.model, case.truth)
    plan = PlaneTransition(as_record(x, 1.0)).plan(process, 0)
    assert "custom_jvp_call[name=_sum_of_blocks" in "".join(
        str(jax.make_jaxpr(plan.loss)(process)).split()
    )
    loss, gradient = plan.value_and_gradient(process)

    def exact(change):
        return case.logpdf(x[1:], x[:-1], 1.0, **process.at(process.vector + change).params)

    scores = np.array([exact(h) - exact(-h) for h in 1e-5 * np.eye(len(gradient))]) / 2e-5
    missed = 1500 * np.asarray(gradient) + scores.sum(axis=1)
    assert loss == pytest.approx(-exact(0).mean(), abs=1e-3)
    assert missed @ np.linalg.solve(scores @ scores.T, missed) < 0.05**2


def test_a_long_record_is_reduced_without_moving_the_estimate():
    case, x = CASES["wall"], CASES["wall"].path(0, 100_000, 0.3)
    x[np.random.default_rng(1).random(len(x)) < 0.05] = np.nan
    x[50_000] = 12.0
    record = as_record(x, 0.3)
    few, weights = Coreset(record, Process(case.model, case.truth), 8192).weighted(8192)

    def scores(pairs):
        def log_p(name, change):
            params = case.truth | {name: case.truth[name] + change}
            return case.logpdf(pairs.x1, pairs.x0, pairs.lag, **params)

        return np.array([log_p(name, 1e-5) - log_p(name, -1e-5) for name in case.truth])

    whole = scores(record.pairs())
    missed = scores(few) @ weights - whole.sum(axis=1)
    usual = whole[:, np.abs(whole).max(axis=0) < 1e-3]
    assert len(weights) == 8192 + 2048
    assert missed @ np.linalg.solve(usual @ usual.T, missed) < 0.1**2


@pytest.mark.slow
def test_noise_between_subsamples_is_not_taken_for_an_unresolved_grid():
    case, x = CASES["bistable"], CASES["bistable"].path(0, 40_000, 0.5)
    fit = jaxfp.fit(case.model, x, dt=0.5)
    shift, _ = distance(case, as_record(x, 0.5).pairs(), fit.params, fit.stderr)
    assert fit.converged
    assert shift < 0.05


@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive"),
        ([[0, 0], [0, 1]], "singular"),
    ],
)
def test_a_faulty_diffusion_is_named(matrix, fault):
    model = jaxfp.Model(lambda x, _: -x, lambda x, _: jnp.array(matrix), state=("x", "y"))
    with pytest.raises(jaxfp.ModelError, match=fault):
        jaxfp.log_density(model, {}, [0.0, 0.0], [0.1, 0.2], 0.5)


def test_an_embedding_that_repeats_a_coordinate_is_refused():
    x = ROTATING.path(0, 100, 0.5)[:, 0]
    with pytest.raises(jaxfp.DataError, match=r"singular.*observe="):
        PlaneTransition(as_record(np.stack([x[1:], x[:-1]], axis=1), 0.5))


def two_methods_on(devices):
    """The loss and its gradient on data that need both the windows and the spectral method."""
    assert jax.local_device_count() == devices
    case, rows = CASES["bistable"], np.cumsum(np.tile([1, 1, 40], 21))
    process = Process(case.model, case.truth)
    record = as_record(case.path(0, rows[-1], 0.03)[rows], times=0.03 * rows)
    likelihood = PlaneTransition(record).plan(process, 0)
    assert len(likelihood.routing.routes) == 2
    assert ("shard_map" in str(jax.make_jaxpr(likelihood.loss)(process))) == (devices > 1)
    return np.append(*likelihood.value_and_gradient(process)), record.pairs()


@pytest.mark.slow
def test_two_devices_give_the_exact_gradient_as_one_does():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_ENABLE_X64": "1"}
    output = subprocess.check_output(
        [
            sys.executable,
            "-c",
            "from tests.transitions.test_fokker_planck_2d import *; print(*two_methods_on(2)[0])",
        ],
        env=os.environ | flags | {"JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parent.parents[1],
    )
    alone, pairs = two_methods_on(jax.local_device_count())
    np.testing.assert_allclose(np.array(output.split(), dtype=float), alone, rtol=1e-8)
    case = CASES["bistable"]
    for name, slope in zip(sorted(case.truth), alone[1:], strict=True):
        low, high = (
            case.logpdf(pairs.x1, pairs.x0, pairs.lag, **case.truth | {name: value})
            for value in case.truth[name] + np.array([-1e-4, 1e-4])
        )
        scores = (high - low) / 2e-4
        shift = (len(scores) * slope + scores.sum()) / np.linalg.norm(scores)
        assert abs(shift) < 0.02  # standard errors
