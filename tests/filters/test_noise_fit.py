"""Fits with measurement noise, from no starting values."""

import numpy as np
import pytest

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.numerics.compilation import quick_jit
from jaxfp.starts.noise import likely_path, noise_level
from jaxfp.transitions import protocol
from tests import exact
from tests.exact_noise import kalman

MODEL = jaxfp.Model("-g*x", "D", noise="s")


def noisy(seed, n, lag, s):
    hidden = exact.ou_path(seed, n, lag, 1.0, 1.0)
    return hidden, hidden + s * np.random.default_rng(seed + 100).standard_normal(n + 1)


_gradient = quick_jit(protocol.loss_and_gradient)


@pytest.fixture
def quick_compilation(monkeypatch):
    """The same arithmetic unoptimised, since a short record never repays the compiler."""
    monkeypatch.setattr(protocol, "_differentiated", [_gradient] * 3)


@pytest.mark.parametrize("solver", ["auto", pytest.param("fokker-planck", marks=pytest.mark.slow)])
def test_fit_is_the_kalman_filters(quick_compilation, solver):
    x = noisy(1, 500, 0.1, 0.5)[1]
    fit = jaxfp.fit(MODEL, x, dt=0.1, solver=solver)
    best, errors, top = exact.maximise(
        lambda **p: kalman(x, 0.1, **p).terms, {"g": 1.0, "D": 1.0, "s": 0.5}
    )
    for name in best:
        assert fit.params[name] == pytest.approx(best[name], abs=0.01 * errors[name])
        assert fit.stderr[name] == pytest.approx(errors[name], rel=0.02)
    assert fit.log_likelihood == pytest.approx(top, abs=0.01)
    np.testing.assert_allclose(fit.smooth().upper, kalman(x, 0.1, **best).upper, atol=2e-3)


@pytest.mark.parametrize("solver", ["auto", pytest.param("fokker-planck", marks=pytest.mark.slow)])
def test_without_noise_the_plain_fit_comes_back(quick_compilation, solver):
    x = exact.ou_path(6, 500, 0.1, 1.0, 1.0)
    best, errors, top = exact.maximise(
        lambda **p: exact.ou_logpdf(x[1:], x[:-1], 0.1, **p), {"g": 1.0, "D": 1.0}
    )
    assert kalman(x, 0.1, s=0.01, **best).terms.sum() < top
    fit = jaxfp.fit(MODEL, x, dt=0.1, solver=solver)
    assert fit.params["s"] == 0
    assert "at zero" in fit.message
    assert fit.params["D"] == pytest.approx(best["D"], abs=0.01 * errors["D"])


@pytest.mark.parametrize("lag", [0.001, 0.1, np.random.default_rng(0).exponential(0.1, 5000)])
@pytest.mark.parametrize("steps", [0.5, 3])
def test_guess_at_the_noise(lag, steps):
    s = steps * np.sqrt(2 * np.mean(lag))
    hidden, x = noisy(1, 5000, lag, s)
    record = as_record(x + 40, times=np.append(0, np.cumsum(lag * np.ones(5000))))
    assert noise_level(record) == pytest.approx(s, rel=0.1)
    assert np.diff(likely_path(record, s).values).std() == pytest.approx(
        np.diff(hidden).std(), rel=0.2
    )


def test_a_positive_quantity_is_guessed_positive():
    x = exact.cir_path(3, 900, 0.1, 1.0, 1.0, 1.2) + np.random.default_rng(0).normal(0, 0.5, 901)
    assert x.min() < 0 < likely_path(as_record(x, 0.1), 0.5).values.min()
    assert likely_path(as_record(x - x.min() - 0.01, 0.1), 0.0).values.min() > 0
    assert likely_path(as_record(x - 1.5, 0.1), 0.5).values.min() < -1


def test_reversion_is_not_taken_for_noise():
    records = [as_record(exact.ou_path(seed, 1000, 0.7, 1.0, 1.0), 0.7) for seed in range(10)]
    assert sum(noise_level(record) > 0 for record in records) <= 2


def test_guess_on_a_ring_with_gaps():
    rng = np.random.default_rng(3)
    x = (rng.normal(0.3, 0.2, 4000).cumsum() + rng.normal(0, 0.2, 4000)) % (2 * np.pi)
    x[::37] = np.nan
    record = as_record(list(x.reshape(8, 500)), 1.0)
    assert noise_level(record, 2 * np.pi) == pytest.approx(0.2, rel=0.1)
    path = likely_path(record, 0.2, 2 * np.pi).values
    assert np.array_equal(np.isnan(path), np.isnan(x))
    assert np.nanstd((np.diff(path) + np.pi) % (2 * np.pi)) == pytest.approx(0.2, rel=0.1)
