"""Cubic splines for the drift and the log diffusion, for when the form is unknown.

They describe the process in a coordinate u(x) chosen from the data, on even knots.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.coordinate import Coordinate, best_coordinate
from jaxfp.model.model import Model, with_hidden
from jaxfp.model.parameters import Layout
from jaxfp.model.terms import Function

# For each curve, the orders of the differences of its coefficients that are penalised.
_ROUGHNESS = {"drift": (2, 3), "log_diffusion": (1, 2)}
_ROLES = ("drift", "diffusion")
INERTIAL = "inertial"
_QUADRATURE = 96
_GAP = 0.2  # of a ring: if so much is empty, the knots cover only the rest
_BULK = 0.002, 0.998  # quantiles of the data that the knots span, so that no outlier stretches them
_MARGIN = 0.2  # of that span, added on each side as far as the data reach
_FORCE_BULK = 0.001, 0.999  # the same for a force, which has no margin


@dataclass(frozen=True)
class Spline:
    """A term of a model. `params["frame"]` holds origin, scale, low, high and rate."""

    role: str  # "drift" or "diffusion"
    kind: str  # of the coordinate; "ring"; "arc", for a ring that is covered in part; or INERTIAL

    def __repr__(self) -> str:
        return "spline"

    def __call__(self, x: jax.Array, params: Mapping) -> jax.Array:
        if "frame" not in params:
            raise ModelError("A spline model gets its knots from a fit. Use fit.model here.")
        if self.kind == INERTIAL:
            return _inertial(self.role, x, params)
        origin, scale, _, high, _ = params["frame"]
        u, slope, bend = _coordinate(self.kind, origin, scale, x, jnp)
        drift, diffusion = self._in_coordinate(u, params)
        if self.role == "diffusion":
            return diffusion * slope**2
        if self.kind == "arc":
            # The data show no current round the ring, so the potential is closed across the gap.
            turn = (jnp.arange(_QUADRATURE) + 0.5) / _QUADRATURE - 0.5
            rise = jnp.divide(*jax.vmap(self._in_coordinate, (0, None))(turn, params)).sum()
            drift -= diffusion * rise * _in_gap(u, high) / _in_gap(turn, high).sum()
        return drift * slope + diffusion * bend

    def _in_coordinate(self, u: jax.Array, params: Mapping) -> tuple[jax.Array, jax.Array]:
        """The drift and the diffusion of u."""
        *_, low, high, rate = params["frame"]
        place = (u - low) / (high - low)
        drift, level = (self._curve(params[name], place) for name in ("drift", "log_diffusion"))
        if self.kind != "ring":
            # Beyond the data the process is drawn back, so that it has a stationary law.
            beyond = place - jnp.clip(place, 0, 1)
            drift -= rate * (high - low) * beyond * jnp.tanh(8 * jnp.abs(beyond))
        if self.kind == "arc":  # the two sides meet opposite the data
            gap = _in_gap(u, high)
            drift, level = drift * (1 - gap), level + gap * (params["log_diffusion"].mean() - level)
        return drift, jnp.exp(level)

    def _curve(self, values: jax.Array, place: jax.Array) -> jax.Array:
        size = len(values)
        if self.kind == "ring":
            return _cubic(values, (place * size - 1) % size, size)
        within = jnp.clip(place, 0, 1)
        value = _cubic(values, within * (size - 3), size - 3)
        return value + _end_slope(values, place) / 8 * jnp.tanh(8 * (place - within))


def _coordinate(
    kind: str, origin: float, scale: float, x: Any, xp: ModuleType = np
) -> tuple[Any, Any, Any]:
    """u, dx/du and d²x/du². On an arc u counts turns from its middle."""
    coordinate = Coordinate("linear" if kind in ("ring", "arc") else kind, origin, scale)
    u = coordinate(x, xp)
    return u - xp.round(u) if kind == "arc" else u, *coordinate.derivatives(x, xp)


def _in_gap(u: jax.Array, edge: jax.Array) -> jax.Array:
    """Rises smoothly from 0 at the ends of an arc to 1 opposite its middle."""
    way = jnp.clip((jnp.abs(u) - edge) / (0.5 - edge), 0, 1)
    return way**3 * (10 - 15 * way + 6 * way**2)


def _cubic(values: jax.Array, position: jax.Array, cells: int | jax.Array) -> jax.Array:
    """The B-spline between the four coefficients that begin at the position's cell."""
    cell = jnp.minimum(jnp.floor(position), cells - 1)
    near = jnp.stack([jnp.roll(values, -k) for k in range(4)], axis=1)
    s, (a, b, c, d) = position - cell, near[cell.astype(int)]
    return (
        a + 4 * b + c + s * (3 * (c - a) + s * (3 * (a - 2 * b + c) + s * (d - a + 3 * (b - c))))
    ) / 6


