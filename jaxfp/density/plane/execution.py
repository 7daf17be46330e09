"""How the two-dimensional solver is compiled, and divided among devices."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxfp.model.parameters import is_traced

_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@cache
def hasty_options() -> dict[str, Any]:
    """Options that trade running time for compiling time, as far as this XLA knows them."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options={name: _HASTY[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in _HASTY.items() if on_cpu and known(name)}


def hasty(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit` for code that runs only a few times. Concrete arguments give NumPy results."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static)

        @cache
        def outermost() -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static, compiler_options=hasty_options())

        @wraps(function)
        def call(*arguments: Any) -> Any:
            if is_traced(arguments):
                return nested(*arguments)
            with jax.core.eval_context():  # concrete values stay concrete inside a caller's jit
                return jax.tree.map(np.asarray, outermost()(*arguments))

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
