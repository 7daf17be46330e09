"""The probability-integral transform of transitions in several dimensions.

Each observation is pooled with draws from the model's law for it, and the pool is matched one to
one with points that are each uniform on the cube. Under the model the observation is just another
member of its pool, so its point is exactly uniform, however few the draws. Their number decides
only how closely that point follows Rosenblatt's transform.
"""

from typing import Any

import jax
import numpy as np
from scipy import optimize, special
from scipy.spatial import distance
from scipy.stats import qmc

from jaxfp.data.transitions import Pairs
from jaxfp.model.process import Process
from jaxfp.simulate.inputs import as_key
from jaxfp.simulate.sample import endpoints

_DRAWS = 1 << 20  # in all, unless the pools would be smaller than 32


def uniforms(process: Process, pairs: Pairs, key: Any = 0) -> np.ndarray:
    """Shape (n, d): independent and uniform on (0, 1) if the model is true.

    Column j tells where coordinate j fell, given the coordinates before it.
    """
    n, d = len(pairs.lag), process.dim
    size = 1 << int(np.clip(np.log2(_DRAWS / n), 5, 7))
    # Folded, so that the draws are independent of data simulated with the same key.
    for_paths, for_design = jax.random.split(jax.random.fold_in(as_key(key), 0x5EED))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(for_design)))
    draws = np.reshape(endpoints(process, for_paths, pairs.x0, pairs.lag, size - 1), (n, -1, d))
    pools = np.concatenate([pairs.x1.reshape(n, 1, d), draws], axis=1)
    order = rng.permuted(np.tile(np.arange(size), (n, 1)), axis=1)  # ties then break fairly
    scores = _normal_scores(_unwrapped(process, np.take_along_axis(pools, order[..., None], 1)))
    design = qmc.Sobol(d, seed=rng).random(size)
    found = np.empty((n, d))
    for i, place in enumerate(order.argmin(axis=1)):
        points = np.clip((design + rng.random(d)) % 1, 1e-15, 1 - 1e-15)
        cost = distance.cdist(scores[i], special.ndtri(points), "sqeuclidean")
        _, partner = optimize.linear_sum_assignment(cost)
        found[i] = points[partner[place]]
    return found


def _unwrapped(process: Process, pools: np.ndarray) -> np.ndarray:
    """Cut each ring opposite to the pool's mean direction."""
    for axis in np.flatnonzero(process.periodic):
        turns = np.exp(2j * np.pi * pools[..., axis] / (process.upper[axis] - process.lower[axis]))
        pools[..., axis] = np.angle(turns * turns.mean(axis=1, keepdims=True).conj())
    return pools


def _normal_scores(pools: np.ndarray) -> np.ndarray:
    """Each coordinate, less its regression on those before it, as a normal quantile of its rank."""
    size = pools.shape[1]
    quantiles = special.ndtri((np.arange(size) + 0.5) / size)

    def ranked(values: np.ndarray) -> np.ndarray:
        return quantiles[values.argsort(axis=1).argsort(axis=1)]

    columns: list[np.ndarray] = []
    for values in np.moveaxis(pools, 2, 0):
        rest = ranked(values)
        for earlier in columns:
            rest -= earlier * (rest * earlier).sum(axis=1, keepdims=True) / (quantiles**2).sum()
        columns.append(ranked(rest))
    return np.stack(columns, axis=2)
