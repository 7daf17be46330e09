"""The law of the effects over the series: normal in the values, or in their logarithms."""

from typing import Any

import numpy as np

from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import epsilon, namespace
from jaxfp.numerics.pytrees import pytree, static

_INSIDE = 0.6  # as a power of the precision: how far a correlation of one is moved inwards


@pytree
class Population:
    vector: Any  # the medians, the spreads, and any correlations
    lognormal: tuple[bool, ...] = static()

    @staticmethod
    def of(process: Process) -> "Population":
        laws = process.model.random.values()
        return Population(process.vector[places(process)], tuple(k == "lognormal" for k in laws))

    @property
    def mean(self) -> Any:
        xp, logged = namespace(self), np.array(self.lognormal)
        median = self.vector[: len(logged)]
        return xp.where(logged, xp.log(xp.where(logged, median, 1)), median)

    @property
    def sd(self) -> Any:
        return self.vector[len(self.lognormal) : 2 * len(self.lognormal)]

    @property
    def correlation(self) -> Any:
        count, xp = len(self.lognormal), namespace(self)
        pairs = self.vector[2 * count :] * (1 - epsilon() ** _INSIDE)
        index = np.zeros((count, count), dtype=int)
        index[np.triu_indices(count, 1)] = 1 + np.arange(len(pairs)) if len(pairs) else 0
        return xp.append(0, pairs)[index + index.T] + xp.eye(count)

    @property
    def is_valid(self) -> bool:
        with np.errstate(all="ignore"):
            finite = np.isfinite([self.mean, self.sd]).all()
        return bool(finite and np.linalg.eigvalsh(self.correlation)[0] > 0)

    def with_sd(self, sd: np.ndarray) -> "Population":
        vector = np.array(self.vector)
        vector[len(sd) : 2 * len(sd)] = sd
        return Population(vector, self.lognormal)


def places(process: Process) -> np.ndarray:
    """Of the population's entries in the vector of parameters."""
    model = process.model
    names = *model.random, *model.effect_sds, *model.effect_correlations
    return np.array([process.layout.names.index(name) for name in names])


def pooled(model: Model) -> Model:
    """The same model with one set of values for all series."""
    added = *model.effect_sds, *model.effect_correlations
    given = {"params": model.params, "bounds": model.bounds, "fixed": model.fixed}
    kept = {k: v and {n: v[n] for n in v if n not in added} for k, v in given.items()}
    return model.replace(random=None, correlated=False, **kept)
