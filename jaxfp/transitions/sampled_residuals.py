"""The probability-integral transform of transitions, by simulation.

Each observation is pooled with draws from the model's law for it, and the pool is matched one to
one with points that are each uniform on the cube. Under the model the observation is just another
member of its pool, so its point is exactly uniform, however few the draws. Their number decides
only how closely that point follows the transform of Rosenblatt (1952).
"""

import jax
import numpy as np
from scipy import optimize, special
from scipy.spatial import distance
from scipy.stats import qmc

from jaxfp.data.record import Record
from jaxfp.data.transitions import Pairs
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import CERTAIN, Seed, padded
from jaxfp.simulate.inputs import as_key
from jaxfp.simulate.sample import endpoints
from jaxfp.transitions.domain import periods

_DRAWS = 1 << 20  # in all, unless the pools would be smaller than 32


def uniforms(process: Process, record: Record, key: Seed = 0) -> np.ndarray:
    """Shape (n, d), or (n,) if d = 1: independent and uniform on (0, 1) if the model is true.

    Column j tells where coordinate j fell, given the coordinates before it.
    """
    pairs = record.pairs()
    n, d = len(pairs.lag), process.dim
    size = 1 << int(np.clip(np.log2(_DRAWS / n), 5, 7))
    # Folded, so that the draws are independent of data simulated with the same key.
    for_paths, for_design = jax.random.split(jax.random.fold_in(as_key(key), 0x5EED))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(for_design)))
    draws = _draws(process, record, pairs, for_paths, size - 1)
    pools = np.concatenate([pairs.x1.reshape(n, 1, d), draws], axis=1)
    order = rng.permuted(np.tile(np.arange(size), (n, 1)), axis=1)  # ties then break fairly
    scores = _normal_scores(_unwrapped(process, np.take_along_axis(pools, order[..., None], 1)))
    design = qmc.Sobol(d, seed=rng).random(size)
    found = np.empty((n, d))
    for i, place in enumerate(order.argmin(axis=1)):
        points = np.clip((design + rng.random(d)) % 1, CERTAIN, 1 - CERTAIN)
        cost = distance.cdist(scores[i], special.ndtri(points), "sqeuclidean")
        _, partner = optimize.linear_sum_assignment(cost)
        found[i] = points[partner[place]]
    return found[:, 0] if d == 1 else found


def _draws(process: Process, record: Record, pairs: Pairs, key: jax.Array, m: int) -> np.ndarray:
    """m ends for each transition, (n, m, d). Across missing rows the inputs go on changing."""
    shape, names = (len(pairs.lag), m, process.dim), process.model.inputs
    if not process.model.forcing:
        return np.reshape(endpoints(process, key, pairs.x0, pairs.lag, m), shape)
    times, inputs = record.clock(), record.input_table(names)
    changes = np.flatnonzero(np.diff(inputs, axis=0).any(axis=1) & np.isfinite(times[1:])) + 1
    changes = np.append(changes, len(times))
    draws = np.broadcast_to(pairs.x0.reshape(shape[0], 1, -1), shape).copy()
    rows = pairs.row0.copy()
    while len(going := np.flatnonzero(rows < pairs.row1)):
        begin, key = rows[going], jax.random.fold_in(key, 1)
        rows[going] = np.minimum(changes[changes.searchsorted(begin, "right")], pairs.row1[going])
        lags, index = times[rows[going]] - times[begin], padded(np.arange(len(going) * m))
        starts, own = draws[going].reshape(-1, shape[2])[index], index // m
        ends = endpoints(process, key, starts, lags[own], 1, times[begin][own], inputs[begin][own])
        draws[going] = np.reshape(ends, (-1, shape[2]))[: len(going) * m].reshape(-1, *shape[1:])
    return draws


def _unwrapped(process: Process, pools: np.ndarray) -> np.ndarray:
    """Cut each ring opposite to the pool's mean direction."""
    for axis in np.flatnonzero(process.periodic):
        turns = np.exp(2j * np.pi * pools[..., axis] / periods(process)[axis])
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
