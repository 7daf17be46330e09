"""Starting values and the Euler likelihood with time and inputs."""

import numpy as np
import pytest

import jaxfp

slow = pytest.mark.slow


def euler_path(drift, sigma, n=1500, dt=0.1, t0=0.0, x0=0.0):
    rng, x = np.random.default_rng(1), [np.asarray(x0, dtype=float)]
    for t in t0 + dt * np.arange(n - 1):
        noise = rng.standard_normal(x[0].shape)
        x.append(x[-1] + drift(x[-1], t) * dt + sigma(x[-1], t) * np.sqrt(dt) * noise)
    return np.array(x)


def test_the_euler_estimate_is_the_regression_on_time_and_inputs():
    u = np.random.default_rng(0).normal(size=1500)
    t = 3 + 0.1 * np.arange(1500)
    x = euler_path(lambda x, s: np.cos(s) + u[round(10 * s) - 30] - x, lambda x, s: 1.0, t0=3.0)
    model = jaxfp.Model("a*cos(t) + b*u - k*x", "D", time="t", inputs="u")
    fit = jaxfp.fit(model, x, dt=0.1, t0=3.0, inputs={"u": u}, method="euler")
    design = np.column_stack([np.cos(t), u, -x])[:-1]
    slopes, squares = np.linalg.lstsq(design, np.diff(x) / 0.1)[:2]
    expected = dict(zip("abkD", [*slopes, squares[0] * 0.1 / 2 / 1499], strict=True))
    assert fit.params == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("drift", "sigma", "truth", "t0"),
    [
        ("a*cos(2*pi*t/P + f) - k*x", "s", dict(a=2, P=3.7, f=2.5, k=1, s=1), 0),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("a*sin(w*t) + b*cos(w*t) - k*x", "s", dict(a=1, b=-1, w=9.0, k=1, s=1), 1990),
                ("a*cos(2*pi*(t - f)/12) - k*x", "s", dict(a=2, f=4.0, k=1, s=1), 0),
                ("-k*x", "s*exp(a*sin(w*t + f))", dict(a=0.5, f=-2.0, w=0.8, k=1, s=1), 0),
                ("-(k + a*cos(w*t))*x", "s", dict(a=2, w=1.3, k=1.5, s=1), 0),
                ("a*sin(w*t)^2 - k*x", "s", dict(a=4, w=1.3, k=1, s=1), 0),
                ("a*sin(w*t) + b*cos(v*t) - k*x", "s", dict(a=1, b=2, w=5, v=2, k=1, s=1), 0),
                ("a*tanh((t - c)/w) - k*x", "s", dict(a=3, c=2040, w=8, k=1, s=1), 1990),
                ("a*exp(-t/T) - k*x", "s", dict(a=8, T=40, k=1, s=1), 0),
                ("-a*sin(x - w*t)", "s", dict(a=2, w=0.7, s=1), 0),
            ]
        ),
    ],
)
def test_frequencies_phases_and_time_scales_need_no_start(drift, sigma, truth, t0):
    def function(text):
        return lambda x, t: eval(text.replace("^", "**"), vars(np) | truth | {"x": x, "t": t})

    x = euler_path(function(drift), function(sigma), t0=t0)
    model = jaxfp.Model(drift, sigma=sigma, time="t")
    fit = jaxfp.fit(model, x, dt=0.1, t0=t0, method="euler")
    t = t0 + 0.1 * np.arange(len(x) - 1)
    width = function(sigma)(x[:-1], t) * np.sqrt(0.1)
    z = (np.diff(x) - 0.1 * function(drift)(x[:-1], t)) / width
    assert 0 < fit.log_likelihood + np.sum(z**2 / 2 + np.log(width * np.sqrt(2 * np.pi))) < 12
    if "f" in truth:
        assert fit.params["a"] > 0 and abs(fit.params["f"] - truth["f"]) < 4 * fit.stderr["f"]


@slow
def test_a_rough_frequency_is_corrected_in_two_dimensions():
    x = euler_path(
        lambda x, t: np.array([x[1] - x[0], 2 * np.cos(3 * t) - x[1]]), lambda x, t: 1, x0=[0, 0]
    )
    start = dict(k=1, a=1, w=2.5, D=1)
    model = jaxfp.Model(["y - k*x", "a*cos(w*t) - y"], "D", time="t", params=start)
    assert jaxfp.fit(model, x, dt=0.1, method="euler").params["w"] == pytest.approx(3, abs=0.01)
