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
from scipy import stats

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


def log_likelihood(x, g, D, lag=0.5):
    decay = np.exp(-g * lag)
    return stats.norm.logpdf(x[1:], decay * x[:-1], np.sqrt(D / g * (1 - decay**2))).sum()


def assert_exact(params, stderr, top, x):
    """The errors follow from the independent ones of the regression's slope and variance."""
    wanted, count = closed_form(x), len(x) - 1
    (g, D), rho = wanted.values(), np.exp(-wanted["g"] / 2)
    of_g = 2 / rho * np.sqrt(D / g * (1 - rho**2) / (x[:-1] @ x[:-1]))
    errors = {"g": of_g, "D": D * np.hypot(np.sqrt(2 / count), of_g * (1 / g - 1 / np.expm1(g)))}
    assert stderr == pytest.approx(errors, rel=0.01)
    assert all(abs(params[name] - wanted[name]) < 0.01 * errors[name] for name in wanted)
    assert top == pytest.approx(log_likelihood(x, g, D), abs=0.01)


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
        assert_exact(fit.params, fit.stderr, fit.log_likelihood, x)
    compilations.clear()
    jaxfp.fit_many(OU, [x[30:] for x in SERIES], dt=0.5)
    assert compilations == []


def test_records_on_a_shared_plan_are_whole_fits(tmp_path):
    spiked = SERIES[4].copy()
    spiked[[100, 101]] = np.nan, 14
    series = [*SERIES, 1e3 * SERIES[1], exact.ou_path(9, 300, 0.5, g=0.05, D=1), spiked]
    *fits, odd = jaxfp.fit_many(OU, series, dt=0.5)
    assert [fit.start == fits[0].params for fit in fits] == [False] + [True] * 5 + [False] * 2
    for fit, x in zip(fits, series, strict=False):
        assert fit.converged
        assert_exact(fit.params, fit.stderr, fit.log_likelihood, x)
    x = SERIES[3]
    assert fits[3].naive["g"] == pytest.approx(2 - 2 * (x[:-1] @ x[1:]) / (x[:-1] @ x[:-1]), 1e-3)
    fits[3].save(tmp_path / "fit.json")
    assert str(jaxfp.load(tmp_path / "fit.json")) == str(fits[3])
    assert "missing" in odd.message and "outlier" in odd.message


@pytest.mark.slow
def test_a_shared_plan_keeps_bounds_gaps_and_notes():
    series = [exact.ou_path(seed, 600, 0.5, g=1, D=1) for seed in range(9)]
    series.sort(key=lambda x: closed_form(x)["g"])
    top = (closed_form(series[-2])["g"] + closed_form(series[-3])["g"]) / 2
    fits = jaxfp.fit_many(OU.replace(bounds={"g": (0, top)}), series, dt=0.5)
    assert [fit.params["g"] for fit in fits[-2:]] == [top] * 2
    for fit, x in zip(fits[:-2], series, strict=False):
        assert_exact(fit.params, fit.stderr, fit.log_likelihood, x)
    for k, x in enumerate(series):
        x[10 * k + 5] = np.nan
    fits = jaxfp.fit_many(OU, series, dt=0.5)
    assert fits[4].start == fits[0].params and "1 missing" in fits[4].message
    for fit, x in zip(fits, series, strict=True):
        rows = np.flatnonzero(np.isfinite(x))
        assert fit.log_likelihood == pytest.approx(
            log_likelihood(x[rows], **fit.params, lag=np.diff(rows) / 2), abs=0.01
        )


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
fits = jaxfp.fit_many(OU, SERIES, dt=0.5)
assert fits[-1].start == fits[0].params
print(json.dumps([[fit.params, fit.stderr, fit.log_likelihood] for fit in fits]))
"""
    found = answer(launch(code, XLA_FLAGS="--xla_force_host_platform_device_count=2"))
    for numbers, x in zip(found, SERIES, strict=True):
        assert_exact(*numbers, x)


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