def _end_slope(values: jax.Array, place: jax.Array) -> jax.Array:
    """Of the B-spline at its nearer end, as `place` runs from 0 to 1."""
    rise = jnp.where(place < 0.5, values[2] - values[0], values[-1] - values[-3])
    return rise * (len(values) - 3) / 2


def _inertial(role: str, state: jax.Array, params: Mapping) -> jax.Array:
    """The first entry of the frame is 1 on a ring."""
    if role == "diffusion":
        return jnp.stack([0.0, params["D"]])
    (x, v), (ring, _, low, high, stiffness), values = state, params["frame"], params["drift"]
    place, size = (x - low) / (high - low), len(values)
    within = jnp.clip(place, 0, 1)
    cells = jnp.where(ring, size, size - 3)
    force = _cubic(values, within * cells, cells)
    slope, beyond = _end_slope(values, place), place - within
    force += beyond * (
        slope / (1 + 8 * jnp.abs(beyond)) - 4 * stiffness * (high - low) * jnp.abs(beyond)
    )
    return jnp.stack([v, force - params["g"] * v])


def _place_force_knots(model: Model, x0: np.ndarray, x1: np.ndarray, lag: np.ndarray) -> Model:
    """The inertial model with its knots over these steps, starting from a damped oscillator."""
    ring, usual = model.domain.periodic[0], np.median(lag)
    low, high = model.domain.intervals[0] if ring else np.quantile(x0, _FORCE_BULK)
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
    if inertia:
        if not isinstance(name := options.get("state", "x"), str):
            raise ModelError("With inertia, state names the position alone, as in state='x'.")
        options = with_hidden(options, name, "dv" if name == "v" else "v")
    params = {**options.pop("params", {}), "drift": np.zeros(knots or 0)}
    model = Model(*terms, params=params, **options)
    if model.dim > 1 + inertia:
        raise ModelError("Splines are for one dimension. Give formulas for more.")
    return model


def spline_kind(model: Model) -> str | None:
    term = model.drift
    return term.call.kind if isinstance(term, Function) and isinstance(term.call, Spline) else None


