"""A function's constants may change between calls, and each call sees those of its moment."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfp
from jaxfp.model.process import Process
from tests import exact

SCALE = 1.0


def in_a_global():
    return lambda: SCALE, lambda value: globals().update(SCALE=value)


def in_a_closure():
    scale = 1.0

    def change(value):
        nonlocal scale
        scale = value

    return lambda: scale, change


def in_an_attribute():
    box = SimpleNamespace(scale=jnp.ones(()))
    return lambda: box.scale, lambda value: setattr(box, "scale", jnp.asarray(value))


def in_an_array(size=2000, wrap=lambda f: f):
    array = np.ones(size)
    return lambda: wrap(lambda: jnp.asarray(array)[size // 2])(), lambda v: array.put(size // 2, v)


def in_a_scalar_array():
    array = np.ones(())
    return lambda: array, array.fill


HOLDERS = {
    "global": in_a_global,
    "closure": in_a_closure,
    "attribute": in_an_attribute,
    "array": in_an_array,
    "short array": lambda: in_an_array(1),
    "scalar array": in_a_scalar_array,
    "array in an inner jit": lambda: in_an_array(wrap=jax.jit),
    "array in a checkpoint": lambda: in_an_array(wrap=jax.checkpoint),
}


def model_reading(scale):
    return jaxfp.Model(lambda x, p: -p["g"] * scale() * x, "D", params={"g": 1.0, "D": 1.0})


@pytest.mark.parametrize("holder", HOLDERS)
def test_compiled_code_is_reused_only_while_the_constant_stays(holder, x64):
    scale, change = HOLDERS[holder]()
    model, traces, processes = model_reading(scale), [], []
    drift = jax.jit(lambda process: traces.append(0) or process.coefficients(jnp.ones(()))[0])
    values = [1.0, 1.0, 3.0, 3.0 + 1e-12]
    for value in values:
        change(value)
        processes.append(Process(model, model.params))
    assert [-float(drift(process)) for process in processes] == values
    assert len(traces) == 3


def test_a_jitted_function_with_branches_and_a_derivative_of_its_own(x64):
    scale, change = in_a_closure()

    @jax.jit
    def drift(x, p):
        bent = jax.lax.cond(x > 0, lambda: scale() * jax.nn.softplus(x), lambda: x)
        return jax.lax.fori_loop(0, 2, lambda _, y: p["g"] * y, bent)

    model = jaxfp.Model(drift, "D", params={"g": 3.0, "D": 1.0})
    slope = jax.jit(lambda process: jax.grad(lambda x: process.coefficients(x)[0])(jnp.ones(())))
    for value in (1.0, 2.0):
        change(value)
        assert slope(Process(model, model.params)) == pytest.approx(9 * value / (1 + np.exp(-1)))


@pytest.mark.slow
def test_every_entry_point_sees_the_new_value(x64):
    scale, change = in_an_array()
    model, x = model_reading(scale), exact.ou_path(0, 300, 0.5, g=1, D=1)
    best, _, _ = exact.maximise(lambda **p: exact.ou_logpdf(x[1:], x[:-1], 0.5, **p), model.params)
    fits = []
    for value in (1.0, 2.0):
        change(value)
        fits.append(jaxfp.fit(model, x, dt=0.5))
        assert fits[-1].params["g"] == pytest.approx(best["g"] / value, rel=1e-3)
        right = exact.ou_logpdf(x[1:], x[:-1], 0.5, g=value, D=1)
        assert_allclose(
            jaxfp.log_density(model, model.params, x[1:], x[:-1], 0.5), right, atol=1e-3
        )
        loss = jaxfp.objective(model, x, dt=0.5)
        assert loss(model.params) == pytest.approx(-right.mean(), rel=1e-3)
        path = jaxfp.simulate(model, {"g": 1.0, "D": 1e-12}, 0, 1.0, 0.5, 2)
        assert path[1] == pytest.approx(np.exp(-0.5 * value), rel=1e-2)
    assert fits[0].drift(1.0) == pytest.approx(-best["g"], rel=1e-3)
