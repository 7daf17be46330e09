import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfp
from jaxfp import Jumps, Measurement, Model, ModelError, models
from jaxfp.model.formula import parse
from jaxfp.model.process import Process


def test_every_other_name_is_a_parameter():
    model = Model("E*I - gamma*x^2 + lambda*pi", sigma="exp(x)")
    assert model.names == ("E", "I", "gamma", "lambda")
    drift, diffusion = Process(model, {"E": 2, "I": 3, "gamma": 4, "lambda": 5}).coefficients(0.5)
    assert (drift, diffusion) == pytest.approx((5 + 5 * math.pi, math.e / 2))


leaves = st.one_of(st.just(("x", 0.7)), st.integers(1, 9).map(lambda k: (str(k), float(k))))
sums = st.recursive(
    leaves,
    lambda part: st.one_of(
        st.tuples(part, part).map(lambda p: (f"({p[0][0]} - {p[1][0]})", p[0][1] - p[1][1])),
        st.tuples(part, part).map(lambda p: (f"{p[0][0]}*{p[1][0]}", p[0][1] * p[1][1])),
        part.map(lambda p: (f"-({p[0]})^2", -(p[1] ** 2))),
        part.map(lambda p: (f"tanh({p[0]})", math.tanh(p[1]))),
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(sums)
def test_formulas_follow_the_rules_of_arithmetic(case):
    assert parse(case[0]).evaluate({"x": 0.7}, np) == pytest.approx(case[1], abs=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a*(x", "malformed"),
        ("2x", "malformed"),
        ("", "malformed"),
        ("__import__('os')", "not plain arithmetic"),
        ("x.real", "not plain arithmetic"),
        ("open(x)", "not a known function"),
        ("(" * 300 + "x" + ")" * 300, "depth limit"),
        ("x+" * 2000 + "x", "limit is 2000"),
    ],
)
def test_bad_formulas_name_their_cause(text, cause):
    with pytest.raises(jaxfp.ModelError, match=cause):
        Model(text, "D")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": "s"}, "exactly one"),
        ({"domain": (1, 0)}, "low end"),
        ({"boundary": "periodic"}, "both ends"),
        ({"fixed": {"q": 1}}, "in no formula"),
        ({"noise": -1}, "negative"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(jaxfp.ModelError, match=cause):
        Model("-g*x", "D", **options)


def test_two_dimensional_models_are_checked():
    with pytest.raises(jaxfp.ModelError, match="not symmetric"):
        Model(["-x", "-y"], [["p", "r"], ["s", "q"]])
    with pytest.raises(jaxfp.ModelError, match="one for each"):
        Model(["-x", "-y"], "D", noise=["s", "t", "u"])
    lopsided = Model(lambda x, p: -x, lambda x, p: p * jnp.tri(2), params=1.0, state=("x", "y"))
    data = np.random.default_rng(0).normal(size=(50, 2))
    with pytest.raises(jaxfp.ModelError, match="not symmetric"):
        jaxfp.fit(lopsided, data, dt=1)


@pytest.mark.parametrize(
    ("model", "drift", "diffusion"),
    [
        (models.ou(), 3, 2),
        (models.gbm(), 1, 0.5),
        (models.cir(), 3, 1),
        (models.ckls(), 3, 0.125),
        (models.jacobi(), 3, 0.5),
        (models.double_well(), 0.75, 2),
        (models.paper(), 1 + math.log(2), 0.5),
        (models.polynomial(2, 1), 3.5, 3),
    ],
)
def test_named_models(model, drift, diffusion):
    found = Process(model, dict.fromkeys(model.names, 2.0)).coefficients(0.5)
    assert found == pytest.approx((drift, diffusion))


def test_noise_is_short_for_a_normal_measurement():
    short = Model("-g*x", "D", noise="s")
    long = Model("-g*x", "D", measurement=Measurement("normal", mean="x"))
    assert long.noise == short.noise and long.features == short.features == {"noise"}
    gauges = Model("-g*x", "D", measurement=[Measurement(sd="a"), Measurement(sd="b")])
    assert (gauges.observed, gauges.noise, gauges.features) == ((0, 0), None, {"measurement"})
    mixed = Model(["-x", "-y"], 1, measurement=Measurement(mean="x + y"))
    assert mixed.columns == 1 and mixed.features == {"measurement", "hidden"}


def test_a_model_with_everything_is_built_again_from_its_arguments():
    model = Model(
        ["k*(u - x)", "-y"],
        sigma=[["s", 0], ["r", "sqrt(1 - r^2)"]],
        inputs="u",
        interpolation="linear",
        jumps=Jumps(on="y", mean=0),
        measurement=[Measurement("student", sd="e"), Measurement("binomial", n=9, p="q")],
        x0={"y": "a"},
        random={"k": "lognormal", "a": "normal"},
        correlated=True,
    )
    assert model.names[-4:] == ("a", "k_sd", "a_sd", "k_a_corr") and model.jumping == 1
    positive = dict.fromkeys(["df", "lam", "w", "k_sd", "a_sd"], (0, np.inf))
    assert model.natural_bounds == positive | {"q": (0, 1), "r": (-1, 1), "k_a_corr": (-1, 1)}
    assert repr(model.replace()) == repr(model) and model.replace().terms == model.terms


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"measurement": Measurement("cauchy")}, "must be one of"),
        (lambda: {"measurement": Measurement("poisson", floor=1)}, "has no floor"),
        (lambda: {"measurement": Measurement("binomial", n=3)}, "both n"),
        (lambda: {"measurement": Measurement("student", df=0)}, "df must be positive"),
        (lambda: {"measurement": Measurement(sd="e", floor=2, ceiling=1)}, "below its ceiling"),
        (lambda: {"measurement": Measurement("normal")}, "s, which has another use"),
        (lambda: {"measurement": [Measurement("poisson")] * 2, "observe": "x"}, "2 law"),
        (lambda: {"measurement": Measurement("poisson"), "noise": 1}, "only one"),
        (lambda: {"jumps": Jumps(on="v")}, "not a variable"),
        (lambda: {"x0": -1, "domain": (0, None)}, "x0 puts x at -1"),
        (lambda: {"x0": {"v": 0}}, "x0 names 'v'"),
        (lambda: {"random": {"q": "normal"}}, "random names 'q'"),
        (lambda: {"random": {"g": "gamma"}}, "law of the effect"),
        (lambda: {"random": {"g": "normal"}, "fixed": {"g": 1}}, "g is fixed"),
        (lambda: {"params": {"r": 1.2}}, "r is a correlation and must be from -1 to 1"),
        (lambda: {"interpolation": "cubic"}, "'hold' or 'linear'"),
    ],
)
def test_a_wrong_measurement_start_or_effect_is_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        Model("-g*x", sigma="s*sqrt(1 - r^2)", **arguments())
