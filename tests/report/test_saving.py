import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxfp
from jaxfp import Model, models
from jaxfp.report import saving
from tests import exact

X = exact.ou_path(0, 200, 0.5, g=1, D=1)
FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture
def path(tmp_path):
    jaxfp.fit(models.ou(), X, dt=0.5).save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


@pytest.mark.parametrize(
    "model",
    [
        models.ou(fixed={"m": 0}, bounds={"D": (0, None)}, params={"k": 2}),
        Model("-a*b*x", sigma="s", domain=(-10, None)),
        models.spline(),
    ],
)
def test_a_fit_comes_back_whole(model, tmp_path):
    fit = jaxfp.fit(model, [X[:120], X[120:]], dt=0.5)
    fit.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    back = jaxfp.load(tmp_path / "fit.json")
    assert str(back) == str(fit)
    for name in ("params", "stderr", "covariance", "start", "kl", "aic", "solver_error"):
        np.testing.assert_equal(getattr(back, name), getattr(fit, name))
    np.testing.assert_equal(back.drift_band(X), fit.drift_band(X))


def test_a_fit_of_functions_needs_its_model(tmp_path):
    model = Model(lambda x, p: -p[0] * x, lambda x, p: p[1], params=np.ones(2))
    fit = jaxfp.fit(model, X, dt=0.5)
    fit.save(tmp_path / "fit.json")
    with pytest.raises(jaxfp.ModelError, match="model=model"):
        jaxfp.load(tmp_path / "fit.json")
    with pytest.raises(jaxfp.ModelError, match="not this model's"):
        jaxfp.load(tmp_path / "fit.json", model.replace(params=np.ones(3)))
    np.testing.assert_equal(jaxfp.load(tmp_path / "fit.json", model).drift(X), fit.drift(X))


def test_long_data_are_left_out_and_can_be_given_again(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "MOST_VALUES", 100)
    fit = jaxfp.fit(models.ou(), X, dt=0.5)
    fit.save(tmp_path / "fit.json")
    assert jaxfp.load(tmp_path / "fit.json").kl == fit.kl
    with pytest.raises(jaxfp.DataError, match="without its data"):
        jaxfp.load(tmp_path / "fit.json").goodness_of_fit()
    back = jaxfp.load(tmp_path / "fit.json", data=X, dt=0.5)
    assert back.goodness_of_fit().p_value == fit.goodness_of_fit().p_value


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace("k*(m", "k*(2*m"), "damaged"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "newer"),
        (lambda text: "[1, 2]", "not a saved fit"),
    ],
)
def test_damaged_and_newer_files_are_refused(path, damage, cause):
    path.write_text(damage(path.read_text()))
    with pytest.raises(jaxfp.DataError, match=cause):
        jaxfp.load(path)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before, other = path.read_bytes(), jaxfp.fit(models.ou(), X, dt=1)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jaxfp.InputError, match="No space"):
        other.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_version_1_files_open():
    """Both hold fits to exact.ou_path(0, 40, 0.5, g=1, D=1)."""
    x = exact.ou_path(0, 40, 0.5, g=1, D=1)
    best, errors, _ = exact.maximise(
        lambda **p: exact.ou_logpdf(x[1:], x[:-1], 0.5, **p), {"g": 1, "D": 1}
    )
    fit = jaxfp.load(FIXTURES / "formula-v1.json")
    assert fit.params == pytest.approx(best, rel=1e-3)
    assert fit.stderr == pytest.approx(errors, rel=0.01)
    assert fit.goodness_of_fit().residuals.shape == (40,)
    # The curves must mean today what they meant when this likelihood was written down.
    curves = jaxfp.load(FIXTURES / "spline-v1.json")
    again = np.log(curves.forecast(x[1:], x[:-1], 0.5)).sum()
    assert again == pytest.approx(curves.log_likelihood, abs=0.004)


