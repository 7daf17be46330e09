"""With no start, a fit must reach the greatest likelihood."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfp
from benchmarks.search import compare
from benchmarks.search_models import MODELS, Case, simulate
from jaxfp.data.convert import as_record
from jaxfp.inference.start import set_up
from jaxfp.model.formula import parse
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.model.regularity import is_regular
from jaxfp.starts.draws import Draws
from jaxfp.starts.euler import held_values
from jaxfp.starts.scoring import by_scoring
from jaxfp.transitions.protocol import Method


def euler_log_likelihood(case, values, x):
    names = {"x": x[:-1], "exp": np.exp, "sqrt": np.sqrt, "tanh": np.tanh, "sin": np.sin, **values}
    drift, sigma = eval(f"{case.drift}, {case.sigma}".replace("^", "**"), names)
    variance = sigma**2 * case.dt
    misses = (np.diff(x) - drift * case.dt) ** 2 / variance
    return -np.sum(misses + np.log(2 * np.pi * variance)) / 2


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_thresholds_and_scales_are_drawn_from_the_range_of_the_data(unit):
    x = unit * np.linspace(10, 20, 50)
    draws = Draws({"x": x}, np.ones(50), {}, 200)
    draws.visit(parse("b*x^n/(K^n + x^n) + c*tanh((x - m)/w) + A*exp(-E/x)"), 1.0)
    typical = {name: np.median(values) / unit for name, values in draws.values.items()}
    assert 10 < typical["K"] < 20 and 10 < typical["m"] < 20
    assert 0.5 < typical["w"] < 10 and 20 < typical["E"] < 500


@pytest.mark.parametrize("name", ["washboard", "ice-albedo", "spruce budworm"])
@pytest.mark.slow
def test_the_screen_finds_what_scipy_finds_from_the_true_values(name):
    case = MODELS[name]
    (x,), truth = simulate(case, 3, n=450, substeps=10), case.truth
    found = jaxfp.fit(jaxfp.Model(case.drift, sigma=case.sigma), x, dt=case.dt, method="euler")

    def loss(ratios):
        values = {k: v * ratio for (k, v), ratio in zip(truth.items(), ratios, strict=True)}
        return -euler_log_likelihood(case, values, x)

    best = -optimize.minimize(loss, np.ones(len(truth)), method="Nelder-Mead").fun
    assert found.converged and euler_log_likelihood(case, found.params, x) > best - 0.01


def test_projection_keeps_to_a_curved_valley_and_has_the_right_jacobian():
    case = MODELS["diode"]
    model = jaxfp.Model(case.drift, sigma=case.sigma, params=case.truth)
    with jax.enable_x64(True):
        record = as_record(simulate(case, 0, 200, 10), case.dt, None, None, 1)
        problem = set_up(model, record, Method()).problem
        origin = np.array([case.truth[name] for name in problem.process.layout.names])  # V c j s
        change = problem.surrogate.reparametrisation(problem.process.at(origin), problem.limits)
        vector = origin * [1.2, 1 + 0.2 * 0.58 / 0.026, 1, 1]  # the tangent keeps the drift at 0.58
        (scale, c, j, _), jacobian = change(vector)
        columns = [(change(vector + h)[0] - change(vector - h)[0]) for h in np.diag(origin * 1e-6)]
    assert abs(c * np.exp(0.58 / scale) - j - (1e-8 * np.exp(0.58 / 0.026) - 50)) < 0.5
    expected = np.transpose(columns) / (2e-6 * origin)
    scales = origin / change_size(jacobian, origin)
    np.testing.assert_allclose(jacobian * scales, expected * scales, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "reached"),
    [({}, 0.75), ({"doubling": True}, 0.0), ({"doubling": True, "approach": 0.9}, 0.1)],
)
def test_a_step_of_scoring_doubles_while_it_gains_and_stops_short_of_a_bound(options, reached):
    def evaluate(process):  # the information is four times the curvature
        return process.vector[0] ** 2 / 2, lambda: (np.array([[2.0]]), -process.vector)

    process, limits = Process(jaxfp.Model(0, "D"), {"D": 1.0}), Limits(np.zeros(1), np.full(1, 9))
    found = by_scoring(evaluate, process, limits, 1, **options)[1]
    assert found.vector == pytest.approx([reached])


def test_a_fixed_entry_of_an_array_is_not_taken_for_a_name_in_a_formula():
    params = {"w": np.ones(2)}
    model = jaxfp.Model(lambda x, p: p["w"][0] - p["w"][1] * x, 1, params=params, fixed={"w[0]": 0})
    assert held_values(Process(model, params)) == {}


def change_size(jacobian, origin):
    return np.abs(jacobian * origin).max(axis=1, keepdims=True)


def test_a_second_maximum_is_named():
    # The drift has two equal bumps, and the model only one.
    case = Case("-x + a*exp(-8*(x - 1)^2) + a*exp(-8*(x + 1)^2)", "s", "a=1.5 s=1.5", 0.05, 0.0)
    bump = Case("-x + a*exp(-8*(x - m)^2)", "s", "", 0.05, 0.0)
    model = jaxfp.Model("-x + a*exp(-8*(x - m)^2)", sigma="s", bounds={"a": (0, None)})

    # One bump is raised until it leads by 0.7.
    def gap(shift):
        tilted = case._replace(drift=f"{case.drift} + {shift}*exp(-8*(x - 1)^2)")
        (path,) = simulate(tilted, 0, 1500, 5)
        tops = [
            optimize.minimize(
                lambda v: -euler_log_likelihood(bump, dict(zip("ams", v, strict=True)), path),
                [1.5, side, 1.5],
            )
            for side in (-1, 1)
        ]
        return tops[0].fun - tops[1].fun, path, tops

    _, x, tops = gap(optimize.brentq(lambda shift: gap(shift)[0] - 0.7, -1.4, 3, xtol=0.01))
    found = jaxfp.fit(model, x, dt=0.05, method="euler")
    assert found.params["m"] == pytest.approx(tops[1].x[1], abs=0.01)
    assert "A second maximum" in found.message and f"m = {tops[0].x[1]:.4g}"[:8] in found.message


def test_a_whole_exponent_has_a_gradient_beside_negative_states():
    case = MODELS["radiative cooling"]
    model = jaxfp.Model(case.drift, sigma=case.sigma, params=case.truth)
    with jax.enable_x64(True):
        process = Process(model, case.truth)
        drift, slope = jax.value_and_grad(lambda p: p.coefficients(-100.0)[0])(process)
    assert drift == pytest.approx(40 - 1e-2) and np.isfinite(slope.vector).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gene switch", "theta-logistic", "diode", "Morse bond"])
def test_no_start_does_as_well_as_the_true_one(name):
    blind, informed = compare(MODELS[name], 1)
    assert blind.converged and informed.converged
    assert blind.log_likelihood > informed.log_likelihood - 0.05


def test_a_diffusion_that_vanishes_on_a_rim_starts_positive_at_every_state():
    rng = np.random.default_rng(0)
    x = np.clip(np.cumsum(0.05 * rng.normal(size=(300, 2)), axis=0), -0.6, 0.6)
    x[-1] = 0.9, 0.8  # outside the unit disc, and the start of no transition
    model = jaxfp.Model(["-a*x", "-a*y"], ["b - c*(x^2 + y^2)"] * 2)
    with jax.enable_x64(True):
        params = set_up(model, as_record(x, 0.1, None, None, 2), Method()).problem.process.params
    assert params["b"] - params["c"] * 1.45 > 0


@pytest.mark.slow
def test_the_naive_estimate_does_not_run_away_where_the_mean_is_barely_determined():
    path = Path(jaxfp.__file__).parent / "data" / "records" / "tbill.csv"
    x, model = np.ravel(jaxfp.read(path, time="date", time_unit="year").values), jaxfp.models.ckls()

    def loss(p):
        mean, spread = p[0] - p[1] * x[:-1], p[2] * x[:-1] ** p[3]
        return -stats.norm.logpdf(np.diff(x), mean, spread).sum()

    pull, k, s, g = optimize.minimize(loss, [0, 0, 0.5, 0.5], method="Nelder-Mead").x
    naive = jaxfp.fit(model, x, dt=1).naive
    assert naive == pytest.approx({"k": k, "m": pull / k, "s": s, "g": g}, rel=0.01)


@pytest.mark.parametrize(
    ("drift", "params", "regular"),
    [
        ("V*x/(K + x)", {"V": 0.2, "K": -4.3}, False),
        ("V*x/(K + x)", {"V": 0.2, "K": 4.3}, True),
        ("a/(1 - exp((K - x)/3))*(x - K)", {"a": 1.0, "K": 4.3}, True),
        ("x^q/(m^q + x^q)", {"q": 160.0, "m": 5.0}, False),
        ("x^q/(m^q + x^q)", {"q": 16.0, "m": 5.0}, True),
    ],
)
def test_a_pole_among_the_data_or_a_power_near_overflow_is_irregular(drift, params, regular):
    assert is_regular(Process(jaxfp.Model(drift, "1"), params), 1.0, 10.0) == regular


@pytest.mark.parametrize("name", ["exponential neuron", "lake phosphorus"])
@pytest.mark.slow
def test_the_search_climbs_neither_an_enormous_drift_nor_an_overflow(name):
    blind, informed = compare(MODELS[name], 1)
    assert blind.converged and informed.converged
    # Another maximum may be a little higher than that by the true values.
    assert -0.5 < blind.log_likelihood - informed.log_likelihood < 3
