"""Volatility and jumps: python -m benchmarks.volatility [PART ...]

The parts are speed, accuracy, particles, two and pairs.
Every fit begins with no starting values. A warm time is that of a second fit of the same record.
"""

import itertools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp
from jaxfp import models
from tests import exact_filters as exact
from tests.filters import test_mixture as cases

HESTON = {"mu": 0.05, "k": 5.0, "m": 0.04, "rho": -0.7, "s": 0.5}
TWO = jaxfp.Model(
    ["y - a*x", "v", "-b*y - c*v", "-k*h", "-l*g"],
    sigma=["s*exp(h + g)", 0, "w*exp(h + g)", "q", "r"],
    state=("x", "y", "v", "h", "g"),
    observe="x",
    noise="e*exp(h + g)",
)


def timed(model, x, dt, **options):
    """The fit, its first time and its warm time."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        fit = jaxfp.fit(model, x, dt=dt, progress=False, **options)
        seconds.append(time.perf_counter() - began)
    return fit, *seconds


def speed():
    well, jumpy = models.double_well(), models.ou(noise="s", jumps=jaxfp.Jumps(mean=0))
    x = jaxfp.simulate(well, {"a": 1, "b": 1, "D": 0.5}, 0, 1.0, 0.5, 10_000)
    unit = np.median([timed(well, x, 0.5)[2] for _ in range(5)])
    noisy = {"k": 1, "m": 0, "D": 0.15, "s": 0.15, "lam": 0.5, "w": 0.9}
    print("| Fit | Rows | First (s) | Warm (s) | In warm double wells |\n|---|---|---|---|---|")
    for name, model, x, dt in (
        (
            "Log volatility",
            models.stochastic_volatility(),
            exact.volatility_path(0.05, -9, 0.22, 1, 2000, 0),
            1,
        ),
        (
            "Heston",
            models.heston(),
            exact.heston_path(**HESTON, dt=cases.DAY, n=2000, seed=0)[0],
            cases.DAY,
        ),
        ("Jumps with noise", jumpy, jaxfp.simulate(jumpy, noisy, 0, 0.0, 0.2, 5000), 0.2),
        ("Jumps with a season", cases.SEASONAL, cases.seasonal_path(5000), 0.4),
    ):
        fit, first, warm = timed(model, x, dt)
        assert fit.converged, fit.message
        print(f"| {name} | {len(x):,} | {first:.0f} | {warm:.2g} | {warm / unit:.0f} |", flush=True)


def accuracy():
    print("| Model | Distance | Ratio of the errors | Error of mean log p |\n|---|---|---|---|")
    for name, truth in (("heston", cases.HESTON), ("bates", cases.BATES)):
        x = exact.heston_path(**truth, dt=cases.DAY, n=2000, seed=0)[0]
        fit = jaxfp.fit(getattr(models, name)(), x, dt=cases.DAY)
        distance, ratios, best = exact.distance_from_maximum(
            lambda *p, x=x: exact.heston_log_likelihood(*p, dt=cases.DAY, x=x, size=64), fit, truth
        )
        off = (fit.log_likelihood - best) / 2000
        print(f"| {name} | {distance:.1g} | {ratios.min():.3f} to {ratios.max():.3f} | {off:.0e} |")


def particles(substeps=8):
    """pypomp's filter draws only the variance: given its path, the price's step is normal."""
    import pandas as pd
    import pypomp

    x, h = exact.heston_path(**HESTON, dt=cases.DAY, n=2000, seed=0)[0], cases.DAY / substeps

    def rinit(theta_, key, covars, t0):
        shape = 2 * theta_["k"] * theta_["m"] / theta_["s"] ** 2
        return {"v": jax.random.gamma(key, shape) * theta_["m"] / shape, "area": 0.0, "shared": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        v, area, shared = X_["v"], 0.0, 0.0
        for z in jax.random.normal(key, (substeps,)):
            kick = jnp.sqrt(v * h) * z
            area, shared = area + v * h, shared + kick
            v = jnp.abs(v + theta_["k"] * (theta_["m"] - v) * h + theta_["s"] * kick)
        return {"v": v, "area": area, "shared": shared}

    def dmeas(Y_, X_, theta_, covars, t):
        mean = theta_["mu"] * cases.DAY - X_["area"] / 2 + theta_["rho"] * X_["shared"]
        return jax.scipy.stats.norm.logpdf(
            Y_["y"], mean, jnp.sqrt((1 - theta_["rho"] ** 2) * X_["area"])
        )

    steps = pd.DataFrame({"y": np.diff(x)}, index=np.arange(1.0, len(x)))
    functions = {
        "rinit": rinit,
        "rproc": rproc,
        "dmeas": dmeas,
        "statenames": ["v", "area", "shared"],
    }
    peer = pypomp.Pomp(ys=steps, theta=pypomp.PompParameters(HESTON), t0=0.0, nstep=1, **functions)

    def peers(count, seed):
        peer.pfilter(J=count, key=jax.random.key(seed))
        return float(np.ravel(peer.results_history[-1].logLiks)[0])

    loss = jaxfp.objective(models.heston(), x, dt=cases.DAY, level=0)
    methods = {"jaxfp": lambda seed: -2000 * float(loss(HESTON))}
    methods |= {
        f"pypomp, {n:,} particles": lambda seed, n=n: peers(n, seed) for n in (1000, 10_000)
    }
    print(f"Exact: {exact.heston_log_likelihood(**HESTON, dt=cases.DAY, x=x, size=140):.2f}")
    print("| Method | Log-likelihood | Its spread | One evaluation (s) |\n|---|---|---|---|")
    for name, evaluate in methods.items():
        evaluate(0)
        began, values = time.perf_counter(), [evaluate(seed) for seed in range(6)]
        seconds = (time.perf_counter() - began) / 6
        print(f"| {name} | {np.mean(values):.2f} | {np.std(values, ddof=1):.2f} | {seconds:.2g} |")


def two():
    """Three linear variables with noise, and two volatilities."""
    truth = {
        "a": 0.5,
        "b": 0.1,
        "c": 0.1,
        "k": 0.01,
        "l": 0.3,
        "s": 0.5,
        "w": 0.05,
        "q": 0.08,
        "r": 0.3,
        "e": 0.3,
    }
    fit, first, warm = timed(TWO, jaxfp.simulate(TWO, truth, 0, [0.0] * 5, 1, 5000), 1)
    print(fit, f"First {first:.0f} s, warm {warm:.0f} s. Planted: {truth}", sep="\n")


def pairs(rows=500, drifts=("-g*x", "g*x - x^3"), features=cases.FEATURES[1:]):
    """Jumps beside each other feature: the largest distance from the planted values."""
    planted = {
        "g": 1,
        "s": 0.4,
        "a": 0.5,
        "b": 0.5,
        "c": 0.7,
        "k": 0.3,
        "q": 0.3,
        "e": 0.1,
        "lam": 0.4,
        "j": 0.3,
        "w": 1.2,
    }
    for drift, feature in itertools.product(drifts, features):
        model = cases.combined(("jumps", feature), drift)
        truth, inputs = (
            {n: planted[n] for n in model.names},
            {u: np.sin(np.arange(rows + 1) / 5) for u in model.inputs},
        )
        x = jaxfp.simulate(model, truth, 0, [0.0] * model.dim, 0.25, rows, inputs=inputs)
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            fit = jaxfp.fit(model, x, dt=0.25, inputs=inputs, progress=False)
        seconds = time.process_time() - began
        far = max(abs(fit.params[n] - truth[n]) / fit.stderr[n] for n in truth)
        print(f"{drift}, {feature}: {far:.1f} errors, {seconds:.0f} s. {fit.message}")
        print(" ", str(fit).partition("log-likelihood")[2].splitlines()[1].strip(), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in (speed, accuracy, particles, two, pairs):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
