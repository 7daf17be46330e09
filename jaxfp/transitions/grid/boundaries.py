"""Where the states of a process end: at a wall, where its noise vanishes, or nowhere."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import SIDES, Array, namespace
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.domain import wrap
from jaxfp.transitions.grid.chart import Axis

_PROBES = np.linspace(0, 1, 129)[1:]
BULK = 0.16, 0.5, 0.84
_FAR = -0.9  # as a power of the precision: an end further off is as good as none
_NARROWEST = 1e-4  # core of the axis, as a share of the data's range
_THINNEST = 1e-7  # layer at a wall that rounding lets the states resolve, as a share of its place


class Span(NamedTuple):
    """The states and lags that a grid must serve."""

    edges: Any  # the lowest and the highest state
    bulk: Any  # the 16th, 50th and 84th percentile
    shortest: Any
    longest: Any


class Ends(NamedTuple):
    """Each field but the first holds the lower and the upper end."""

    axis: Axis
    limits: Any  # the furthest states a grid may reach
    wall: Any  # the limit is a wall, with noise right up to it
    singular: Any  # the limit is just short of a point where the coefficients degenerate


def bulk_of(states: Array) -> Array:
    return namespace(states).sort(states)[(np.array(BULK) * len(states)).astype(int)]


def span_of(edges: Array | None, typical: Array, shortest: object, longest: object) -> Span:
    return Span(edges, bulk_of(typical), shortest, longest)


def record_span(process: Process, record: Record) -> Span:
    extent, sample = record.extent, record.sample(2048)
    edges, typical = np.array([extent.low, extent.high]), np.append(sample.x0, sample.x1)
    if process.periodic[0]:
        edges, typical = domain_of(process), wrap(process, typical)
    return span_of(edges, typical, extent.shortest, extent.longest)


def domain_of(process: Process) -> np.ndarray:
    return np.array([process.lower[0], process.upper[0]])


def find_ends(process: Process, span: Span) -> Ends:
    xp = namespace(process, span)
    precision = jnp.finfo(jnp.result_type(float))
    far = precision.eps**_FAR
    if process.periodic[0]:
        limits, no = domain_of(process), np.zeros(2, dtype=bool)
        length = limits[1] - limits[0]
        low, high = limits + SIDES * far * length
        axis = Axis(limits.mean(), low, high, far**0.5 * length)
        return Ends(axis, limits, no, no)
    centre = span.bulk[1]
    step = xp.sqrt(2 * span.longest * xp.abs(coefficients(process, span.bulk)[1][1]))
    scale = xp.maximum(span.edges[1] - span.edges[0], step)
    ends = _natural_ends(process, span.edges, scale)
    finite = xp.abs(ends - centre) < far**0.5 * scale
    ends = xp.where(finite, ends, centre + SIDES * far * scale)
    layer = xp.where(finite, _layers(process, ends, centre, scale, span.shortest), 0)
    wall, singular = layer > 0, finite & (layer == 0)
    poles = ends + SIDES * layer
    axis = Axis(centre, poles[0], poles[1], 1.0)
    spread = (axis.link(span.bulk[2]) - axis.link(span.bulk[0])) / 2
    stretch = axis.link(span.edges[1]) - axis.link(span.edges[0])
    width = xp.maximum(
        xp.maximum(spread, _NARROWEST * stretch), xp.minimum(step / 2, 2 * axis.unit)
    )
    nearest = xp.maximum(float(precision.tiny) ** 0.25 * scale, 8 * precision.eps * xp.abs(ends))
    nearest = xp.minimum(nearest, xp.abs(span.edges - ends) / 2)
    limits = xp.where(finite, ends - SIDES * nearest * singular, centre + (ends - centre) / 100)
    return Ends(axis._replace(width=width), limits, wall, singular)


def _natural_ends(process: Process, edges: Array, scale: Array) -> Any:
    """The domain, cut where the diffusion first stops being positive beyond the given states."""
    xp = namespace(process, edges, scale)
    sides = np.arange(2)
    # Powers such as x**2 touch zero without crossing it, so the usual roots are tried exactly.
    roots = np.tile([-1.0, 0.0, 1.0], (2, 1))
    probes = edges[:, None] + SIDES[:, None] * scale * 2 ** (20 * _PROBES - 14)
    beyond = SIDES[:, None] * (roots - edges[:, None]) > 0
    probes = xp.concatenate([xp.where(beyond, roots, probes[:, :1]), probes], axis=1)
    probes = SIDES[:, None] * xp.sort(SIDES[:, None] * probes, axis=1)
    good, found = edges, None
    for _ in range(9 if xp is np else 5):
        bad = coefficients(process, probes.ravel())[1].reshape(2, -1) <= 0
        found = bad.any(axis=1) if found is None else found
        first = xp.argmax(bad, axis=1)
        end = probes[sides, first]
        if xp is np and not found.any():
            break
        good = xp.where(first > 0, probes[sides, first - 1], good)
        probes = end[:, None] + (good - end)[:, None] * (1 - _PROBES)
    end = xp.where(found, end, SIDES * np.inf)
    return SIDES * xp.minimum(SIDES * end, SIDES * domain_of(process))


def _layers(process: Process, ends: Array, centre: Array, scale: Array, lag: Array) -> Any:
    """The thinnest feature of the density at each end; zero where the end is singular."""
    xp = namespace(process, ends, scale, lag)
    depth = scale * np.append(0, 2.0 ** np.arange(-60, 1))
    depth = xp.minimum(depth, xp.maximum(xp.abs(ends - centre), scale / 2)[:, None])
    probes = ends[:, None] - SIDES[:, None] * depth
    drift, diffusion = (c.reshape(2, -1) for c in coefficients(process, probes.ravel()))
    at_end = diffusion[:, :1]
    alike = (diffusion < 2 * at_end) & (2 * diffusion > at_end)
    alike &= xp.abs(drift - drift[:, :1]) * depth <= 2 * at_end
    reach = xp.max(xp.where(xp.cumsum(~alike, axis=1) == 0, depth, 0), axis=1)
    layer = xp.minimum(reach, xp.sqrt(2 * lag * xp.maximum(at_end[:, 0], 0)))
    return xp.where(layer > _THINNEST * xp.abs(ends), layer, 0)
