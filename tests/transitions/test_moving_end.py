"""A square-root process above an unknown floor, against its noncentral chi-square density."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxfp
from tests import exact

DT = 0.2
MODEL = jaxfp.Model("k*(m - x)", sigma="s*sqrt(x - c)")


def law(x0, k, mean, s):
    scale = s**2 * -np.expm1(-k * DT) / (4 * k)
    return {"df": 4 * k * mean / s**2, "nc": x0 * np.exp(-k * DT) / scale, "scale": scale}


@pytest.mark.slow
def test_the_estimate_is_the_exact_one_though_the_data_come_close_to_the_zero():
    rng, x = np.random.default_rng(1), [0.8]
    for _ in range(800):
        x.append(stats.ncx2.rvs(**law(x[-1], 1, 0.8, 1), random_state=rng))
    x = np.array(x) + 5

    def loss(v):
        k, m, s, c = *v[:3], x.min() - np.exp(v[3])
        return -stats.ncx2.logpdf(x[1:] - c, **law(x[:-1] - c, k, m - c, s)).sum()

    best = optimize.minimize(loss, [1, 5.8, 1, np.log(x.min() - 5)], method="Nelder-Mead")
    found = jaxfp.fit(MODEL, x, dt=DT)
    assert found.converged and found.log_likelihood == pytest.approx(-best.fun, abs=0.05)
    for name, value in zip("kmsc", [*best.x[:3], x.min() - np.exp(best.x[3])], strict=True):
        assert abs(found.params[name] - value) < 0.05 * found.stderr[name]

    # The gradient moves the zero too.
    at = np.array([1.1, 5.9, 0.95, x.min() - 0.01])
    wanted = optimize.approx_fprime(at, lambda v: loss([*v[:3], np.log(x.min() - v[3])]), 1e-7)
    with jax.enable_x64(True):
        objective = jaxfp.objective(
            MODEL.replace(params=dict(zip("kmsc", at, strict=True))), x, dt=DT
        )
        slopes = jax.grad(objective)(dict(zip("kmsc", at, strict=True)))
    assert [800 * float(slopes[name]) for name in "kmsc"] == pytest.approx(wanted, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("end", [0, 5])
def test_an_end_where_only_the_drift_ceases_to_be_defined_reflects(end):
    x = np.abs(exact.ou_path(0, 400, 0.5, g=1, D=1))

    def loss(v):
        decay = np.exp(-v[0] / 2)
        step = stats.norm(decay * x[:-1], np.sqrt(v[1] / v[0] * (1 - decay**2)))
        return -np.log(step.pdf(x[1:]) + step.pdf(-x[1:])).sum()

    best = optimize.minimize(loss, [1, 1], method="Nelder-Mead").x
    found = jaxfp.fit(jaxfp.Model(f"-g*sqrt(x - {end})^2", "D"), x + end, dt=0.5)
    assert found.converged
    for name, value in zip("gD", best, strict=True):
        assert abs(found.params[name] - value) < 0.02 * found.stderr[name]
