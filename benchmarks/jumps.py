"""Fits with jumps: python -m benchmarks.jumps [accuracy] [peer] [null]"""

import sys
import time

import numpy as np

import jaxfp
from jaxfp import Jumps, Model, models
from tests import exact_jumps as exact

LINEAR = Model("-g*x", "D", jumps=Jumps(mean=0))


def levy(rng, n, t, rate, kou=False):
    def sizes(k):
        if kou:
            return np.where(rng.random(k) < 0.4, 0.05, -0.1) * rng.exponential(size=k)
        return rng.normal(-0.05, 0.15, k)

    y = exact.path(rng, n, t, 0.0, lambda y: 0.045 * rate, lambda y: 0.2, lambda y: rate, sizes)

    def log_p(p):
        D, step = p["s"] ** 2 / 2, np.diff(y) - (p["mu"] - p["s"] ** 2 / 2) * t
        if not kou:
            return exact.merton(step, t, 0, p["s"], p["lam"], p["j"], p["w"]) - y[1:]
        law = exact.double_exponential(p["p"], p["up"], p["down"])
        return exact.reverting(step, 0, t, 0, 0, D, p["lam"], law, 6) - y[1:]

    return models.kou() if kou else models.merton(), np.exp(y), t, log_p


def spikes(rng, n, t, exponentiated=False):
    terms = (lambda y: -y), (lambda y: 0.2), (lambda y: 0.5), (lambda k: rng.exponential(0.8, k))
    y = exact.path(rng, n, t, 0.0, *terms, inner=30)

    def log_p(p):
        law = exact.double_exponential(1, p["j"], 1)
        value = exact.reverting(y[1:], y[:-1], t, p["k"], p["m"], p["D"], p["lam"], law, 25)
        return value - exponentiated * y[1:]

    if not exponentiated:
        return models.spikes(), y, t, log_p
    jumps = Jumps(law="exponential", relative=True)
    model = Model("x*(k*(m - log(x)) + D)", "D*x^2", domain=(0, None), jumps=jumps)
    return model, np.exp(y), t, log_p


def distance(fit, log_p):
    """From the exact estimate, by Newton's step; and the largest error of a standard error."""
    vector, root = np.array([fit.params[k] for k in fit.names]), np.linalg.cholesky(fit.covariance)

    def at(z):
        return log_p(dict(zip(fit.names, vector + root @ z, strict=True))).sum()

    steps = 0.05 * np.eye(len(vector))
    slope = np.array([at(a) - at(-a) for a in steps]) / 0.1
    bend = [[at(a - b) + at(b - a) - at(a + b) - at(-a - b) for a in steps] for b in steps]
    covariance = root @ np.linalg.inv(np.array(bend) / 0.01) @ root.T
    errors = np.sqrt(np.diag(fit.covariance) / np.diag(covariance))
    gap = abs(fit.log_likelihood - at(0 * vector)) / fit.n_transitions
    return (
        np.sqrt(slope @ np.linalg.solve(np.array(bend) / 0.01, slope)),
        abs(errors - 1).max(),
        gap,
    )


def accuracy(n=2000):
    rng = np.random.default_rng(0)
    cases = {
        "Merton, a jump in 100 lags": levy(rng, n, 0.004, 2.5),
        "Merton, 3 jumps in a lag": levy(rng, n, 0.02, 150),
        "Merton, exponential lags": levy(rng, n, rng.exponential(0.01, n), 10),
        "Kou, a jump in 10 lags": levy(rng, n, 0.004, 25, kou=True),
        "Spikes, lag of 1 relaxation time": spikes(rng, n, 1.0),
        "The exponential of spikes, lag of 0.3": spikes(rng, n, 0.3, exponentiated=True),
    }
    print("| Record | Estimate, in errors | Errors | Mean log p |\n|---|---|---|---|")
    for name, (model, x, t, log_p) in cases.items():
        clock = {"times": np.append(0, t.cumsum())} if np.ndim(t) else {"dt": t}
        shift, ratio, gap = distance(jaxfp.fit(model, x, **clock), log_p)
        print(f"| {name} | {shift:.3f} | {ratio:.1%} | {gap:.0e} |", flush=True)


def linear_record(seed, n, t, rate):
    """Exact: g = 1, D = 0.125 and w = 1, with each jump decayed from its own time."""
    rng, x = np.random.default_rng(seed), [0.0]
    for noise in rng.normal(0, np.sqrt(0.125 * -np.expm1(-2 * t)), n):
        k = rng.poisson(rate * t)
        x.append(x[-1] * np.exp(-t) + noise + rng.normal(size=k) @ np.exp(-t * rng.random(k)))
    return np.array(x)


def by_moments(x, t, **options):
    import jumpdiff

    _, moments = jumpdiff.moments(x, **options)
    variance = jumpdiff.jump_amplitude(moments)[0]
    return {"lam": jumpdiff.jump_rate(moments)[0] / t, "w": np.sqrt(abs(variance))}


def peer(n=10_000, records=5):
    """jumpdiff is shown at whichever of its settings comes nearest to the truth."""
    methods = {"jaxfp": lambda x, t: jaxfp.fit(LINEAR, x, dt=t).params}
    for bw in (None, 0.1, 0.3, 1.0, 3.0):
        for correction in (True, False):
            options = {"bw": bw, "correction": correction}
            methods[f"jumpdiff {options}"] = lambda x, t, o=options: by_moments(x, t, **o)
    print("| Lag | Method | Error of the rate | Error of sd | Warm time |\n|---|---|---|---|---|")
    for t in (0.01, 0.1, 1.0):
        data, rows = [linear_record(seed, n, t, 1.0) for seed in range(records)], {}
        for name, method in methods.items():
            found = [method(x, t) for x in data]
            start = time.perf_counter()
            method(data[0], t)
            errors = [np.sqrt(np.mean([(p[k] - 1) ** 2 for p in found])) for k in ("lam", "w")]
            rows[name] = (*np.nan_to_num(errors, nan=np.inf), time.perf_counter() - start)
        best = min(list(rows)[1:], key=lambda name: sum(rows[name][:2]))
        for name in ("jaxfp", best):
            rate, size, seconds = rows[name]
            print(f"| {t} | {name} | {rate:.0%} | {size:.0%} | {seconds:.2g} s |", flush=True)


def null(n=2000, records=20):
    fits = [jaxfp.fit(LINEAR, linear_record(seed, n, 0.1, 0.0), dt=0.1) for seed in range(records)]
    print(f"No jumps reported: {sum('no jumps' in fit.message for fit in fits)} of {records}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "peer", "null"):
        {"accuracy": accuracy, "peer": peer, "null": null}[part]()
