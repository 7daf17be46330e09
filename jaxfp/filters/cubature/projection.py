"""One step of the cubature filter, which conditions on a row without inverting any diffusion.

The row is a smooth function G(u) of a standard normal vector u: the state before the step, the
modes of the noise over it, and the measurement errors. Let the rows of E be orthonormal, and span
the gradients of G at the likeliest u that gives the row y; at u = 0 under a hidden volatility,
which has nodes of its own. Cubature points v are projected off them, and Newton's method solves
G(v + E'a) = y for a. The weight of a point is the normal density of a over the Jacobian in a. The
weights sum to p(y | past), and give the moments of the state after the step.

Beyond its mean and covariance, the state keeps the skewness and kurtosis of its hidden variables,
as a cubic of a normal number (Cornish and Fisher).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr

from jaxfp.filters.cubature.rules import normal_rule
from jaxfp.filters.cubature.wong_zakai import State, WongZakai, advance, states_of, within
from jaxfp.filters.information import Innovations
from jaxfp.filters.jump_mixture import RARE, Components, checked_rate, compound, normal_parts
from jaxfp.filters.tilting import measured, read_any
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array
from jaxfp.numerics.stacked import diagonal
from jaxfp.transitions.jump_terms import jumps_of
from jaxfp.transitions.linear import Normal

FLOOR = 1000  # roundings, under a variance that should be zero
_FLATTEST = 1e-4  # slope that Newton's method takes, beside that of the linearised step
_LEAST_SHARE = 1e-7  # of a lag: a root of exactly zero would have no derivative in the exposure
_MOST_BENT = 0.3, 0.08  # coefficients of the cubic, beyond which it would turn back too soon


class Resolution(NamedTuple):
    """What is fixed at compilation."""

    scheme: WongZakai
    observed: tuple[int, ...]
    noisy: bool
    uncertain: tuple[int, ...]  # the variables that a row can leave unknown, the hidden ones first
    shaped: int  # how many of those keep their skewness and kurtosis
    sources: int
    phases: int  # two if a lag has a dark part and an exposure
    tensor: int  # and `nodes` and `degree`, as for `normal_rule`
    nodes: int
    degree: int
    iterations: int
    volatile: bool = False  # whether a hidden variable sets the size of a seen one's noise
    groups: int = 1  # laws that are kept apart, by how late in the last lag a jump came
    parts: int = 0  # of the law of a jump's size
    points: int = 0  # for a measurement law that is not normal


class StateMoments(NamedTuple):
    """Of the state, in the linked coordinates; the last axis is a batch."""

    mean: Any
    root: Any  # Cholesky's factor of the covariance of the uncertain variables
    cubic: Any  # (2, shaped): the coefficients of the second and third Hermite polynomials
    log_weight: Any = None  # with jumps, the batch holds each lane for several histories of them


class Measured(NamedTuple):
    value: Any  # linked, unless there is measurement noise
    present: Any
    lag: Any
    during: Any
    after: Any
    jumps: Any = None  # their mean and deviation before each substep of each phase


def cholesky(matrix: Array, floor: Array) -> Any:
    """`floor` is added to the diagonal, which is zero for a variable that was just seen."""
    columns, rest = [], matrix
    for k in range(len(matrix)):
        pivot = jnp.sqrt(jnp.maximum(rest[k, k], 0) + floor[k])
        below = (np.arange(len(matrix)) - k)[:, None]
        columns.append(jnp.where(below > 0, rest[:, k] / pivot, pivot * (below == 0)))
        rest = rest - columns[-1][:, None] * columns[-1]
    return jnp.stack(columns, axis=1) if columns else matrix


def _limited(value: Array, limit: float) -> Any:
    return jax.lax.clamp(jnp.array(-limit, value.dtype), value, jnp.array(limit, value.dtype))


def _state_from(plan: Resolution, moments: StateMoments, u: State) -> State:
    z, draws = [m + jnp.zeros_like(u[0]) for m in moments.mean], list(u)
    for k in range(plan.shaped):
        two, three = moments.cubic[:, k]
        one = jnp.sqrt(1 - 2 * two**2 - 6 * three**2)
        # StateMoments say nothing of the far tails, where a wild value would take the cubic.
        bend = three * (u[k] ** 2 - 3) * u[k] + two * (u[k] ** 2 - 1)
        draws[k] = one * u[k] + bend / (1 + (u[k] / 5) ** 6)
    for i, k in enumerate(plan.uncertain):
        z[k] += sum(moments.root[i, j] * draws[j] for j in range(i + 1))
    return z


def _outcome(
    process: Process, plan: Resolution, box: Array, moments: StateMoments, row: Measured, u: State
) -> tuple[State, State]:
    """G(u), and the state after the step."""
    model, scheme, rest = process.model, plan.scheme, iter(u[len(plan.uncertain) :])
    z, forcing = _state_from(plan, moments, u), list(row.during)
    lit = _LEAST_SHARE + (1 - 2 * _LEAST_SHARE) * process.exposure()

    jumps = [None] * 2 if row.jumps is None else row.jumps[0] + row.jumps[1] * next(rest)
    for share, jump in zip((1.0,) if plan.phases == 1 else (1 - lit, lit), jumps, strict=False):
        modes = [[next(rest) for _ in range(scheme.modes)] for _ in range(plan.sources)]
        z, means = advance(process, scheme, z, modes, share * row.lag, forcing, box, jump)
        forcing[0] += share * row.lag
    links = [scheme.links[k] for k in plan.observed]
    if not plan.noisy or model.noise is None:
        read = [link(mean) for link, mean in zip(links, means, strict=False)]
        return read or [z[k] for k in plan.observed], z
    read = means or [
        link.inverse(within(box, z)[k]) for link, k in zip(links, plan.observed, strict=True)
    ]
    x = states_of(process, scheme.links, within(box, z))
    sizes = np.broadcast_to(process.elementwise(model.noise, x, list(row.after)), len(read))
    return [y if s is None else y + s * e for y, s, e in zip(read, sizes, rest, strict=True)], z


def _directions(jacobian: Array, present: Array) -> tuple[Any, Any]:
    """Gram and Schmidt's rows, zero for a missing value, and the Jacobian along them."""
    rows: list[Any] = []
    for gradient, there in zip(jacobian, present, strict=True):
        for other in rows:
            gradient -= other * (other * gradient).sum(axis=0)
        rows.append(gradient * there * jnp.where(there, (gradient**2).sum(axis=0), 1) ** -0.5)
    return jnp.stack(rows), (jacobian[:, None] * jnp.stack(rows)).sum(axis=2)


