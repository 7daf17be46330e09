"""Simulated records with hidden variables, exposure, forcing and jumps, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxfp
from jaxfp import Jumps, Model
from jaxfp.model.process import Process
from jaxfp.simulate.forcing import Lag
from jaxfp.simulate.sample import advance
from tests.simulate.test_simulate import assert_standard_normal, assert_uniform

slow = pytest.mark.slow
N = 8000
SEASON = Model("a*cos(w*t) + u - g*x", "D*exp(c*sin(w*t))", time="t", inputs="u")
SPIKES = Model("-g*x", "D", jumps=Jumps(law="exponential"))


def path(*arguments, **options):
    return np.asarray(jaxfp.simulate(*arguments, **options), dtype=float)


def assert_mean(values, wanted):
    """For terms that are uncorrelated."""
    assert abs(np.mean(values - wanted)) < 4 * np.std(values - wanted) / np.sqrt(len(values))


def linear_step(A, D, h):
    """The transition matrix and covariance, by Van Loan's exponential."""
    d = len(A)
    block = linalg.expm(h * np.block([[-A, 2 * D], [np.zeros((d, d)), A.T]]))
    return block[d:, d:].T, block[d:, d:].T @ block[:d, d:]


@pytest.mark.parametrize(("w", "steps"), [(0.7, None), (32 * np.pi, None), (3.0, 16)])
@pytest.mark.slow
def test_time_runs_within_the_lag_and_inputs_hold(x64, w, steps):
    rng = np.random.default_rng(0)
    n = 300 if w > 10 else N
    lags, u = np.ones(n) if w > 10 else rng.uniform(0.2, 1, n), rng.normal(0, 2, n + 1)
    params = {"a": 5.0, "w": w, "g": 1.0, "D": 0.2, "c": 1.0}
    x = path(SEASON, params, 0, 0.0, lags, n, t0=0.3, inputs={"u": u}, steps=steps)
    back = lags[:, None] * np.linspace(0, 1, 401)
    t = 0.3 + lags.cumsum()[:, None] - back
    mean = integrate.simpson(np.exp(-back) * (5 * np.cos(w * t) + u[:-1, None]), x=back)
    variance = integrate.simpson(np.exp(-2 * back) * 0.4 * np.exp(np.sin(w * t)), x=back)
    assert_standard_normal((x[1:] - np.exp(-lags) * x[:-1] - mean) / np.sqrt(variance))


@slow
def test_a_square_root_process_on_a_seasonal_clock(x64):
    model = Model("(1 + 0.8*cos(t))*(1 - x)", "2*(1 + 0.8*cos(t))*x", time="t", domain=(0, None))
    x, t = path(model, {}, 1, 1.0, 0.7, 3000), 0.7 * np.arange(3001)
    lag = np.diff(t + 0.8 * np.sin(t))
    c = 1 / -np.expm1(-lag)
    assert_uniform(stats.ncx2.cdf(c * x[1:], 1, c * x[:-1] * np.exp(-lag)))


@pytest.mark.parametrize("f", [1.0, 0.3, 0.0])
def test_an_exposure_blurs_brownian_motion(f):
    """Berglund's moments: the steps have variance 1 - f/3, and neighbours covariance f/6."""
    steps = np.diff(path(Model(0, "0.5", averaged="f"), {"f": f}, 2, 0.0, 1.0, N))[1:]
    assert_mean(steps[::2] ** 2, 1 - f / 3)
    assert_mean((steps[1:] * steps[:-1])[::3], f / 6)


@slow
def test_an_exposure_follows_the_path_round_a_ring():
    model = Model(3, "0.005", averaged=True, domain=(0, 1), boundary="periodic")
    x = path(model, {}, 2, 0.0, 1.0, N)
    state = path(model, {}, 2, 0.0, 1.0, N, whole_state=True)
    assert_standard_normal(((x[1:] - state[:-1] - 1) % 1 - 0.5) / np.sqrt(0.01 / 3))


