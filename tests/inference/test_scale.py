"""Long records, batches, several devices and several processes."""

import json
import os
import socket
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jaxfp
from jaxfp import Model
from tests import exact

OU = Model("-g*x", "D")
SERIES = [exact.ou_path(seed, 200 + 90 * seed, 0.5, g=1, D=1) for seed in range(6)]


def closed_form(*series):
    x0, x1 = (np.concatenate([x[part] for x in series]) for part in (slice(-1), slice(1, None)))
    rho = x0 @ x1 / (x0 @ x0)
    g = -np.log(rho) / 0.5
    return {"g": g, "D": g * np.mean((x1 - rho * x0) ** 2) / (1 - rho**2)}


@pytest.mark.slow
def test_a_memory_map_is_reduced_in_bounded_memory(tmp_path):
    x = exact.ou_path(0, 4_000_000, 0.5, g=1, D=1)
    np.save(tmp_path / "x.npy", x)
    jaxfp.fit(OU, x[:100_000], dt=0.5)
    tracemalloc.start()
    fit = jaxfp.fit(OU, np.load(tmp_path / "x.npy", mmap_mode="r"), dt=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes
    assert fit.params == pytest.approx(closed_form(x), abs=0.02 * fit.stderr["D"])


@pytest.mark.slow
def test_a_batch_gives_each_answer_and_a_bad_series_fails_alone(compilations):
    with pytest.warns(jaxfp.ConvergenceWarning, match="1 of 7") as seen:
        *fits, bad = jaxfp.fit_many(OU, [*SERIES, np.ones(50)], dt=0.5)
    assert len(seen) == 1
    assert not bad.converged and "constant" in str(bad) and np.isnan(bad.params["g"])
    for fit, x in zip(fits, SERIES, strict=True):
        assert fit.params == pytest.approx(closed_form(x), abs=0.02 * fit.stderr["D"])
        assert fit.stderr == pytest.approx(jaxfp.fit(OU, x, dt=0.5).stderr, rel=1e-7)
    compilations.clear()
    jaxfp.fit_many(OU, [x[30:] for x in SERIES[:3]], dt=0.5)
    assert compilations == []


def test_rolling_windows():
    x = SERIES[-1]
    times, fits = jaxfp.fit_rolling(OU, x, dt=0.5, window=301, step=150)
    assert times == pytest.approx([75, 150, 225])
    assert fits[1].params == pytest.approx(closed_form(x[150:451]), rel=1e-3)


def launch(code, *arguments, **variables):
    preamble = "import json, sys, jax, jaxfp\nfrom tests.inference.test_scale import OU, SERIES\n"
    return subprocess.Popen(
        [sys.executable, "-c", preamble + code, *map(str, arguments)],
        cwd=Path(__file__).parent.parent.parent,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        text=True,
    )


def answer(process):
    try:
        return json.loads(process.communicate(timeout=400)[0].splitlines()[-1])
    finally:
        process.kill()


@pytest.mark.slow
def test_a_batch_is_sharded_over_devices():
    code = """
assert jax.device_count() == 2
print(json.dumps([fit.params for fit in jaxfp.fit_many(OU, SERIES, dt=0.5)]))
"""
    found = answer(launch(code, XLA_FLAGS="--xla_force_host_platform_device_count=2"))
    for params, x in zip(found, SERIES, strict=True):
        assert params == pytest.approx(jaxfp.fit(OU, x, dt=0.5).params, rel=1e-6)


@pytest.mark.slow
def test_two_processes_combine_their_sums():
    code = """
address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
# Gloo would listen on the address of the host's name.
from jax._src import distributed, xla_bridge
client = distributed.global_state.client
gloo = xla_bridge._jax.make_gloo_tcp_collectives(client, hostname="127.0.0.1")
xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(gloo))
fit = jaxfp.fit(OU, SERIES[rank::2], dt=0.5, distributed=True)
print(json.dumps([fit.params, fit.stderr, fit.n_transitions]))
"""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    hosts = [launch(code, port, rank, no_proxy="127.0.0.1") for rank in range(2)]
    try:
        first, second = map(answer, hosts)
    finally:
        for host in hosts:
            host.kill()
    alone = jaxfp.fit(OU, SERIES, dt=0.5)
    assert first == second
    assert first[0] == pytest.approx(alone.params, rel=1e-5)
    assert first[0] == pytest.approx(closed_form(*SERIES), rel=1e-4)
    assert first[1] == pytest.approx(alone.stderr, rel=1e-3)
    assert first[2] == alone.n_transitions
