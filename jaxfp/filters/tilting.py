"""A normal law of the state, given a value under any measurement law.

The law sees the state through one linear combination u. Its normal law times the likelihood is
integrated by Gauss-Hermite nodes about the peak, and the rest follows by regression on u.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxfp.model.laws import chances, log_measured
from jaxfp.model.measurement import LAWS
from jaxfp.model.process import Process
from jaxfp.model.terms import names_in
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

    centre, _, width = jax.lax.scan(zoom, (0 * like, _SPACING + 0 * like, 0 * like), length=_ZOOMS)[
        0
    ]
    return centre, width


def read_any(
    law: Normal, direction: Array, terms: Callable, chances: Callable, points: int, groups: int
) -> tuple[jax.Array, Normal, Any]:
    """The density of the value and the law given it, for each of some groups of u along a new
    first batch axis; and the chances of a lower value, and of one no higher.

    `terms` and `chances` are the measurement's, as functions of u with one more first axis.
    """
    direction = _first(direction, law.mean[0])
    column = apply(law.covariance, direction)
    mean, sd = (law.mean * direction).sum(axis=0), (column * direction).sum(axis=0)
    sd = jnp.sqrt(jnp.maximum(sd, smallest(sd) ** 0.25))

    def log_p(z: Array) -> jax.Array:
        return terms(mean + sd * z) - z**2 / 2

    held = jax.lax.stop_gradient
    centre, width = held(_peak(lambda z: held(log_p(z)), held(mean + sd)))
    scores, weights = np.polynomial.hermite_e.hermegauss(points)
    z = centre + width * _first(scores, centre)
    mass = (
        jnp.exp(log_p(z))
        * width
        * _first(weights * np.exp(scores**2 / 2), centre)
        / (2 * np.pi) ** 0.5
    )
    shares = np.exp(np.outer(np.linspace(-2, 2, groups) * (groups > 1), scores))
    parts = (mass + smallest(mass) ** 0.4) * (shares / shares.sum(axis=0)).reshape(
        groups, points, *[1] * centre.ndim
    )
    total = parts.sum(axis=1)
    shift = (parts * z).sum(axis=1) / total
    kept = (parts * (z - shift[:, None]) ** 2).sum(axis=1) / total
    gain = (column / sd)[:, None]
    given = Normal(
        law.mean[:, None] + gain * shift,
        law.covariance[:, :, None] - gain * gain[:, None] * (1 - kept),
    )
    # The chances fall within the peak, or else slowly across the whole law.
    across = _first(_ACROSS, centre)
    z = jnp.sort(jnp.concatenate([across + 0 * centre, centre + width * across]), axis=0)
    cells = jnp.diff(ndtr((z[1:] + z[:-1]) / 2), axis=0, prepend=0, append=1)
    return total, given, [(cells * part).sum(axis=0) for part in chances(held(mean + sd * z))]


def measured(
    process: Process,
    j: int,
    state: list,
    places: dict[int, int],
    size: int,
    values: Array,
    forcing: Array,
) -> tuple[jax.Array, Callable, Callable]:
    """The `direction`, `terms` and `chances` of column j. `places` gives each variable's place in a
    law of this `size`; the others are held at `state`. The rest have a last axis of rows."""
    model, d = process.model, process.dim
    law, own = model.measurement[j], model.observed[j]
    inside = [k for k in places if model.state[k] in names_in(*(t for _, t in law.terms))]
    pivot = own if own in inside or not inside or law.centred else inside[0]

    def at(function: Callable, u: Array) -> Any:
        def one(y: Array, forcing: Array, *x: Array) -> Any:
            return function(
                process.frozen(forcing[0], forcing[1:]), jnp.stack(x) if d > 1 else x[0], y
            )

        x = [
            u if k == pivot else jnp.zeros_like(u) + (0 if k in places else state[k])
            for k in range(d)
        ]
        one = jax.vmap(one, -1, -1)
        for _ in range(u.ndim - 1):
            one = jax.vmap(one, (None, None, *[0] * d))
        return one(values, forcing, *x)

    def location(x: Array) -> jax.Array:
        frozen = process.frozen(forcing[0, 0], forcing[1:, 0])
        return frozen.law_terms(x if d > 1 else x[0])[j][
            LAWS[law.law][0] if law.law != "binomial" else "p"
        ]

    slopes = jnp.eye(d, dtype=values.dtype)[pivot]
    if set(inside) - {pivot}:
        slopes = jax.grad(location)(jnp.full(d, 0.5, values.dtype))
    direction = (
        jnp.zeros(size, values.dtype)
        .at[np.array([*places.values()])]
        .set(slopes[np.array([*places])] / slopes[pivot])
    )
    terms = partial(at, lambda *given: log_measured(*given)[j])
    if law.law == "function":
        return direction, terms, lambda u: (jnp.nan * u,) * 2
    return (
        direction,
        terms,
        lambda u: jnp.moveaxis(at(lambda *given: jnp.stack(chances(*given))[:, j], u), -2, 0),
    )
