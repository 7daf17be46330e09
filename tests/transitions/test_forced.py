"""Nonlinear models with time or inputs, against exact laws."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfp
from jaxfp.data.convert import as_record
from jaxfp.model.process import Process
from jaxfp.transitions.local.steep import is_steep
from jaxfp.transitions.local.transition import LocalTransition
from tests.exact_forced import linear_law, linear_path, spectral_law, square_root_law

slow = pytest.mark.slow
# The exponential of dY = (a cos t - k Y) dt + s (1 + 0.4 sin t) dW.
LOGNORMAL = jaxfp.Model(
    "x*(a*cos(t) - k*log(x) + (s*(1 + 0.4*sin(t)))^2/2)",
    sigma="s*(1 + 0.4*sin(t))*x",
    time="t",
    domain=(0, None),
)
# A square-root process on the clock t + 0.5 sin t.
CLOCKED = jaxfp.Model(
    "(1 + 0.5*cos(t))*k*(m - x)", sigma="s*sqrt((1 + 0.5*cos(t))*x)", time="t", domain=(0, None)
)


def lognormal_law(a, k, s, x0, t0, dt):
    force, sigma = lambda t: a * np.cos(t), lambda t: s * (1 + 0.4 * np.sin(t))
    mean, sd = linear_law(k, force, sigma, np.log(x0), t0, dt)
    return stats.lognorm(sd, scale=np.exp(mean))


def clocked_law(k, m, s, x0, t0, dt):
    return square_root_law(k, m, s, x0, dt + 0.5 * (np.sin(t0 + dt) - np.sin(t0)))


def check_estimate(fit, terms):
    """Against the maximum of the exact log densities, which take the parameters by name."""
    names = list(fit.params)
    found, errors = (np.array([given[n] for n in names]) for given in (fit.params, fit.stderr))

    def loss(z):
        return -terms(**dict(zip(names, found + errors * z, strict=True))).sum()

    best, steps = optimize.minimize(loss, 0 * found).x, 0.02 * np.eye(len(names))
    hessian = [
        [sum(p * q * loss(best + p * u + q * v) for p in (1, -1) for q in (1, -1)) for u in steps]
        for v in steps
    ]
    assert fit.converged and np.abs(best).max() < 0.02
    assert np.diag(np.linalg.inv(np.divide(hessian, 4 * 0.02**2))) ** 0.5 == pytest.approx(1, 0.02)
    assert abs(fit.log_likelihood + loss(best)) < 1e-4 * fit.n_transitions


def uniforms(model, params, *data, **forcing):
    inputs, t0 = forcing.get("inputs"), forcing.get("t0", 0.0)
    return LocalTransition(as_record(*data, None, 1, inputs, t0)).distribution(
        Process(model, params)
    )


@pytest.mark.parametrize(("dt", "s"), [(0.1, 0.5), (1.0, 0.4), (1.0, 0.005)])
def test_the_density_of_a_forced_lognormal_process(dt, s):
    rng = np.random.default_rng(0)
    x0, t0 = rng.lognormal(0, 0.5, 30), rng.uniform(0, 7, 30)
    law = lognormal_law(1, 1, s, x0, t0, dt)
    x1 = law.rvs(random_state=rng)
    found = jaxfp.log_density(LOGNORMAL, dict(a=1, k=1, s=s), x1, x0, dt, t0=t0)
    assert np.asarray(found) == pytest.approx(law.logpdf(x1), abs=2e-5)


def test_only_transients_count_as_steep():
    rng, times = np.random.default_rng(0), np.arange(400.0)
    calm = linear_path(2.0, np.zeros_like, np.ones_like, times)
    spiked = calm + 100 * (rng.random(400) < 0.02)
    for x in (calm, np.exp(4 * calm), spiked, calm.cumsum(), calm[:8]):
        assert not is_steep(as_record(x, 1.0))
    assert is_steep(as_record(linear_path(0.3, np.zeros_like, np.ones_like, times[:40], 90.0), 1.0))


@slow
def test_a_fit_with_uneven_times_and_gaps():
    rng = np.random.default_rng(1)
    times = 5 + rng.uniform(0.1, 1, 300).cumsum()
    x = np.exp(linear_path(1.0, np.cos, lambda t: 0.3 * (1 + 0.4 * np.sin(t)), times))
    x[[20, 90, 91]] = np.nan
    fit = jaxfp.fit(LOGNORMAL, x, times=times)
    t, seen = times[np.isfinite(x)], x[np.isfinite(x)]
    law = lambda **p: lognormal_law(**p, x0=seen[:-1], t0=t[:-1], dt=np.diff(t))  # noqa: E731
    check_estimate(fit, lambda **p: law(**p).logpdf(seen[1:]))
    found = uniforms(LOGNORMAL, fit.params, x, None, times)
    assert found == pytest.approx(law(**fit.params).cdf(seen[1:]), abs=1e-3)


@slow
def test_a_square_root_process_that_reaches_zero():
    rng, x, t = np.random.default_rng(2), [1.0], 0.5 * np.arange(300)
    for t0 in t[:-1]:
        x.append(clocked_law(1, 1, 2.2, x[-1], t0, 0.5).rvs(random_state=rng))
    x = np.array(x)
    assert x.min() < 1e-5
    fit = jaxfp.fit(CLOCKED, x, dt=0.5)
    check_estimate(fit, lambda **p: clocked_law(**p, x0=x[:-1], t0=t[:-1], dt=0.5).logpdf(x[1:]))
    exact = clocked_law(**fit.params, x0=x[:-1], t0=t[:-1], dt=0.5).cdf(x[1:])
    assert uniforms(CLOCKED, fit.params, x, 0.5, None) == pytest.approx(exact, abs=2e-3)


@slow
def test_points_on_and_beyond_a_singular_end_spoil_no_others():
    x0, x1 = np.array([[0.5, 0.3], [0, 0.3], [0.5, -1], [-1, 0.3], [0.5, np.nan], [0.5, 40]]).T
    found = np.asarray(jaxfp.log_density(CLOCKED, dict(k=1, m=1, s=2), x1, x0, 1.0, t0=1.0))
    exact = clocked_law(1, 1, 2, x0[:2] + 1e-14, 1.0, 1.0).logpdf(x1[:2])
    assert found[:2] == pytest.approx(exact, abs=1e-4)
    assert found[2] == -np.inf and np.isnan(found[3:5]).all()
    assert found[5] == pytest.approx(clocked_law(1, 1, 2, 0.5, 1.0, 1.0).logpdf(40), rel=0.01)


@slow
def test_a_steep_start_from_a_wall():
    model = jaxfp.Model("u", 0.5, inputs="u", domain=(0, None))
    x1 = 60 + np.array([-2.0, 0, 1, 2])
    found = np.asarray(jaxfp.log_density(model, {}, x1, 0.0, 1.0, inputs={"u": 60.0}))
    # Reflected Brownian motion with drift.
    exact = 2 * stats.norm.pdf(x1 - 60) - 120 * np.exp(120 * x1 + stats.norm.logsf(x1 + 60))
    assert found == pytest.approx(np.log(exact), abs=5e-4)


@slow
def test_dry_friction_on_a_clock_of_its_own():
    model = jaxfp.Model("-(1 + cos(t)/2)*sign(x)", "(1 + cos(t)/2)/2", time="t")
    x1, elapsed = np.array([-0.8, -0.3, 0.2, 1.2]), 0.5 + np.sin(0.5) / 2
    # Brownian motion with a drift of one towards zero, from 0.3.
    free = stats.norm.pdf(x1, 0.3, elapsed**0.5) * np.exp(0.3 - np.abs(x1) - elapsed / 2)
    held = np.exp(-2 * np.abs(x1)) * stats.norm.sf((np.abs(x1) + 0.3 - elapsed) / elapsed**0.5)
    found = np.asarray(jaxfp.log_density(model, {}, x1, 0.3, 0.5))
    assert found == pytest.approx(np.log(free + held), abs=3e-3)


@slow
@pytest.mark.parametrize(
    ("drift", "low", "high", "options"),
    [
        ("x - x**3 + cos(t)/2", -3, 3, {}),
        ("cos(t) - x", 0, 3, {"domain": (0, 3)}),
        ("2 - sin(x - t)", -np.pi, np.pi, {"domain": (-np.pi, np.pi), "boundary": "periodic"}),
    ],
)
def test_a_double_well_walls_and_a_ring(drift, low, high, options):
    model, x1 = jaxfp.Model(drift, "D", time="t", **options), np.linspace(low, high, 25)
    force, ring = (lambda x, t: eval(drift, vars(np) | {"x": x, "t": t})), "boundary" in options
    exact = spectral_law(force, lambda t: 0.4, 0.3, 1.0, 1.5, low, high, ring, 80)(x1)
    found = np.asarray(jaxfp.log_density(model, {"D": 0.4}, x1, 0.3, 1.5, t0=1.0))
    assert found[exact > 1e-3] == pytest.approx(np.log(exact[exact > 1e-3]), abs=3e-4)


@slow
def test_inputs_that_change_within_gaps_in_a_model_of_functions():
    rng, dt = np.random.default_rng(3), 0.4
    u, y = rng.normal(size=150), [0.0]
    for value in u[:-1]:
        y.append(
            rng.normal(*linear_law(1.0, lambda t, v=value: v + 0 * t, np.ones_like, y[-1], 0, dt))
        )
    y = np.array(y)
    y[[10, 40, 41, 42, 100]] = np.nan
    rows = np.flatnonzero(np.isfinite(y))

    def terms(b, k, D):
        values = []
        for begin, end in pairwise(rows):
            mean = y[begin]
            for value in u[begin:end]:
                mean = b * value / k + (mean - b * value / k) * np.exp(-k * dt)
            values.append([mean, np.sqrt(-D / k * np.expm1(-2 * k * dt * (end - begin)))])
        return stats.norm.logpdf(y[rows[1:]], *np.transpose(values))

    model = jaxfp.Model(
        lambda x, p, u: p["b"] * u - p["k"] * x,
        lambda x, p: p["D"],
        params=dict(b=0.5, k=0.5, D=1.0),
        inputs="u",
    )
    check_estimate(jaxfp.fit(model, y, dt=dt, inputs={"u": u}, solver="fokker-planck"), terms)


@slow
def test_traced_data_with_gaps_across_which_an_input_changes(x64):
    u, y = np.random.default_rng(5).normal(size=(2, 12)) * [[1], [0.4]]
    y[[3, 7, 8]] = np.nan
    rows, decay = np.flatnonzero(np.isfinite(y)), np.exp(-0.4)

    def exact(seen):
        gaps = np.diff(rows)
        pushes = [(1 - decay) * np.polyval(u[a:b], decay) for a, b in pairwise(rows)]
        sd = np.sqrt(0.5 * (1 - decay ** (2 * gaps)))
        return -stats.norm.logpdf(seen[1:], seen[:-1] * decay**gaps + pushes, sd).mean()

    model = jaxfp.Model("u - k*x", "D", inputs="u")
    options = dict(dt=0.4, inputs={"u": u}, solver="fokker-planck", like=y)
    loss = jax.jit(
        jax.value_and_grad(lambda x: jaxfp.objective(model, x, **options)(dict(k=1.0, D=0.5)))
    )
    value, gradient = loss(y)
    assert value == pytest.approx(exact(y[rows]), abs=1e-4)
    assert gradient[rows] == pytest.approx(optimize.approx_fprime(y[rows], exact), abs=1e-3)
    assert np.isnan(loss(np.roll(y, 1))[0])


@slow
def test_growth_curves_whose_steps_dwarf_the_noise():
    rng, x = np.random.default_rng(4), [np.full(30, 5.0)]
    for _ in range(6):
        x.append(square_root_law(0.5, 90, 0.1, x[-1], 1.0).rvs(random_state=rng))
    x, model = np.transpose(x), jaxfp.Model("k*(m - x)", sigma="s*sqrt(x)", domain=(0, None))
    law = lambda **p: square_root_law(**p, x0=x[:, :-1], elapsed=1.0)  # noqa: E731
    check_estimate(jaxfp.fit(model, list(x), dt=1.0), lambda **p: np.log(law(**p).pdf(x[:, 1:])))


@slow
def test_the_objective_and_the_traced_density_have_the_exact_gradient(x64):
    t = 0.5 * np.arange(60)
    x = np.exp(linear_path(1.0, np.cos, lambda t: 0.3 * (1 + 0.4 * np.sin(t)), t))
    at = dict(a=0.5, k=1.5, s=0.45)

    def exact(v):
        return -lognormal_law(*v, x[:-1], t[:-1], 0.5).logpdf(x[1:]).mean()

    def traced(p):
        return -jaxfp.log_density(LOGNORMAL, p, x[1:], x[:-1], 0.5, t0=t[:-1]).mean()

    point = np.array(list(at.values()))
    for loss in (jaxfp.objective(LOGNORMAL, x, dt=0.5), traced):
        value, gradient = jax.value_and_grad(loss)(at)
        assert value == pytest.approx(exact(point), abs=1e-5)
        slope = optimize.approx_fprime(point, exact)
        assert np.array(list(gradient.values())) == pytest.approx(slope, abs=1e-4)


def test_there_is_no_stationary_start():
    with pytest.raises(jaxfp.ModelError, match="no stationary law"):
        jaxfp.fit(LOGNORMAL, [1.0, 2, 1.5, 3, 1], dt=1.0, initial="stationary")
