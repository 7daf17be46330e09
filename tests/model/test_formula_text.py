"""Formulas as they are typeset, and names that only look like mathematics."""

import numpy as np
import pytest

from jaxfp import Jumps, Model, ModelError


def value(formula, **values):
    return Model(formula, "1").drift.entries[0].evaluate(values, np)


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        ("x − x³", -24),
        ("x¹⁰", 3**10),
        ("9·x⁻² × 10⁻¹", 0.1),
        ("-½*x", -1.5),
        ("x^¾", 3**0.75),
        ("cos(π*x)", -1),
        ("(x - 1)²", 4),
        ("2ˣ", 8),
        ("+".join(["x"] * 1000), 3000),
        ("x" + "-x+2-1" * 100, -197),
        ("x" + "/x*2/4" * 40, 3 / 6**40),
    ],
    ids=lambda given: str(given)[:12],
)
def test_value(formula, right):
    assert value(formula, x=3.0) == pytest.approx(right, rel=1e-12, abs=0)


@pytest.mark.parametrize("formula", ["x²y", "x²2", "½x", "2π", "1½"])
def test_a_product_needs_its_sign(formula):
    with pytest.raises(ModelError, match="product"):
        Model(formula, "D")


def test_a_typographic_minus_is_a_minus_to_those_who_extend_the_formula():
    assert Model("0", "a − b*x²").spread.given == "a - b*x^2"


def test_declared_names_are_left_alone():
    assert Model("k*(m - π)", "σ²", state="π", params={"σ²": 1}).names == ("k", "m", "σ²")
    assert Model("-x/t½", "σ²").names == ("t½", "σ")
    for given in ("\u00b5", "\u03bc"):
        assert Model("-\u00b5*x", "1", params={given: 1}).names == (given,)
    with pytest.raises(ModelError, match="Rename the variable π"):
        Model("-π", "D", state="π", jumps=Jumps("lam*π"))
