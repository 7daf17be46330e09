"""`jit` that compiles quickly, for code whose time goes into matrix products or that runs rarely.

On a CPU most of a first fit is otherwise spent optimising small loops that never repay it.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

import jax

from jaxfp.numerics.arrays import is_traced

_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def run_directly(jitted: Any, static: tuple[int, ...], arguments: tuple[Any, ...]) -> Any:
    return jitted(*arguments)


# The command puts its own function here, which keeps compiled programs between runs.
runner: ContextVar[Callable[[Any, tuple[int, ...], tuple[Any, ...]], Any]] = ContextVar(
    "runner", default=run_directly
)


@cache
def compiler_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    for count in range(len(_OPTIONS), 0, -1):
        options = dict(list(_OPTIONS.items())[:count])
        try:
            jax.jit(lambda: (), compiler_options=options).lower().compile()
            return options
        except jax.errors.JaxRuntimeError:
            continue
    return {}


def quick_jit(
    function: Callable[..., Any], static: tuple[int, ...] = (), effort: int = 0
) -> Callable[..., Any]:
    """Concrete arguments give concrete results, even inside a caller's `jit`.

    An `effort` of 1 compiles three times as long, and speeds up elementwise work.
    """
    nested = jax.jit(function, static_argnums=static)

    @cache
    def outermost() -> Callable[..., Any]:  # JAX takes options only at the top of a program
        options = {k: effort if k.endswith("level") else v for k, v in compiler_options().items()}
        return jax.jit(function, static_argnums=static, compiler_options=options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if is_traced(arguments):
            return nested(*arguments)
        with jax.core.eval_context():
            return runner.get()(outermost(), static, arguments)

    return call


@contextmanager
def only_compiling() -> Iterator[None]:
    """Calls of `quick_jit` functions are not run; each is compiled while the next is traced."""
    x64 = jax.enable_x64.value

    def build(lowered: Any) -> None:
        with jax.enable_x64(x64), jax.core.eval_context():  # JAX finds code by these settings
            lowered.compile()

    with ThreadPoolExecutor() as pool:
        token = runner.set(
            lambda jitted, _, arguments: pool.submit(build, jitted.lower(*arguments))
        )
        try:
            yield
        finally:
            runner.reset(token)