def _solve(
    slopes: Array | State, misses: Array | State, present: Array, floors: State
) -> tuple[State, State]:
    """By elimination, whose pivots are the scales of the columns, each given those before."""
    c = len(present)
    rows = [
        [jnp.where(present[i], slopes[i][j], i == j) for j in range(c)] + [misses[i] * present[i]]
        for i in range(c)
    ]
    for k in range(c):
        rows[k][k] = jnp.maximum(rows[k][k], floors[k])
        for i in range(k + 1, c):
            rows[i] = [
                a - b * rows[i][k] / rows[k][k] for a, b in zip(rows[i], rows[k], strict=True)
            ]
    found: State = [0.0] * c
    for k in reversed(range(c)):
        found[k] = (rows[k][c] - sum(rows[k][j] * found[j] for j in range(k + 1, c))) / rows[k][k]
    return found, [rows[k][k] for k in range(c)]


def _with_jumps(
    process: Process, plan: Resolution, table: Components, row: Measured, x: Array
) -> tuple[jax.Array, jax.Array]:
    """For each component and lane: its log chance, and `Measured.jumps`, from one normal number."""
    lit, count, jumps = process.exposure(), plan.scheme.substeps // 2, jumps_of(process)
    shares = jnp.ones(1) if plan.phases == 1 else jnp.stack([1 - lit, lit])
    shares = jnp.repeat(shares, count) / count

    def at(time: Array, inputs: Array) -> tuple[Any, ...]:
        terms = process.frozen(time, inputs).jump_terms(x if len(x) > 1 else x[0])
        return checked_rate(jumps, terms), *normal_parts(jumps.law, terms, plan.parts)

    def lane(lag: Array, during: Array) -> tuple[jax.Array, jax.Array]:
        times = during[0] + lag * (jnp.cumsum(shares) - shares / 2)
        rate, weight, mean, variance = jax.vmap(at, (0, None))(times, during[1:])
        rate, own = (rate + RARE) * shares * lag, np.eye(len(shares))[..., None]
        kinds = rate[:, None] / rate.sum() * weight, own * mean, own * own[:, None] * variance
        log_chance, mean, covariance = compound(
            table, *(a.reshape(*a.shape[:-2], -1) for a in kinds)
        )
        spread = covariance.sum(axis=0) / jnp.sqrt(covariance.sum(axis=(0, 1)) + RARE)
        # A jump comes between each odd substep and the next.
        sizes = jnp.stack([mean, spread]).reshape(2, plan.phases, count, 1, -1)
        sizes = jnp.concatenate([0 * sizes, sizes], axis=3).reshape(2, plan.phases, 2 * count, -1)
        return log_chance + table.log_chances(rate.sum()[None]), sizes

    return jax.vmap(lane, -1, -1)(row.lag, row.during)


