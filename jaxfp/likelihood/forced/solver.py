"""Time and inputs: refused by name."""

from jaxfp.data.record import Record
from jaxfp.likelihood.protocol import NOT_MINE, Method, Solver
from jaxfp.model.model import Model


class ForcedSolver(Solver):
    features = frozenset({"forcing"})

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        return (
            "Time and inputs: this solver is not available. Leave solver='auto'."
            if model.features
            else NOT_MINE
        )
