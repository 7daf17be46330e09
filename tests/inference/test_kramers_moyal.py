from dataclasses import asdict

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binned_statistic

from jaxfp import DataError, Transitions, kramers_moyal
from jaxfp.data.convert import as_record
from tests.exact import ou_moments, ou_path


def assert_standard(z):
    """The values look like draws of a standard normal variable."""
    assert np.abs(z).max() < 4.5
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.4


def test_given_edges_match_scipy_over_several_chunks():
    x = ou_path(0, 150_000, 0.1, 1.0, 0.5)
    edges = np.linspace(-1, 1.5, 9)
    result = kramers_moyal(x, dt=0.1, bins=edges)

    def binned(values, statistic):
        return binned_statistic(x[:-1], values, statistic, edges).statistic

    count = binned(x[:-1], "count")
    np.testing.assert_array_equal(result.count, count)
    np.testing.assert_allclose(result.x, binned(x[:-1], "mean"))
    for name, values in (("drift", np.diff(x) / 0.1), ("diffusion", np.diff(x) ** 2 / 0.2)):
        np.testing.assert_allclose(getattr(result, name), binned(values, "mean"))
        error = binned(values, "std") / np.sqrt(count - 1)
        np.testing.assert_allclose(getattr(result, f"{name}_stderr"), error)


def test_a_long_lag_gives_the_known_biased_moments():
    result = kramers_moyal(ou_path(1, 100_000, 0.5, 1.0, 2.0), dt=0.5)
    mean, variance = ou_moments(result.x, 0.5, 1.0, 0.0, 2.0)
    assert_standard((result.drift - (mean - result.x) / 0.5) / result.drift_stderr)
    second = variance + (mean - result.x) ** 2
    assert_standard((result.diffusion - second) / result.diffusion_stderr)


def test_uneven_lags_and_a_long_gap():
    lags = 10 ** np.random.default_rng(2).uniform(-5, -2, 200_000)
    lags[1000] = 1e6
    x = ou_path(2, len(lags), lags, 1.0, 0.5)
    result = kramers_moyal(x, times=np.append(0, lags.cumsum()))
    assert_standard((result.drift + result.x) / result.drift_stderr)
    assert_standard((result.diffusion - 0.5) / result.diffusion_stderr)


def test_gaps_lengthen_a_step_and_joins_make_none():
    ramp = np.arange(20.0)
    ramp[[3, 4, 11]] = np.nan
    result = kramers_moyal([ramp, ramp - 100], dt=0.5)
    assert result.count.sum() == 32
    np.testing.assert_allclose(result.drift, 2)


@pytest.mark.parametrize("n", [6, 40, 5000])
@pytest.mark.parametrize("shape", [np.positive, np.round, lambda x: np.exp(6 * x)])
@pytest.mark.parametrize("bins", [None, 1, 300])
def test_every_step_is_counted_and_nothing_is_nan(n, shape, bins):
    result = kramers_moyal(shape(ou_path(3, n, 1.0, 1.0, 1.0)), dt=1, bins=bins)
    assert all(np.isfinite(values).all() for values in asdict(result).values())
    assert result.count.sum() == n and result.count.min() >= 5
    assert (np.diff(result.x) > 0).all()


def test_heavy_tails_leave_the_bulk_resolved():
    result = kramers_moyal(np.exp(3 * ou_path(4, 10_000, 0.1, 1.0, 1.0)), dt=0.1)
    assert result.count.max() < 1000


def test_units_and_forms_of_data_do_not_matter():
    x = ou_path(5, 3000, 0.1, 1.0, 1.0)
    plain = kramers_moyal(x, dt=0.1)
    tiny = kramers_moyal(as_record(1e-9 * x, 1e-7))
    np.testing.assert_allclose(tiny.drift, 1e-3 * plain.drift)
    np.testing.assert_allclose(tiny.diffusion_stderr, 1e-12 * plain.diffusion_stderr)
    np.testing.assert_allclose(kramers_moyal(Transitions(x[:-1], x[1:], 0.1)).drift, plain.drift)


@pytest.mark.parametrize("origin", [None, 0, -np.pi])
def test_angles_with_a_current(origin):
    x = np.random.default_rng(6).normal(0.02, 0.1, 100_000).cumsum()
    angles = x if origin is None else (x - origin) % (2 * np.pi) + origin
    result = kramers_moyal(angles, dt=0.01, period=2 * np.pi)
    np.testing.assert_allclose(result.x[[0, -1]] - (origin or 0), [0, 2 * np.pi], atol=0.1)
    assert_standard((result.drift - 2) / result.drift_stderr)
    assert_standard((result.diffusion - 0.02 - 0.5) / result.diffusion_stderr)


@pytest.mark.parametrize("bins", [None, 8, [6, np.linspace(-4, 4, 9)]])
def test_two_dimensions_with_correlated_noise(bins):
    diffusion = np.array([[1.0, -0.6], [-0.6, 2.0]])
    kicks = np.random.default_rng(7).multivariate_normal([0, 0], 0.004 * diffusion, 100_000)
    result = kramers_moyal(lfilter([1], [1, -0.998], kicks, axis=0), dt=0.002, bins=bins)
    assert result.diffusion.shape == (len(result.count), 2, 2)
    full = result.count > 200
    assert_standard(((result.drift + result.x) / result.drift_stderr)[full])
    assert_standard(((result.diffusion - diffusion) / result.diffusion_stderr)[full])


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (np.ones(50), {}, "constant"),
        (np.column_stack([np.arange(50), np.ones(50)]), {}, "Coordinate 1"),
        ([1.0, 2.0, 0.0], {}, "too short"),
        ([], {}, "too short"),
        (np.arange(50), {"bins": 0}, "bins must"),
        (np.arange(50), {"bins": "auto"}, "bins must"),
        (np.arange(50), {"bins": [3, 2, 1]}, "increasing"),
        (np.arange(50), {"bins": [100, 200]}, "No bin"),
        (np.arange(50), {"bins": 10**9}, "at most"),
        (np.arange(50), {"period": -1}, "period must"),
        (np.arange(50), {"period": [1, 2]}, "period must"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(DataError, match=words):
        kramers_moyal(data, dt=1, **options)
