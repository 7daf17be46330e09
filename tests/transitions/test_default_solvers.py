"""Which solver a model gets when none is asked for."""

import pytest

from jaxfp import Model
from jaxfp.likelihood import solver_type
from jaxfp.transitions.protocol import Method


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Model("-x^3", "D"), "GridTransition"),
        (Model("-x^3", "D", noise="s"), "ForwardFilter"),
        (Model(["-x^3", "-y"], "D"), "PlaneTransition"),
        (Model(["-x^3", "-y", "-z"], "D"), "BridgeTransition"),
    ],
)
def test_a_nonlinear_model_gets_the_solver_of_its_dimension(model, name):
    assert solver_type(model, Method()).__name__ == name
