"""Choose the smoothness of splines by the marginal likelihood, in Laplace's approximation.

Wood and Fasiolo (2017), Biometrics 73, 1071.
"""

from dataclasses import replace

import numpy as np

from jaxfp.inference.curvature import Curvature
from jaxfp.inference.maximise import Optimum, converge
from jaxfp.inference.problem import Problem
from jaxfp.model.spline import roughness, ties_near_knots
from jaxfp.numerics.arrays import TINY

_RANGE = (1e-7, 1e4)  # of a penalty's weight, relative to the information in one coefficient
_FIRST = 0.05
_STIFF = 200  # the weight that is added by a knot, for each share of the steps that are zero there
_CHANGE = 1e-2, 1e4  # of a weight in one round, at most; smoother curves are the safer
_LEAST = 1e-9  # information, or degrees of freedom
_SETTLED = 0.3, 0.01  # changes that end the search: of the degrees of freedom, and of the weights


def with_penalty(problem: Problem) -> Problem:
    """The one that `smooth` begins with."""
    roots = _roots(problem)
    return _weighted(problem, roots, np.full(len(roots), _FIRST))


def _scaled(roots: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    return np.vstack([np.sqrt(w) * root for w, root in zip(weights, roots, strict=True)])


def _weighted(problem: Problem, roots: list[np.ndarray], weights: np.ndarray) -> Problem:
    scaled = [_scaled(roots, weights)]
    if (ties := exploitable_ties(problem)).any():
        local = np.zeros(len(problem.process.vector))
        for name in ("drift", "log_diffusion"):
            local[problem.process.layout.select(name)] = _STIFF * ties
        scaled += [
            root * np.sqrt((root != 0) @ local / (root != 0).sum(1))[:, None] for root in roots
        ]
    return replace(problem, penalty=np.concatenate(scaled))


def exploitable_ties(problem: Problem) -> np.ndarray:
    """See `ties_near_knots`. A filter's model of the observation explains them otherwise."""
    model, pairs = problem.process.model, problem.record.extent.sample
    plain = model.dim == 1 and not model.features
    return ties_near_knots(model, pairs.x0, pairs.x1) if plain else np.zeros(1)


def smooth(problem: Problem, vector: np.ndarray, max_steps: int) -> tuple[Problem, Optimum]:
    """Alternate between the fit for given weights and the weights for a given fit."""
    roots = _roots(problem)
    weights, used, known = np.full(len(roots), _FIRST), 0, None
    last: tuple[Problem, Optimum] | None = None
    trial = _weighted(problem, roots, weights)
    for _ in range(8):
        problem, optimum = trial, converge(trial, vector, 0, max_steps, known=known)
        vector, used = optimum.point.vector, used + optimum.steps
        if optimum.failure or (known := optimum.curvature) is None:
            # Curves too rough for the solver give way to the smoother ones before them.
            problem, optimum = last or (problem, optimum)
            break
        last = problem, optimum
        # In these directions the penalised information is the identity.
        basis = known.directions[:, known.positive] * np.sqrt(problem.count)
        weights = _update(weights, roots, basis, vector, problem.count)
        trial = _weighted(problem, roots, weights)
        known = known.plus(added := _stiffness(trial) - _stiffness(problem))
        gained = effective_parameters(trial, known) - effective_parameters(
            problem, optimum.curvature
        )
        if abs(gained) < _SETTLED[0]:
            break
        # A step to smoother curves is safe. Any other is left to the search, which checks it.
        if gained < 0 and known.positive.all():
            vector = problem.limits.clip(vector + known.directions @ known.pull(added @ vector))
    return problem, replace(optimum, steps=used)


def effective_parameters(problem: Problem, known: Curvature | None) -> float:
    if problem.penalty is None or known is None:
        return float(problem.limits.free.sum())
    shrunk = np.linalg.svd(problem.penalty @ known.directions, compute_uv=False)
    return known.directions.shape[1] - np.minimum(problem.count * shrunk**2, 1).sum()


def _stiffness(problem: Problem) -> np.ndarray:
    assert problem.penalty is not None
    return problem.penalty.T @ problem.penalty


def _roots(problem: Problem) -> list[np.ndarray]:
    process = problem.process
    information = (replace(problem, penalty=None).metric(process.vector) ** 2).sum(axis=0)
    matrices = roughness(process.model, process.layout)
    return [matrix * np.sqrt(information[matrix.any(axis=0)].mean()) for matrix in matrices]


def _update(
    weights: np.ndarray, roots: list[np.ndarray], basis: np.ndarray, vector: np.ndarray, count: int
) -> np.ndarray:
    """Fellner and Schall's iteration, on the quadratic model of the likelihood along `basis`."""
    along = [root @ basis for root in roots]
    squares = np.array([root.T @ root for root in along])
    slopes = np.array([root @ vector @ root @ basis for root in roots])
    values, vectors = np.linalg.eigh(np.eye(squares.shape[1]) - np.tensordot(weights, squares, 1))
    data = (vectors * np.maximum(values, _LEAST)) @ vectors.T
    first, edges = weights, np.cumsum([len(root) for root in roots])[:-1]
    rank = np.linalg.matrix_rank(np.vstack([root / np.linalg.norm(root) for root in along]), _LEAST)
    for _ in range(60):
        inverse = np.linalg.inv(data + np.tensordot(weights, squares, 1))
        moved = vector + basis @ inverse @ ((first - weights) @ slopes)
        left = np.linalg.svd(_scaled(along, weights), full_matrices=False)[0]
        leverage = (left[:, :rank] ** 2).sum(axis=1)
        prior = np.array([part.sum() for part in np.split(leverage, edges)])
        used = np.maximum(prior - weights * np.einsum("ij,kij->k", inverse, squares), _LEAST)
        rough = np.array([np.sum((root @ moved) ** 2) for root in roots])
        before, weights = weights, np.clip(used / (count * rough + TINY), *_RANGE)
        weights = np.clip(weights, first * _CHANGE[0], first * _CHANGE[1])
        if np.allclose(weights, before, rtol=_SETTLED[1], atol=0):
            break
    return weights