@slow
@pytest.mark.parametrize("steps", [None, 8])
def test_an_oscillator_seen_through_an_exposure_with_noise_on_each_column(steps):
    model = Model(
        ["v", "-2*x - v + u"],
        [0, "D"],
        state=("x", "v"),
        observe=("v", "x"),
        averaged=0.6,
        noise=[0.05, "s"],
        inputs="u",
    )
    n = 100_000 if steps else N
    u = np.random.default_rng(0).normal(size=n + 1)
    arguments = model, {"D": 0.5, "s": 0.02}, 3, [0.0, 1.0], 0.8, n
    seen = path(*arguments, inputs={"u": u}, steps=steps)
    state = path(*arguments, inputs={"u": u}, steps=steps, whole_state=True)
    A, D = np.zeros((5, 5)), np.diag([0, 0.5, 0, 0, 0])  # x, v, u, mean v, mean x
    A[0, 1], A[1, :3] = 1, (-2, -1, 1)
    closed, before = linear_step(A, D, 0.32)
    A[3, 1] = A[4, 0] = 1 / 0.48
    exposed, during = linear_step(A, D, 0.48)
    mean = np.column_stack([state, u])[:-1] @ (exposed @ closed)[:, :3].T
    covariance = exposed @ before @ exposed.T + during + np.diag([0, 0, 0, 0.05, 0.02]) ** 2
    kept = [0, 1, 3, 4]
    errors = np.column_stack([state, seen])[1:] - mean[:, kept]
    z = np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(kept, kept)]), errors.T)
    np.testing.assert_allclose(np.cov(z), np.eye(4), atol=4 * np.sqrt(2 / n))
    assert_uniform(stats.norm.cdf(z[:, ::4].ravel()))


@slow
def test_a_hidden_variable_is_left_out():
    model = Model(["v", "-x - v"], [0, 1], state=("x", "v"), observe="x")
    state = path(model, {}, 0, [0.0, 1.0], 0.5, 50, whole_state=True)
    np.testing.assert_array_equal(path(model, {}, 0, [0.0, 1.0], 0.5, 50), state[:, 0])
    assert state.shape == (51, 2)


@pytest.mark.parametrize("rate", [0.05, 6.0])
@pytest.mark.slow
def test_spikes_relax_within_the_lag(rate):
    """The characteristic function of a linear process with exponential jumps."""
    x = path(SPIKES, {"g": 2.0, "D": 0.01, "lam": rate, "j": 1.5}, 4, 0.0, 0.7, N)
    decay = np.exp(-1.4)
    for k in (0.2, 0.6, 3.0):
        wanted = ((1 - 1.5j * k * decay) / (1 - 1.5j * k)) ** (rate / 2)
        wanted *= np.exp(-(k**2) * 0.005 * (1 - decay**2) / 2)
        assert_mean(np.exp(1j * k * (x[1:] - decay * x[:-1])), wanted)


@slow
@pytest.mark.parametrize("law", ["normal", "double-exponential"])
def test_relative_jumps_of_a_price(x64, law):
    sizes = {"j": -0.01, "w": 0.1} if law == "normal" else {"p": 0.3, "up": 0.12, "down": 0.05}
    model = Model("0.005*x", sigma="0.1*x", domain=(0, None), jumps=Jumps(2, law, relative=True))
    returns = np.diff(np.log(path(model, sizes, 5, 1.0, 0.5, N)))
    for k in (3.0, 10.0, 25.0):
        jump = np.exp(-0.01j * k - 0.005 * k**2)
        jump = jump if law == "normal" else 0.3 / (1 - 0.12j * k) + 0.7 / (1 + 0.05j * k)
        assert_mean(np.exp(1j * k * returns), np.exp(jump - 1 - 0.0025 * k**2))