def _projected(
    process: Process,
    plan: Resolution,
    box: Array,
    moments: StateMoments,
    row: Measured,
    points: Array,
) -> tuple[State, State, State, State]:
    """For each point: a, the state after the step, the Jacobian's pivots, and the state before."""
    c, size, lanes, dtype = len(row.value), len(points), len(row.lag), points.dtype
    plain = plan._replace(scheme=plan.scheme._replace(curved=()))
    axes = jnp.broadcast_to(jnp.eye(size, dtype=dtype)[..., None], (size, size, lanes))

    def linearised(carry: tuple, _: None) -> Any:
        centre = carry[0]
        y, jacobian = jax.jvp(
            lambda u: jnp.stack(_outcome(process, plain, box, moments, row, u)[0]),
            (list(jnp.broadcast_to(centre[:, None], axes.shape)),),
            (list(axes),),
        )
        across, slopes = _directions(jacobian, row.present)
        misses = row.value - y[:, 0] + (jacobian * centre).sum(axis=1)
        guess, scales = map(jnp.stack, _solve(slopes, misses, row.present, [0.0] * c))
        guess = _limited(guess, 8 if plan.volatile else 40)
        return ((across * guess[:, None]).sum(axis=0), across, guess, scales), None

    unknown = [jnp.zeros((*shape, lanes), dtype) for shape in ((size,), (c, size), (c,), (c,))]
    turns = 1 if plan.volatile else 2
    _, across, guess, scales = jax.lax.scan(linearised, tuple(unknown), length=turns)[0]
    along: Any = sum(across[:, n, None] * points[n] for n in range(size))

    def u_at(a: State) -> State:
        return [
            points[n] + sum(across[j, n] * (a[j] - along[j]) for j in range(c)) for n in range(size)
        ]

    def newton(carry: tuple, _: None) -> Any:
        a = carry[0]

        def outcome(a: State) -> tuple[State, State]:
            return _outcome(process, plan, box, moments, row, u_at(a))

        def change(unit: Array) -> Any:
            return jax.jvp(outcome, (a,), ([jnp.full_like(a[0], entry) for entry in unit],))

        (y, z), (dy, dz) = jax.vmap(change, out_axes=(None, 0))(jnp.eye(c, dtype=dtype))
        misses = [value - found for value, found in zip(row.value, y, strict=True)]
        moves, pivots = _solve(dy, misses, row.present, [_FLATTEST * s for s in scales])
        for j, move in enumerate(moves):
            z = [value + _limited(move, 30) * s[j] for value, s in zip(z, dz, strict=True)]
        pairs = list(zip(a, moves, strict=True))
        return (
            [v + _limited(m, 3) for v, m in pairs],
            [v + m for v, m in pairs],
            z,
            pivots,
        ), None

    start = [jnp.broadcast_to(value, along.shape[1:]) for value in guess]
    blank = start, start, [start[0]] * process.dim, start
    _, a, z, pivots = jax.lax.scan(newton, blank, length=plan.iterations)[0]

    before = _state_from(plan, moments, u_at([_limited(value, 40) for value in a]))
    return a, z, pivots, before


