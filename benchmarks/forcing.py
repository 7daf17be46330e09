"""Fits with time in the coefficients, beside pymle's, with their distance from the exact estimate.

    python -m benchmarks.forcing [ROWS]

Both processes are functions of dY = (a cos t - k Y) dt + s dW, so their likelihood is known. The
lag is half a relaxation time. pymle starts at the true values, has exact derivatives of the drift,
and is also given the series transformed by hand; jaxfp gets no start. Times are of a second fit.
"""

import contextlib
import io
import sys
import time
from functools import partial

import numpy as np
from scipy import optimize, signal, stats

import jaxfp

TRUTH, DT = {"a": 1.0, "k": 1.0, "s": 0.5}, 0.5
STRAIGHT = jaxfp.Model("a*cos(t) - k*x", sigma="s", time="t")
CURVED = jaxfp.Model("x*(a*cos(t) - k*log(x) + s^2/2)", sigma="s*x", time="t", domain=(0, None))
LINEAR = {
    "drift": lambda x, t, a, k, s: a * np.cos(t) - k * x,
    "diffusion": lambda x, t, a, k, s: s + 0 * x,
    "drift_x": lambda x, t, a, k, s: -k + 0 * x,
    "drift_xx": lambda x, t, a, k, s: 0 * x,
    "drift_t": lambda x, t, a, k, s: -a * np.sin(t),
}
LOGNORMAL = {
    "drift": lambda x, t, a, k, s: x * (a * np.cos(t) - k * np.log(x) + s**2 / 2),
    "diffusion": lambda x, t, a, k, s: s * x,
    "drift_x": lambda x, t, a, k, s: a * np.cos(t) - k * np.log(x) + s**2 / 2 - k,
    "drift_xx": lambda x, t, a, k, s: -k / x,
    "drift_t": lambda x, t, a, k, s: -a * x * np.sin(t),
}


def law(t, a, k, s):
    """The mean and standard deviation of Y after a lag, from zero at the time t."""
    wave = a * (np.exp(1j * t) * (np.exp(1j * DT) - np.exp(-k * DT)) / (k + 1j)).real
    return wave, s * np.sqrt(-np.expm1(-2 * k * DT) / (2 * k))


def exact(y, t):
    """The estimate and its standard errors."""

    def terms(v):
        mean, sd = law(t, *v)
        return stats.norm.logpdf(y[1:], mean + y[:-1] * np.exp(-v[1] * DT), sd)

    options = {"xatol": 1e-7, "fatol": 1e-9}
    start = list(TRUTH.values())
    best = optimize.minimize(
        lambda v: -terms(v).sum(), start, method="Nelder-Mead", options=options
    )
    scores = optimize.approx_fprime(best.x, terms)
    return best.x, np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))


def ours(model, x):
    fit = jaxfp.fit(model, x, dt=DT)
    return [fit.params[name] for name in TRUTH]


def pymle(equation, density, x, t):
    from pymle.core import TransitionDensity
    from pymle.core.Model import Model1D
    from pymle.fit.AnalyticalMLE import AnalyticalMLE

    methods = {name: lambda self, x, t, f=f: f(x, t, *self.params) for name, f in equation.items()}
    model, start = type("Forced", (Model1D,), methods)(), np.array(list(TRUTH.values()))
    with contextlib.redirect_stdout(io.StringIO()):
        chosen = getattr(TransitionDensity, f"{density}Density")(model)
        estimator = AnalyticalMLE(x, [(v / 20, v * 20) for v in start], DT, chosen, t0=t)
        return estimator.estimate_params(start).params


def path(seed, rows):
    """Of Y."""
    kicks = np.random.default_rng(seed).normal(*law(DT * np.arange(rows - 1), **TRUTH))
    return signal.lfilter([1], [1, -np.exp(-TRUTH["k"] * DT)], np.append(0, kicks))


def main(rows=10_000):
    t, y = DT * np.arange(int(rows) - 1), path(0, int(rows))
    best, errors = exact(y, t)
    print("| Process | Method | Seconds | Distance from exact, in standard errors |")
    print("|---|---|---|---|")
    for name, model, equation, x in [
        ("Linear", STRAIGHT, LINEAR, y),
        ("Lognormal", CURVED, LOGNORMAL, np.exp(y)),
    ]:
        methods = {"jaxfp": partial(ours, model, x)}
        for density in ("Euler", "ShojiOzaki"):
            methods[f"pymle {density}"] = partial(pymle, equation, density, x, t)
        if equation is not LINEAR:
            methods["pymle ShojiOzaki, transformed"] = partial(pymle, LINEAR, "ShojiOzaki", y, t)
        for label, estimate in methods.items():
            estimate()
            begin = time.perf_counter()
            distance = np.max(np.abs(estimate() - best) / errors)
            print(f"| {name} | {label} | {time.perf_counter() - begin:.2f} | {distance:.2g} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
