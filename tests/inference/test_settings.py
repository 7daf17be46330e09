"""The caller's keys and default device, through saving and through worker threads."""

import json
import os
import subprocess
import sys

import jax
import pytest

import jaxfp
from tests import exact

ON_SECOND_DEVICE = """
import jax, jax.numpy as jnp
from jaxfp.inference.batch import in_batches

def job(evaluator):
    return jnp.zeros(1).device, evaluator.devices

second = jax.devices()[1]
with jax.default_device(second):
    found = in_batches([job] * 3, lambda: None, True)
assert found == [(second, (second,))] * 3, found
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