def _regressed(
    process: Process,
    plan: Resolution,
    box: Array,
    moments: StateMoments,
    row: Measured,
    points: Array,
    weights: Array,
) -> tuple[State, State, State, State]:
    """The same by Kalman's update, at each node of a volatility.

    A restoring drift folds the paths of long jumps together, where a projection meets caustics.
    """
    u, d = list(jnp.broadcast_to(points, (*points.shape[:2], len(row.lag)))), process.dim
    y, z = _outcome(process, plan, box, moments, row, u)
    nodes = max(plan.nodes**plan.tensor * plan.volatile, 1)
    shares = weights.reshape(nodes, -1, 1) / weights.reshape(nodes, -1, 1).sum(
        axis=1, keepdims=True
    )
    both = jnp.stack([*z, *_state_from(plan, moments, u), *y])
    both, a, pivots = both.reshape(len(both), nodes, -1, len(row.lag)), [], []
    for k, (value, present) in enumerate(zip(row.value, row.present, strict=True), 2 * d):
        mean = (shares * both[k]).sum(axis=1, keepdims=True)
        covariance = (shares * both * (both[k] - mean)).sum(axis=2, keepdims=True)
        variance = jnp.where(
            present, (shares * (both[k] - mean) ** 2).sum(axis=1, keepdims=True), 1
        )
        pivots.append(jnp.sqrt(variance) + 0 * both[k])
        a.append((value - mean) * present / pivots[-1])
        both += covariance / variance * present * (value - both[k])
    a, z, pivots = ([v.reshape(-1, len(row.lag)) for v in part] for part in (a, both, pivots))
    return a, z[:d], pivots, z[d : 2 * d]


