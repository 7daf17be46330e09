"""The filter for a process that is forced or jumps, against brute-force filters."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import jaxfp
from jaxfp import Jumps, Measurement, Model
from jaxfp.data.convert import as_record
from jaxfp.filters.forward.even import EvenFilter
from jaxfp.likelihood import choose
from jaxfp.model.process import Process
from jaxfp.transitions.protocol import Method
from tests import exact
from tests.exact_measured import band, chain, forced_moves, generator, ou_moves
from tests.filters.test_measured import assert_between, terms_of

pytestmark = pytest.mark.usefixtures("x64")

COUNTS = Measurement("poisson", mean="exp(a + x)")
DRIVEN = Model("b*u - g*x", "D", inputs="u", measurement=COUNTS)
MESH = np.linspace(-5, 5, 100, endpoint=False)


def solver_for(model, y, initial="conditional", **given):
    solver = choose(model, as_record(y, **given), Method(initial=initial))
    assert isinstance(solver, EvenFilter)
    return solver


def sampled(moves, first, seed):
    """The nodes that a chain visits."""
    rng, path = np.random.default_rng(seed), [first]
    for chances in moves:
        weights = chances[path[-1]].clip(0)
        path.append(rng.choice(len(weights), p=weights / weights.sum()))
    return np.array(path)


@pytest.mark.slow
def test_large_counts_of_a_driven_process_at_uneven_times():
    rng, mesh, a = np.random.default_rng(0), np.linspace(-3.5, 3, 1300), 7.0
    lags, u = rng.choice([0.15, 0.3, 0.5], 99), rng.choice([-1.0, 1.0], 100)
    kinds = {
        (t, v): ou_moves(mesh, t, 1.0, 0.2, 0.8 * v * -np.expm1(-t))
        for t in set(lags)
        for v in set(u)
    }
    moves = [kinds[step] for step in zip(lags, u, strict=False)]
    y = rng.poisson(np.exp(a + mesh[sampled(moves, len(mesh) // 2, 1)])).astype(float)
    y[[20, 21, 50]] = np.nan
    law = stats.poisson(np.exp(a + mesh))
    first = stats.norm.pdf(mesh, 0.8 * u[0], 0.2**0.5)
    known = chain(law.logpmf(y[:, None]), first, lambda k: moves[k - 1])
    solver = solver_for(DRIVEN, y, times=np.append(0, lags.cumsum()), inputs={"u": u})
    process = Process(DRIVEN, {"b": 0.8, "g": 1.0, "D": 0.2, "a": a})
    np.testing.assert_allclose(terms_of(solver, process)[1:], known.terms[1:], atol=3e-4)
    assert_between(solver.residuals(process), known.ahead, law, y)
    spread = np.diff(band(mesh, known.smoothed)[1:], axis=0) / 4
    assert np.abs((solver.smooth(process) - band(mesh, known.smoothed)) / spread).max() < 0.1


@pytest.mark.slow
def test_a_seasonal_population_from_a_known_start():
    """The logarithm z has a constant diffusion."""
    drift = "r*x*(1 + b*cos(2*pi*t/3) - x/K)"
    model = Model(drift, sigma="s*x", time="t", x0="N", measurement=Measurement("poisson"))
    z = np.linspace(-2, 4.4, 128, endpoint=False)

    def at(t):
        return generator(z, 1 + 0.5 * np.cos(2 * np.pi * t / 3) - np.exp(z) / 20 - 0.045, 0.045)

    season = [forced_moves(at, k / 2, 0.5) for k in range(6)]
    moves = [season[k % 6] for k in range(59)]
    y = np.random.default_rng(0).poisson(np.exp(z[sampled(moves, 64, 2)]))
    known = chain(
        stats.poisson.logpmf(y[:, None], np.exp(z)), np.eye(128)[64], lambda k: moves[k - 1]
    )
    process = Process(model, {"r": 1.0, "b": 0.5, "K": 20.0, "s": 0.3, "N": np.exp(z[64])})
    found = terms_of(solver_for(model, y, dt=0.5), process)
    np.testing.assert_allclose(found, known.terms, atol=3e-4)


@pytest.mark.slow
def test_a_driven_process_at_a_wall():
    """Forcing of the rate alone keeps the folded law exact."""
    model = Model("-g*u*x", "D", inputs="u", domain=(0, None), measurement=Measurement("student"))
    rng, mesh = np.random.default_rng(0), (np.arange(500) + 0.5) / 100
    u = rng.choice([0.5, 2.0], 100)
    kinds = {v: np.exp(exact.folded_logpdf(mesh, mesh[:, None], 0.2, v, 0.5)) / 100 for v in set(u)}
    y = mesh[sampled([kinds[v] for v in u[:-1]], 50, 1)] + 0.2 * rng.standard_t(4, 100)
    first = stats.norm.pdf(mesh, 0, (0.5 / u[0]) ** 0.5)
    known = chain(stats.t.logpdf(y[:, None], 4, mesh, 0.2), first, lambda k: kinds[u[k - 1]])
    process = Process(model, {"g": 1.0, "D": 0.5, "s": 0.2, "df": 4.0})
    found = terms_of(solver_for(model, y, dt=0.2, inputs={"u": u}), process)
    assert found[1:].mean() == pytest.approx(known.terms[1:].mean(), abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [[0.3], [0.1, 0.15, 0.2, 0.3, 0.4, 1.0]])
def test_counts_of_a_process_that_jumps(lags):
    model = Model("-g*x", "D", jumps=Jumps("lam", mean=0, sd="w"), measurement=COUNTS)
    rng, rates = np.random.default_rng(0), generator(MESH, -MESH, 0.15, 0.5, 0.8)
    kinds, lags = {t: linalg.expm(t * rates) for t in lags}, rng.choice(lags, 149)
    y = rng.poisson(np.exp(1 + MESH[sampled([kinds[t] for t in lags], 50, 1)]))
    log_seen = stats.poisson.logpmf(y[:, None], np.exp(1 + MESH))
    known = chain(log_seen, linalg.expm(15 * rates)[50], lambda k: kinds[lags[k - 1]])
    solver = solver_for(model, y, "stationary", times=np.append(0, lags.cumsum()))
    process = Process(model, {"g": 1.0, "D": 0.15, "lam": 0.5, "w": 0.8, "a": 1.0})
    assert terms_of(solver, process).mean() == pytest.approx(known.terms.mean(), abs=1e-4)


@pytest.mark.slow
def test_a_forced_process_that_jumps_and_is_seen_exactly():
    jumps = Jumps("lam*(1 + sin(pi*t)/2)", mean=0, sd="w")
    model = Model("c*cos(pi*t) - x - x^3/10", "D", time="t", jumps=jumps)

    taper = np.exp(-((MESH / 4.5) ** 16))  # Fourier's method needs a periodic drift

    def moves_of(k, jumping):
        def at(t):
            rate, drift = 0.5 + np.sin(np.pi * t) / 4, np.cos(np.pi * t) - MESH - MESH**3 / 10
            lost = rate * np.eye(len(MESH)) * (not jumping)
            return generator(MESH, drift * taper, 0.2, rate * jumping, 0.8) - lost

        return forced_moves(at, k / 4, 0.25)

    every, calm = (np.array([moves_of(k, flag) for k in range(8)]) for flag in (True, False))
    path = sampled(every[np.arange(119) % 8], 50, 3)
    steps = np.arange(119) % 8, path[:-1], path[1:]
    solver = solver_for(model, MESH[path], dt=0.25)
    process = Process(model, {"c": 1.0, "D": 0.2, "lam": 0.5, "w": 0.8})
    found = terms_of(solver, process)[1:]
    assert found.mean() == pytest.approx(np.log(every[steps] / 0.1).mean(), abs=1e-4)
    chances = 1 - calm[steps] / every[steps]
    np.testing.assert_allclose(solver.jump_probabilities(process), chances, atol=2e-3)


@pytest.mark.slow
def test_a_law_with_two_peaks():
    model = Model("-g*x", "D", measurement=Measurement("normal", mean="x^2 + x/4"))
    x, mesh = exact.ou_path(1, 149, 0.3, 1.0, 1.0), np.linspace(-5, 5, 800)
    y = x**2 + x / 4 + 0.3 * special.ndtri(np.random.default_rng(0).random(150))
    log_seen, moves = (
        stats.norm.logpdf(y[:, None], mesh**2 + mesh / 4, 0.3),
        ou_moves(mesh, 0.3, 1, 1),
    )
    known = chain(log_seen, stats.norm.pdf(mesh), lambda _: moves)
    found = terms_of(solver_for(model, y, dt=0.3), Process(model, {"g": 1.0, "D": 1.0, "s": 0.3}))
    np.testing.assert_allclose(found[1:], known.terms[1:], atol=3e-4)


def test_a_record_too_fine_for_its_nodes_is_refused_by_name():
    model = Model("-x^3", "D", noise="s", jumps=jaxfp.Jumps())
    record = as_record(np.random.default_rng(0).normal(1, 1, 3000).cumsum() - 1500, 1.0)
    assert "too few for steps as small" in EvenFilter.refusal(model, Method(), record)
