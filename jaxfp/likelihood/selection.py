"""Which density serves a model and a record. The larger ones are imported when first needed."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxfp.data.record import Record
from jaxfp.errors import InputError, ModelError
from jaxfp.likelihood.fokker_planck_1d.solver import FokkerPlanck1D
from jaxfp.likelihood.protocol import Solver
from jaxfp.model.model import Model
from jaxfp.model.process import Process

_CHOICES = {
    "method": ("likelihood", "binned", "euler"),
    "initial": ("conditional", "stationary"),
    "solver": ("auto", "fokker-planck", "simulation", "kernel"),
}


@dataclass(frozen=True)
class Method:
    """The arguments of `fit` and `objective` that say which likelihood is meant."""

    method: str = "likelihood"
    initial: str = "conditional"
    solver: str = "auto"
    key: Any = 0
    bins: int | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {choices}; got {getattr(self, name)!r}.")
        if self.bins is not None and self.method != "binned":
            raise InputError("bins belongs to method='binned'. The exact likelihood needs none.")

    def simulates(self, model: Model) -> bool:
        return self.solver in ("simulation", "kernel") or (self.solver == "auto" and model.dim > 2)


def choose_solver(model: Model, record: Record, how: Method, reach: float = 1.0) -> Solver:
    """`reach` widens a one-dimensional grid, for parameters far from those it is laid out for."""
    _check(model, how)
    if how.method == "euler":
        from jaxfp.likelihood.euler.moments import EulerSolver

        return EulerSolver(record)
    if how.method == "binned":
        from jaxfp.likelihood.fokker_planck_1d.binned import BinnedSolver

        return BinnedSolver(record, how.bins, reach)
    if how.simulates(model):
        from jaxfp.likelihood.bridges.solver import SimulationSolver

        return SimulationSolver(record, how.key, kernel=how.solver == "kernel")
    if model.noise is not None:
        from jaxfp.likelihood.filters.grid.solver import GridFilter

        return GridFilter(record)
    if model.dim == 2:
        from jaxfp.likelihood.fokker_planck_2d.solver import FokkerPlanck2D

        return FokkerPlanck2D(record)
    return FokkerPlanck1D(record, reach)


def _check(model: Model, how: Method) -> None:
    plain = how.method == "likelihood" and how.initial == "conditional"
    if model.noise is not None and (not plain or how.simulates(model)):
        raise ModelError(
            "Measurement noise needs the filter, which starts from the stationary law and is "
            "conditional on the first value. Leave method, initial and solver at their defaults."
        )
    if how.method == "binned" and (model.dim > 1 or how.simulates(model)):
        raise ModelError(
            "The binned K needs the one-dimensional solver. Use method='likelihood', which is K "
            "without bins, and goodness_of_fit() for a distance in any dimension."
        )
    if model.dim > 2 and how.solver == "fokker-planck":
        raise ModelError("The Fokker-Planck solver stops at two dimensions. Leave solver='auto'.")
    if model.dim > 2 and how.initial == "stationary":
        raise ModelError(
            "The stationary law is computed in one and two dimensions. Use initial='conditional'."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Initial:
    """The part of the loss that comes from the first value of each series."""

    law: Any
    weights: Any

    def loss(self, process: Process) -> jax.Array:
        return -(self.weights * self.law.log_density(process)).sum()


def stationary_law(process: Process, record: Record, level: int, x: Any) -> Any:
    """A pytree whose `log_density(process)` is the stationary law at the states x."""
    if process.dim == 1:
        from jaxfp.likelihood.fokker_planck_1d.stationary import stationary_at

        return stationary_at(process, x)
    from jaxfp.likelihood.fokker_planck_2d.solver import FokkerPlanck2D

    return FokkerPlanck2D(record).stationary(process, level, x)
