"""Exact samples and exact maximum-likelihood estimates for the problems of the comparison."""

from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
from scipy import linalg, stats

from benchmarks.peers_problems import PROBLEMS

# By its path, since a peer installs a package called `tests` that would hide ours.
_SPEC = spec_from_file_location("exact", Path(__file__).parents[1] / "tests" / "exact.py")
exact = module_from_spec(_SPEC)
_SPEC.loader.exec_module(exact)


def linear_step(lag, a, b, c, d, p, r, q):
    """The matrix that moves the mean of a linear process, and the covariance of its step."""
    drift = np.array([[a, b], [c, d]])
    stationary = linalg.solve_continuous_lyapunov(drift, -2 * np.array([[p, r], [r, q]]))
    move = linalg.expm(lag * drift)
    return move, stationary - move @ stationary @ move.T


def linear_logpdf(x1, x0, lag, **params):
    move, covariance = linear_step(lag, **params)
    return stats.multivariate_normal(cov=covariance).logpdf(x1 - x0 @ move.T)


def linear_path(seed, n, lag, **params):
    move, covariance = linear_step(lag, **params)
    x = np.random.default_rng(seed).multivariate_normal([0, 0], covariance, n + 1)
    for i in range(n):
        x[i + 1] += move @ x[i]
    return x


def well_path(seed, n, lag, **params):
    return exact.DoubleWell(**params).path(seed, n, lag)


def well_logpdf(x1, x0, lag, **params):
    return exact.DoubleWell(**params, modes=48).logpdf(x1, x0, lag)


_LAWS = {
    "paper": (
        lambda seed, n, lag, **p: np.exp(exact.ou_path(seed, n, lag, **p)),
        exact.paper_logpdf,
    ),
    "well": (well_path, well_logpdf),
    "root": (exact.cir_path, exact.cir_logpdf),
    "plane": (linear_path, linear_logpdf),
}


def solved(name, seed):
    """A series, its exact estimate and the standard errors, as arrays."""
    problem, (path, logpdf) = PROBLEMS[name], _LAWS[name]
    x = path(seed, problem.n, problem.dt, **problem.truth)
    params, errors, _ = exact.maximise(
        lambda **params: logpdf(x[1:], x[:-1], problem.dt, **params), problem.truth
    )
    return x, np.array(list(params.values())), np.array(list(errors.values()))
