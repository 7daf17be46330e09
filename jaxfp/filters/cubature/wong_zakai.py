"""One lag of the process as a smooth function of a few standard normal numbers.

Brownian motion over the lag is cut to its first M Legendre modes, and the equation, in
Stratonovich's form, is then an ordinary one that Runge-Kutta steps solve (Wong and Zakai, Ann.
Math. Stat. 36, 1965). Nothing is inverted, so the diffusion may be singular.

The modes that are left out would make the state fluctuate with the mean variance
M / (2 (4 M^2 - 1)) per unit of noise and lag. A drift that is curved along the noise feels that,
which is an error of order 1 / M. It is removed by averaging the drift over that fluctuation.

A state is a list of arrays, one for each variable, in the linked coordinates. None stands for zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.filters.coordinates import Links
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array

State = list[Any]
Forcing = list[Array]  # the time, then the inputs
# Of the box, by the drift in one substep. Explicit steps diverge under a superlinear drift unless
# it is tamed (Hutzenthaler, Jentzen and Kloeden, Ann. Appl. Probab. 22, 2012).
_LONGEST_MOVE = 1 / 6
_FLOOR = 100  # roundings, under a pivot


class WongZakai(NamedTuple):
    links: Links
    pattern: tuple[bool, ...]  # which entries of the diffusion, or of sigma, are ever not zero
    constant: bool  # whether the noise is the same in every state
    modes: int
    substeps: int
    averaged: tuple[int, ...] = ()
    curved: tuple[int, ...] = ()  # the sources of noise along which the drift is averaged


def states_of(process: Process, links: Links, z: State) -> State:
    x = [link.inverse(value) for link, value in zip(links, z, strict=True)]
    ends = zip(x, process.lower, process.upper, process.periodic, strict=True)
    return [low + (v - low) % (high - low) if ring else v for v, low, high, ring in ends]


def sigma_columns(
    process: Process, pattern: tuple[bool, ...], x: State, forcing: Forcing
) -> list[State]:
    """For each independent source of noise, how it moves the variables."""
    d, entries = process.dim, process.elementwise(process.model.spread, x, forcing)
    entries[~np.reshape(pattern, entries.shape)] = None
    if entries.ndim < 2:
        own = np.broadcast_to(entries, (d,))
        columns = [[own[k] if i == k else None for i in range(d)] for k in range(d)]
        if not process.model.uses_sigma:
            columns = [[v if v is None else jnp.sqrt(2 * v) for v in c] for c in columns]
    elif process.model.uses_sigma:
        columns = [list(column) for column in entries.T]
    else:
        columns = _cholesky(entries)
    return [column for column in columns if any(v is not None for v in column)]


def _cholesky(diffusion: np.ndarray) -> list[State]:
    d = len(diffusion)
    rest: list[State] = [[v if v is None else 2 * v for v in row] for row in diffusion]
    columns = []
    for k in (k for k in range(d) if rest[k][k] is not None):
        pivot = rest[k][k]
        root = jnp.sqrt(pivot + _FLOOR * jnp.finfo(jnp.result_type(pivot)).eps * diffusion[k, k])
        column: State = [
            None if i < k or rest[i][k] is None else rest[i][k] / root for i in range(d)
        ]
        for i, j in np.ndindex(d, d):
            if column[i] is not None and column[j] is not None:
                rest[i][j] = (0 if rest[i][j] is None else rest[i][j]) - column[i] * column[j]
        columns.append(column)
    return columns


def within(box: Array, z: State, only: Links | None = None) -> State:
    """All the variables, or only those that are exponentiated. `clip` has a dear derivative."""
    return [
        v if only and not only[k].bounded else jax.lax.clamp(box[0, k], v, box[1, k])
        for k, v in enumerate(z)
    ]


def _plus(z: State, factor: Array | float, move: State) -> State:
    return [a if b is None else a + factor * b for a, b in zip(z, move, strict=True)]


def _tangent(z: State, move: State) -> State:
    return [
        jnp.broadcast_to(0.0 if b is None else b, a.shape).astype(a.dtype)
        for a, b in zip(z, move, strict=True)
    ]


def _linked(links: Links, x: State, field: State) -> State:
    parts = zip(links, x, field, strict=True)
    return [v if v is None or not f.bounded else f.derivatives(at)[0] * v for f, at, v in parts]


def noise_fields(process: Process, scheme: WongZakai, z: State, forcing: Forcing) -> list[State]:
    x = states_of(process, scheme.links, z)
    return [_linked(scheme.links, x, c) for c in sigma_columns(process, scheme.pattern, x, forcing)]


def drift_field(process: Process, scheme: WongZakai, z: State, forcing: Forcing) -> State:
    """Stratonovich's, which changes coordinates by the chain rule alone."""
    x = states_of(process, scheme.links, z)
    drift = list(process.elementwise(process.model.drift, x, forcing).reshape(len(z)))
    drift = [0.0 if v is None else v for v in drift]
    columns = [] if scheme.constant else sigma_columns(process, scheme.pattern, x, forcing)
    for j, column in enumerate(columns):
        moved = [k for k, v in enumerate(column) if v is not None]

        def along(some: State, j: int = j, moved: list[int] = moved) -> State:
            at = [some[moved.index(k)] if k in moved else v for k, v in enumerate(x)]
            return sigma_columns(process, scheme.pattern, at, forcing)[j]

        some = [x[k] for k in moved]
        change = jax.jvp(along, (some,), (_tangent(some, [column[k] for k in moved]),))[1]
        drift = _plus(drift, -0.5, change)
    return _linked(scheme.links, x, drift)


