"""`jit` that compiles quickly, for code whose time goes into matrix products or that runs rarely.

On a CPU most of a first fit is otherwise spent optimising small loops that never repay it.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property, update_wrapper, wraps
from typing import Any, ClassVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxfp.numerics.arrays import is_traced
from jaxfp.numerics.pytrees import take
from jaxfp.numerics.settings import own_settings

CORES = min(os.cpu_count() or 1, 8)  # that are put to work
_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    # Each part is a module of LLVM's, with a cost of its own; the default is 32.
    "xla_cpu_parallel_codegen_split_count": CORES,
    "xla_cpu_use_fusion_emitters": False,
}

_NO_LIBRARIES = {"xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def compiler_options(libraries: bool = True) -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    for count in range(len(_OPTIONS), 0, -1) if libraries else [0]:
        options = dict(list(_OPTIONS.items())[:count]) or compiler_options() | _NO_LIBRARIES
        try:
            jax.jit(lambda: (), compiler_options=options).lower().compile()
            return options
        except jax.errors.JaxRuntimeError:
            continue
    return {} if libraries else compiler_options()


class quick_jit:
    """Concrete arguments give concrete results, even inside a caller's `jit`.

    An `effort` of 1 compiles three times as long, and speeds up elementwise work. XLA's
    `libraries` are slow on sums over many short axes.
    """

    # Like JAX's own cache, a store of compiled programs serves the whole process. It changes no
    # result. The command sets one.
    store: ClassVar[Callable[[Any, tuple[int, ...], tuple[Any, ...]], Any] | None] = None

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[int, ...] = (),
        effort: int = 0,
        libraries: bool = True,
    ) -> None:
        update_wrapper(self, function)
        self._function, self._static, self._effort = function, static, effort
        self._libraries = libraries
        self._nested = jax.jit(function, static_argnums=static)

    @cached_property
    def outermost(self) -> Any:  # JAX takes options only at the top of a program
        known = compiler_options(self._libraries).items()
        options = {k: self._effort if k.endswith("level") else v for k, v in known}
        return jax.jit(self._function, static_argnums=self._static, compiler_options=options)

    def __call__(self, *arguments: object) -> Any:
        if is_traced(arguments):
            return self._nested(*arguments)
        with jax.core.eval_context():
            if quick_jit.store is None:
                return self.outermost(*arguments)
            return quick_jit.store(self.outermost, self._static, arguments)


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`map`, in threads. XLA runs one thread's programs in turn, and a small one fills one core."""
    items, settings = list(items), inherited_settings()
    if len(items) < 2 or jax.default_backend() != "cpu":
        return [function(item) for item in items]

    def run(item: object) -> Any:
        with settings():
            return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(run, items))


def inherited_settings() -> Callable[[], Any]:
    """A context in which another thread has this one's precision and device."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    @contextmanager
    def settings() -> Iterator[None]:
        with own_settings(), jax.enable_x64(x64), jax.default_device(device):
            yield

    return settings


def staged(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`quick_jit` whose concrete results are NumPy's, so that the next step compiles nothing."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = quick_jit(function, static)

        @wraps(function)
        def call(*arguments: object) -> Any:
            result = compiled(*arguments)
            return result if is_traced(result) else jax.tree.map(np.asarray, result)

        return call

    return decorate


def over_devices(function: Callable[[Any, Any], Any], shared: object, rows: object) -> Any:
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
    )(shared, take(rows, index))
    return take(result, slice(count))
