"""The compiled loops: one long path, and many short ones side by side."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxfp.model.process import Process
from jaxfp.simulate import adaptive, vanishing
from jaxfp.simulate.adaptive import RUNNING, PathState, Randomness
from jaxfp.simulate.forcing import Lag

BLOCK = 4096  # most attempts between two draws of random numbers along one path
WIDTH = 2048  # paths advanced together; few enough to stay in cache and not to wait for stragglers


@jax.jit
def any_vanishes(process: Process, starts: jax.Array, lags: Lag) -> jax.Array:
    def one(x: jax.Array, lag: Lag) -> jax.Array:
        return vanishing.vanishes(lag.process(process), x, lag.length)

    return jax.vmap(one)(starts, lags).any()


def _repeat_last(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda a: jnp.concatenate([a, jnp.repeat(a[-1:], count, axis=0)]), tree)


@partial(jax.jit, static_argnames="may_vanish")
def path(
    process: Process, key: jax.Array, x0: jax.Array, lags: Lag, may_vanish: bool
) -> tuple[jax.Array, jax.Array, PathState]:
    """The state after each lag and its mean over the exposure, NaN from where the path failed;
    and where it ended."""
    n, d = len(lags.length), len(x0)
    block = min(BLOCK, 64 + 8 * n)
    vanishes = any_vanishes(process, x0[None], lags.take(slice(1))) if may_vanish else False
    padded = _repeat_last(lags, block)

    def unfinished(carry: tuple) -> jax.Array:
        state, done, _, _ = carry
        return (done < n) & (state.status == RUNNING)

    def advance(carry: tuple) -> tuple:
        state, done, values, key = carry
        key, subkey = jax.random.split(key)
        random = adaptive.randomness(process, subkey, block, x0.dtype, may_vanish)
        due = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, done, block), padded)
        state, visited, arrived = _block(process, state, due, n - done, random, vanishes)
        found, count = visited[jnp.nonzero(arrived, size=block)[0]], arrived.sum(dtype=done.dtype)
        values = jax.lax.dynamic_update_slice_in_dim(values, found, done, 0)
        return state, done + count, values, key

    values = jnp.zeros((n + block, 2 * d if process.model.averaged else d), x0.dtype)
    first = (adaptive.start(process, x0, lags.take(0)), jnp.zeros((), jnp.int32), values, key)
    state, done, values, _ = jax.lax.while_loop(unfinished, advance, first)
    values = jnp.where(jnp.arange(n)[:, None] < done, values[:n], jnp.nan)
    return values[:, :d], values[:, -d:], state


def _block(
    process: Process,
    state: PathState,
    lags: Lag,
    wanted: jax.Array,
    random: Randomness,
    vanishes: Any,
) -> tuple[PathState, jax.Array, jax.Array]:
    """Use up a block of random numbers: the state, each attempt's values, and which were due."""

    def advance(carry: tuple, mine: Randomness) -> tuple:
        state, count = carry
        moved, arrived, mean = adaptive.attempt(process, state, lags.take(count), mine, vanishes)
        active = (count < wanted) & (state.status == RUNNING)
        arrived &= active
        values = jnp.concatenate([moved.here.x, mean]) if process.model.averaged else mean
        return (adaptive.select(active, moved, state), count + arrived), (values, arrived)

    steps: tuple[jax.Array, jax.Array]
    (state, _), steps = jax.lax.scan(advance, (state, jnp.zeros_like(wanted)), random)
    return state, *steps


@partial(jax.jit, static_argnames="may_vanish")
def ensemble(
    process: Process, key: jax.Array, starts: jax.Array, lags: Lag, may_vanish: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each start one draw of the state after its lag and of its mean over the exposure, NaN
    if the path failed; and the statuses."""
    n = len(starts)
    width = min(WIDTH, n)
    padded = _repeat_last((starts, lags), -n % width)
    starts, lags = jax.tree.map(lambda a: a.reshape(len(a) // width, width, *a.shape[1:]), padded)
    results = jax.lax.map(
        lambda chunk: _side_by_side(process, chunk[0], chunk[1], chunk[2], may_vanish),
        (jax.random.split(key, len(starts)), starts, lags),
    )
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], results)


def _side_by_side(
    process: Process, key: jax.Array, starts: jax.Array, lags: Lag, may_vanish: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    vanishes = any_vanishes(process, starts, lags) if may_vanish else jnp.asarray(False)

    def one(last: tuple, done: jax.Array, lag: Lag, random: Randomness) -> tuple:
        moved, arrived, mean = adaptive.attempt(process, last[0], lag, random, vanishes)
        return adaptive.select(done, last, (moved, mean)), done | arrived | (
            moved.status != RUNNING
        )

    def advance(carry: tuple) -> tuple:
        last, done, key = carry
        key, subkey = jax.random.split(key)
        random = adaptive.randomness(process, subkey, len(starts), starts.dtype, may_vanish)
        return *jax.vmap(one)(last, done, lags, random), key

    states = jax.vmap(partial(adaptive.start, process))(starts, lags)
    first = ((states, starts), jnp.zeros(len(starts), bool), key)
    (states, means), _, _ = jax.lax.while_loop(lambda carry: ~carry[1].all(), advance, first)
    good = states.status[:, None] == RUNNING
    return jnp.where(good, states.here.x, jnp.nan), jnp.where(good, means, jnp.nan), states.status
