"""Hidden variables beside other packages: python -m benchmarks.hidden [linear] [well]

Each method fits 10,000 values from no start of its own, or from the true values if it needs one.
A time is that of the second fit in the process.
"""

import sys
import time
import warnings

import numpy as np
from scipy import linalg

import jaxfp
from tests import exact_filters as exact

ROWS = 10_000
WELL = jaxfp.Model(["v", "a*x - b*x^3 - g*v"], [0, "D"], state=("x", "v"), observe="x")


def ours(model, x, dt):
    fit = jaxfp.fit(model, x, dt=dt)
    assert fit.converged, fit.message
    return fit


def state_space(x, dt, start):
    """statsmodels knows discrete time only, so it is given the exact discretisation."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    class Oscillator(MLEModel):
        def update(self, params, **options):
            k, g, D = super().update(params, **options)
            a = np.array([[0, 1], [-k, -g]])
            blocks = linalg.expm(np.block([[-a, np.diag([0, 2 * D])], [0 * a, a.T]]) * dt)
            self["transition"] = blocks[2:, 2:].T
            self["state_cov"] = blocks[2:, 2:].T @ blocks[:2, 2:]

    model = Oscillator(x, k_states=2, initialization="stationary", loglikelihood_burn=1)
    model["design"], model["selection"] = np.array([[1.0, 0]]), np.eye(2)
    return dict(zip("kgD", model.fit(start, disp=False).params, strict=True))


def underdamped(x, dt, names, terms):
    """StochasticForceInference's parametric estimator, without its allowance for noise."""
    import jax.numpy as jnp
    from SFI import TrajectoryCollection, UnderdampedLangevinInference
    from SFI.statefunc import make_basis

    def basis(x, v):
        return jnp.array([terms(x[0], v[0])])

    fit = UnderdampedLangevinInference(TrajectoryCollection.from_arrays(X=x[:, None], dt=dt))
    force = make_basis(basis, dim=1, rank=1, n_features=len(names), needs_v=True)
    fit.infer_force(force, n_substeps=4, eiv=False)
    values = *np.ravel(fit.force_coefficients), np.ravel(fit.diffusion_average)[0]
    return dict(zip(names + "D", values, strict=True))


def timed(work):
    with warnings.catch_warnings(action="ignore"):
        for _ in range(2):
            began = time.perf_counter()
            result = work()
    return result, time.perf_counter() - began


def row(problem, method, distance, seconds):
    print(f"| {problem} | {method} | {distance:.2g} | {seconds:.2g} |", flush=True)


def beside(problem, fit, centre, peers):
    for name, work in peers.items():
        params, seconds = timed(work)
        distance = max(abs(params[k] - centre[k]) / fit.stderr[k] for k in params)
        row(problem, name, distance, seconds)


def linear():
    for dt in (0.05, 0.5):
        x, problem = exact.oscillator_path(1, 0.5, 0.2, dt, ROWS, 0)[:, 0], f"Oscillator, lag {dt}"
        fit, seconds = timed(lambda x=x, dt=dt: ours(jaxfp.models.oscillator(), x, dt))
        distance = exact.distance_from_maximum(
            lambda *p, x=x, dt=dt: exact.oscillator_log_likelihood(*p, dt, x), fit, "kgD"
        )[0]
        row(problem, "jaxfp", distance, seconds)
        peers = {
            "statsmodels": lambda x=x, dt=dt: state_space(x, dt, [1, 0.5, 0.2]),
            "SFI": lambda x=x, dt=dt: underdamped(x, dt, "kg", lambda x, v: [-x, -v]),
        }
        beside(problem, fit, fit.params, peers)


def well_path(seed, rows, dt, inner=60):
    """Positions, with a = b = 1, g = 0.5 and D = 0.2."""
    h, rng, x, v, path = dt / inner, np.random.default_rng(seed), 1.0, 0.0, []
    decay = np.exp(-0.5 * h)
    for _ in range(rows):
        for kick in (rng.standard_normal(inner) * np.sqrt(0.4 * (1 - decay**2))).tolist():
            v += h / 2 * (x - x**3)
            x, v = x + h / 2 * ((1 + decay) * v + kick), decay * v + kick
            v += h / 2 * (x - x**3)
        path.append(x)
    return np.array(path)


def well(dt=0.6):
    """There is no exact estimate, so distances are from the true values."""
    x, true = well_path(0, ROWS, dt), {"a": 1, "b": 1, "g": 0.5, "D": 0.2}
    problem = "Double well with inertia, from the truth"
    fit, seconds = timed(lambda: ours(WELL, x, dt))
    row(problem, "jaxfp", max(abs(fit.params[k] - true[k]) / fit.stderr[k] for k in true), seconds)
    peer = {"SFI": lambda: underdamped(x, dt, "abg", lambda x, v: [x, -(x**3), -v])}
    beside(problem, fit, true, peer)


if __name__ == "__main__":
    print("| Problem | Method | From the exact estimate, in errors | Warm fit (s) |")
    print("|---|---|---|---|")
    for part in (linear, well):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
