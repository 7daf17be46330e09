"""The table that selects a transition. Each is imported when it is first asked."""

from pkgutil import resolve_name
from typing import Any, NamedTuple

from jaxfp.data.record import Record
from jaxfp.errors import ModelError
from jaxfp.model.model import FEATURES, Model
from jaxfp.transitions.protocol import NOT_MINE, Method, Solver


class Row(NamedTuple):
    solver: type[Solver] | str  # a class, or its place in the package
    name: str | None  # the `solver=` that asks for it; None if any does
    method: str = "likelihood"
    automatic: bool = True

    @property
    def type(self) -> Any:
        lazy = isinstance(self.solver, str)
        return resolve_name(f"jaxfp.{self.solver}") if lazy else self.solver

    def answers(self, how: Method) -> bool:
        chosen = self.automatic if how.solver == "auto" else self.name in (None, how.solver)
        return chosen and how.method == self.method


TRANSITIONS = [
    Row("transitions.local.transition:TransientTransition", "fokker-planck"),
    Row("transitions.grid.transition:GridTransition", "fokker-planck"),
    Row("transitions.local.transition:LocalTransition", "fokker-planck"),
    Row("transitions.jumps.transition:JumpTransition", "fokker-planck"),
    Row("transitions.plane.transition:PlaneTransition", "fokker-planck"),
    Row("transitions.bridges.transition:BridgeTransition", "simulation"),
    Row("transitions.bridges.transition:KernelTransition", "kernel", automatic=False),
    Row("transitions.grid.transition:BinnedTransition", None, "binned"),
    Row("transitions.euler:EulerTransition", None, "euler"),
]


def first_to_serve(
    rows: list[Row], model: Model, features: frozenset[str], how: Method, record: Record | None
) -> Any:
    """The class of the first row that has these features, and does not refuse.

    If all refuse, the reason given is the last that bears on the model.
    """
    reason = None
    for solver in (row.type for row in rows if row.answers(how)):
        if features <= solver.features:
            if not (refusal := solver.refusal(model, how, record)):
                return solver
            reason = refusal if refusal != NOT_MINE else reason
    named = " together with ".join(FEATURES[name] for name in sorted(features))
    named = named or f"{model.dim} variable{'s' * (model.dim > 1)}"
    if reason is None and any(features <= row.type.features for row in rows):
        reason = (
            f"A model with {named} cannot be fitted with method={how.method!r} and "
            f"solver={how.solver!r}. Leave method, initial and solver at their defaults."
        )
    raise ModelError(reason or f"No solver handles {named}. Leave one of them out.")
