"""The probability-integral transform in several dimensions."""

import numpy as np
from scipy import stats

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.likelihood.sampled_residuals import uniforms
from jaxfp.model.process import Process
from tests import exact

MODEL = jaxfp.Model(["-x", "-y"], [["D", "0.8*D"], ["0.8*D", "D"]])
SOURCES = np.stack([exact.ou_path(seed, 600, 0.2, 1.0, 1.0) for seed in (0, 1)], axis=1)
PAIRS = as_record(SOURCES @ np.array([[1.0, 0.8], [0.0, 0.6]]), 0.2).pairs()


def test_uniform_under_the_true_model_and_close_to_rosenblatts_transform():
    u = uniforms(Process(MODEL, {"D": 1.0}), PAIRS)
    cells = np.histogram2d(*u.T, bins=5, range=[(0, 1), (0, 1)])[0]
    assert u.shape == (600, 2) and stats.chisquare(cells.ravel()).pvalue > 1e-3
    innovations = SOURCES[1:] - np.exp(-0.2) * SOURCES[:-1]
    for found, truth in zip(u.T, innovations.T, strict=True):
        assert stats.spearmanr(found, truth).statistic > 0.9


def test_a_wrong_diffusion_shows():
    u = uniforms(Process(MODEL, {"D": 2.0}), PAIRS)
    assert stats.kstest(u.ravel(), "uniform").pvalue < 1e-4
