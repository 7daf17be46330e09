"""How the two-dimensional solver is compiled, and divided among devices."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxfp.numerics.arrays import is_traced
from jaxfp.numerics.compilation import quick_jit


def staged(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`quick_jit` whose concrete results are NumPy's, so that the next step compiles nothing."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = quick_jit(function, static)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            result = compiled(*arguments)
            return result if is_traced(result) else jax.tree.map(np.asarray, result)

        return call

    return decorate


def over_devices(function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
    """`function(shared, rows)`, with the independent rows divided among the devices."""
    devices = jax.local_devices()
    if len(devices) == 1:
        return function(shared, rows)
    count = len(jax.tree.leaves(rows)[0])
    index = np.arange(count + -count % len(devices)) % count
    split = PartitionSpec("starts")
    result = jax.shard_map(
        function,
        mesh=Mesh(np.array(devices), ("starts",)),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )(shared, jax.tree.map(lambda a: a[index], rows))
    return jax.tree.map(lambda a: a[:count], result)
