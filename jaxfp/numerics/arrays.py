"""Code that runs in NumPy on concrete values, and in JAX on traced ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy, which needs no compilation, unless something is being traced."""
    return jnp if is_traced(*trees) else np


def constant(tree: Any) -> Any:
    """`stop_gradient` that leaves concrete arrays as they are."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def padded(x: Any) -> Any:
    """The points, with the last repeated up to one of a few sizes."""
    size = max(512, 1 << (len(x) - 1).bit_length())
    xp = namespace(x)
    return xp.concatenate([x, xp.repeat(x[-1:], size - len(x), axis=0)])


def on_device(tree: Any) -> Any:
    """Strongly typed too: a Python number in one fit and a NumPy one in the next compile twice."""
    typed = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, int | float) else a, tree)
    return jax.device_put(typed)
