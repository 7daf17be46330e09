import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from benchmarks.markov import MARKOV, NOT_MARKOV, autoregression, rejected
from jaxfp import DataError, Table, Transitions, delay_embed, markov_test
from jaxfp.checks.markov.triples import triples
from jaxfp.data.convert import as_record
from tests.exact import ou_path


def second_order(n):
    return autoregression(np.random.default_rng(0), 1, n, [1.2, -0.5])[0]


@pytest.mark.parametrize(
    "name",
    [
        *("linear, lag 0.001", "double well, lag 2", "log-normal, lag 1", "square root, lag 0.01"),
        *("Student noise, 2 degrees", "AR(2), embedded"),
    ],
)
@pytest.mark.slow
def test_p_values_of_markov_processes_are_uniform(name):
    series = MARKOV[name](np.random.default_rng(1), 150, 300)
    p = np.array([markov_test(x, strides=[]).p_value for x in series])
    assert stats.kstest(p, "uniform").pvalue > 0.001
    assert np.mean(p < 0.05) < 0.11


@pytest.mark.parametrize("name", ["30% missing", "uneven times", "angle on a ring"])
def test_gaps_and_angles_are_not_taken_for_memory(name):
    assert rejected(MARKOV[name], 20, 3000, seed=2) <= 20


def test_noise_that_grows_over_decades_is_not_taken_for_memory():
    paths = np.exp(np.random.default_rng(8).normal(0, 0.15, (20, 3000)).cumsum(axis=1))
    assert sum(not markov_test(x, strides=[]).passed for x in paths) <= 4


@pytest.mark.parametrize("name", NOT_MARKOV)
def test_memory_is_found(name):
    assert rejected(NOT_MARKOV[name], 10, 3000, seed=3) >= 90


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("AR(2)", "continue.*inertia.*observe="),
        ("linear with 30% measurement noise", "reverse.*noise="),
        ("clustered volatility", "size of a step"),
    ],
)
def test_the_message_names_the_kind_of_memory(name, words):
    test = markov_test(NOT_MARKOV[name](np.random.default_rng(4), 1, 5000)[0])
    assert not test.passed
    assert re.match(f"Markov test failed.*{words}", str(test), re.S)
    assert "delay_embed" not in str(test)


def test_the_markov_lag_is_where_memory_ends():
    # A moving average of three terms: points three apart are independent.
    x = np.convolve(np.random.default_rng(5).normal(size=20_000), np.ones(3), "valid")
    test = markov_test(x, dt=0.5)
    assert test.markov_lag == 1.5
    assert "x[::3]" in test.message
    assert test.p_values[2] == pytest.approx(markov_test(x[::3]).p_value)


def test_units_and_forms_of_data_do_not_matter():
    x = ou_path(6, 1000, 0.3, 1.0, 1.0)
    plain = markov_test(x)
    for same in (
        markov_test(1e-9 * x + 1e-6, dt=1e-4),
        markov_test(as_record(x, 2.0)),
        markov_test(Table(x, np.arange(1001.0))),
    ):
        assert same.p_value == pytest.approx(plain.p_value, rel=1e-5)
    assert plain.passed and plain.markov_lag == 1 and "fitted as they are" in str(plain)


@pytest.mark.parametrize("length", [1000, 1_200_000])
@pytest.mark.parametrize("stride", [1, 2])
def test_triples_are_neighbours_from_all_over_the_record(length, stride):
    found = triples(as_record([np.arange(length), 1e7 + np.arange(length)], 1.0), stride)
    assert_array_equal(found.present - found.past, stride)
    assert_array_equal(found.future - found.present, stride)
    assert np.mean(found.present > 1e7) == pytest.approx(0.5, abs=0.01)


def test_embedding():
    assert_array_equal(delay_embed(np.arange(6), 3, 2), [[4, 2, 0], [5, 3, 1]])
    first, second = delay_embed([[1, 2, 3], [7, 8]], 2, 1)
    assert (first.tolist(), second.tolist()) == ([[2, 1], [3, 2]], [[8, 7]])
    table = delay_embed(Table(np.arange(3.0), np.array([0, 5, 10]), columns=("x",)))
    assert (table.times.tolist(), table.columns) == ([5, 10], ("x", "x[-1]"))
    with pytest.raises(DataError, match="Lower dim or lag"):
        delay_embed(np.arange(4), 3, 2)


def test_embedding_mends_a_second_order_autoregression():
    x = second_order(5000)
    assert markov_test(x).p_value < 1e-10
    assert markov_test(delay_embed(x, 2, 1)).passed


def test_the_two_sides_of_the_equation_have_their_known_variances():
    x = second_order(50_000)
    seen, r1 = markov_test(x, strides=[]).evidence, 1.2 / 1.5
    centres = (seen.edges[1:] + seen.edges[:-1]) / 2
    for density, r2 in ((seen.direct, 1.2 * r1 - 0.5), (seen.composed, r1**2)):
        variance = np.average(centres**2, weights=density)
        assert variance == pytest.approx(2 * x.var() * (1 - r2), rel=0.06)


def test_plot_shows_the_p_values():
    test = markov_test(ou_path(7, 1000, 0.3, 1.0, 1.0), dt=0.3)
    figure = test.plot()
    assert_allclose(figure.axes[2].lines[0].get_data(), [0.3 * test.strides, test.p_values])
    assert "Markov test passed" in figure.get_suptitle()
    plt.close(figure)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (np.ones(100), {}, "constant"),
        (0.9 ** np.arange(100), {}, "no noise"),
        (np.arange(10), {}, "too short"),
        (Transitions(np.arange(99), np.arange(99) ** 2, 1.0), {}, "three successive"),
        (np.append(second_order(99), np.inf), {}, "infinite"),
        (second_order(99), {"level": 5}, "level"),
        (second_order(99), {"strides": [0.5]}, "whole number"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(DataError, match=words):
        markov_test(data, **options)
