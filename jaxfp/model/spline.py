"""Cubic splines for the drift and the log diffusion, for when the form is unknown.

They describe the process in a coordinate u(x) chosen from the data, on even knots.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.coordinate import Coordinate, best_coordinate
from jaxfp.model.model import Model
from jaxfp.model.parameters import Layout
from jaxfp.model.terms import Function

# For each curve, the orders of the differences of its coefficients that are penalised.
_ROUGHNESS = {"drift": (2, 3), "log_diffusion": (1, 2)}
_ROLES = ("drift", "diffusion")
INERTIAL = "inertial"


@dataclass(frozen=True)
class Spline:
    """A term of a model. `params["frame"]` holds origin, scale, low, high and rate."""

    role: str  # "drift" or "diffusion"
    kind: str  # of the coordinate, or "ring", or INERTIAL

    def __repr__(self) -> str:
        return "spline"

    def __call__(self, x: jax.Array, params: Any) -> jax.Array:
        if "frame" not in params:
            raise ModelError("A spline model gets its knots from a fit. Use fit.model here.")
        if self.kind == INERTIAL:
            return _inertial(self.role, x, params)
        origin, scale, low, high, rate = params["frame"]
        coordinate = Coordinate("linear" if self.kind == "ring" else self.kind, origin, scale)
        place = (coordinate(x, jnp) - low) / (high - low)
        slope, bend = coordinate.derivatives(x, jnp)
        diffusion = jnp.exp(self._curve(params["log_diffusion"], place))
        if self.role == "diffusion":
            return diffusion * slope**2
        drift = self._curve(params["drift"], place)
        if self.kind != "ring":
            # Beyond the data the process is drawn back, so that it has a stationary law.
            beyond = place - jnp.clip(place, 0, 1)
            drift -= rate * (high - low) * beyond * jnp.tanh(8 * jnp.abs(beyond))
        return drift * slope + diffusion * bend

    def _curve(self, values: jax.Array, place: jax.Array) -> jax.Array:
        size = len(values)
        if self.kind == "ring":
            offset = (place * size - np.arange(size) + size / 2) % size - size / 2
            return jnp.sum(values * _bell(offset))
        within = jnp.clip(place, 0, 1)
        value = jnp.sum(values * _bell(within * (size - 3) + 1 - np.arange(size)))
        slope = jnp.where(place < 0.5, values[2] - values[0], values[-1] - values[-3]) / 2
        return value + slope * (size - 3) / 8 * jnp.tanh(8 * (place - within))


def _bell(offset: jax.Array) -> jax.Array:
    r = jnp.abs(offset)
    return (jnp.maximum(2 - r, 0) ** 3 - 4 * jnp.maximum(1 - r, 0) ** 3) / 6


def _inertial(role: str, state: jax.Array, params: Any) -> jax.Array:
    """The first entry of the frame is 1 on a ring. A filter evaluates this so often that it pays
    to look up the four coefficients that matter."""
    if role == "diffusion":
        return jnp.stack([0.0, params["D"]])
    (x, v), (ring, _, low, high, stiffness), values = state, params["frame"], params["drift"]
    place, size = (x - low) / (high - low), len(values)
    within = jnp.clip(place, 0, 1)
    position = within * jnp.where(ring, size, size - 3)
    cell = jnp.minimum(jnp.floor(position), jnp.where(ring, size - 1, size - 4))
    s = position - cell
    a, b, c, d = (jnp.roll(values, -k)[cell.astype(int)] for k in range(4))
    force = (
        a + 4 * b + c + s * (3 * (c - a) + s * (3 * (a - 2 * b + c) + s * (d - a + 3 * (b - c))))
    ) / 6
    slope = jnp.where(place < 0.5, values[2] - values[0], values[-1] - values[-3]) * (size - 3) / 2
    beyond = place - within
    force += beyond * (
        slope / (1 + 8 * jnp.abs(beyond)) - 4 * stiffness * (high - low) * jnp.abs(beyond)
    )
    return jnp.stack([v, force - params["g"] * v])


def _with_velocity(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a model of the position alone, for one of the position and the velocity."""
    name = options.get("state", "x")
    if not isinstance(name, str):
        raise ModelError("With inertia, state names the position alone, as in state='x'.")
    return options | {
        "state": (name, "v" if name != "v" else "dv"),
        "observe": name,
        "domain": [options.get("domain") or (None, None), (None, None)],
        "boundary": [options.get("boundary", "reflecting"), "reflecting"],
    }


