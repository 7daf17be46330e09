"""A normal law of the state, given a value under any measurement law.

The law sees the state through one linear combination u. Its normal law times the likelihood is
integrated by Gauss-Hermite nodes about the peak, and the rest follows by regression on u.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxfp.numerics.arrays import Array, smallest
from jaxfp.numerics.stacked import apply
from jaxfp.transitions.linear import Normal

_PROBES, _ZOOMS, _SPACING = np.arange(-3, 4, dtype=np.int8), 10, 2.0
_RESOLVED = 0.5  # the curvature of the logarithm over one spacing, below which zooming ends
_ACROSS = np.linspace(-5, 5, 41)


def _first(values: Array, like: Array) -> jax.Array:
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


def _peak(log_p: Callable, like: Array) -> tuple[jax.Array, jax.Array]:
    """Its place and its width. No derivative is needed, since it only places the nodes."""

    def zoom(found: tuple, _: None) -> tuple[tuple, None]:
        centre, spacing, _ = found
        values = jnp.nan_to_num(log_p(centre + spacing * _first(_PROBES, like)), nan=-np.inf)
        best = values.argmax(axis=0)
        inner = jnp.clip(best, 1, len(_PROBES) - 2)
        low, top, high = jnp.take_along_axis(values, inner + _first(np.arange(-1, 2), best), 0)
        bend = jnp.clip(jnp.nan_to_num(2 * top - low - high), _RESOLVED / 16, 1 / _RESOLVED**30)
        move = jnp.clip(jnp.nan_to_num((high - low) / bend / 2), -0.5, 0.5)
        centre += spacing * (best + _PROBES[0] + jnp.where(best == inner, move, 0))
        shrink = jnp.where(best == inner, jnp.clip((_RESOLVED / bend) ** 0.5, 1 / 4, 1), 1)
        return (centre, spacing * shrink, spacing / bend**0.5), None

    centre, _, width = jax.lax.scan(zoom, (0 * like, _SPACING + 0 * like, 0 * like), length=_ZOOMS)[0]
    return centre, width


def read_any(
    law: Normal, direction: Array, terms: Callable, chances: Callable, points: int, groups: int
) -> tuple[jax.Array, Normal, Any]:
    """The density of the value and the law given it, for each of some groups of u along a new
    first batch axis; and the chances of a lower value, and of one no higher.

    `terms` and `chances` are the measurement's, as functions of u with one more first axis.
    """
    column = apply(law.covariance, direction)
    mean, sd = (law.mean * direction).sum(axis=0), (column * direction).sum(axis=0)
    sd = jnp.sqrt(jnp.maximum(sd, smallest(sd) ** 0.25))

    def log_p(z: Array) -> jax.Array:
        return terms(mean + sd * z) - z**2 / 2

    held = jax.lax.stop_gradient
    centre, width = held(_peak(lambda z: held(log_p(z)), held(mean + sd)))
    scores, weights = np.polynomial.hermite_e.hermegauss(points)
    z = centre + width * _first(scores, centre)
    mass = jnp.exp(log_p(z)) * width * _first(weights * np.exp(scores**2 / 2), centre) / (2 * np.pi) ** 0.5
    shares = np.exp(np.outer(np.linspace(-2, 2, groups) * (groups > 1), scores))
    parts = (mass + smallest(mass) ** 0.4) * (shares / shares.sum(axis=0)).reshape(groups, points, *[1] * centre.ndim)
    total = parts.sum(axis=1)
    shift = (parts * z).sum(axis=1) / total
    kept = (parts * (z - shift[:, None]) ** 2).sum(axis=1) / total
    gain = (column / sd)[:, None]
    given = Normal(law.mean[:, None] + gain * shift, law.covariance[:, :, None] - gain * gain[:, None] * (1 - kept))
    # The chances fall within the peak, or else slowly across the whole law.
    across = _first(_ACROSS, centre)
    z = jnp.sort(jnp.concatenate([across + 0 * centre, centre + width * across]), axis=0)
    cells = jnp.diff(ndtr((z[1:] + z[:-1]) / 2), axis=0, prepend=0, append=1)
    return total, given, [(cells * part).sum(axis=0) for part in chances(held(mean + sd * z))]
