"""The parametric bootstrap: fit records simulated from the fit, sampled just as the data were.

Davison and Hinkley (1997), Bootstrap Methods and their Application, chapters 2 and 5.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxfp.errors import InputError
from jaxfp.inference.batch import fit_each
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.loss import Evaluator
from jaxfp.inference.replicas import simulator
from jaxfp.inference.run import estimate as run
from jaxfp.inference.uncertainty import normal_quantile
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Seed
from jaxfp.simulate.inputs import as_count, as_key

# Allowed beside Wald's errors, in logarithms: for a finite record, and for one replica's chance.
_BIAS, _SCATTER = 0.2, 1.5


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Estimates from simulated records. Every attribute is shaped like the parameters.

    Attributes:
        failed: How many replicas gave no estimate. They are left out of everything else.
    """

    _process: Process
    _vectors: np.ndarray
    _wald: np.ndarray
    failed: int

    @property
    def estimates(self) -> Any:
        """With one more axis, the first, over the replicas."""
        trees = [self._process.layout.build(vector) for vector in self._vectors]
        return jax.tree.map(lambda *leaves: np.array(leaves), *trees)

    @property
    def stderr(self) -> Any:
        return self._process.layout.build(self._vectors.std(axis=0, ddof=1))

    @property
    def bias(self) -> Any:
        """The mean estimate, less the parameters that the records were simulated with."""
        return self._process.layout.build(self._vectors.mean(axis=0) - self._process.vector)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Basic intervals, which allow for the bias."""
        normal_quantile(level)
        ends = 2 * self._process.vector - np.quantile(
            self._vectors, [(1 + level) / 2, (1 - level) / 2], axis=0
        )
        return dict(zip(self._process.layout.names, map(tuple, ends.T.tolist()), strict=True))

    def __repr__(self) -> str:
        count, spread = len(self._vectors), self._vectors.std(axis=0, ddof=1)
        bias, names = self._vectors.mean(axis=0) - self._process.vector, self._process.layout.names
        slack = _SCATTER / np.sqrt(count)
        with np.errstate(all="ignore"):
            off = (np.abs(bias) > (0.25 + slack) * spread) | (
                np.abs(np.log(spread / self._wald)) > _BIAS + slack
            )
        shown = np.flatnonzero(self._wald != 0)
        doubtful = ", ".join(names[k] for k in shown if off[k])
        verdict = (
            f"The record is too short for the usual errors of {doubtful}: use these intervals."
            if doubtful
            else "The fit is self-consistent: the usual errors hold."
        )
        rows = [
            f"  {names[k]:<12}{bias[k]:>12.3g}{spread[k]:>12.3g}{self._wald[k]:>12.3g}"
            for k in shown
        ]
        head = f"  {'parameter':<12}{'bias':>12}{'spread':>12}{'std. error':>12}"
        return "\n".join([verdict, head, *rows, f"{count} replicas; {self.failed} more failed."])


def bootstrap(estimate: Estimate, count: int, key: Seed, tick: Callable[[], Any]) -> Bootstrap:
    process = estimate.valid
    model = process.model.replace(params=process.params)
    if (count := as_count(count, "n")) < 2:
        raise InputError(f"The bootstrap needs at least 2 replicas; got {count}. Ask for more.")
    draw = simulator(estimate, jax.random.split(as_key(key), count))

    sources, how = [partial(draw, k) for k in range(count)], estimate.how
    alone = partial(run, model, how=how, evaluator=Evaluator())
    replicas = fit_each(model, how, sources, alone, tick)
    vectors = [found.process.vector for found in replicas if not found.failure]
    if len(vectors) < 2:
        raise InputError(f"Only {len(vectors)} of {count} replicas could be fitted. Ask for more.")
    return Bootstrap(process, np.array(vectors), estimate.stderr, count - len(vectors))
