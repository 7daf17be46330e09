"""The command keeps compiled code between runs. The library changes no setting of JAX's."""

import os
from pathlib import Path

import jax

from jaxfp.cli.programs import Programs
from jaxfp.numerics.compilation import quick_jit


def use_cache() -> None:
    """In JAX's own cache folder if one is set, else the user's; JAXFP_CACHE= turns it off."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            if not (folder := os.environ.get("JAXFP_CACHE", str(home / "jaxfp"))):
                return
            os.makedirs(folder, mode=0o700, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", folder)
        if jax.default_backend() == "cpu" and jax.device_count() == 1:
            quick_jit.store = Programs(Path(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
