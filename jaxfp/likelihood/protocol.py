"""What estimation, checks and reports ask of a solver. None of them knows which one answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import ModelError
from jaxfp.likelihood.coefficients import Coefficients, pull_back, tabulate
from jaxfp.model.model import FEATURES, Model
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit

# log p of every transition, in the record's order; smooth in the parameters.
Terms = Callable[[Process], Any]
# From coordinates to the parameters and their Jacobian, or None if there are none. At the
# parameters that it was made for, it is the identity to first order.
Reparametrisation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray] | None]
NOT_MINE = "another solver is meant for this model"  # a refusal that the user need not hear


@dataclass(frozen=True)
class Method:
    """The arguments of `fit` and `objective` that say which likelihood is meant."""

    method: str = "likelihood"
    initial: str = "conditional"
    solver: str = "auto"
    key: Any = 0
    bins: int | None = None


class Likelihood(ABC):
    """The data and one fixed discretisation, as a JAX pytree that is passed to jitted code."""

    stacks: ClassVar[bool] = False  # whether those of many records are faster under one `vmap`

    @abstractmethod
    def loss(self, process: Process) -> jax.Array:
        """Minus the mean log-likelihood per transition; not finite where the model is invalid."""

    def value_and_gradient(self, process: Process) -> tuple[Any, Any]:
        return _differentiated(self, process)

    def outgrown(self, process: Process) -> bool:
        """Whether these parameters have left the region that it was laid out for."""
        return False

    def laid_out(self, process: Process) -> "Likelihood":
        """If the layout follows traced parameters: with it fixed at these, which suit the data."""
        return self

    def approximation(self) -> "Likelihood | None":
        """A cheap likelihood of the same data, whose maximum is a start for a traced search."""
        return None


class TabulatedLikelihood(Likelihood):
    """One that sees the model only at fixed states, so that its compiled code suits every model."""

    @abstractmethod
    def loss_from(self, values: Coefficients) -> jax.Array:
        """The loss, from the coefficients at `self.nodes`."""

    def loss(self: Any, process: Process) -> jax.Array:
        return self.loss_from(tabulate(process, self.nodes))

    def value_and_gradient(self: Any, process: Process) -> tuple[Any, Any]:
        value, cotangent = self.program(self, tabulate(process, self.nodes))
        return value, pull_back(process, self.nodes, cotangent)

    @property
    def program(self) -> Any:
        return _on_table


def loss_and_gradient(likelihood: Likelihood, process: Process) -> tuple[jax.Array, jax.Array]:
    value, gradient = jax.value_and_grad(likelihood.loss)(process)
    return value, gradient.vector


def loss_and_cotangent(likelihood: TabulatedLikelihood, values: Any) -> tuple[jax.Array, Any]:
    return jax.value_and_grad(likelihood.loss_from)(values)


_differentiated, _on_table = quick_jit(loss_and_gradient, effort=1), quick_jit(loss_and_cotangent)


class Proposal(NamedTuple):
    candidates: list[Process]  # among which the likelihood chooses
    given: np.ndarray | None  # the user's own values, if they are complete and valid
    naive: np.ndarray | None  # the Euler estimate, if there is one


class Submodel(NamedTuple):
    """The model with one of its parts switched off, such as its measurement noise."""

    solver: "Solver"
    process: Process
    pinned: np.ndarray  # the parameters of that part
    note: str


class Subsample(NamedTuple):
    """The weighted transitions that stand for a long record on one level."""

    solver: "Solver"  # whose level before keeps these same transitions
    error: float  # of this subsample, as a share of its difference from the one before


class Solver(ABC):
    """A way to compute the likelihood of one record, at rising levels of accuracy.

    `process` holds concrete parameters near those of interest, for which the discretisation is
    laid out. The estimator optimises on one level and measures its error on the next.
    """

    name: str  # as the summary prints it
    levels: int  # at least two
    tolerance: tuple[float, float]  # negligible errors: in standard errors, and of the loss
    features: ClassVar[frozenset[str]] = frozenset()  # those of `Model.features` that it handles
    concurrent: ClassVar[bool] = False  # whether many fits gain by running side by side
    needs_typical_values: ClassVar[bool] = False  # in the record, for `with_values`

    def __init__(self, record: Record, how: Method = Method(), reach: float = 1.0) -> None:
        """`reach` widens the discretisation, for parameters far from those it is laid out for."""
        self.record, self.how, self.reach = record, how, reach

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        """Why it cannot serve, and the remedy. Its `features` are known to suffice."""
        return None

    @abstractmethod
    def propose(self, process: Process, limits: Limits) -> Proposal:
        """Starting values. `process` holds the user's, and ones where none was given."""

    @abstractmethod
    def metric(self, process: Process) -> np.ndarray:
        """A square root of roughly the information per transition: (rows, parameters)."""

    @abstractmethod
    def admits(self, process: Process) -> bool:
        """A cheap test of whether the model is valid over the data."""

    @abstractmethod
    def coefficients(self, process: Process) -> np.ndarray:
        """The model's terms over the data, as one flat array: equal if two models are the same."""

    @abstractmethod
    def likelihood(self, process: Process, level: int) -> Likelihood: ...

    @abstractmethod
    def log_densities(self, process: Process, level: int) -> Terms:
        """The same likelihood before it is summed."""

    @abstractmethod
    def residuals(self, process: Process) -> np.ndarray:
        """The probability integral transform of each transition: shape (n,) or (n, columns)."""

    def adaptive(self, process: Process, level: int) -> Likelihood | None:
        """The whole loss, first values included, on a layout that follows traced parameters."""
        return None

    def with_values(self, process: Process, level: int, values: Any) -> Likelihood:
        """The whole loss of other values, which may be traced, at the record's times.

        Unless it `needs_typical_values`, the record's own and the process's are mere stand-ins.
        """
        has = "".join(f", with {FEATURES[name]}" for name in sorted(process.model.features))
        raise ModelError(
            f"The solver for this model{has} ({self.name}) lays out its work from the values, so "
            "JAX cannot trace them. Pass concrete data to objective, fit or fit_many."
        )

    def restarts(self, process: Process, limits: Limits) -> list[Process]:
        """Other starts, for when the first search has ended badly."""
        return []

    def rivals(self, process: Process, limits: Limits, wide: bool) -> list[Process]:
        """Starts by other maxima that may be as high as this one; if `wide`, starts anywhere."""
        return []

    def reparametrisation(self, process: Process, limits: Limits) -> Reparametrisation | None:
        """Coordinates about these parameters, in which the loss is more nearly quadratic."""
        return None

    def surrogate(self, process: Process) -> Likelihood | None:
        """A cheap approximation, on which to begin the search over very many parameters."""
        return None

    def signal(self, model: Model) -> Record:
        """A record that resembles the path of the first variable, to place knots by."""
        return self.record

    def submodel(self, process: Process, limits: Limits) -> Submodel | None:
        """The simpler model, if these estimates lie where this one reduces to it."""
        return None

    def remarks(self, process: Process, limits: Limits) -> tuple[str, ...]:
        """Sentences for the summary, on what these estimates leave open."""
        return ()

    def precompile(self, process: Process) -> None:
        """A chance to compile several levels at once, before the first is used."""
        return None

    def sampling_error(self, process: Process, level: int) -> np.ndarray | None:
        """The covariance of the gradient of the loss over random keys, if it has any."""
        return None

    def subsample(self, level: int) -> Subsample | None:
        """None unless this level keeps more of the record than the one before."""
        return None

    def histogram(self, process: Process) -> tuple[np.ndarray, np.ndarray] | None:
        """Counted and expected transitions in the bins of the paper's K, if states are binned."""
        return None

    def initial_law(self, process: Process, level: int, x: np.ndarray) -> Any:
        """A pytree whose `log_density(process)` is the stationary law at the states x."""
        raise ModelError("This model's likelihood takes no first value. Use initial='conditional'.")

    def smooth(self, process: Process, level: float = 0.95) -> tuple[np.ndarray, ...]:
        """The mean of the state at each row given all the data, and the ends of its band."""
        raise ModelError(
            "Without measurement noise, averaging or a hidden variable the data are the path. Fit "
            "with noise='s', averaged= or observe=."
        )

    def draw_states(self, process: Process, rows: np.ndarray, key: int, size: int) -> np.ndarray:
        """The whole state at rows that have a value, given the data: shape (rows, size, d)."""
        seen = np.reshape(self.record.values[rows], (len(rows), 1, -1)).astype(float)
        if process.model.is_markov and np.isfinite(seen).all():
            return seen.repeat(size, axis=1)
        levels, rng = np.array([0.3, 0.7, 0.95, 0.999]), np.random.default_rng(key)
        ends = np.sort(
            [end[rows] for level in levels for end in self.smooth(process, level)[1:]], 0
        )
        chances = np.sort((1 + np.append(levels, -levels)) / 2)
        return np.array([np.interp(rng.random(size), chances, q) for q in ends.T])[..., None]

    def jump_probabilities(self, process: Process) -> np.ndarray:
        """For each transition, the chance that it held a jump."""
        raise ModelError("This model has no jumps. Fit with jumps=jaxfp.Jumps().")

    def exact(self) -> "Solver":
        """The solver whose loss is a log-likelihood: itself, unless it minimises a distance."""
        return self
