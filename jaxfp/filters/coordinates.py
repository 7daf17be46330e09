"""Coordinates that cover the whole line, so that a normal law can describe a bounded state."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import ROUNDING, Array
from jaxfp.numerics.compilation import quick_jit

_UPPER = 0.75  # a quantile at which noisy values of a positive variable are positive


class Link(NamedTuple):
    """z(x) for one variable: x itself, the logarithm of its distance from an end, or its logit."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def bounded(self) -> bool:
        return self.low > -np.inf or self.high < np.inf

    def __call__(self, x: Array | float, xp: ModuleType = jnp) -> Any:
        if not self.bounded:
            return x
        above = xp.log(x - self.low) if self.low > -np.inf else 0
        return above - xp.log(self.high - x) if self.high < np.inf else above

    def inverse(self, z: Array | float, xp: ModuleType = jnp) -> Any:
        if self.high == np.inf:
            return self.low + xp.exp(z) if self.bounded else z
        if self.low == -np.inf:
            return self.high - xp.exp(-z)
        return self.low + (self.high - self.low) * (1 + xp.tanh(z / 2)) / 2

    def derivatives(self, x: Array | float) -> tuple[Any, Any]:
        """The first and the second."""
        if not self.bounded:
            return 1.0, 0.0
        above = 1 / (x - self.low) if self.low > -np.inf else 0.0
        below = 1 / (self.high - x) if self.high < np.inf else 0.0
        return above + below, below**2 - above**2


Links = tuple[Link, ...]


def links_of(process: Process, values: np.ndarray, forcing: np.ndarray) -> Links:
    """A variable is positive too if the model ends at zero, as a square root makes it do."""
    model, d = process.model, process.dim
    declared = zip(process.lower, process.upper, process.periodic, strict=True)
    links = [Link() if ring else Link(low, high) for low, high, ring in declared]
    state = np.array([link.inverse(0.0, np) if link.bounded else 0.5 for link in links])
    state[list(model.observed)] = np.quantile(values, _UPPER, axis=1)
    states = state * np.where(np.eye(d + 1, d) > 0, -ROUNDING, 1)
    valid = np.asarray(_is_valid(process, states, forcing))
    return tuple(
        Link(0.0) if valid[d] and not (valid[k] or link.bounded) and state[k] > 0 else link
        for k, link in enumerate(links)
    )


@quick_jit
def _is_valid(process: Process, states: Array, forcing: Array) -> Any:
    def valid(x: Array) -> Any:
        frozen = process.frozen(forcing[0], forcing[1:])
        drift, diffusion = frozen.coefficients(x if len(x) > 1 else x[0])
        return jnp.isfinite(drift).all() & (jnp.diagonal(jnp.atleast_2d(diffusion)) >= 0).all()

    return jax.vmap(valid)(states)
