"""The probability-integral transform in several dimensions."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.model.process import Process
from jaxfp.transitions.sampled_residuals import uniforms
from tests import exact

MODEL = jaxfp.Model(["-x", "-y"], [["D", "0.8*D"], ["0.8*D", "D"]])
SOURCES = np.stack([exact.ou_path(seed, 600, 0.2, 1.0, 1.0) for seed in (0, 1)], axis=1)
RECORD = as_record(SOURCES @ np.array([[1.0, 0.8], [0.0, 0.6]]), 0.2)


@pytest.mark.slow
def test_uniform_under_the_true_model_and_close_to_rosenblatts_transform():
    u = uniforms(Process(MODEL, {"D": 1.0}), RECORD)
    cells = np.histogram2d(*u.T, bins=5, range=[(0, 1), (0, 1)])[0]
    assert u.shape == (600, 2) and stats.chisquare(cells.ravel()).pvalue > 1e-3
    innovations = SOURCES[1:] - np.exp(-0.2) * SOURCES[:-1]
    for found, truth in zip(u.T, innovations.T, strict=True):
        assert stats.spearmanr(found, truth).statistic > 0.9


def test_a_wrong_diffusion_shows():
    u = uniforms(Process(MODEL, {"D": 2.0}), RECORD)
    assert stats.kstest(u.ravel(), "uniform").pvalue < 1e-4


@pytest.mark.slow
def test_time_and_inputs_that_change_across_missing_rows():
    rng, model = np.random.default_rng(0), jaxfp.Model("u + t", "0.5", time="t", inputs="u")
    t, u = 2 + np.arange(601) * 0.25, rng.normal(0, 8, 601)
    brownian = np.append(0, rng.normal(0, 0.5, 600).cumsum())
    x = t**2 / 2 + np.append(0, 0.25 * u[:-1].cumsum()) + brownian
    x[rng.random(601) < 0.3] = np.nan
    with jax.enable_x64(True):
        found = uniforms(Process(model, {}), as_record(x, 0.25, inputs={"u": u}, t0=2.0))
    kept = np.isfinite(x)
    exact_values = stats.norm.cdf(np.diff(brownian[kept]) / np.sqrt(np.diff(t[kept])))
    assert np.abs(found - exact_values).mean() < 0.04


@pytest.mark.slow
def test_jumps_against_mertons_distribution_function():
    rng, counts = np.random.default_rng(0), np.arange(20)[:, None]
    steps = rng.normal(size=300) * np.sqrt(0.02 + rng.poisson(1, 300))
    model = jaxfp.Model(0, "0.01", jumps=jaxfp.Jumps(1, mean=0, sd=1))
    found = uniforms(Process(model, {}), as_record(np.append(0, steps.cumsum()), 1.0))
    parts = stats.poisson.pmf(counts, 1) * stats.norm.cdf(steps / np.sqrt(0.02 + counts))
    assert np.abs(found - parts.sum(axis=0)).mean() < 0.04