@slow
def test_a_rate_that_depends_on_state_and_time_under_an_exposure(x64):
    """The mean obeys m' = -3 m + 0.5 rate(m, t) + 1, since the rate is linear in the state."""
    jumps = Jumps("4*x + 3 + 3*cos(5*t)", "exponential", 0.5)
    model = Model("1 - 3*x", "0.2*x", domain=(0, None), time="t", averaged=0.5, jumps=jumps)
    t, s = np.linspace(0, 2, 4000)[:, None], np.linspace(0.5, 1, 101)
    lags = Lag(np.ones(4000), t[:, 0], np.zeros((4000, 0)))
    state, x = advance(Process(model, {}), jax.random.key(6), np.ones((4000, 1)), lags)

    def cycle(t):
        return 2.5 + (1.5 * np.exp(5j * t) / (1 + 5j)).real

    mean = cycle(t + s) + (1 - cycle(t)) * np.exp(-s)
    for found, wanted in ((state, mean[:, -1]), (x, 2 * integrate.simpson(mean, x=s))):
        for weight in (1, np.cos(5 * t[:, 0]), np.sin(5 * t[:, 0])):
            assert_mean(weight * (np.asarray(found)[:, 0] - wanted), 0)


@slow
def test_a_rate_that_diffusion_carries_over_a_threshold():
    """From zero, Brownian motion spends an arcsine share of the time above it."""
    model = Model(0, "0.5", jumps=Jumps("3*(1 + tanh(50*x))/2", mean=-1000, sd=0))
    keys = jax.random.split(jax.random.key(0), 5000)
    ends = jax.vmap(lambda key: jaxfp.simulate(model, {}, key, 0.0, 1.0, 1)[1])(keys)
    assert_mean(np.asarray(ends > -500, dtype=float), np.exp(-1.5) * np.i0(1.5))


def test_gradients_of_the_moments_of_a_linear_process():
    model, keys = Model("-g*x", "D"), jax.random.split(jax.random.key(0), 4000)

    def moments(v, key):
        x = jaxfp.simulate(model, {"g": v[0], "D": v[1]}, key, v[2], 0.5, 2, steps=16)[-1]
        return jnp.array([x, x**2])

    def closed_form(v):
        mean = v[2] * jnp.exp(-v[0])
        return jnp.array([mean, mean**2 - v[1] / v[0] * jnp.expm1(-2 * v[0])])

    at = jnp.array([1.2, 0.3, 2.0])
    found = np.asarray(jax.jit(jax.vmap(jax.jacrev(moments), (None, 0)))(at, keys), dtype=float)
    error = np.abs(found.mean(axis=0) - jax.jit(jax.jacrev(closed_form))(at))
    assert (error < 4 * found.std(axis=0) / np.sqrt(len(keys)) + 1e-3).all()


@slow
@pytest.mark.parametrize(
    ("model", "x0"),
    [
        (Model("g*(1 - x)", sigma="s*sqrt(x)", domain=(0, None), averaged="f"), 0.7),
        (
            Model(
                ["v", "cos(t) - g*x - v"],
                sigma=[0, "s"],
                state=("x", "v"),
                observe="x",
                noise="f",
                time="t",
            ),
            np.array([0.3, 0.1]),
        ),
    ],
)
def test_gradients_match_differences_along_one_path(x64, model, x0):
    @jax.jit
    def total(v):
        params = dict(zip("gsf", v[:3], strict=True))
        return (jaxfp.simulate(model, params, 0, v[3] * x0, 0.5, 10, steps=8) ** 2).sum()

    at = np.array([1.0, 0.5, 0.4, 1.0])
    wanted = [(total(at + e) - total(at - e)) / 2e-6 for e in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(total)(at), wanted, rtol=1e-5)


@slow
def test_too_few_steps_are_reported():
    with pytest.warns(jaxfp.FitWarning, match="steps=8 or more"):
        jaxfp.simulate(Model("-3*x", 1), {}, 0, 0.0, 0.5, 10, steps=1)
    with pytest.raises(jaxfp.ModelError, match="more steps"):
        jaxfp.simulate(Model("-3*x", 1), {}, 0, 0.0, 500.0, 10, steps=1)


