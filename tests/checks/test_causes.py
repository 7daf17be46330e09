"""The size of the goodness of fit, the causes that it names, and their remedies."""

import shlex
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

import jaxfp
from benchmarks.causes import FAULTS, LINEAR, judged_as_linear, linear, relaxing
from jaxfp import Jumps, Measurement, Model, models
from jaxfp.checks import residual_tests
from jaxfp.checks.causes import causes_in_residuals, features_of
from jaxfp.checks.diagnosis import Cause
from jaxfp.checks.goodness import assess_residuals
from jaxfp.checks.remedies import remedy
from jaxfp.cli import commands
from jaxfp.cli.main import main
from jaxfp.data.convert import as_record
from jaxfp.model.terms import names_in
from jaxfp.report.causes import advice, as_code
from jaxfp.report.summary import CODE, wrap


def faulty(name, n=1500):
    return FAULTS[name](np.random.default_rng(0), n)


def remedies(text):
    return [line.strip() for line in text.splitlines() if line.startswith(CODE)]


@pytest.mark.parametrize("runs", [100, pytest.param(1500, marks=pytest.mark.slow)])
def test_true_models_are_rejected_at_the_level(runs):
    rng = np.random.default_rng(0)
    p = np.array([judged_as_linear(linear(rng, 300, 0.6)).p_value for _ in range(runs)])
    assert stats.binomtest(np.sum(p < 0.05), runs, 0.05).pvalue > 0.01
    assert p.mean() == pytest.approx(0.5, abs=0.1)


def test_a_fitted_mean_takes_its_known_share_of_the_first_polynomial():
    # The correlation of a normal variable with its transform is sqrt(3/pi).
    z = np.random.default_rng(0).normal(size=(20_000, 1))
    term = residual_tests.legendre(stats.norm.cdf(z), 1) / np.sqrt(len(z))
    wanted = stats.chi2.sf(
        (term.sum() - np.sqrt(3 / np.pi / len(z)) * z.sum()) ** 2 / (1 - 3 / np.pi), 1
    )
    assert residual_tests.p_value(term, residual_tests.orthonormal(z)) == pytest.approx(
        wanted, 0.05
    )


def test_weighted_chi_square_against_draws():
    weights = np.array([2, 1, 1, 0.3, 0.05])
    draws = np.random.default_rng(0).chisquare(1, (200_000, 5)) @ weights
    found = residual_tests.weighted_chi_square(np.quantile(draws, 0.99), weights)
    assert found == pytest.approx(0.01, rel=0.1)


def test_residuals_with_missing_cells_keep_the_level():
    model, rng, p = Model(["-x", "-y"], "D", noise="s"), np.random.default_rng(0), []
    for _ in range(60):
        x = rng.normal(size=(400, 2))
        x[1:][rng.random(399) < 0.4, 1] = np.nan
        record = as_record(x, 1.0)
        record = type(record)(record.values, record.starts, 1.0, partial=True)
        p.append(assess_residuals(model, record, stats.norm.cdf(x[1:]), np.zeros((399, 0))).p_value)
    assert stats.kstest(p, "uniform").pvalue > 0.01


@pytest.mark.parametrize("fault", FAULTS)
def test_the_cause_is_singled_out(fault):
    first = judged_as_linear(faulty(fault)).causes[0]
    # A linear process has no way to tell these apart.
    alike = {"averaged": {"inertia", "coloured"}, "coloured": {"inertia"}}.get(fault, set())
    assert set(first.names) == {fault.split(",")[0], *alike}
    periods = {"season": 50, "season, in the diffusion": 12}
    assert first.period == periods.get(fault)


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (
            lambda x: np.maximum(x, -1),
            "Measurement('normal', sd='s', floor='-1.0'), bounds={'s': (",
        ),
        (lambda x: np.minimum(x, 1), "Measurement('normal', sd='s', ceiling='1.0')"),
        (lambda x: np.where(np.arange(len(x)) % 17, x, -99), "np.where(x == -99.0, np.nan, x)"),
        (lambda x: np.round(x + 20), "Measurement('normal', sd='s', resolution='1.0')"),
        (lambda x: np.round(2 * x) / 2, "Measurement('normal', sd='s', resolution='0.5')"),
    ],
)
def test_limits_codes_and_rounding_are_told_apart(change, told):
    x = change(linear(np.random.default_rng(0), 1000, 0.95))
    assert told in advice(judged_as_linear(x).causes, LINEAR, as_record(x, 1.0))[1]