@pytest.mark.slow
def test_version_2_files_open():
    """One has everything that a filter can have, and the other has jumps."""
    fit = jaxfp.load(FIXTURES / "filter-v2.json")
    model = fit.model
    assert (model.observe, model.time, model.inputs) == (("y", "x"), "t", ("u",))
    assert fit.n_transitions == 59 and 0 < fit.params["f"] < 1
    saved = json.loads((FIXTURES / "filter-v2.json").read_text())["data"]
    values = np.array(saved["values"], dtype=float)
    with jax.enable_x64(True):
        loss = jaxfp.objective(model, values, dt=0.5, t0=3.0, inputs=saved["inputs"])(fit.params)
        assert -59 * float(loss) == pytest.approx(fit.log_likelihood, abs=1e-3)
    assert np.isnan(fit.goodness_of_fit().residuals).sum() == np.isnan(values).sum() == 5
    jumps = jaxfp.load(FIXTURES / "jumps-v2.json")
    assert jumps.model.jumps.law == "normal" and jumps.jump_probabilities().shape == (150,)


@pytest.mark.slow
def test_a_version_3_file_opens():
    """Two gauges, replicates with error bars, an interpolated input, and an early start."""
    fit = jaxfp.load(FIXTURES / "gauges-v3.json")
    saved, p = json.loads((FIXTURES / "gauges-v3.json").read_text())["data"], fit.params
    y, t, inputs = np.array(saved["values"], dtype=float), np.array(saved["times"]), saved["inputs"]

    def drift(s, x):
        return p["k"] * (np.interp(s, t, inputs["u"]) - x)

    path = integrate.solve_ivp(drift, (0, t[-1]), [p["a"]], dense_output=True, rtol=1e-9, atol=1e-9)
    shared = np.exp(-p["k"] * np.abs(t - t[:, None])) - np.exp(-p["k"] * (t + t[:, None]))
    errors = np.append(inputs["e"], np.full(len(t), 0.3))
    covariance = np.kron([[1, 2], [2, 4]], p["D"] / p["k"] * shared) + np.diag(errors**2)
    misses = (y - path.sol(t).T * [1, 2] - [0, p["c"]]).T.ravel()
    seen = np.isfinite(misses)
    expected = stats.multivariate_normal.logpdf(misses[seen], cov=covariance[np.ix_(seen, seen)])
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)
    assert fit.score(y, times=t, inputs=inputs, t0=0).sum() == pytest.approx(expected, abs=1e-3)
    assert fit.smooth().mean.shape == t.shape and fit.model.columns == 2


def test_saving_keeps_the_mode_and_replaces_only_regular_files(path):
    fit, link, pipe = jaxfp.load(path), path.with_name("link"), path.with_name("pipe")
    link.symlink_to(path)
    for mode in (0o600, 0o664):
        path.chmod(mode)
        fit.save(link)
        assert link.is_symlink() and path.stat().st_mode & 0o777 == mode
    os.mkfifo(pipe)
    for target in (pipe, path.parent):
        with pytest.raises(jaxfp.InputError, match="not a regular file"):
            fit.save(target)
    assert pipe.is_fifo()


def test_numpy_strings_are_saved(tmp_path):
    jaxfp.fit(models.ou(), X, dt=0.5, time_unit=np.str_("day")).save(tmp_path / "fit.json")
    assert "time unit: day" in str(jaxfp.load(tmp_path / "fit.json"))


@pytest.mark.parametrize("name", ["σ²", "π"])
def test_a_saved_parameter_stays_one_whatever_its_name(tmp_path, name):
    content = json.loads((FIXTURES / "formula-v1.json").read_text().replace('"g"', f'"{name}"'))
    content["model"]["drift"] = f"-{name}*x"
    kept = {key: content[key] for key in content.keys() - {"format", "version", "sha256"}}
    (tmp_path / "fit.json").write_text(json.dumps(content | {"sha256": saving._digest(kept)}))
    right = jaxfp.load(FIXTURES / "formula-v1.json").params
    assert jaxfp.load(tmp_path / "fit.json").params == {name: right["g"], "D": right["D"]}
