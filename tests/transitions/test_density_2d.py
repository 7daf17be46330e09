"""Two-dimensional densities at separate states, and their pictures."""

import jax
import matplotlib.figure
import numpy as np
import pytest

import jaxfp
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit
from jaxfp.report.plots_2d import draw_plane
from tests.exact_2d import CASES, linear_law, linear_stationary_logpdf

ROTATING = CASES["rotating"]


def slope_along(function, arguments, direction):
    low, high = (
        function(*jax.tree.map(lambda a, d, h=h: a + h * d, arguments, direction))
        for h in (-1e-5, 1e-5)
    )
    return (high - low) / 2e-5


@pytest.mark.parametrize("lag", [0.05, 1.0])
@pytest.mark.slow
def test_everything_may_be_traced_in_float32(lag):
    case = CASES["bistable"]
    x = case.path(1, 40, lag)
    arguments = case.truth, x[1:], x[:-1], lag
    direction = dict.fromkeys(case.truth, 0.3), np.cos(x[1:]), np.sin(x[:-1]), lag
    value, slope = _value_and_slope(arguments, direction)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, case.logpdf(*arguments[1:], **case.truth), atol=2e-3)
    exact = slope_along(lambda p, *rest: case.logpdf(*rest, **p), arguments, direction)
    np.testing.assert_allclose(slope, exact, atol=0.01, rtol=0.01)


@quick_jit
def _value_and_slope(arguments, direction):
    return jax.jvp(lambda *a: jaxfp.log_density(CASES["bistable"].model, *a), arguments, direction)


def test_states_that_cannot_be_reached(x64):
    case, x0 = CASES["wall"], np.array([[0.5, 0.5]])
    x1 = np.array([[0.4, 0.6], [-0.1, 0.5], [np.nan, 0.5]])
    log_p = jaxfp.log_density(case.model, case.truth, x1, x0, 0.01)
    exact = case.logpdf(x1[:1], x0, 0.01, **case.truth)[0]
    np.testing.assert_allclose(log_p, [exact, -np.inf, np.nan], atol=1e-4)
    with pytest.raises(jaxfp.ModelError, match="outside the model's domain"):
        jaxfp.log_density(case.model, case.truth, x0, -x0, 0.01)


@pytest.mark.slow
def test_stationary_law_and_its_derivative(x64):
    x, direction = ROTATING.path(0, 50, 1.0), dict.fromkeys(ROTATING.truth, 1.0)
    value, slope = jax.jvp(
        lambda p: jaxfp.stationary_density(ROTATING.model, p, x), (ROTATING.truth,), (direction,)
    )
    np.testing.assert_allclose(
        np.log(value), linear_stationary_logpdf(x, **ROTATING.truth), atol=1e-4
    )
    exact = slope_along(lambda p: linear_stationary_logpdf(x, **p), (ROTATING.truth,), (direction,))
    np.testing.assert_allclose(slope / value, exact, atol=1e-3)


def drawn(params):
    axes = matplotlib.figure.Figure().subplots(1, 3)
    draw_plane(axes, Process(ROTATING.model, params), ROTATING.path(0, 300, 1.0))
    return axes


def test_the_pictures_show_the_model(x64):
    flow, noise, density = drawn(ROTATING.truth)
    slope, cover = linear_law(**ROTATING.truth)
    lines = [line for line in flow.collections[0].get_segments() if np.ptp(line, axis=0).any()]
    along = np.array([line[1] - line[0] for line in lines])
    drift = np.array([slope @ (line[0] + line[1]) for line in lines])
    cosines = (along * drift).sum(axis=1) / np.hypot(*along.T) / np.hypot(*drift.T)
    assert np.median(cosines) > 0.999
    time = float(noise.get_title().split()[-1])
    outline = noise.patches[0].get_xy()[:48]
    # A circle of radius one has the variance 1/2.
    np.testing.assert_allclose(np.cov(outline.T, ddof=0) / time, [[1, -0.4], [-0.4, 0.5]])
    peak = 1 / np.sqrt(np.linalg.det(2 * np.pi * cover))
    assert density.collections[0].zmax == pytest.approx(peak, rel=0.01)


@pytest.mark.parametrize("change", [{"g": 0.0, "w": 0.0}, {"g": 0.0}, {"g": -0.5}])
@pytest.mark.slow
def test_a_model_without_a_stationary_law(x64, change):
    with pytest.raises(jaxfp.ModelError, match="no stationary law"):
        jaxfp.stationary_density(ROTATING.model, ROTATING.truth | change, [0.0, 0.0])
    assert "no stationary" in drawn(ROTATING.truth | change)[2].texts[0].get_text()
