"""Calling a user's function, and noticing when the constants that it reads have changed."""

import hashlib
import inspect
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jax.typing import ArrayLike

from jaxfp.errors import ModelError


def call(function: Callable, x: Sequence, params: object, forcing: Mapping[str, Any]) -> Any:
    """`f(*x, params)`, with those of time and the inputs that it takes as keywords."""
    if isinstance(function, jax.stages.Wrapped):  # its own `jit` would keep the old constants
        function = getattr(function, "__wrapped__", function)
    try:
        return function(*x, params, **{name: forcing[name] for name in keywords(function, forcing)})
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ModelError(
            "JAX cannot trace the model's function. Use jax.numpy in place of NumPy or math, "
            "and jnp.where in place of if."
        ) from error
    except (KeyError, TypeError) as error:
        if error.__traceback__ and error.__traceback__.tb_next is None:  # the call itself failed
            form = "f(x, params), of two" if len(x) == 1 else "f(y, x, params) for a law, of three"
            raise ModelError(
                f"A model's function is {form} arguments, and keywords for what time= and inputs= "
                f"name: {error}"
            ) from error
        if params is not None and not isinstance(error, KeyError):
            raise
        raise ModelError(
            f"The model's function reads a parameter that has no value ({error}). "
            "Give starting values with Model(..., params=...)."
        ) from error


def keywords(function: Callable, names: Collection[str]) -> list[str]:
    if not names:
        return []
    taken = inspect.signature(function).parameters
    anything = any(p.kind is p.VAR_KEYWORD for p in taken.values())
    return [name for name in names if anything or name in list(taken)[2:]]


@dataclass(frozen=True)
class Snapshot:
    """What a function computed when it was looked at.

    JAX reuses compiled code for the same function, whatever has become of the constants that it
    reads from outside itself. Snapshots differ when those do, and keep the values of their day.
    """

    digest: Any
    program: ClosedJaxpr = field(compare=False, repr=False)
    tracers: Sequence[jax.Array] = field(default=(), compare=False)

    def serves(self, *arguments: jax.Array) -> bool:
        wanted = [(a.shape, a.dtype) for a in self.program.in_avals]
        return wanted == [(a.shape, a.dtype) for a in arguments]

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        return jaxpr_as_fun(self.program)(*arguments)[0]


def snapshot(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> Snapshot | None:
    """None if the function fails, which it will do again with a message when it is used."""
    arguments = [jax.ShapeDtypeStruct(shape, jax.numpy.result_type(float)) for shape in shapes]
    try:
        program = jax.make_jaxpr(function)(*arguments)
    except Exception:
        return None
    if tracers := [value for value in program.consts if isinstance(value, jax.core.Tracer)]:
        return Snapshot(object(), program, tracers)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(program.jaxpr)).encode())
    with jax.core.eval_context():
        program = _copied(program, digest)
    return Snapshot(digest.hexdigest(), program)


def _copied(thing: object, digest: "hashlib._Hash") -> Any:
    """A program with its own copies of its constants at every depth, which go into `digest`."""

    def each(things: Iterable) -> list[Any]:
        return [_copied(item, digest) for item in things]

    if isinstance(thing, ClosedJaxpr | Jaxpr):  # two classes or one, by the version of JAX
        body: Any = getattr(thing, "jaxpr", thing)
        body = body.replace(eqns=each(body.eqns), outvars=each(body.outvars))
        if not isinstance(thing, ClosedJaxpr):
            return body
        return ClosedJaxpr(body, [_constant(value, digest) for value in thing.consts])
    if isinstance(thing, JaxprEqn):
        params = dict(zip(thing.params, each(thing.params.values()), strict=True))
        return thing.replace(invars=each(thing.invars), params=params)
    if isinstance(thing, Literal):
        return Literal(_constant(thing.val, digest), thing.aval)
    return tuple(each(thing)) if type(thing) is tuple else thing


def _constant(value: ArrayLike, digest: "hashlib._Hash") -> Any:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    # The user may yet change a NumPy array in place.
    return value if isinstance(value, jax.Array | int | float | complex) else np.array(value)