def test_a_pile_that_the_model_allows_for_is_no_cause():
    x, u = faulty("ties"), np.random.default_rng(0).random(1499)
    model = LINEAR.replace(measurement=Measurement(floor=0))
    assert not causes_in_residuals(model, as_record(x, 1.0), u)


@pytest.mark.parametrize("ramped", [True, False])
def test_an_input_that_moves_between_rows_is_found(ramped):
    rng = np.random.default_rng(0)
    u, z = rng.normal(size=300), rng.normal(size=299)
    z = (z + ramped * 0.3 * np.diff(u)) / np.sqrt(1 + ramped * 0.18)
    model, record = (
        Model("u - x", "D", inputs="u"),
        as_record(rng.normal(size=300), 1.0, inputs={"u": u}),
    )
    found = assess_residuals(model, record, stats.norm.cdf(z), np.zeros((299, 0)))
    assert [cause.name for cause in found.causes] == ["interpolation"] * ramped


@pytest.mark.slow
def test_a_hump_in_the_spectrum_is_no_season():
    def seasons(seed):
        rng = np.random.default_rng(seed)
        kicks = rng.normal(size=300) * np.exp(0.7 * linear(rng, 300, 0.95))
        x = 0.4 * linear(rng, 300, 0.95) + relaxing(relaxing(kicks, 0.9), 0.3)
        return any("season" in cause.names for cause in judged_as_linear(x).causes)

    assert sum(map(seasons, range(12))) <= 1


def test_a_season_is_found_at_uneven_times_and_by_its_fundamental():
    rng = np.random.default_rng(0)
    t = np.sort(rng.choice(3000, 1000, replace=False)) / 2
    z = rng.normal(size=1000) + 0.4 * np.cos(2 * np.pi * t / 24) + 0.7 * np.sin(2 * np.pi * t / 12)
    record = as_record(rng.normal(size=1000), times=t)
    first = causes_in_residuals(LINEAR, record, stats.norm.cdf(z[1:] / z.std()))[0]
    assert (first.name, first.period, first.harmonics) == ("season", 24, 2)


@pytest.mark.parametrize(
    ("model", "fault", "has"),
    [
        (LINEAR.replace(noise="s"), "noise", {"noise"}),
        (LINEAR.replace(averaged=True), "averaged", {"averaged"}),
        (LINEAR.replace(jumps=Jumps()), "jumps", {"jumps"}),
        (models.oscillator(), "inertia", {"inertia", "coloured"}),
        (models.stochastic_volatility(), "volatility", {"volatility"}),
    ],
)
def test_a_feature_that_the_model_has_is_not_advised(model, fault, has):
    x = faulty(fault)
    causes = causes_in_residuals(model, as_record(x, 1.0), judged_as_linear(x).residuals)
    assert features_of(model) == has
    assert causes and not has & {name for cause in causes for name in cause.names}


CAUSES = [
    *(Cause(name, 1) for name in ("noise", "averaged", "inertia", "coloured", "volatility")),
    *(Cause("jumps", 1), Cause("drift", 1), Cause("rounding", 1, value=0.5)),
    *(Cause("outliers", 1), Cause("counts", 1), Cause("ties", 1, acts_on="floor", value=2.0)),
    Cause("effects", 1, acts_on="diffusion"),
    *(Cause("season", 1, acts_on=on, period=12, harmonics=2) for on in ("level", "rate")),
    *(Cause("trend", 1, acts_on=on) for on in ("level", "diffusion")),
]


@pytest.mark.parametrize(
    "model",
    [
        Model("f*(t - x) - g", sigma="s + a*x", fixed={"g": 0.0}, domain=(0, None)),
        Model("-k*v", "D", state="v", noise="s"),
        Model("w", "D", domain=(0, 9), boundary="periodic"),
        Model("a*cos(day) - x", "D", time="day"),
        Model(lambda x, p: -p[0] * x, lambda x, p: p[1], params=[1.0, 1.0]),
        models.spline(),
        models.oscillator(),
    ],
)
def test_printed_remedies_build_the_model_that_was_meant(model):
    record = as_record(5 + linear(np.random.default_rng(0), 50), 1.0)
    found = [better for cause in CAUSES if (better := remedy(model, record, cause))]
    assert len(found) >= 3
    for better in found:
        built = eval(as_code(better, model), {"jaxfp": jaxfp, "model": model})
        assert (repr(built), built.state, built.domain) == (
            repr(better),
            better.state,
            better.domain,
        )
        if model.symbolic and better.symbolic:  # new parameters take none of the old names
            replaced = names_in(model.noise) if "poisson" in repr(built) else set()
            assert set(model.names) - replaced <= set(built.names) and built.fixed == model.fixed


