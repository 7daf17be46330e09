"""Splines on data that would reward the solver's error, or a collapse of the diffusion."""

import numpy as np
import pytest
from scipy import signal, stats

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.inference.validation import describe_ties


def linear(n, memory, seed=0):
    """With unit variance, so that D2 = -log(memory) at a unit lag."""
    kicks = np.random.default_rng(seed).normal(size=n)
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], kicks)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: np.round(x * 2) / 2, "rounding to 0.5"),
        (lambda x: np.minimum(x, 0.75), "at 0.75"),
    ],
)
def test_ties_are_described_by_their_cause(change, words):
    x = linear(500, 0.9)
    assert describe_ties(as_record(x, 1.0, None, None, 1)) is None
    assert words in describe_ties(as_record(change(x), 1.0, None, None, 1))


@pytest.mark.slow
def test_a_ring_that_is_covered_in_part_and_across_its_seam():
    x = 0.2 * linear(450, 0.7)
    angles = (x + 3.0 + np.pi) % (2 * np.pi) - np.pi
    model = jaxfp.models.spline(domain=(-np.pi, np.pi), boundary="periodic")
    found = jaxfp.fit(model, angles, dt=1.0)
    true = stats.norm.logpdf(x[1:], 0.7 * x[:-1], 0.2 * np.sqrt(0.51)).sum()
    assert found.converged and -1 < found.log_likelihood - true < 6
    assert found.diffusion(3.0) == pytest.approx(-0.04 * np.log(0.7), rel=0.25)
    assert found.drift(3.3) == pytest.approx(found.drift(3.3 - 2 * np.pi))
    assert found.drift(3.3) == pytest.approx(0.3 * np.log(0.7), rel=0.4)


@pytest.mark.slow
def test_humidity_in_whole_percent_that_saturates():
    x = np.round(np.minimum(100, 80 + 18 * linear(1500, 0.95)))
    found = jaxfp.fit(jaxfp.models.spline(), x, dt=1.0)
    true = -(18**2) * np.log(0.95)
    assert found.converged and "exactly zero, most often at 100" in found.message
    np.testing.assert_allclose(found.diffusion([60.0, 70.0, 80.0]), true, rtol=0.15)
    assert found.diffusion(100.0) > true / 4
