"""Dry friction, dX = -mu sign(X - m) dt + s dW, whose transition density is known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxfp
from benchmarks.search_models import Case, simulate

DT = 0.3


def exact_log_density(x1, x0, mu, s, m=0.0):
    a, x1, x0 = mu / s, (x1 - m) / s, (x0 - m) / s
    free = np.exp(-((x1 - x0) ** 2) / (2 * DT) - a * (abs(x1) - abs(x0)) - a**2 * DT / 2)
    held = a * np.exp(-2 * a * abs(x1)) * special.ndtr((a * DT - abs(x1) - abs(x0)) / DT**0.5)
    return np.log((free / np.sqrt(2 * np.pi * DT) + held) / s)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "params"),
    [
        ("-mu*sign(x)", None),
        ("-mu*sign(x - m)", None),
        (lambda x, p: -p["mu"] * jnp.sign(x), {"mu": 0.5}),
    ],
    ids=["formula", "moving jump", "function"],
)
def test_a_fit_is_the_exact_estimate(drift, params):
    (x,) = simulate(Case("-sign(x)", "1.2", "", DT, 0.1), 0, 2000, 50)
    found = jaxfp.fit(jaxfp.Model(drift, sigma="s", params=params), x, dt=DT)
    names = ["mu", "s", "m"][: len(found.params)]
    best = optimize.minimize(
        lambda v: -exact_log_density(x[1:], x[:-1], *v).sum(),
        [1.0, 1.2, 0.01][: len(names)],
        method="Nelder-Mead",
    )
    errors = [(found.params[n] - v) / found.stderr[n] for n, v in zip(names, best.x, strict=True)]
    assert found.converged and np.abs(errors[:2]).max() < 0.03 and abs(errors[-1]) < 0.3
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.1)


@pytest.mark.slow
def test_the_objective_of_a_kinked_drift(x64):
    (x,) = simulate(Case("-sign(x)", "1.2", "", DT, 0.1), 0, 300, 50)
    loss = jaxfp.objective(jaxfp.Model("-mu*sign(x)", sigma="s"), x, dt=DT)
    wanted = -exact_log_density(x[1:], x[:-1], 1.0, 1.2).mean()
    assert loss({"mu": 1.0, "s": 1.2}) == pytest.approx(wanted, abs=1e-3)
