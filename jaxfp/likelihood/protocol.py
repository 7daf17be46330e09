"""What the estimator asks of a transition density, whatever the dimension."""

from typing import Protocol

import jax

from jaxfp.model.process import Process


class Likelihood(Protocol):
    """The data and one fixed discretisation, as a JAX pytree that is passed to jitted code."""

    def loss(self, process: Process) -> jax.Array:
        """Minus the mean log-likelihood per transition; not finite where the model is invalid."""
        ...


class Solver(Protocol):
    """A way to compute the likelihood of one record, at rising levels of accuracy.

    `process` holds concrete parameters near those of interest, for which the discretisation is
    laid out. The estimator optimises on one level and measures its error on the next.
    """

    @property
    def name(self) -> str:
        """The method, as the summary prints it."""
        ...

    @property
    def levels(self) -> int:
        """How many levels there are; at least two."""
        ...

    @property
    def tolerance(self) -> tuple[float, float]:
        """Negligible errors: of the estimate in standard errors, and of the loss."""
        ...

    def likelihood(self, process: Process, level: int) -> Likelihood: ...

    def log_densities(self, process: Process, level: int) -> "Terms":
        """The same likelihood before it is summed."""
        ...


class Terms(Protocol):
    def __call__(self, process: Process) -> jax.Array:
        """log p of every transition, in the record's order; smooth in the parameters."""
        ...
