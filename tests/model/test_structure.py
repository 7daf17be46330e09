"""What is read from a model's operations, for formulas and functions alike."""

import jax
import jax.numpy as jnp
import pytest

from jaxfp import Model
from jaxfp.model.process import first_process
from jaxfp.model.structure import Degree, may_jump, state_degrees

DRIFTS = {
    Degree.CONSTANT: ["a*sign(t)", lambda x, p, t: jax.lax.cond(t > 0, jnp.sin, jnp.cos, t)],
    Degree.AFFINE: [
        "a*(sign(t) - x)/2",
        lambda x, p, t: jnp.where(t > 1, x, -x),
        lambda x, p, t: jax.jit(lambda y: jnp.ones(2) @ jnp.stack([y, t]))(x),
    ],
    Degree.NONLINEAR: ["x*x*t", "t/x", "t*abs(x)", lambda x, p, t: jnp.tanh(x)],
    Degree.DISCONTINUOUS: [
        "t - sign(x)",
        lambda x, p, t: jnp.where((x > 3) & (x < 3.001), 0.0, -x),
        lambda x, p, t: jnp.floor(x),
        lambda x, p, t: x.astype(int) * 1.0,
        lambda x, p, t: jax.lax.fori_loop(0, 2, lambda _, y: jnp.sign(y), x),
    ],
}


@pytest.mark.parametrize(("degree", "drift"), [(k, f) for k, fs in DRIFTS.items() for f in fs])
def test_the_degree_of_a_drift(degree, drift):
    process = first_process(Model(drift, "D", time="t"))
    assert state_degrees(process) == (degree, Degree.CONSTANT, Degree.CONSTANT)
    assert may_jump(process) == (degree == Degree.DISCONTINUOUS)
