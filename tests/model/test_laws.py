"""The laws of a measurement against SciPy and exact arithmetic."""

import math
from decimal import Decimal

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxfp import Measurement, Model
from jaxfp.model import laws
from jaxfp.model.process import Process

log_measured, chances = jax.jit(laws.log_measured), jax.jit(laws.chances)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def seen_by(law, params=None, **arguments):
    return Process(Model(0, 1, measurement=Measurement(law, **arguments)), params or {})


COUNTS = {
    "poisson": ({}, stats.poisson),
    "negative-binomial": ({"size": 2.5}, lambda m: stats.nbinom(2.5, 2.5 / (2.5 + m))),
    "binomial": ({"n": 4e6, "p": "x/4e6"}, lambda m: stats.binom(4_000_000, m / 4e6)),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts_from_none_to_a_million(name):
    arguments, exact = COUNTS[name]
    process = seen_by(name, **arguments)
    for mean, y in [(0.01, 0.0), (0.01, 3.0), (12.3, 9.0), (1e6, 1e6), (1e6, 1_001_500.0)]:
        law = exact(mean)
        assert log_measured(process, mean, y)[0] == pytest.approx(np.log(law.pmf(y)), abs=1e-8)
        assert np.ravel(chances(process, mean, y)) == pytest.approx(law.cdf([y - 1, y]), abs=1e-7)
    assert log_measured(process, 0.0, 0.0)[0] == 0
    assert np.isnan(log_measured(process, -1.0, 0.0)[0])


def test_a_million_counts_keep_their_digits_in_single_precision():
    y, mean = Decimal(1_001_500), Decimal(10**6)
    log_factorial = y * y.ln() - y + (Decimal(2 * math.pi) * y).ln() / 2 + 1 / (12 * y)
    exact = float(y * mean.ln() - mean - log_factorial)
    assert log_measured(seen_by("poisson"), 1e6, float(y))[0] == pytest.approx(exact, abs=1e-11)
    with jax.enable_x64(False):
        assert log_measured(seen_by("poisson"), 1e6, float(y))[0] == pytest.approx(exact, abs=1e-3)


def log_chance(law, low, high):
    """By quadrature of the density over its value at the end nearer to the centre."""
    top = law.logpdf(np.clip(law.median(), low, high))
    area = integrate.quad(lambda y: np.exp(law.logpdf(y) - top), low, high, epsrel=1e-11, epsabs=0)
    return top + np.log(area[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "student", "lognormal"])
def test_rounded_and_censored_values_far_in_a_tail(name):
    params = {"s": 0.3, "h": 0.5} | ({"df": 2.5} if name == "student" else {})
    process = seen_by(name, params, resolution="h", floor=1, ceiling=30)

    def exact(x, y, s, h, df=None):
        law = stats.t(df, x, s) if df else stats.norm(x, s)
        law = stats.lognorm(s, scale=x) if name == "lognormal" else law
        low, high = law.support()
        edges = (
            (low, 2.5 * h) if y <= 1 else (59.5 * h, high) if y >= 30 else (y - h / 2, y + h / 2)
        )
        return log_chance(law, *edges)

    slopes = jax.jit(jax.grad(lambda p, x, y: laws.log_measured(p, x, y)[0]))
    for x, y in [(2.0, 2.0), (2.25, 2.0), (2.0, 25.0), (25.0, 2.0), (20.0, -3.0), (2.0, 31.0)]:
        assert log_measured(process, x, y)[0] == pytest.approx(exact(x, y, **params), abs=1e-7)
        for key, slope in slopes(process, x, y).params.items():
            ends = [exact(x, y, **params | {key: params[key] + d}) for d in (-1e-5, 1e-5)]
            assert slope == pytest.approx(np.diff(ends)[0] / 2e-5, rel=1e-5, abs=1e-5)
    values = np.arange(1, 30.5, 0.5)
    low, high = np.squeeze(jax.vmap(laws.chances, (None, None, 0))(process, 2.0, values))
    assert (low[0], high[-1]) == (0, 1) and low[1:] == pytest.approx(high[:-1])


@pytest.mark.slow
@pytest.mark.parametrize("df", [0.5, 4, 300, 1e9])
def test_students_law_at_any_df(df):
    process = seen_by("student", {"df": df}, sd=2, floor=-7)
    assert log_measured(process, 1.0, 4.0)[0] == pytest.approx(stats.t(df, 1, 2).logpdf(4))
    for x in (-9.0, -7.0, 40.0):
        expected = stats.t(df, x, 2).logcdf(-7)
        assert log_measured(process, x, -7.0)[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x", "arguments"),
    [
        ("poisson", 0.4, {}),
        ("poisson", 1e6, {}),
        ("negative-binomial", 900.0, {"size": 3}),
        ("binomial", 0.3, {"n": 12, "p": "x"}),
        ("student", 1.0, {"sd": 1, "df": 3, "resolution": 0.5, "floor": 0.2, "ceiling": 2}),
        ("lognormal", 2.0, {"sd": 0.7, "floor": 1}),
    ],
)
def test_the_residuals_of_draws_are_uniform(name, x, arguments):
    process, keys = seen_by(name, **arguments), jax.random.split(jax.random.key(0), 10_000)
    pair = jax.jit(jax.vmap(lambda key: laws.chances(process, x, laws.draw(process, key, x))))(keys)
    assert stats.kstest(laws.randomised(*pair).ravel(), "uniform").pvalue > 0.001


def test_a_law_that_is_a_function_gets_the_value_the_state_and_the_inputs():
    law = Measurement(lambda y, x, p, u: -((y - x[1] - u) ** 2) * p["w"])
    model = Model(["v", "-x"], [0, 1], state=("x", "v"), inputs="u", measurement=law)
    process = Process(model, {"w": 2.0}).frozen(0.0, [1.0])
    assert log_measured(process, np.array([9.0, 3.0]), 7.0) == -18
