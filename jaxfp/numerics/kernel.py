"""A loop over a few numbers as one CPU kernel.

The XLA of jaxlib 0.10 launches each operation of a loop's body on its own, which for scalars costs
twenty times the arithmetic, unless the call is marked as small. Later releases find such loops
themselves. The mark is not a public interface, so it is used only on the release that was tested.
"""

from functools import partial
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import Jaxpr, jaxprs_in_params

_RELEASE = "0.10.2"
_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
_FEW = 16  # loops of a batch that are quicker in turn than side by side
_LARGEST = 512  # numbers in an array; XLA hands much larger ones to libraries and threads
# What such a kernel can hold: no scatter, sort or call to a library.
_OPERATIONS = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    concatenate cond convert_element_type cos cosh custom_jvp_call div dynamic_slice eq erf exp
    expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not or pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    reshape round rsqrt scan select_n shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack
"""


def as_one_kernel(loop: jax.stages.Wrapped, *arguments: object) -> Any:
    """`loop(*arguments)` of a jitted function, inside another."""
    if jaxlib.__version__ != _RELEASE or jax.default_backend() != "cpu":
        return loop(*arguments)
    program = loop.trace(*arguments).jaxpr
    closes_over_tracers = len(program.in_avals) > len(jax.tree.leaves(arguments))
    if closes_over_tracers or not _fits(program.jaxpr):
        return loop(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def reading_all(*arguments: object) -> tuple:
        return loop(*arguments), [leaf.ravel()[:1] for leaf in jax.tree.leaves(arguments)]

    @custom_vmap
    def marked(*arguments: object) -> Any:
        # XLA aborts if a kernel has an unused argument. So each is read, and the barriers keep the
        # compiler from replacing one by a constant or from dropping what was read.
        both = reading_all(*jax.lax.optimization_barrier(arguments))
        return jax.lax.optimization_barrier(set_xla_metadata(both, **_MARK))[0]

    @marked.def_vmap
    def batched(size: int, mapped: list, *arguments: object) -> tuple:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        result = jax.vmap(sequential_vmap(marked) if size <= _FEW else loop, axes)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    kernel = jax.custom_jvp(marked)
    kernel.defjvp(partial(jax.jvp, loop))  # tangents may come in batches of any size
    return kernel(*arguments)


def _fits(program: Jaxpr) -> bool:
    for equation in program.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        arrays = equation.invars if name.startswith("reduce") else equation.outvars
        small = inner or all(np.prod(getattr(v.aval, "shape", ())) <= _LARGEST for v in arrays)
        if not (small and name in _OPERATIONS.split() and all(map(_fits, inner))):
            return False
    return True
