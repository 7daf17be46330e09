"""The table that selects a solver. Each is imported when it is first asked."""

from pkgutil import resolve_name
from typing import Any, NamedTuple

from jaxfp.data.record import Record
from jaxfp.errors import InputError, ModelError
from jaxfp.likelihood.protocol import NOT_MINE, Method, Solver
from jaxfp.model.model import FEATURES, Model


class Row(NamedTuple):
    solver: type[Solver] | str  # a class, or its place below this folder
    name: str | None  # the `solver=` that asks for it; None if any does
    method: str = "likelihood"
    automatic: bool = True

    @property
    def type(self) -> Any:
        lazy = isinstance(self.solver, str)
        return resolve_name(f"jaxfp.likelihood.{self.solver}") if lazy else self.solver

    def answers(self, how: Method) -> bool:
        chosen = self.automatic if how.solver == "auto" else self.name in (None, how.solver)
        return chosen and how.method == self.method


# The first that does not refuse is used.
SOLVERS = [
    Row("forced.solver:TransientSolver", "fokker-planck"),
    Row("fokker_planck_1d.solver:FokkerPlanck1D", "fokker-planck"),
    Row("filters.kalman:KalmanFilter", "kalman"),
    Row("filters.grid.solver:GridFilter", "fokker-planck"),
    Row("forced.solver:ForcedSolver", "fokker-planck"),
    Row("jumps.solver:JumpSolver", "fokker-planck"),
    Row("filters.cubature:CubatureFilter", "cubature"),
    Row("fokker_planck_2d.solver:FokkerPlanck2D", "fokker-planck"),
    Row("bridges.solver:SimulationSolver", "simulation"),
    Row("bridges.solver:KernelSolver", "kernel", automatic=False),
    Row("fokker_planck_1d.solver:BinnedSolver", None, "binned"),
    Row("euler.solver:EulerSolver", None, "euler"),
]


def as_method(*arguments: Any, **options: Any) -> Method:
    how = Method(*arguments, **options)
    for name, choices in {
        "method": tuple(dict.fromkeys(row.method for row in SOLVERS)),
        "initial": ("conditional", "stationary"),
        "solver": ("auto", *dict.fromkeys(row.name for row in SOLVERS if row.name)),
    }.items():
        if getattr(how, name) not in choices:
            raise InputError(f"{name} must be one of {choices}; got {getattr(how, name)!r}.")
    if how.bins is not None and how.method != "binned":
        raise InputError("bins belongs to method='binned'. The exact likelihood needs none.")
    return how


def solver_type(model: Model, how: Method, record: Record | None = None) -> type[Solver]:
    """If all refuse, the reason given is the last that bears on the model."""
    reason = None
    for solver in (row.type for row in SOLVERS if row.answers(how)):
        if model.features <= solver.features:
            if not (refusal := solver.refusal(model, how, record)):
                return solver
            reason = refusal if refusal != NOT_MINE else reason
    named = " together with ".join(FEATURES[name] for name in sorted(model.features))
    named = named or f"{model.dim} variable{'s' * (model.dim > 1)}"
    if reason is None and any(model.features <= row.type.features for row in SOLVERS):
        reason = (
            f"A model with {named} cannot be fitted with method={how.method!r} and "
            f"solver={how.solver!r}. Leave method, initial and solver at their defaults."
        )
    raise ModelError(reason or f"No solver handles {named}. Leave one of them out.")


def choose_solver(model: Model, record: Record, how: Method, reach: float = 1.0) -> Solver:
    return solver_type(model, how, record)(record, how, reach)
