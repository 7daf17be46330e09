import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

# Most of the suite's time goes into tracing and compiling, with both cores already busy.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="session")
def shared_compilations(tmp_path_factory):
    """What one worker of this run has compiled, the other need not."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = tmp_path_factory.getbasetemp().parent / "compiled"
        jax.config.update("jax_compilation_cache_dir", str(folder))


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """Compiled kernels are mapped into memory, and XLA crashes at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if "slow" in request.keywords and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles something."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
