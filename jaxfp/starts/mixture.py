"""A quick approximation of the likelihood, for starting values and for the optimiser's metric.

The drift is linearised at the start of each transition and the other terms are frozen there. Given
the number of jumps, the step is then taken as normal, so that its law is a Poisson mixture.

Merton (1976), J. Financial Economics 3, 125. The information is the outer product of the scores,
as in Berndt, Hall, Hall and Hausman (1974), Ann. Economic and Social Measurement 3, 653.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.polynomials import exprel
from jaxfp.starts.scoring import Evaluation, Linearisation, by_scoring
from jaxfp.transitions.jump_terms import (
    jump_moments,
    jumps_of,
    local_terms,
    terms_allowed,
    terms_at,
)

SIZE = 2048  # transitions
_COUNTS = np.arange(2.0, 20)
# A single exponential jump is too skewed for one normal law. Cut at 0.6 and 2 means, its three
# pieces have these shares, means and variances.
_PIECES = np.array([[0.4512, 0.4135, 0.1353], [0.2702, 1.1418, 3.0], [0.0295, 0.1486, 1.0]])
_NO_COUNT, _NO_CHANCE = 1e-12, 1e-30  # in place of zero, which has no logarithm
_APPROACH = 0.6  # of the way to a bound: a rate or a size that reached zero would never leave it
_TRIALS = [(10.0**k, 1.0) for k in (-4, *range(-2, 5))]  # damped: few jumps leave their sizes free
_GAIN = 0.1  # in squared standard errors, within which a fit has ended


def _log_density(process: Process, x0: jax.Array, x1: jax.Array, lag: jax.Array) -> jax.Array:
    jumps = jumps_of(process)

    def drift_and_rest(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = jnp.exp(v) if jumps.relative else v
        terms, unit = local_terms(process, x), x if jumps.relative else 1
        terms = terms.at[1].divide(unit**2)
        return terms[0] / unit - jumps.relative * terms[1], terms[1:]

    v0, v1 = (jnp.log(x0), jnp.log(x1)) if jumps.relative else (x0, x1)
    drift, slope, terms = jax.jvp(drift_and_rest, (v0,), (jnp.ones_like(v0),), has_aux=True)
    growth, count, sizes = jnp.minimum(slope * lag, 1), terms[1] * lag + _NO_COUNT, terms[2:]
    once, twice = exprel(growth), exprel(2 * growth)
    mean, variance = jump_moments(jumps.law, sizes)
    if jumps.law == "normal":
        shares, means, variances = jnp.ones(1), mean[None], variance[None]
    else:
        sides = [(1, sizes[0])]
        if jumps.law == "double-exponential":
            sides = [(sizes[0], sizes[1]), (1 - sizes[0], -sizes[2])]
        pieces = [jnp.stack([p, size, size**2])[:, None] * _PIECES for p, size in sides]
        shares, means, variances = jnp.hstack(pieces)

    def relaxed(mean: jax.Array, variance: jax.Array) -> jax.Array:
        return (variance + mean**2) * twice - (mean * once) ** 2

    centres = drift * lag * once + once * jnp.hstack([0, means, _COUNTS * mean])
    spreads = jnp.hstack([0, relaxed(means, variances), _COUNTS * relaxed(mean, variance)])
    spreads += 2 * terms[0] * lag * twice
    chances = _COUNTS * jnp.log(count) - special.gammaln(_COUNTS + 1)
    chances = jnp.hstack([0, jnp.log(count * shares + _NO_CHANCE), chances]) - count
    return jax.nn.logsumexp(chances - ((v1 - v0 - centres) ** 2 / spreads + jnp.log(spreads)) / 2)


@quick_jit
def _scored(process: Process, *pairs: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, slopes = jax.vmap(jax.value_and_grad(_log_density), (None, 0, 0, 0))(process, *pairs)
    return values, slopes.vector


def approximate_total(process: Process, pairs: tuple[np.ndarray, ...]) -> float:
    """The log-likelihood of any number of transitions, but for a constant."""
    total, count = 0.0, len(pairs[0])
    for first in range(0, count, SIZE):
        part = (np.resize(column[first : first + SIZE], SIZE) for column in pairs)
        total += np.asarray(_scored(process, *part)[0])[: count - first].sum()
    return total


class Mixture(NamedTuple):
    """`SIZE` weighted transitions that stand for a record."""

    pairs: tuple[np.ndarray, ...]  # x0, x1, lag
    weights: np.ndarray
    probes: np.ndarray  # states where the model must be valid
    floor: float = 0.0  # of the median D2, below which a peak sits on a few equal steps

    def collapsed(self, process: Process) -> bool:
        """Like that of any mixture, the likelihood grows without bound as one part narrows."""
        return bool(np.median(terms_at(process, self.probes)[:, 1]) < self.floor)

    def evaluate(self, process: Process) -> Evaluation:
        values, scores = map(np.asarray, _scored(process, *self.pairs))
        loss = -self.weights @ values
        valid = np.isfinite(loss) and terms_allowed(process, terms_at(process, self.probes))

        def linearised() -> Linearisation:
            each = np.where(np.isfinite(scores), scores, 0)
            # With no score, a search that has collapsed ends at once.
            score = self.weights @ each * (not self.collapsed(process))
            return each * np.sqrt(self.weights)[:, None], score

        return loss if valid else np.inf, linearised

    def fit(self, process: Process, limits: Limits, count: int) -> tuple[float, Process]:
        """As closely as `count` transitions warrant. The loss is infinite if it collapses."""
        gain = _GAIN / count
        loss, found = by_scoring(self.evaluate, process, limits, 40, gain, _APPROACH, _TRIALS)
        return np.inf if self.collapsed(found) else loss, found


def mixture_of(pairs: tuple[np.ndarray, ...], z: np.ndarray, probes: np.ndarray) -> Mixture:
    """The steps with the largest standardised size z are all kept: they may be the only jumps."""
    count, order = len(z), np.argsort(-np.abs(z))
    chosen, weights = np.resize(order, SIZE), (np.arange(SIZE) < count) / count
    if count > SIZE:
        kept = SIZE // 4
        stride = (count - kept) / (SIZE - kept)
        rest = order[kept:][np.argsort(z[order[kept:]])]
        chosen[kept:] = rest[((np.arange(SIZE - kept) + 0.5) * stride).astype(int)]
        weights[kept:] *= stride
    return Mixture(tuple(column[chosen] for column in pairs), weights, probes)
