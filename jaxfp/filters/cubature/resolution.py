"""How finely the cubature filter works on each level, given how stiff and curved the model is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.filters.coordinates import Links
from jaxfp.filters.cubature.projection import Resolution
from jaxfp.filters.cubature.wong_zakai import (
    WongZakai,
    drift_field,
    noise_fields,
    sigma_columns,
    states_of,
    truncation_drift,
)
from jaxfp.filters.gaussian import GaussianFilter, memory_of
from jaxfp.filters.jump_mixture import parts_of
from jaxfp.filters.linearisation import hidden_variables
from jaxfp.filters.steps import Steps
from jaxfp.model.process import Process
from jaxfp.model.structure import generic, state_degrees
from jaxfp.model.terms import Formulas, constants
from jaxfp.numerics.arrays import Array
from jaxfp.numerics.compilation import quick_jit


class _Level(NamedTuple):
    modes: int
    substeps: int
    turn: float  # the most that a substep may advance the fastest motion, in radians
    iterations: int
    nodes: tuple[int, int]  # in each hidden variable: with additive noise, and with volatility
    degree: tuple[int, int]
    burn_in: tuple[float, int]  # in times of the filter's memory, and at most in rows


_LEVELS = (
    _Level(2, 1, 0.7, 2, (0, 4), (3, 3), (3, 64)),
    _Level(3, 3, 0.45, 2, (0, 7), (5, 3), (4.5, 128)),
    _Level(4, 8, 0.2, 2, (0, 9), (5, 5), (6, 256)),
    _Level(5, 16, 0.1, 3, (5, 13), (5, 5), (9, 512)),
)
LEVELS = len(_LEVELS)
UNREMARKABLE = 0.1, 0.9  # states between which a formula seldom has a pole or a zero
_MOVED = 1.1  # times a hidden variable, to see what depends on it
_ROUGH = _Level(2, 2, np.inf, 2, (0, 4), (3, 3), (0, 0))
_SLOW = 0.3  # a stiffness below which a volatility needs no substeps of its own
_STIFF = 0.8  # each doubling of the stiffness beyond this adds a mode
_MOST = 0.9  # the share of states whose fastest motion is resolved
_USUAL = 0.99  # and of lags
_BIAS = 0.02  # in standard errors, from which the modes that are left out are allowed for
_NEGLIGIBLE = 1e-14  # of a step's variance; its root keeps half the digits
_POINTS = 4  # more on each level, for a measurement law
_SUBSTEPS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])


class Features(NamedTuple):
    scheme: WongZakai
    sources: int
    gaps: bool  # whether any value is missing
    volatile: bool  # whether a hidden variable sets the size of a seen one's noise
    stiffness: float  # the lag over the time of the fastest motion
    memory: float  # the rows over which the filter forgets an error by a factor of e
    least: Any = 0.0  # stands for each parameter if it is zero, where a root has no derivative


def burn_in(found: Features, level: int) -> int:
    times, most = (_ROUGH if level < 0 else _LEVELS[level]).burn_in
    return min(1 << int(np.ceil(np.log2(max(times * found.memory, 8)))), most)


def plan_for(process: Process, found: Features, level: int) -> Resolution:
    model, effort = process.model, _ROUGH if level < 0 else _LEVELS[level]
    uncertain = hidden_variables(model)
    leading = len(uncertain) or process.dim * bool(model.measurement or model.averaged)
    uncertain += (
        dict.fromkeys(model.observed) if found.gaps or model.measurement or model.averaged else ()
    )
    modes = effort.modes + int(np.log2(np.clip(found.stiffness / _STIFF, 1, 8)))
    # Under a slow volatility the steps only have to follow the modes of the noise.
    least = 1 if found.volatile and 0 < found.stiffness < _SLOW else effort.substeps
    wanted = max(least, modes - 1, found.stiffness / effort.turn)
    substeps = int(_SUBSTEPS[np.searchsorted(_SUBSTEPS[:-1], wanted)])
    if model.jumps:  # pairs of substeps, with a jump between them
        substeps = 2 * max(level + 2, -(-substeps // 2))
    nodes, degree = effort.nodes[found.volatile], effort.degree[found.volatile]
    degree = 3 if model.jumps else degree
    tensor = min(leading, 2) if nodes else 0
    return Resolution(
        found.scheme._replace(modes=modes, substeps=substeps),
        model.observed,
        model.noise is not None,
        tuple(uncertain),
        leading if degree == 5 else tensor,
        found.sources,
        1 if model.averaged is None or constants(model.averaged) == [1] else 2,
        tensor,
        nodes if tensor < 2 else nodes // 2 + 1,
        degree,
        effort.iterations,
        found.volatile,
        2 + 2 * (level > 0) + (level > 1) if model.jumps and len(uncertain) > found.volatile else 1,
        parts_of(model.jumps.law, level, straight=False) if model.jumps else 0,
        _POINTS * max(level + 2, 1) * ("measurement" in model.features),
    )


def features_of(solver: GaussianFilter, process: Process, steps: Steps, rough: bool) -> Features:
    """The rough ones hold for any parameters."""
    model, probes, links = process.model, solver.probes(process), solver.links(process)
    states = np.tile(np.linspace(*UNREMARKABLE, len(probes.forcing.T)), (model.dim, 1))
    states[list(model.observed)] = probes.seen
    pattern, sources, volatile = noise_structure(generic(process), links, states, probes.forcing)
    averaged = model.observed if model.averaged else ()
    scheme = WongZakai(links, pattern, state_degrees(process)[1] == 0, 2, 1, averaged)
    found = Features(scheme, sources, not steps.present.all(), volatile, 0.0, 0.0)
    if rough:
        return found
    known, lag = solver.sensitivity(process), np.quantile(steps.lag, _USUAL)
    slopes, bias = jax.device_get(_local(process, known.states, probes.forcing, lag, scheme))
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(slopes.T, posinf=0, neginf=0))).max(axis=1)
    # A bias in every step adds up to this many standard errors.
    shift = np.sqrt(np.mean((bias / known.scales[:, None]) ** 2, axis=(1, 2)) * len(steps.lag))
    scheme = scheme._replace(curved=tuple(np.flatnonzero(shift > _BIAS).tolist()))
    memory = memory_of(process, known, steps, range(model.dim))
    effects = np.linalg.norm(np.nan_to_num(known.slopes * known.weights[:, None]), axis=0)
    least = _NEGLIGIBLE / np.where(effects > 0, effects, np.inf)
    stiffness = np.quantile(rates, _MOST)
    return found._replace(scheme=scheme, stiffness=stiffness, memory=memory, least=least)


def noise_structure(process: Process, links: Links, states: Array, forcing: Array) -> Any:
    """The `pattern` of a scheme, the number of sources, and whether the noise is `volatile`."""
    model, x = process.model, states_of(process, links, list(states))
    entries = process.elementwise(model.spread, x, list(forcing)).ravel()
    symbolic = isinstance(model.spread, Formulas)
    pattern = tuple(v is not None and (symbolic or bool(np.any(v != 0))) for v in entries)
    moved = [v * _MOVED if k in hidden_variables(model) else v for k, v in enumerate(x)]
    columns, others = (sigma_columns(process, pattern, at, list(forcing)) for at in (x, moved))
    volatile = any(
        a[k] is not None and not np.array_equal(a[k], b[k], equal_nan=True)
        for a, b in zip(columns, others, strict=True)
        for k in model.observed
    )
    return pattern, len(columns), volatile


def _slopes_and_bias(
    process: Process, z: Array, forcing: Array, lag: Array, scheme: WongZakai
) -> Any:
    def over_lag(field: list) -> Any:
        return jnp.stack([lag * v + jnp.zeros_like(z[0]) for v in field])

    def slope(unit: Array) -> Any:
        def drift(z: Array) -> Any:
            return over_lag(drift_field(process, scheme, list(z), list(forcing)))

        return jax.jvp(drift, (z,), (jnp.broadcast_to(unit[:, None], z.shape),))[1]

    sources = range(len(noise_fields(process, scheme, list(z), list(forcing))))
    bias = [
        over_lag(truncation_drift(process, scheme, j, list(z), list(forcing), lag)) for j in sources
    ]
    return jax.vmap(slope)(jnp.eye(len(z))), jnp.stack(bias)


_local = quick_jit(_slopes_and_bias, static=(4,))
