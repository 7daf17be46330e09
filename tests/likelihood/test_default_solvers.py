"""Which solver a model gets when none is asked for."""

import pytest

from jaxfp import Model
from jaxfp.likelihood.protocol import Method
from jaxfp.likelihood.selection import solver_type


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Model("-x^3", "D"), "FokkerPlanck1D"),
        (Model("-x^3", "D", noise="s"), "GridFilter"),
        (Model(["-x^3", "-y"], "D"), "FokkerPlanck2D"),
        (Model(["-x^3", "-y", "-z"], "D"), "SimulationSolver"),
    ],
)
def test_a_nonlinear_model_gets_the_solver_of_its_dimension(model, name):
    assert solver_type(model, Method()).__name__ == name