DRIVEN = Model("u + cos(t)", 1, time="t", inputs="u")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (DRIVEN, {}, "input u has no value"),
        (DRIVEN, {"inputs": {"u": np.ones(100)}}, "101 rows"),
        (DRIVEN, {"inputs": {"u": np.nan}}, "missing or infinite"),
        (DRIVEN, {"inputs": {"u": 0}, "t0": 1e9}, "nearer origin"),
        (DRIVEN, {"inputs": {"u": 0}, "steps": 0}, "at least 1"),
        (Model(0, 1, jumps=Jumps(1, mean=0, sd=1)), {"steps": 4}, "Drop steps"),
        pytest.param(Model(0, "3 - t", time="t"), {}, "became negative", marks=slow),
        pytest.param(Model(0, 1, jumps=Jumps("x", mean=-9, sd=1)), {}, "rate or size", marks=slow),
        pytest.param(
            Model("-x", 1, domain=(0, None), jumps=Jumps(1, mean=0, sd=3)),
            {},
            "left the domain",
            marks=slow,
        ),
    ],
)
def test_bad_input_names_its_cause(model, options, message):
    with pytest.raises(jaxfp.InputError, match=message):
        jaxfp.simulate(model, {}, 0, 1.0, 0.5, 100, **options)


@slow
def test_jumps_in_one_variable_at_a_rate_that_follows_another():
    jumps = Jumps(rate="3*y^2", mean=1, sd=0, on="z")
    model = Model(["-x", "-y", 0], [1, 1, 0], jumps=jumps)
    x, y, z = path(model, {}, 0, [0.0, 0.0, 0.0], 0.5, N).T
    # The mean of y² over a lag, given its start.
    expected = 3 * (0.5 + (y[:-1] ** 2 - 1) * (1 - np.exp(-1)) / 2)
    assert_mean(np.diff(z), expected)
    assert_mean(np.diff(z) * (y[:-1] ** 2 > 1), expected * (y[:-1] ** 2 > 1))
    assert_standard_normal((x[1:] - x[:-1] * np.exp(-0.5)) / np.sqrt(1 - np.exp(-1)))


@slow
def test_each_call_draws_a_series_own_values_and_starts_at_the_models_x0():
    effects = {"a": "lognormal", "mu": "normal"}
    model = Model("mu", 0, x0="a*u", inputs="u", random=effects, correlated=True)
    params = {"a": 2.0, "mu": -1.0, "a_sd": 0.5, "mu_sd": 3.0, "a_mu_corr": -0.6}

    def one(key):
        return jaxfp.simulate(model, params, key, dt=1.0, n=1, inputs={"u": 10})

    x = np.asarray(jax.vmap(one)(jax.random.split(jax.random.key(0), 2000)))
    a, mu = np.log(x[:, 0] / 20) / 0.5, (x[:, 1] - x[:, 0] + 1) / 3
    assert_standard_normal(a)
    assert_standard_normal((mu + 0.6 * a) / 0.8)


@slow
def test_values_are_drawn_by_the_law_of_each_column():
    laws = [jaxfp.Measurement("poisson", mean="u*exp(x)"), jaxfp.Measurement("student", df=3)]
    u = np.linspace(1, 9, N + 1)
    arguments = Model("-x", 1, measurement=laws, inputs="u", x0=0), {"s": 0.5}, 0, None, 0.5, N
    y, x = (path(*arguments, inputs={"u": u}, whole_state=whole) for whole in (False, True))
    assert_uniform(stats.t.cdf(y[:, 1], 3, x, 0.5))
    counts = stats.poisson(u * np.exp(x))
    assert_uniform(
        counts.cdf(y[:, 0]) - np.random.default_rng(0).random(N + 1) * counts.pmf(y[:, 0])
    )
    with pytest.raises(jaxfp.ModelError, match="out of its range"):
        path(arguments[0], {"s": 0.5}, 0, None, 0.5, N, inputs={"u": -u})