def step(
    process: Process,
    plan: Resolution,
    box: Array,
    moments: StateMoments,
    row: Measured,
    table: Components | None = None,
) -> tuple[StateMoments, Innovations, Normal]:
    """The next moments, the innovations, and the joint law of the state after and before."""
    earlier, ways, prior = moments.mean, 1, jnp.zeros((1, 1), moments.mean.dtype)
    groups = earlier.shape[1] // len(row.lag)
    if table is not None:  # each component of the jumps takes lanes of its own
        x = jnp.stack(states_of(process, plan.scheme.links, list(earlier[:, 0])))
        prior, jumps = _with_jumps(process, plan, table, row, x)
        moments = jax.tree.map(lambda a: jnp.tile(a, len(prior)), moments)
        prior = prior.repeat(groups, axis=0) + moments.log_weight.reshape(-1, len(row.lag))
        ways, jumps = len(prior), jumps.repeat(groups, axis=-2).reshape(*jumps.shape[:3], 1, -1)
        row = jax.tree.map(lambda a: jnp.tile(a, ways), row)
        row = row._replace(jumps=jumps)
    c, lanes, dtype = len(row.value), len(row.lag), moments.mean.dtype
    size = len(plan.uncertain) + plan.phases * plan.sources * plan.scheme.modes
    size += c * plan.noisy + (table is not None)
    nodes, weights = normal_rule(plan.tensor, plan.nodes, size - plan.tensor, plan.degree)
    points, log_weights = jnp.asarray(nodes, dtype)[..., None], np.log(weights)[:, None]

    onto = _projected if table is None else partial(_regressed, weights=weights)
    a, z, pivots, before = onto(process, plan, box, moments, row, points)
    # From here on the components are further points.
    a, z, pivots, before = jax.tree.map(
        lambda v: v.reshape(-1, lanes // ways), (a, z, pivots, before)
    )
    log_weights = (log_weights[:, None] + prior).reshape(len(weights) * ways, -1)
    points, weights = points.repeat(ways, axis=1), weights.repeat(ways) / ways
    present, uniform = row.present[:, : lanes // ways], []
    log_scales = [jnp.log(pivot) for pivot in pivots]
    for j in range(c):
        uniform.append((jax.nn.softmax(log_weights, axis=0) * ndtr(a[j])).sum(axis=0))
        log_weights -= a[j] ** 2 / 2 + log_scales[j] + present[j] * (np.log(2 * np.pi) / 2)
    log_p = logsumexp(log_weights, axis=0)
    shares = jnp.exp(log_weights - log_p)

    def mean_of(values: Array | State) -> Any:
        return (shares * jnp.asarray(values)).sum(axis=-2)

    both = jnp.stack(z + before)
    away = both - mean_of(both)[:, None]
    joint = Normal(mean_of(both), mean_of(away[:, None] * away))
    found = Innovations(log_p, mean_of(a), mean_of(log_scales), jnp.stack(uniform))
    if table is not None:
        some = jnp.tile((table.total > 0).repeat(groups), len(nodes.T))[:, None]
        found = found._replace(jumped=mean_of(some))
        late = table.lateness(groups - 1, latest_first=False) * (groups > 1)
        history = jnp.tile(late.repeat(groups), len(nodes.T))[:, None]
        own = [jnp.where(history == k, log_weights - log_p, -np.inf) for k in range(groups)]
        log_weight = logsumexp(jnp.hstack(own), axis=0)
        shares, z = jnp.exp(jnp.hstack(own) - log_weight), [jnp.tile(v, groups) for v in z]

    def excess_of(e: Array) -> Any:
        """The kurtosis beyond what this rule would find in a normal law along the same line."""
        others = points[plan.tensor :]
        slopes = mean_of(e[:, None] * others)
        line = (slopes[:, :, None] * others).sum(axis=1)
        spurious = (weights[:, None] * line**4).sum(axis=1) - 3 * (slopes**2).sum(axis=1) ** 2
        return mean_of(e**4) - 3 - spurious

    moments = _moments(plan, mean_of, excess_of, jnp.stack(z), earlier)
    return moments if table is None else moments._replace(log_weight=log_weight), found, joint


def read_laws(
    process: Process, plan: Resolution, joint: Normal, row: Measured
) -> tuple[StateMoments, Innovations, Normal]:
    """As `step`, from its prediction, under measurement laws that are not normal."""
    d, links, logs, chances = process.dim, plan.scheme.links, [], []

    def state(z: dict[int, Array]) -> State:
        return states_of(process, links, [*z.values()])

    for j, present in enumerate(row.present):
        seen = measured(process, j, state, {k: k for k in range(d)}, row.value, row.after)
        height, given, below = read_any(joint, *seen, plan.points, 1)
        joint = jax.tree.map(
            lambda new, old, there=present: jnp.where(there, new[..., 0, :], old), given, joint
        )
        logs.append(jnp.log(jnp.where(present, height[0], 1)))
        chances.append(jnp.stack(below))
    some = np.array(plan.uncertain)
    covariance = joint.covariance[some][:, some]
    root = cholesky(covariance, FLOOR * jnp.finfo(covariance.dtype).eps * diagonal(covariance))
    moments = StateMoments(joint.mean[:d], root, jnp.zeros((2, plan.shaped, len(row.lag))))
    return moments, Innovations(sum(logs), None, None, *jnp.stack(chances, axis=1)), joint


def _moments(
    plan: Resolution, mean_of: Callable, excess_of: Callable, z: Array, earlier: Array
) -> StateMoments:
    mean, some = mean_of(z), np.array(plan.uncertain, dtype=int)
    away = (z - mean[:, None])[some]
    covariance = mean_of(away[:, None] * away)
    moved = (mean - earlier)[some] ** 2 + mean_of(away**2)
    limits = jnp.finfo(z.dtype)
    root = cholesky(covariance, FLOOR * limits.eps * moved + limits.tiny**0.25)
    whitened: State = []
    for k in range(plan.shaped):
        whitened.append((away[k] - sum(root[k, j] * whitened[j] for j in range(k))) / root[k, k])
    e = jnp.stack(whitened) if whitened else away[:0]
    skewness, excess = mean_of(e**3), excess_of(e)
    two, three = skewness / 6, (excess - 4 / 3 * skewness**2) / 24
    cubic = jnp.stack([m * jnp.tanh(c / m) for c, m in zip((two, three), _MOST_BENT, strict=True)])
    return StateMoments(mean, root, cubic)
