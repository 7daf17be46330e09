"""Draws from the posterior, by NumPyro's No-U-Turn sampler.

The fit leads to the posterior's mode, and the curvature there gives coordinates z in which the
posterior is nearly a standard normal law. Little is then left for the warm-up to learn.

Hoffman and Gelman (2014), J. Machine Learning Research 15, 1593.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfp.errors import InputError, ModelError
from jaxfp.filters.protocol import Traced
from jaxfp.inference.curvature import principal_axes
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.loss import Loss
from jaxfp.inference.objective import REACH, check_level
from jaxfp.inference.priors import Priors, as_priors
from jaxfp.inference.problem import Problem
from jaxfp.likelihood import choose
from jaxfp.model.parameters import limits_of
from jaxfp.model.spline import spline_kind
from jaxfp.numerics.arrays import Seed, on_device
from jaxfp.numerics.compilation import quick_jit, side_by_side
from jaxfp.simulate.inputs import as_key
from jaxfp.transitions.protocol import Plan, without_bins

_WARMUP = 100, 400  # for a posterior that is nearly normal, and for one whose shape must be learnt
_ACCEPTANCE = 0.75, 0.95  # likewise
_LEVEL_ERROR = 0.05  # in standard errors, which the draws could not show
_NARROW = 0.7  # in the metric: a posterior within it fits on one layout of the solver
_STEP = 0.05  # in posterior deviations, for differences of the gradient
_RISE, _RISE_SLACK = 4.5, 1.5  # of a normal law's energy at three deviations
_CHECKED = np.linspace(0.02, 0.98, 8)  # quantiles of the energy at which the solver is checked
_VAGUE = 1e-3  # over its size, the precision of a parameter that the data do not determine
_AT_MODE = 0.03  # the slope of the energy there, in posterior deviations
_FLAT = 1e-4  # the least curvature, so that no axis grows by over 100 times in a round
_HIGH = 1e100  # from this energy any valid step is taken, so the likelihood is compiled only once


@dataclass(frozen=True, eq=False, repr=False)
class Chains:
    chains: dict[str, np.ndarray]  # for each free parameter: (chains, draws)
    diverging: np.ndarray
    r_hat: dict[str, float]
    effective_size: dict[str, float]
    solver_error: float  # how much a finer solver changes the log posterior between draws


class _Normal(NamedTuple):
    """Laplace's approximation: u = mode + root @ z."""

    mode: np.ndarray
    root: np.ndarray
    holds: bool  # out to three standard deviations along each axis


def sample_posterior(
    estimate: Estimate, given: object, key: Seed, draws: int, chains: int, level: int | None
) -> Chains:
    """Needs float64."""
    try:
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
    except ImportError:
        raise InputError("A posterior needs NumPyro: pip install 'jaxfp[bayes]'.") from None
    for name, value, least in (("draws", draws, 20), ("chains", chains, 1)):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    problem, keys = _problem(estimate), jax.random.split(as_key(key), chains)
    priors = as_priors(given, problem)
    level = problem.sufficient_level(estimate, _LEVEL_ERROR) if level is None else level
    check_level(problem.observation, level)
    constrain = quick_jit(jax.vmap(priors.constrain))
    normal = _laplace(problem, priors, level)
    offsets = np.concatenate([0 * normal.mode[None], 4 * normal.root.T, -4 * normal.root.T])
    centre, *edges = np.asarray(constrain(normal.mode + offsets)[0])
    narrow = bool(
        np.linalg.norm((edges - centre) @ problem.metric(centre).T, axis=1).max() < _NARROW
    )
    plan = problem.plan(centre, level, None if narrow else Traced())

    def potential(plan: Plan, z: jax.Array) -> jax.Array:
        vector, log_prior = priors.constrain(normal.mode + normal.root @ z)
        loss = plan.loss(problem.process.at(vector))
        return problem.count * loss - log_prior

    run = partial(_chain, potential, len(normal.mode), draws, normal.holds)
    z, energy, diverging = _run_chains(quick_jit(run, effort=1), on_device(plan), keys)
    u = normal.mode + z.reshape(chains * draws, -1) @ normal.root.T
    vectors, log_prior = map(np.asarray, constrain(u))
    names = problem.process.layout.names
    found = {names[k]: vectors[:, k].reshape(chains, draws) for k in priors.entries}
    with np.errstate(all="ignore"):
        r_hat, size = (
            {name: float(measure(values)) for name, values in found.items()}
            for measure in (split_gelman_rubin, effective_sample_size)
        )
    error = _solver_error(problem, level, vectors, energy.ravel() + log_prior)
    return Chains(found, diverging, r_hat, size, error)


