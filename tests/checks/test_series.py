"""Whether the series of an ensemble differ."""

import numpy as np
import pytest
from scipy import stats

import jaxfp
from benchmarks.causes import EFFECTS, FAULTS, LINEAR, judged_as_linear, linear
from jaxfp import Model
from jaxfp.checks.causes import causes_in_data
from jaxfp.checks.series import differences, series_starts
from jaxfp.data.convert import as_record


def ensemble(draw, count, n, seed=0):
    rng = np.random.default_rng(seed)
    return [draw(rng, n) for _ in range(count)]


def spread_p_value(steps):
    """Of the size of the steps of random walks, one in each row."""
    z, first = steps.reshape(-1, 1) / np.sqrt(np.mean(steps**2)), np.arange(steps.size)
    scores = z**2 - 1
    return differences(z, z, first % steps.shape[1] == 0, {"D": scores[:, 0]}, scores)[0].p_value


def test_two_long_series_are_compared_as_by_fishers_ratio():
    steps = np.random.default_rng(0).normal(size=(2, 20_000)) * [[1], [1.02]]
    ratio = np.divide(*np.sum(steps**2, axis=1))
    assert ratio < 1
    assert spread_p_value(steps) == pytest.approx(2 * stats.f.cdf(ratio, 20_000, 20_000), rel=0.15)


@pytest.mark.parametrize("shape", [(2, 200), (15, 16), (300, 3)])
def test_heavy_tails_are_no_difference(shape):
    rng = np.random.default_rng(0)
    p = np.array([spread_p_value(rng.laplace(size=shape)) for _ in range(400)])
    assert 0.01 < np.mean(p < 0.05) < 0.075


@pytest.mark.slow
@pytest.mark.parametrize(("count", "n"), [(2, 100), (60, 5)])
def test_true_ensembles_are_rejected_at_the_level(count, n):
    p = [judged_as_linear(ensemble(linear, count, n, seed)).p_value for seed in range(500)]
    assert stats.binomtest(np.sum(np.array(p) < 0.05), 500, 0.05).pvalue > 0.01


@pytest.mark.parametrize("name", EFFECTS)
def test_the_parameter_is_named_and_nothing_else(name):
    causes = judged_as_linear(ensemble(EFFECTS[name], 30, 40)).causes
    assert (causes[0].name, causes[0].parameter) == ("effects", name)
    assert not {"trend", "volatility"} & {name for cause in causes for name in cause.names}


def test_levels_far_apart_are_not_taken_for_a_slow_relaxation():
    x = [one + 3 * k for k, one in enumerate(ensemble(linear, 6, 200))]
    assert judged_as_linear(x).causes[0].parameter == "m"


@pytest.mark.parametrize("fault", ["volatility", "trend", "inertia"])
def test_a_fault_that_the_series_share_is_no_effect(fault):
    causes = judged_as_linear(ensemble(FAULTS[fault], 12, 100)).causes
    assert causes[0].name == fault and all(cause.name != "effects" for cause in causes)


def test_stretches_of_an_excerpt_are_not_series():
    for count in (1, 2):
        part = as_record(ensemble(linear, count, 1000), 1.0).excerpt(320)
        assert len(part.starts) == 16 and series_starts(part).sum() == count


def test_the_data_alone_show_that_series_differ():
    record = as_record(ensemble(EFFECTS["D"], 30, 40), 1.0)
    first = causes_in_data(record, np.array([np.nan]))[0]
    assert (first.name, first.acts_on) == ("effects", "diffusion")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "law"), [("m", "normal"), ("k", "lognormal"), ("D", "lognormal")])
def test_a_fit_is_advised_the_effect(name, law):
    fit = jaxfp.fit(LINEAR, ensemble(EFFECTS[name], 20, 40), dt=1)
    assert f"model.replace(random={ {name: law} })" in fit.goodness_of_fit().message


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 2])
def test_starts_that_differ_are_named(spread):
    def draw(rng, n):
        return np.append(rng.normal(5, spread), rng.normal(size=n - 1)).cumsum() + rng.normal(
            size=n
        )

    fit = jaxfp.fit(Model("mu", "D", noise="s", x0="a"), ensemble(draw, 100, 4), dt=1)
    assert [cause.parameter for cause in fit.goodness_of_fit().causes] == ["a"] * bool(spread)
