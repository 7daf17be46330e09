"""Compiled programs on disk, found by their function and arguments.

JAX's own cache finds a program by its lowered code, and tracing and lowering that takes a repeated
command longer than everything else.
"""

import dataclasses
import hashlib
import os
import pickle
import platform
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered, Wrapped

import jaxfp
from jaxfp.numerics.compilation import quick_jit

_DIGEST = hashlib.sha256().digest_size


class _Unnamed(Exception):
    """Something that another process could not recognise."""


class Programs:
    """Runs `quick_jit` functions. What cannot be kept safely is left to JAX."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.RLock()
        self._loaded: dict[tuple, Compiled | None] = {}

    def __call__(self, jitted: Wrapped, static: tuple[int, ...], arguments: tuple) -> Any:
        fixed = tuple(arguments[k] for k in static)
        others = tuple(a for k, a in enumerate(arguments) if k not in static)
        leaves, structure = jax.tree.flatten((others, {}))
        types = tuple((t.shape, t.dtype.name, t.weak_type) for t in map(jax.typeof, leaves))
        signature = (fixed, structure, types, jax.enable_x64.value)
        with self._lock:  # or each thread that asks would compile it
            if (key := (jitted, signature)) not in self._loaded:
                self._loaded[key] = self._find(jitted, signature, arguments)
        if (program := self._loaded[key]) is None:
            return jitted(*arguments)
        # In jax 0.12 the results of a loaded program have types that equal no others.
        return jax.device_put(jax.device_get(program(*others)))

    def _find(self, jitted: Wrapped, signature: tuple, arguments: tuple) -> Compiled | None:
        try:
            text = repr((_setting(), _name(jitted.__wrapped__), _describe(signature)))  # type: ignore[attr-defined]
        except _Unnamed:
            return None
        path = self._folder / f"{hashlib.sha256(text.encode()).hexdigest()}.program"
        if program := _load(path, signature[1]):
            return program
        lowered = jitted.lower(*arguments)
        if "custom_call" in lowered.as_text():  # only lowering links LAPACK's routines
            return None
        compiled = _compile_afresh(lowered)
        _save(path, compiled)
        return compiled


def _compile_afresh(lowered: Lowered) -> Compiled:
    """Code that came out of JAX's cache would be saved without its kernels."""
    switch = "jax_enable_compilation_cache"
    before = jax.config.values[switch]
    try:
        jax.config.update(switch, False)
        reset_cache()
        return lowered.compile()
    finally:
        jax.config.update(switch, before)
        reset_cache()


def _save(path: Path, compiled: Compiled) -> None:
    with suppress(OSError, ValueError, NotImplementedError):
        code, _, results = serialize(compiled)
        content, draft = pickle.dumps((code, results)), path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)


def _load(path: Path, structure: jax.tree_util.PyTreeDef) -> Compiled | None:
    with suppress(OSError, jax.errors.JaxRuntimeError):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
            code, results = pickle.loads(content[_DIGEST:])
            return deserialize_and_load(code, structure, results)
    return None


@cache
def _setting() -> str:
    """All that a program depends on, beside its function and arguments."""
    source = hashlib.sha256()
    for path in sorted(Path(jaxfp.__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    flags = {k: v for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_"))}
    versions = platform.python_version(), jax.__version__, jax.lib.__version__
    return repr((source.hexdigest(), sorted(flags.items()), versions, _processor()))


def _processor() -> tuple[str, ...]:
    """Code runs only where its instructions do. Unlike machines may share a name and a folder."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        kept = "vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa", "cpu\t"
        if lines := [line for line in first if line.startswith(kept)]:
            return platform.machine(), *lines
    found = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    return platform.machine(), platform.processor(), platform.node(), *found


def _name(thing: object) -> str:
    if "<" in (name := getattr(thing, "__qualname__", "<")):  # a closure may hold anything
        raise _Unnamed
    return f"{thing.__module__}.{name}"


def _describe(thing: object) -> object:
    """A value whose repr is the same in every process, and differs where the things do."""
    if isinstance(thing, bool | int | float | str | None):
        return thing
    if isinstance(thing, type | quick_jit):
        return _name(thing)
    if isinstance(thing, jax.tree_util.PyTreeDef):
        parts = [thing.node_data(), *thing.children()]
    elif isinstance(thing, tuple | list):
        parts = list(thing)
    elif dataclasses.is_dataclass(thing):
        parts = [getattr(thing, f.name) for f in dataclasses.fields(thing) if f.compare]
    else:
        raise _Unnamed
    return [_name(type(thing)), *map(_describe, parts)]