def truncation_drift(
    process: Process, scheme: WongZakai, j: int, z: State, forcing: Forcing, lag: Array
) -> State:
    """The mean of the drift, carried back from either side along source j, less the drift."""
    reach = jnp.sqrt(lag * scheme.modes / (8 * scheme.modes**2 - 2))
    additive = scheme.constant and not any(link.bounded for link in scheme.links)

    def slide(z: State, by: Array) -> State:
        middle = z if additive else _plus(z, by / 2, noise_fields(process, scheme, z, forcing)[j])
        return _plus(z, by, noise_fields(process, scheme, middle, forcing)[j])

    total = [-v for v in drift_field(process, scheme, z, forcing)]
    for by in (reach, -reach):
        there = slide(z, by)
        drift = drift_field(process, scheme, there, forcing)
        if not additive:
            drift = jax.jvp(lambda z, by=by: slide(z, -by), (there,), (_tangent(there, drift),))[1]
        total = _plus(total, 0.5, drift)
    return total


def advance(
    process: Process,
    scheme: WongZakai,
    z: State,
    modes: list[State],
    lag: Array,
    forcing: Forcing,
    box: Array,
    jumps: Array | None = None,
) -> tuple[State, State]:
    """The state after the lag, and the means over it of the variables that are averaged.

    `modes[j][k]` is mode k of source j. `box` keeps a stray point from overflowing. `jumps`
    has the size of the jump before each substep.
    """
    count, averaged = scheme.substeps, scheme.averaged
    shares = (np.arange(count)[:, None] + [0, 0.5, 1]) / count
    legendre = _piecewise_linear(scheme.modes, count)
    h, root = lag / count, jnp.sqrt(lag) / count
    tamed = (box - box[::-1]) * _LONGEST_MOVE

    def substep(carry: tuple[State, State], table: tuple) -> tuple[tuple[State, State], None]:
        (z, means), (share, basis, jump) = carry, table
        z = z if jump is None else _jumped(process, scheme.links, box, z, jump)
        times = [[forcing[0] + lag * s, *forcing[1:]] for s in share]
        kicks = [
            [root * sum(u * b for u, b in zip(m, row, strict=True)) for m in modes] for row in basis
        ]
        total, extra, stage = z, [0.0] * len(z), z
        for turn, (node, weight, ahead) in enumerate(_RUNGE_KUTTA):
            stage = within(box, stage, None if turn == 0 else scheme.links)
            drift = drift_field(process, scheme, stage, times[node])
            move = within(tamed, [h * v for v in drift])
            for kick, field in zip(
                kicks[node], noise_fields(process, scheme, stage, times[node]), strict=True
            ):
                move = _plus(move, kick, field)
            for j in scheme.curved if turn == 1 else ():
                drift = truncation_drift(process, scheme, j, stage, times[node], lag)
                extra = _plus(extra, 1, within(tamed, [h * v for v in drift]))
            total = _plus(total, weight, move)
            x = [scheme.links[k].inverse(stage[k]) for k in averaged]
            means = _plus(means, weight / count, x)
            stage = _plus(z, ahead, _plus(move, 1, extra) if scheme.curved else move)
        return (_plus(total, 1, extra) if scheme.curved else total, means), None

    start = z, [jnp.zeros_like(z[0]) for _ in averaged]
    tables = (jnp.asarray(table, z[0].dtype) for table in (shares, legendre))
    return jax.lax.scan(substep, start, (*tables, jumps))[0]


def _jumped(process: Process, links: Links, box: Array, z: State, size: Array) -> State:
    k, jumps = process.model.jumping, process.model.jumps
    x = links[k].inverse(z[k])
    x = x * jnp.exp(size) if jumps and jumps.relative else x + size
    return [*z[:k], links[k](jnp.clip(x, *links[k].inverse(box[:, k]))), *z[k + 1 :]]


def _piecewise_linear(modes: int, substeps: int) -> np.ndarray:
    """Each mode's best straight line in each substep, at its start, middle and end.

    That keeps the increment and its integral. A mode's curvature would spoil the Runge-Kutta
    step's double integrals of the noise, however many substeps there are for each mode.
    """
    nodes, weights = np.polynomial.legendre.leggauss(modes + 1)
    places = (2 * np.arange(substeps)[:, None] + nodes + 1) / substeps - 1
    values = np.polynomial.legendre.legvander(places, modes - 1) * np.sqrt(2 * np.arange(modes) + 1)
    return (weights / 2 * (1 + 3 * np.outer([-1, 0, 1], nodes))) @ values


# For each stage: its time, its weight, and how far along its slope the next one lies.
_RUNGE_KUTTA = ((0, 1 / 6, 0.5), (1, 1 / 3, 0.5), (1, 1 / 3, 1.0), (2, 1 / 6, 0.0))
