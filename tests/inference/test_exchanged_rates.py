"""The greater of two maxima, where rates can trade places."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxfp

TIMES = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def step(x0, t0, t1, a, ka, ke, s):
    """The mean and the standard deviation under dx = (a exp(-ka t) - ke x) dt + s dW."""
    decay = np.exp(-ke * (t1 - t0))
    mean = x0 * decay + a * (np.exp(-ka * t1) - np.exp(-ka * t0) * decay) / (ke - ka)
    return mean, s * np.sqrt((1 - decay**2) / (2 * ke))


@pytest.mark.parametrize("truth", [(14, 0.1, 1.4, 1.2), (14, 1.4, 0.1, 0.5)])
@pytest.mark.parametrize(
    "drift", ["a*exp(-ka*t) - ke*x", pytest.param("a/exp(t/ta) - c/2*x", marks=pytest.mark.slow)]
)
def test_a_dose_reaches_the_greater_maximum(drift, truth):
    rng, x = np.random.default_rng(1), np.zeros((6, len(TIMES)))
    for k in range(1, len(TIMES)):
        x[:, k] = rng.normal(*step(x[:, k - 1], *TIMES[k - 1 : k + 1], *truth))

    def loss(logs):
        law = step(x[:, :-1], TIMES[:-1], TIMES[1:], *np.exp(logs))
        return -stats.norm.logpdf(x[:, 1:], *law).sum()

    starts = np.log([truth, np.array(truth)[[0, 2, 1, 3]]])
    lower, higher = sorted(-optimize.minimize(loss, start).fun for start in starts)
    fit = jaxfp.fit(jaxfp.Model(drift, sigma="s", time="t"), list(x), times=[TIMES] * len(x))
    assert higher > lower + 1
    assert fit.converged and fit.log_likelihood == pytest.approx(higher, abs=0.01)