def _place_force_knots(model: Model, x0: np.ndarray, x1: np.ndarray, lag: np.ndarray) -> Model:
    """The inertial model with its knots over these steps, starting from a damped oscillator."""
    ring, usual = model.domain.periodic[0], np.median(lag)
    ends = model.domain.lower[0], model.domain.upper[0]
    low, high = ends if ring else np.quantile(x0, [0.001, 0.999])
    speed = np.mean(((x1 - x0) / lag) ** 2)
    stiffness = 0.0 if ring else speed / x0.var()
    size = len(model.params.get("drift", ())) or 12
    knots = low + (high - low) * (np.arange(size) - 1) / (size - 3)
    frame = np.array([ring, 1, low, high, stiffness], dtype=float)
    start = {"g": 0.5 / usual, "D": 0.5 * speed / usual, **model.params}
    return model.replace(
        params=start | {"drift": stiffness * (x0.mean() - knots), "frame": frame},
        fixed={**model.fixed, "frame": frame},
    )


@cache  # one object for each, so that compiled code is found again
def spline_term(role: str, kind: str) -> Spline:
    return Spline(role, kind)


def spline(knots: int | None = None, *, inertia: bool = False, **options: Any) -> Model:
    """Splines for drift and log diffusion, whose smoothness `fit` chooses from the data.

    Args:
        knots: Coefficients of each curve, from 5 to 90; by default 12 to 24, by the data's length.
        inertia: Makes the spline the force F in dx = v dt, dv = (F(x) - g v) dt + sqrt(2 D) dW, of
            which x alone is seen.
        options: `domain`, `boundary`, `noise` and `state`, as for `Model`.

    Returns:
        A model that `fit` completes with knots.

    Example:
        >>> jaxfp.models.spline(knots=12)
        Model(drift=spline, diffusion=spline)
    """
    if knots is not None and (not isinstance(knots, int | np.integer) or not 5 <= knots <= 90):
        raise ModelError(f"knots must be a whole number from 5 to 90; got {knots!r}.")
    terms = (spline_term(role, INERTIAL if inertia else "linear") for role in _ROLES)
    options = _with_velocity(options) if inertia else options
    params = {**options.pop("params", {}), "drift": np.zeros(knots or 0)}
    model = Model(*terms, params=params, **options)
    if model.dim > 1 + inertia:
        raise ModelError("Splines are for one dimension. Give formulas for more.")
    return model


def spline_kind(model: Model) -> str | None:
    term = model.drift
    return term.call.kind if isinstance(term, Function) and isinstance(term.call, Spline) else None


def place_knots(model: Model, x0: np.ndarray, x1: np.ndarray, lag: np.ndarray, seen: Any) -> Model:
    """The model with its knots over these transitions, starting from a linear process."""
    if spline_kind(model) == INERTIAL:
        return _place_force_knots(model, x0, x1, lag)
    domain, ring = (model.domain.lower[0], model.domain.upper[0]), model.domain.periodic[0]
    coordinate = Coordinate() if ring else best_coordinate(x0, x1, lag, seen, domain)
    u0, step = coordinate(x0), coordinate(x1) - coordinate(x0)
    low, high = np.quantile(u0, [0.002, 0.998])
    extremes = np.sort(coordinate(np.array(seen)))
    low, high = (
        domain if ring else np.clip(extremes, 1.2 * low - 0.2 * high, 1.2 * high - 0.2 * low)
    )
    low, high = (low, high) if low < high else extremes
    trend = step.sum() / lag.sum()
    pull = (
        0.0
        if ring
        else -np.sum(step * (u0 - u0.mean())) / (np.sum(lag * (u0 - u0.mean()) ** 2) or 1)
    )
    diffusion = np.mean((step - lag * (trend - pull * (u0 - u0.mean()))) ** 2 / lag) / 2
    size = len(model.params.get("drift", ())) or (12 if len(lag) < 500 else 24)
    knots = low + (high - low) * (np.arange(size) - 1) / (size - 3)
    frame = np.array(
        [
            coordinate.origin,
            coordinate.scale,
            low,
            high,
            max(pull, 4 * diffusion / (high - low) ** 2),
        ]
    )
    curves = {
        "drift": trend - pull * (knots - u0.mean()),
        "log_diffusion": np.full(size, np.log(diffusion or 1.0)),
    }
    kind = "ring" if ring else coordinate.kind
    return model.replace(
        drift=spline_term("drift", kind),
        diffusion=spline_term("diffusion", kind),
        params={**model.params, **curves, "frame": frame},
        fixed={**model.fixed, "frame": frame},
    )


def roughness(model: Model, layout: Layout) -> list[np.ndarray]:
    """Matrices that take the vector of parameters to the differences to be kept small."""
    matrices = []
    for name, orders in _ROUGHNESS.items():
        if name not in layout.paths:
            continue
        rows = np.eye(len(layout.names))[layout.select(name)]
        for order in orders:
            ring = np.concatenate([rows, rows[:order]]) if model.domain.periodic[0] else rows
            matrices.append(np.diff(ring, order, axis=0))
    return matrices
