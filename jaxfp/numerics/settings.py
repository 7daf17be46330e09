"""The settings of JAX under which the library computes, whatever its caller has chosen.

Each public entry takes them for its own duration, so no global setting changes. A derivative rule
is traced after the entry has returned, and so takes them itself.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax

from jaxfp.numerics.arrays import is_traced


@contextmanager
def own_settings() -> Iterator[None]:
    """A context or a decorator. The caller's precision, device and random generator stay."""
    with (
        # Accelerators multiply float32 at reduced precision by default, which squaring amplifies.
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        # NaN and infinity mark invalid parameters, which a search meets on its way.
        jax.debug_nans(False),
        jax.debug_infs(False),
        # Common random numbers make a simulated likelihood smooth.
        jax.debug_key_reuse(False),
    ):
        yield


@contextmanager
def float64() -> Iterator[None]:
    """`own_settings` in double precision, for work whose results return to the host."""
    with own_settings(), jax.enable_x64(True):
        yield


def precision(*arguments: object) -> AbstractContextManager:
    """Concrete values are worked in float64, and only the result is rounded."""
    return nullcontext() if is_traced(arguments) else jax.enable_x64(True)
