"""The stationary law: the null vector of the spectral method's generator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import cycled
from jaxfp.numerics.compilation import staged
from jaxfp.numerics.pytrees import pytree
from jaxfp.transitions.plane.chart import PlaneChart, locate, place
from jaxfp.transitions.plane.chart_selection import (
    affine_chart,
    choose_chart,
    traced_chart,
)
from jaxfp.transitions.plane.coefficients import require_valid
from jaxfp.transitions.plane.galerkin import (
    Basis,
    fitting_basis,
    generator,
    make_basis,
)
from jaxfp.transitions.plane.region import PATHS, burn_in, find_region, representatives
from jaxfp.transitions.plane.rim import find_rim
from jaxfp.transitions.plane.zernike import Zernike, zernike_basis

_MODES = (768, 1536, 2560)
_DEPTH = 14.0
_TRACED = (56, 56), 1536
_RUNAWAY = 1e12  # times the size of the states; a path that gets so far is not held back
_ESCAPED = 2e-3, 0.05  # see `_escaped`: the most at the layout, and at other parameters
_RESOLVED, _USABLE = 1e-3, 0.03  # the share of a density that lies in its finest modes
_COUPLING = 1e-5  # see `zernike_basis`
_NO_LAW = (
    "The model has no stationary law at these parameters: its paths drift or spread away. "
    "Give the drift a restoring force in every direction, or bound the domain."
)


@pytree
class PlaneLaw:
    chart: PlaneChart
    basis: Basis | Zernike
    x: Any

    def log_density(self, process: Process) -> jax.Array:
        """At the states x; minus infinity beyond the box, and NaN if the box holds no law."""
        if isinstance(self.basis, Zernike):
            return _within_rim(process, self.chart, self.basis, self.x)[0]
        return _log_density(process, self.chart, self.basis, self.x)


@staged()
def _within_rim(process: Process, chart: PlaneChart, basis: Zernike, x: jax.Array) -> Any:
    """log p, and a guess at its error."""
    modes, rates = basis.expand(process, chart)
    rates -= jnp.diag(basis.empty)
    constant = basis.tables[0, 0, :1]
    state = jnp.append(constant, jnp.linalg.solve(rates[1:, 1:].T, -constant * rates[0, 1:]))
    y, log_jacobian = locate(process, chart, x)
    log_p, errors = modes.read_off(state[None], y)
    return log_p - log_jacobian, errors


@staged()
def _log_density(process: Process, chart: PlaneChart, basis: Basis, x: jax.Array) -> jax.Array:
    found = jnp.isfinite(locate(process, chart, jax.lax.stop_gradient(x))[1])
    y, log_jacobian = locate(process, chart, jnp.where(found[:, None], x, chart.origin))
    state = _solve(process, chart, basis)
    log_p, errors = basis.read_off(state[None], y)
    log_p = jnp.where(found & (errors < jnp.inf), log_p - log_jacobian, -jnp.inf)
    return jnp.where(_escaped(chart, basis, state) < _ESCAPED[1], log_p, jnp.nan)


@staged()
def _solve(process: Process, chart: PlaneChart, basis: Basis) -> jax.Array:
    """The coefficients of the density. The first, that of the constant, is its total mass."""
    rates = generator(process, chart, basis)
    return jnp.append(jnp.ones(1, rates.dtype), jnp.linalg.solve(rates[1:, 1:].T, -rates[0, 1:]))


def lay_out_stationary(process: Process, x: np.ndarray, level: int, cover: bool) -> PlaneLaw:
    """For concrete parameters and valid states x, which the box includes if `cover` is set."""
    x = x.astype(jnp.result_type(float))
    require_valid(process, x)
    sample, lag = burn_in(process, x[representatives(x)])
    if not (np.abs(sample - np.median(x, axis=0)) < _RUNAWAY * (np.abs(x).max() + 1)).all():
        raise ModelError(_NO_LAW)
    states = np.concatenate([sample, x]) if cover else sample
    if rim := find_rim(process, sample[representatives(sample)]):
        law = PlaneLaw(affine_chart(process, sample), zernike_basis(rim, _MODES[0], _COUPLING), x)
        if _within_rim(process, law.chart, law.basis, sample[:PATHS])[1].mean() < _RESOLVED:
            return law
    chart = choose_chart(process, np.concatenate([sample, states[representatives(states)]]), states)
    y = cycled(place(process, chart, states)[0])
    region = find_region(process, chart, y, np.full(2, lag), np.asarray(_DEPTH + level, y.dtype))
    if not all(np.isfinite(part).all() for part in region):
        raise ModelError(_NO_LAW)
    for modes in _MODES[level:]:
        basis = fitting_basis(region, np.inf, modes)
        state = _solve(process, chart, basis)
        roughness = np.linalg.norm(state[basis.outer.any(axis=0)]) / np.linalg.norm(state)
        if roughness < _RESOLVED:
            break
    if not _escaped(chart, basis, state) < _ESCAPED[0]:
        raise ModelError(_NO_LAW)
    if not roughness < _USABLE:
        raise ModelError(
            "The stationary density is too sharp, for the area that it spreads over, to be "
            "resolved. Estimate it from a long simulation instead."
        )
    return PlaneLaw(chart, basis, x)


def traced_stationary(process: Process, x: jax.Array) -> PlaneLaw:
    """For parameters that are not known while tracing, and valid states x."""
    sample, lag = burn_in(process, x[representatives(x)])
    chart = traced_chart(process, sample)
    y, log_jacobian = locate(process, chart, sample)
    y = jnp.where(jnp.isfinite(log_jacobian)[:, None], y, jnp.nanmean(y, axis=0))
    region = find_region(process, chart, y, jnp.full(2, lag), jnp.asarray(_DEPTH, y.dtype))
    return PlaneLaw(chart, make_basis(region, *_TRACED), x)


@staged()
def _escaped(chart: PlaneChart, basis: Basis, state: jax.Array) -> jax.Array:
    """The largest mean density along an open edge, over the mean in the whole box."""
    along = jnp.linspace(basis.box[0], basis.box[1], 64)
    edges = [along.at[:, axis].set(basis.box[side, axis]) for side in (0, 1) for axis in (0, 1)]
    density = jnp.sum(basis.values(jnp.concatenate(edges)) * state, axis=1)
    return jnp.max(
        jnp.where(basis.box == chart.ends, 0, jnp.abs(density.reshape(2, 2, -1).mean(-1)))
    )
