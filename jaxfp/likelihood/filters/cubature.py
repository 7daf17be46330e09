"""Nonlinear filter: refused by name."""

from jaxfp.data.record import Record
from jaxfp.likelihood.protocol import NOT_MINE, Method, Solver
from jaxfp.model.model import Model


class CubatureFilter(Solver):
    features = frozenset({"hidden"})

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        return (
            "Nonlinear filter: this solver is not available. Leave solver='auto'."
            if model.features
            else NOT_MINE
        )