def place_knots(
    model: Model, x0: np.ndarray, x1: np.ndarray, lag: np.ndarray, seen: tuple
) -> Model:
    """The model with its knots over these transitions, starting from a linear process."""
    if spline_kind(model) == INERTIAL:
        return _place_force_knots(model, x0, x1, lag)
    domain, ring = model.domain.intervals[0], model.domain.periodic[0]
    if ring and (middle := _middle_of_arc(x0, x1, period := domain[1] - domain[0])) is not None:
        turns = period * np.round((x0 - middle) / period)
        x0, x1, ring, kind = x0 - turns, x1 - turns, False, "arc"
        coordinate = Coordinate("linear", middle, period)
        seen = min(x0.min(), x1.min()), max(x0.max(), x1.max())
    else:
        coordinate = Coordinate() if ring else best_coordinate(x0, x1, lag, seen, domain)
        kind = "ring" if ring else coordinate.kind
    u0, step = coordinate(x0), coordinate(x1) - coordinate(x0)
    low, high = np.quantile(u0, _BULK)
    extremes = np.sort(coordinate(np.array(seen)))
    margin = _MARGIN * (high - low)
    low, high = domain if ring else np.clip(extremes, low - margin, high + margin)
    low, high = (low, high) if low < high else extremes
    if kind == "arc":  # which is symmetric about its middle
        low, high = -max(-low, high), max(-low, high)
    trend, offset = step.sum() / lag.sum(), u0 - u0.mean()
    pull = 0.0 if ring else -np.sum(step * offset) / (np.sum(lag * offset**2) or 1)
    diffusion = np.mean((step - lag * (trend - pull * offset)) ** 2 / lag) / 2
    size = len(model.params.get("drift", ())) or (12 if len(lag) < 500 else 24)
    knots = low + (high - low) * (np.arange(size) - 1) / (size - 3)
    rate = max(pull, 4 * diffusion / (high - low) ** 2)
    frame = np.array([coordinate.origin, coordinate.scale, low, high, rate])
    curves = {
        "drift": trend - pull * (knots - u0.mean()),
        "log_diffusion": np.full(size, np.log(diffusion or 1.0)),
    }
    return model.replace(
        drift=spline_term("drift", kind),
        diffusion=spline_term("diffusion", kind),
        params={**model.params, **curves, "frame": frame},
        fixed={**model.fixed, "frame": frame},
    )


def _middle_of_arc(x0: np.ndarray, x1: np.ndarray, period: float) -> float | None:
    """None unless the data leave a good part of the ring empty, and no step crosses that."""
    states = np.sort(np.append(x0, x1) % period)
    gaps = np.diff(states, append=states[0] + period)
    middle = states[gaps.argmax()] + (gaps.max() + period) / 2
    crossed = np.round((x0 - middle) / period) != np.round((x1 - middle) / period)
    return None if gaps.max() < _GAP * period or crossed.any() else float(middle)


def ties_near_knots(model: Model, x0: np.ndarray, x1: np.ndarray) -> np.ndarray:
    """For each knot, the share of all steps that are zero there and that a spline could exploit.

    A narrow well or a small diffusion makes such steps as likely as one likes. Fine rounding is
    harmless, since its values are alike and the knots cannot tell them apart.
    """
    origin, scale, low, high, _ = model.params["frame"]
    size, kind = len(model.params["log_diffusion"]), str(spline_kind(model))
    values, index = np.unique(x0, return_inverse=True)
    ties = np.bincount(index, x0 == x1)
    place = (_coordinate(kind, origin, scale, values)[0] - low) / (high - low)
    place = place * size if kind == "ring" else np.clip(place, 0, 1) * (size - 3) + 1
    gaps, beside = np.pad(np.abs(np.diff(place)), 1), np.pad(ties, 1)
    coarse = np.clip(2 * np.maximum(gaps[1:], gaps[:-1]) - 1, 0, 1)
    heaped = ties > 3 * np.maximum(beside[2:], beside[:-2]) + 8
    offset = place - np.arange(size)[:, None]
    offset = (offset + size / 2) % size - size / 2 if kind == "ring" else offset
    return np.exp(-(offset**2) / 8) @ (ties * (ties > 4) * np.maximum(coarse, heaped)) / len(x0)


def roughness(model: Model, layout: Layout) -> list[np.ndarray]:
    """Matrices that take the vector of parameters to the differences to be kept small."""
    matrices = []
    for name, orders in _ROUGHNESS.items():
        if name not in layout.paths:
            continue
        rows = np.eye(len(layout.names))[layout.select(name)]
        for order in orders:
            ring = np.concatenate([rows, rows[:order]]) if spline_kind(model) == "ring" else rows
            matrices.append(np.diff(ring, order, axis=0))
    return matrices