@pytest.mark.slow
def test_splines_are_advised_inertia_as_splines():
    x = faulty("inertia", 600)
    before = jaxfp.fit(models.spline(), x, dt=1)
    code = remedies(before.goodness_of_fit().message)[0]
    assert code == "jaxfp.models.spline(inertia=True)"
    assert jaxfp.fit(eval(code), x, dt=1).aic < before.aic


def test_wrapping_leaves_a_remedy_whole():
    lines = advice([Cause("volatility", 1)], models.ckls(), as_record(np.arange(1.0, 9), 1.0))
    assert len(lines[1]) > 100 and lines[1] in wrap("\n".join(lines)).splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_every_remedy_runs_as_written_and_helps(fault):
    x = faulty(fault, {"diffusion": 1500, "ties": 200, "counts": 200}.get(fault, 600))
    before = jaxfp.fit(LINEAR, x, dt=1)
    first = before.goodness_of_fit().message.split("Also,")[0]
    assert remedies(first)
    for code in remedies(first):
        names = {"jaxfp": jaxfp, "np": np, "model": LINEAR, "x": x}
        after = jaxfp.fit(eval(code, names), x, dt=1)
        if fault in ("ties", "rounding", "counts"):  # a chance is not to be set against a density
            assert after.converged, code
            assert fault not in [cause.name for cause in after.goodness_of_fit().causes]
        else:
            assert after.aic < before.aic, code


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["noise", "inertia", "season", "jumps", "drift"])
def test_the_commands_remedies_run_as_written(fault, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(commands, "use_cache", lambda: None)
    np.savetxt(tmp_path / "x.txt", faulty(fault, 600))
    words = ["fit", str(tmp_path / "x.txt"), "--dt", "1"]
    assert main([*words, "--model", "ou"]) == 0
    options = shlex.split(remedies(capsys.readouterr().out)[0])
    assert main([*words, *options, "--no-checks"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["jumps", "season"])
def test_notes_and_tests_do_not_blame_noise_for_other_faults(fault):
    x = faulty(fault, 600)
    fit = jaxfp.fit(LINEAR, x, dt=1)
    assert fit.goodness_of_fit().causes[0].name == fault
    assert "noise" not in f"{fit.message} {fit.goodness_of_fit()} {jaxfp.markov_test(x)}"


def test_a_record_that_is_sampled_too_slowly_gets_one_verdict():
    x = 0.02 * np.random.default_rng(3).normal(size=600)
    fit = jaxfp.fit(LINEAR, x, dt=2)
    texts = fit.message, fit.goodness_of_fit().message, jaxfp.markov_test(x).message
    assert all("sampled too slowly" in text and "can be" not in text for text in texts)
    assert f"D/k = {x[1:].var():.3g}" in fit.message
    least = float(fit.message.split("k is above ")[1].split()[0])
    assert least == pytest.approx(-np.log(1.645 / np.sqrt(599)) / 2, rel=0.05)


def test_html_shows_the_numbers_and_escapes_the_users_text():
    class Page(HTMLParser):
        def __init__(self, thing):
            super().__init__()
            self.tags, self.text = set(), ""
            self.feed(thing._repr_html_())

        def handle_starttag(self, tag, attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text += data

    x, model = faulty("noise", 600), LINEAR.replace(fixed={"m": 0})
    fit = jaxfp.fit(LINEAR, jaxfp.Table(x, np.arange(600.0), notes=("<i>a & b</i>",)))
    shown = [
        (fit, "<i>a & b</i>"),
        (fit, f"{fit.log_likelihood:.3f}"),
        (model, "k*(m - x)"),
        (Model(lambda x, p: -x, 1), "<lambda>"),
        (fit.goodness_of_fit(), "model.replace(noise='s')"),
        (jaxfp.markov_test(x), "Markov test failed"),
        (jaxfp.compare({"<i>one": fit}), "<i>one"),
    ]
    for thing, text in shown:
        page = Page(thing)
        assert text in page.text and "table" in page.tags and not page.tags & {"i", "lambda"}
