"""The compiled loops: one long path, and many short ones side by side."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxfp.model.process import Process
from jaxfp.simulate import vanishing, walk
from jaxfp.simulate.walk import RUNNING, Randomness, Walker

BLOCK = 4096  # most attempts between two draws of random numbers along one path
WIDTH = 2048  # paths advanced together; few enough to stay in cache and not to wait for stragglers


@jax.jit
def any_vanishes(process: Process, starts: jax.Array, lags: jax.Array) -> jax.Array:
    return jax.vmap(partial(vanishing.vanishes, process))(starts, lags).any()


@partial(jax.jit, static_argnames="may_vanish")
def path(
    process: Process, key: jax.Array, x0: jax.Array, lags: jax.Array, may_vanish: bool
) -> tuple[jax.Array, Walker]:
    """The state after each lag, NaN from where the walk failed; and the last walker."""
    n = len(lags)
    block = min(BLOCK, 64 + 8 * n)
    vanishes = vanishing.vanishes(process, x0, lags[0]) if may_vanish else jnp.asarray(False)
    padded = jnp.pad(lags, (0, block), mode="edge")

    def unfinished(state: tuple) -> jax.Array:
        walker, done, _, _ = state
        return (done < n) & (walker.status == RUNNING)

    def advance(state: tuple) -> tuple:
        walker, done, values, key = state
        key, subkey = jax.random.split(key)
        random = walk.randomness(process, subkey, block, x0.dtype, may_vanish)
        due = jax.lax.dynamic_slice_in_dim(padded, done, block)
        walker, visited, arrived = _block(process, walker, due, n - done, random, vanishes)
        found, count = visited[jnp.nonzero(arrived, size=block)[0]], arrived.sum(dtype=done.dtype)
        values = jax.lax.dynamic_update_slice_in_dim(values, found, done, 0)
        return walker, done + count, values, key

    values = jnp.zeros((n + block, len(x0)), x0.dtype)
    first = (walk.start(process, x0, lags[0]), jnp.zeros((), jnp.int32), values, key)
    walker, done, values, _ = jax.lax.while_loop(unfinished, advance, first)
    return jnp.where(jnp.arange(n)[:, None] < done, values[:n], jnp.nan), walker


def _block(
    process: Process,
    walker: Walker,
    lags: jax.Array,
    wanted: jax.Array,
    random: Randomness,
    vanishes: jax.Array,
) -> tuple[Walker, jax.Array, jax.Array]:
    """Use up a block of random numbers: the walker, each attempt's state, and which were due."""

    def advance(state: tuple, mine: Randomness) -> tuple:
        walker, count = state
        moved, arrived = walk.attempt(process, walker, lags[count], mine, vanishes)
        active = (count < wanted) & (walker.status == RUNNING)
        arrived &= active
        return (walk.select(active, moved, walker), count + arrived), (moved.here.x, arrived)

    steps: tuple[jax.Array, jax.Array]
    (walker, _), steps = jax.lax.scan(advance, (walker, jnp.zeros_like(wanted)), random)
    return walker, *steps


@partial(jax.jit, static_argnames="may_vanish")
def cloud(
    process: Process, key: jax.Array, starts: jax.Array, lags: jax.Array, may_vanish: bool
) -> tuple[jax.Array, jax.Array]:
    """One draw of the state after its lag for each start, NaN if it failed; and the statuses."""
    n, d = starts.shape
    width = min(WIDTH, n)
    extra = -n % width
    starts = jnp.pad(starts, ((0, extra), (0, 0)), mode="edge").reshape(-1, width, d)
    lags = jnp.pad(lags, (0, extra), mode="edge").reshape(-1, width)
    values, status = jax.lax.map(
        lambda chunk: _side_by_side(process, chunk[0], chunk[1], chunk[2], may_vanish),
        (jax.random.split(key, len(lags)), starts, lags),
    )
    return values.reshape(-1, d)[:n], status.reshape(-1)[:n]


def _side_by_side(
    process: Process, key: jax.Array, starts: jax.Array, lags: jax.Array, may_vanish: bool
) -> tuple[jax.Array, jax.Array]:
    vanishes = any_vanishes(process, starts, lags) if may_vanish else jnp.asarray(False)

    def one(walker: Walker, done: jax.Array, lag: jax.Array, random: Randomness) -> tuple:
        moved, arrived = walk.attempt(process, walker, lag, random, vanishes)
        return walk.select(done, walker, moved), done | arrived | (moved.status != RUNNING)

    def advance(state: tuple) -> tuple:
        walkers, done, key = state
        key, subkey = jax.random.split(key)
        random = walk.randomness(process, subkey, len(lags), starts.dtype, may_vanish)
        return *jax.vmap(one)(walkers, done, lags, random), key

    first = (jax.vmap(partial(walk.start, process))(starts, lags), jnp.zeros(len(lags), bool), key)
    walkers, _, _ = jax.lax.while_loop(lambda state: ~state[1].all(), advance, first)
    return jnp.where(walkers.status[:, None] == RUNNING, walkers.here.x, jnp.nan), walkers.status