def _problem(estimate: Estimate) -> Problem:
    process = estimate.valid
    limits = limits_of(process.model, process.layout, process.vector)
    if spline_kind(process.model) or not limits.dense or not limits.free.any():
        raise ModelError(
            "A posterior is drawn for 1 to 200 free parameters, and not for a spline. Write the "
            "model as formulas, or put jaxfp.objective into a NumPyro model of your own."
        )
    return Problem.of(
        process, choose(process.model, estimate.data, without_bins(estimate.how), REACH)
    )


def _laplace(problem: Problem, priors: Priors, level: int) -> _Normal:
    """On the host, where the programs that the fit compiled serve again."""
    local = quick_jit(lambda u: (priors.constrain(u), jax.jacfwd(priors.constrain)(u)))

    def energy(u: np.ndarray, loss: Loss | None = None) -> tuple[float, np.ndarray]:
        (vector, log_prior), (jacobian, slope) = jax.device_get(local(u))
        if not (np.isfinite(log_prior) and problem.admits(vector)):
            return np.inf, 0 * u
        point = (loss or problem.loss(vector, level))(vector)
        count = problem.count
        return count * point.value - log_prior, count * point.gradient @ jacobian - slope

    def whitened(z: np.ndarray, loss: Loss | None = None) -> tuple[float, np.ndarray]:
        value, gradient = energy(u + root @ z, loss)
        return value, gradient @ root

    u = priors.inside(problem.process.vector, problem.rough_errors())
    if not np.isfinite(energy(u)[0]):
        raise InputError(
            "The model is not valid where the priors come nearest to the fit. Widen the priors, "
            "so that they hold parameters for which the diffusion is positive over the data."
        )
    rows = problem.metric(problem.process.vector) @ np.asarray(local(u)[1][0]) * problem.count**0.5
    own = np.diag(np.where(priors.bounded, 1, _VAGUE / (np.abs(u) + _VAGUE)))
    root = np.linalg.inv(np.linalg.qr(np.vstack([rows, own]), mode="r"))
    for _ in range(2):  # the first curvature may have been measured with unsuitable steps
        with np.errstate(all="ignore"):
            options = {"gtol": _AT_MODE, "maxiter": 60}
            z = scipy.optimize.minimize(whitened, 0 * u, jac=True, method="BFGS", options=options).x
        u = u + root @ z
        loss = problem.loss(np.asarray(local(u)[0][0]), level)
        slopes = np.array([whitened(d, loss)[1] for d in _STEP * np.eye(len(u) + 1, len(u))])
        root = root @ principal_axes((slopes[:-1] - slopes[-1]) / _STEP, _FLAT)[0]
    rises = np.array([energy(u + 3 * axis)[0] for axis in (*root.T, *-root.T)]) - energy(u)[0]
    return _Normal(u, root, bool((np.abs(rises - _RISE) < _RISE_SLACK).all()))


def _chain(potential: Callable, size: int, draws: int, normal: bool, plan: Plan, key: Seed) -> Any:
    from numpyro.infer.hmc import HMCState, hmc
    from numpyro.infer.util import ParamInfo

    warmup, (first, key) = _WARMUP[not normal], jax.random.split(key)
    begin, advance = hmc(partial(potential, plan))
    start = ParamInfo(jax.random.normal(first, (size,)), jnp.array(_HIGH), jnp.zeros(size))
    options = {"adapt_mass_matrix": not normal, "dense_mass": not normal, "rng_key": key}
    accept = _ACCEPTANCE[not normal]
    state = begin(start, warmup, step_size=0.5, target_accept_prob=accept, **options)

    def step(state: HMCState, _: None) -> Any:
        state = advance(state)
        return state, (state.z, state.potential_energy, state.diverging)

    return [a[warmup:] for a in jax.lax.scan(step, state, length=warmup + draws)[1]]


def _run_chains(run: quick_jit, plan: Plan, keys: jax.Array) -> list[np.ndarray]:
    """A thread for each chain: under `vmap` every chain would wait for the longest trajectory."""
    program = run.outermost.lower(plan, keys[0]).compile()
    found = side_by_side(partial(program, plan), keys)
    return [np.stack(column) for column in zip(*found, strict=True)]


def _solver_error(problem: Problem, level: int, vectors: np.ndarray, used: np.ndarray) -> float:
    """`used` holds minus the log-likelihood that the sampler saw at each draw."""
    finer = min(level + 1, problem.observation.levels - 1)
    chosen = np.argsort(used)[(_CHECKED * len(used)).astype(int)]
    exact = [problem.count * problem.point(v, finer).value for v in vectors[chosen]]
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(np.std(exact - used[chosen]), nan=np.inf))
