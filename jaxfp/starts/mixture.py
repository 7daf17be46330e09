"""A quick approximation of the likelihood, for starting values and for the optimiser's metric.

The drift is linearised at the start of each transition and the other terms are frozen there. Given
the number of jumps, the step is then taken as normal, so that its law is a Poisson mixture.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit
from jaxfp.numerics.polynomials import exprel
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


def _log_density(process: Process, x0: Any, x1: Any, lag: Any) -> jax.Array:
    jumps = jumps_of(process)

    def drift_and_rest(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = jnp.exp(v) if jumps.relative else v
        terms, unit = local_terms(process, x), x if jumps.relative else 1
        terms = terms.at[1].divide(unit**2)
        return terms[0] / unit - jumps.relative * terms[1], terms[1:]

    v0, v1 = (jnp.log(x0), jnp.log(x1)) if jumps.relative else (x0, x1)
    drift, slope, terms = jax.jvp(drift_and_rest, (v0,), (jnp.ones_like(v0),), has_aux=True)
    growth, count, sizes = jnp.minimum(slope * lag, 1), terms[1] * lag + 1e-12, terms[2:]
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

    def joined(none: Any, single: Any, several: Any) -> jax.Array:
        return jnp.hstack([none, single, several])

    def relaxed(mean: Any, variance: Any) -> jax.Array:
        return (variance + mean**2) * twice - (mean * once) ** 2

    centres = drift * lag * once + once * joined(0, means, _COUNTS * mean)
    spreads = joined(0, relaxed(means, variances), _COUNTS * relaxed(mean, variance))
    spreads += 2 * terms[0] * lag * twice
    chances = _COUNTS * jnp.log(count) - special.gammaln(_COUNTS + 1)
    chances = joined(0, jnp.log(count * shares + 1e-30), chances) - count
    return jax.nn.logsumexp(chances - ((v1 - v0 - centres) ** 2 / spreads + jnp.log(spreads)) / 2)


def _scores(process: Process, *pairs: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, slopes = jax.vmap(jax.value_and_grad(_log_density), (None, 0, 0, 0))(process, *pairs)
    return values, slopes.vector


_scored = quick_jit(_scores)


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

    def evaluate(self, process: Process) -> tuple[float, np.ndarray]:
        """The loss, and the score of each transition."""
        values, scores = map(np.asarray, _scored(process, *self.pairs))
        loss = -self.weights @ values
        valid = np.isfinite(loss) and terms_allowed(process, terms_at(process, self.probes))
        return loss if valid else np.inf, np.where(np.isfinite(scores), scores, 0)

    def metric(self, process: Process) -> np.ndarray:
        return self.evaluate(process)[1] * np.sqrt(self.weights)[:, None]

    def fit(self, process: Process, limits: Limits, gain: float) -> tuple[float, Process]:
        """Berndt, Hall, Hall and Hausman's scoring, damped, until a step gains less than `gain`."""
        (loss, scores), root, damping = self.evaluate(process), np.sqrt(self.weights), 1e-3
        for _ in range(40 if np.isfinite(loss) else 0):
            vector, rows = process.vector, scores * root[:, None]
            norms = np.linalg.norm(rows, axis=0)
            used = limits.free & (norms > 0) & np.isfinite(norms)
            rows, step = rows[:, used] / norms[used], np.zeros(len(vector))
            matrix = rows.T @ rows + damping * np.eye(used.sum())
            step[used] = np.linalg.solve(matrix, root @ rows) / norms[used]
            # A rate or a size that reached zero would never leave it.
            step = np.clip(step, 0.6 * (limits.lower - vector), 0.6 * (limits.upper - vector))
            reached, slopes = self.evaluate(trial := process.at(vector + step))
            if not reached < loss:
                if (damping := max(10 * damping, 0.01)) > 1e4:
                    break
                continue
            done = loss - reached < gain
            process, loss, scores, damping = trial, reached, slopes, damping / 5
            if self.collapsed(process):
                return np.inf, process
            if done:
                break
        return loss, process


def mixture_of(pairs: tuple[np.ndarray, ...], surprise: np.ndarray, probes: np.ndarray) -> Mixture:
    """The most surprising steps are all kept, since they may be the only jumps."""
    count, order = len(surprise), np.argsort(-np.abs(surprise))
    chosen, weights = np.resize(order, SIZE), (np.arange(SIZE) < count) / count
    if count > SIZE:
        kept = SIZE // 4
        stride = (count - kept) / (SIZE - kept)
        rest = order[kept:][np.argsort(surprise[order[kept:]])]
        chosen[kept:] = rest[((np.arange(SIZE - kept) + 0.5) * stride).astype(int)]
        weights[kept:] *= stride
    return Mixture(tuple(column[chosen] for column in pairs), weights, probes)
