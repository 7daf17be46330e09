"""The caller's settings of JAX, keys and default device."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfp
from jaxfp import Model
from tests import exact

ON_SECOND_DEVICE = """
import jax, jax.numpy as jnp
from jaxfp.numerics.compilation import side_by_side

second = jax.devices()[1]
with jax.default_device(second):
    found = side_by_side(lambda _: jnp.zeros(1).device, range(3))
assert found == [second] * 3, found
"""


@pytest.mark.slow
def test_worker_threads_keep_the_default_device():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_SECOND_DEVICE], env=os.environ | flags, check=True)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_fit_made_with_a_key_is_saved(make, tmp_path):
    x = exact.ou_path(0, 200, 0.5, g=1, D=1)
    fit = jaxfp.fit(jaxfp.models.ou(), x, dt=0.5, key=make(7), method="euler")
    fit.save(tmp_path / "first.json")
    back = jaxfp.load(tmp_path / "first.json")
    back.save(tmp_path / "second.json")
    assert back.params == fit.params
    assert json.loads((tmp_path / "second.json").read_text())["method"]["key"] == [0, 7]


def test_keys_of_another_generator(tmp_path):
    with jax.default_prng_impl("rbg"):
        fit = jaxfp.fit(jaxfp.models.ou(), X, dt=0.5, key=jax.random.key(7), method="euler")
        raw, typed = (fit.simulate(make(7), n=3) for make in (jax.random.PRNGKey, jax.random.key))
    fit.save(tmp_path / "fit.json")
    assert jaxfp.load(tmp_path / "fit.json").params == fit.params
    np.testing.assert_array_equal(raw, typed)


X = exact.ou_path(0, 100, 0.5, g=1, D=1)
XY = np.stack([X, exact.ou_path(1, 100, 0.5, g=1, D=1)], axis=1)
HIDDEN = {"state": ("x", "v"), "observe": "x"}
KINDS = {
    "plain": (Model("-g*x", "D"), X, {}),
    "euler": (Model(["-g*x", "-g*y"], "D"), XY, {"method": "euler"}),
    "kalman": (Model("-g*x", "D"), X, {"solver": "kalman"}),
    "cubature": (Model(["v", "-k*x^3 - g*v"], [0, "D"], **HIDDEN), X, {}),
    "noise": (Model("-g*x^3", "D", noise="s"), X, {}),
    "plane": (Model(["-g*x^3", "-g*y"], "D"), XY, {}),
    "bridges": (Model(["-g*x^3", "-g*y"], "D"), XY, {"solver": "simulation"}),
    "forced": (Model("a*cos(t) - g*x^3", "D", time="t"), X, {}),
    "jumps": (Model("-g*x", "D", jumps=jaxfp.Jumps()), X, {}),
    "noisy jumps": (Model("-g*x", "D", noise="s", jumps=jaxfp.Jumps()), X, {}),
    "kernel": (Model("-g*x^3", "D"), X, {"solver": "kernel"}),
    "transient": (Model("-g*x", "D"), 30 * np.exp(-np.arange(30) / 8) + X[:30] / 50, {}),
    "ring": (Model("-g*sin(x)", "D", domain=(-np.pi, np.pi), boundary="periodic"), X, {}),
    "first value": (Model("-g*x^3", "D"), X, {"initial": "stationary"}),
    "binned": (Model("-g*x", "D"), X, {"method": "binned"}),
}
SOME = [k if k == "kalman" else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]


@contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.default_matmul_precision("bfloat16"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def test_a_fit_is_the_same_under_strict_settings():
    model, data, options = KINDS["kalman"]

    def results():
        fit = jaxfp.fit(model, data, dt=0.5, **options)
        return fit.params, fit.goodness_of_fit().p_value, fit.drift(1.0)

    with strict(), jax.transfer_guard("disallow"):
        found = results()
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert found == results()


@pytest.mark.parametrize("kind", SOME)
def test_every_gradient_in_parameters_and_data_lowers_for_cuda(kind):
    """With no call to the host, and with products at full precision whatever the settings."""
    model, like, options = KINDS[kind]

    def loss(params, data):
        data = like if kind == "binned" else data  # which alone refuses traced data
        return jaxfp.objective(model, data, dt=0.5, level=0, like=like, **options)(params)

    params = dict.fromkeys(model.names, 1.0)
    with jax.enable_x64(True):  # while this lives, JAX remembers the precision of its constants
        double = jax.make_jaxpr(loss)(params, like)
    assert double.out_avals[0].dtype == np.float64
    with strict():
        # The inner jit puts off the derivative rules until the loss has returned.
        export = jax.export.export(jax.jit(jax.grad(jax.jit(loss), (0, 1))), platforms=["cuda"])
        text = export(params, like).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "stablehlo.multiply" in text and [p for p in products if "HIGHEST" not in p] == []
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)


@pytest.mark.slow
def test_traced_values_of_a_steep_transient(x64):
    model, like, _ = KINDS["transient"]
    loss = jax.jit(lambda x: jaxfp.objective(model, x, dt=0.5, like=like)({"g": 0.25, "D": 0.001}))
    x, decay = 1.1 * like, np.exp(-0.125)
    wanted = stats.norm.logpdf(x[1:], decay * x[:-1], np.sqrt(0.004 * (1 - decay**2)))
    assert loss(x) == pytest.approx(-wanted.mean(), abs=1e-5)
