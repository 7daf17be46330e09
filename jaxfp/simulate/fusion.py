"""Compile the loop of a one-dimensional path for the CPU as one kernel.

In jax 0.10 XLA dispatches each operation of each step by itself, which costs ten times the
arithmetic. It fuses the smallest loops unasked; this sets the same marks on a larger one. Newer
releases are as fast without them.

The compiler aborts if a marked loop needs a library call, as a batched one does. So the marks are
set in one release only, and only on scalar arithmetic: formulas in one dimension, outside any
transformation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jaxlib

from jaxfp.model.process import Process

_RELEASE = "0.10.2"


def can_fuse(process: Process) -> bool:
    scalar = process.dim == 1 and process.model.symbolic
    return scalar and jaxlib.__version__ == _RELEASE and jax.default_backend() == "cpu"


def fused(loop: Callable[..., Any], *args: Any) -> Any:
    """`loop(*args)`, where `loop` is jitted."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(loop(*args), xla_cpu_small_call="true", inlineable="false")
