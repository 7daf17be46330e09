"""Cubature rules for the standard normal law, with positive weights: points as columns."""

import itertools
from functools import cache

import numpy as np


@cache
def normal_rule(tensor: int, nodes: int, others: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite `nodes` on the first `tensor` axes, times a rule of degree 3 or 5."""
    points, weights = _on_axes(others) if degree == 3 else _on_axes_and_corners(others)
    x, w = np.polynomial.hermite_e.hermegauss(max(nodes, 1))
    for _ in range(tensor):
        points = np.vstack([np.repeat(x, len(weights)), np.tile(points, len(x))])
        weights = np.outer(w / w.sum(), weights).ravel()
    return points, weights


def _on_axes(size: int) -> tuple[np.ndarray, np.ndarray]:
    return size**0.5 * np.hstack([np.eye(size), -np.eye(size)]), np.full(2 * size, 0.5 / size)


def _on_axes_and_corners(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Stroud's rule. Beyond four axes it takes a fraction of the corners, and so misses only the
    mean product of some four or five different coordinates."""
    if size < 3:
        return _three_nodes(size)
    basic = min(size, max(4, (size - 1).bit_length() + 1))
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=basic))).T
    odd = (s for k in range(1, basic + 1, 2) for s in itertools.combinations(range(basic), k))
    factors = [*((k,) for k in range(4)), (0, 1, 2, 3)] if size == 5 else list(odd)[:size]
    corners = np.array([signs[list(subset)].prod(axis=0) for subset in factors])
    axes = _on_axes(size)[0] * ((size + 2) / (2 * size)) ** 0.5
    weights = 4 / (size + 2) ** 2, ((size - 2) / (size + 2)) ** 2 / corners.shape[1]
    points = np.hstack([axes, corners * ((size + 2) / (size - 2)) ** 0.5])
    return points, np.repeat(weights, [2 * size, corners.shape[1]])


def _three_nodes(size: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.array(list(itertools.product(range(3), repeat=size))).T
    return (index - 1) * 3**0.5, np.array([1 / 6, 2 / 3, 1 / 6])[index].prod(axis=0)
