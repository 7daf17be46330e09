"""Jumps with measurement noise, against a brute-force filter with a spectral transition matrix."""

import numpy as np
import pytest
from scipy import linalg, stats

import jaxfp
from tests.exact_filters import distance_from_maximum
from tests.exact_noise import brute_force

LAG, MESH = 0.2, np.linspace(-6, 6, 240, endpoint=False)
JUMPS = jaxfp.Jumps("lam", mean=0, sd="w")
MODEL = jaxfp.Model("-g*x - b*x^3", "D", noise="s", jumps=JUMPS, fixed={"b": 0.1})
TRUTH = {"g": 1.0, "D": 0.15, "s": 0.15, "lam": 0.5, "w": 0.9}


def chances(g, D, lam, w, jumps=True):
    cell = MESH[1] - MESH[0]
    waves = 2j * np.pi * np.fft.fftfreq(len(MESH), cell)
    first, second = (linalg.circulant(np.fft.ifft(waves**k).real) for k in (1, 2))
    landing = stats.norm.pdf(MESH - MESH[:, None], 0, w) * cell * jumps
    forward = first * (g * MESH + 0.1 * MESH**3) + D * second + lam * (landing - np.eye(len(MESH)))
    return linalg.expm(LAG * forward).T * (np.abs(MESH) < 5)


def exact(x, g, D, s, lam, w):
    matrix = chances(g, D, lam, w)
    law = np.linalg.matrix_power(matrix, 256)[len(MESH) // 2]
    return brute_force(x, MESH, matrix, law / law.sum(), s)


def record(n, **changes):
    x = np.array(jaxfp.simulate(MODEL, TRUTH | changes, 3, 0.0, LAG, n), dtype=float)
    x[[40, 41, 200]] = np.nan
    return x


@pytest.mark.slow
def test_the_fit_and_all_that_follows_from_it(tmp_path):
    x = record(1500)
    fit = jaxfp.fit(MODEL, x, dt=LAG)
    distance, ratios, value = distance_from_maximum(
        lambda *p: exact(x, *p).terms.sum(), fit, list(TRUTH)
    )
    assert fit.converged and distance < 0.05
    np.testing.assert_allclose(ratios, 1, atol=0.05)
    assert fit.log_likelihood == pytest.approx(value, abs=0.1)

    known, band = exact(x, *(fit.params[name] for name in TRUTH)), fit.smooth()
    verdict = fit.goodness_of_fit()
    np.testing.assert_allclose(verdict.residuals, known.uniforms, atol=1e-3)
    assert verdict.passed
    np.testing.assert_allclose(band.mean, known.mean, atol=2e-3)
    assert np.abs(np.array([band.lower, band.upper]) - known[3:]).mean() < 0.01

    # At the maximum the expected count of jumps is the rate's, but for lags that hold several.
    held = fit.jump_probabilities()
    assert held.mean() == pytest.approx(-np.expm1(-fit.params["lam"] * LAG), rel=0.03)
    assert held[np.abs(np.diff(x[~np.isnan(x)])) > 1.6].min() > 0.95
    fit.save(tmp_path / "fit.json")
    assert jaxfp.load(tmp_path / "fit.json").params == fit.params


@pytest.mark.slow
def test_a_record_without_jumps_gives_the_noisy_diffusion():
    x = record(600, lam=0.0)
    fit = jaxfp.fit(MODEL, x, dt=LAG)
    plain = jaxfp.fit(MODEL.replace(jumps=None), x, dt=LAG)
    assert fit.converged and fit.params["lam"] == 0 and "no jumps" in str(fit)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.02)


@pytest.mark.slow
def test_the_likelihood_is_smooth_down_to_no_noise(x64):
    x = record(400, s=0.0)
    noisy = jaxfp.objective(MODEL, x, dt=LAG)
    bare = {name: value for name, value in TRUTH.items() if name != "s"}
    plain = jaxfp.objective(MODEL.replace(noise=None), x, dt=LAG)(bare)
    assert noisy(TRUTH | {"s": 1e-4}) == pytest.approx(float(plain), abs=3e-4)
    assert noisy(TRUTH) == pytest.approx(-exact(x, **TRUTH).terms.mean(), abs=3e-4)
