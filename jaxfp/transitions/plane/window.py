"""The Fokker-Planck equation for log p, solved from each start in a window around the kernel.

In the moving frame z the density is a standard normal times exp(w), and with drift α and
diffusion Q in that frame

    ∂w/∂t = div G + G·(∇w - z),    G = div Q - α + Q (∇w - z).

The window grows as the kernel does, so its edges need no condition. w is a series of Hermite
polynomials, smooth in sqrt(t), and one fully implicit Radau step takes it from w = 0 to the lag.

Hermite series for a transition density are from Aït-Sahalia (2002), Econometrica 70; Radau's method
is in Hairer and Wanner (1996), "Solving Ordinary Differential Equations II".
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import hermite_e, legendre
from numpy.polynomial.chebyshev import chebfit
from scipy.special import factorial

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import WithError
from jaxfp.numerics.matrices import (
    apply,
    cholesky,
    congruence,
    einsum,
    gauss_jordan,
    growth_rate,
    inverse,
    matmul,
    matrix,
    product,
)
from jaxfp.numerics.polynomials import chebyshev, differentiation
from jaxfp.transitions.plane.chart import Fields, PlaneChart, fields, singular_ends

_DOUBLINGS = 8
_GROWTH = 3.0
_SPAN = 2.0
_SUBSTEPS = 3  # of a guided frame, between two stages
_STENCIL = 0.02  # the widest of a frame's slope, as a share of the chart
_SOFTENING = 0.7  # of a window's width; see `softened`
_TAIL = 0.3  # the most that w may add to -z²/2, as a share of z²


class Frame(NamedTuple):
    """y = start + shift + root z: the mean and spread of the linearised process.

    Arrays are indexed by start and time.
    """

    shift: jax.Array
    root: jax.Array  # lower triangular
    velocity: jax.Array  # d shift / dt
    growth: jax.Array  # root⁻¹ d root / dt


def softened(
    process: Process, chart: PlaneChart, first: jax.Array, second: jax.Array, width: jax.Array
) -> Fields:
    """`fields`, held back by `width[r]` from the singular ends, where the drift is infinite."""
    singular = singular_ends(process, chart)
    ends = jnp.where(singular, chart.ends, 0.0)

    def hold(y: jax.Array, axis: int, width: jax.Array) -> jax.Array:
        for side, sign in enumerate((1.0, -1.0)):
            excess = 3 * (1 - sign * (y - ends[side, axis]) / width)
            y += jnp.where(singular[side, axis], sign * width / 3 * jax.nn.softplus(excess), 0.0)
        return y

    if not chart.is_affine:
        first, second = hold(first, 0, width), hold(second, 1, width[:, None])
    return fields(process, chart, first, second)


def frames(process: Process, chart: PlaneChart, starts: jax.Array, times: jax.Array) -> Frame:
    """The frames of the starts, (n, 2), at the times, (n, m), of which the last is the lag."""
    drift, slope, noise = (a[:, None] for a in _linearise(process, chart, starts, times[:, -1]))
    h = (times / 2**_DOUBLINGS)[..., None, None]
    eye = jnp.eye(2, dtype=starts.dtype)
    # One step of the implicit midpoint rule, doubled up to the whole time.
    half = inverse(eye - h / 2 * slope)

    def double(state: tuple, _: None) -> tuple[Any, None]:
        flow, shift, cover = state
        return (
            product(flow, flow),
            shift + apply(flow, shift),
            cover + congruence(flow, cover),
        ), None

    first = 2 * half - eye, h[..., 0] * apply(half, drift), h * congruence(half, noise)
    (_, shift, cover), _ = jax.lax.scan(double, first, length=_DOUBLINGS)
    root = cholesky(cover)
    push = product(slope, cover)
    rate = congruence(inverse(root), push + push.mT + noise)
    growth = matrix(
        rate[..., 0, 0] / 2, jnp.zeros_like(times), rate[..., 1, 0], rate[..., 1, 1] / 2
    )
    return Frame(shift, root, drift + apply(slope, shift), growth)


def guided_frames(
    process: Process, chart: PlaneChart, starts: jax.Array, times: jax.Array, clock: jax.Array
) -> Frame:
    """`frames` that follow the deterministic route, linearised afresh along it.

    The route need not be accurate. The frame is the polynomial in sqrt(t) through its values at
    the stages, and `clock` differentiates that exactly.
    """
    lag, eye = times[:, -1], jnp.eye(2, dtype=starts.dtype)
    initial = drift, _, noise = _linearise(process, chart, starts, lag)

    def advance(state: tuple, h: jax.Array) -> tuple[Any, Any]:
        shift, cover, (drift, slope, _) = state
        ahead = h[:, 0] / 2 * apply(inverse(eye - h / 2 * slope), drift)
        drift, slope, noise = _linearise(process, chart, starts + shift + ahead, lag)
        half = inverse(eye - h / 2 * slope)
        step = h[:, 0] * apply(half, drift - apply(slope, ahead))
        cover = congruence(2 * half - eye, cover) + h * congruence(half, noise)
        reached = shift + step, cover
        return (*reached, (drift + apply(slope, step - ahead), slope, noise)), reached

    steps = jnp.repeat(jnp.diff(times, prepend=0.0).T / _SUBSTEPS, _SUBSTEPS, axis=0)
    route = jax.lax.scan(advance, (0 * drift, 0 * noise, initial), steps[..., None, None])[1]
    shift, cover = (a[_SUBSTEPS - 1 :: _SUBSTEPS].swapaxes(0, 1) for a in route)
    t = times[..., None, None]
    pace, unit = shift / t[..., 0], cholesky(cover / t)
    velocity = pace + einsum("mn,sni->smi", clock, pace - drift[:, None])
    change = einsum("mn,snij->smij", clock, unit - cholesky(noise)[:, None])
    growth = (eye / 2 + product(inverse(unit), change)) / t
    return Frame(shift, unit * jnp.sqrt(t), velocity, growth)


def _linearise(
    process: Process, chart: PlaneChart, starts: jax.Array, lag: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Drift, its slope, and 2 D2. Any slope gives a valid frame, so differences serve."""
    width = jnp.minimum(jnp.sqrt(lag), _STENCIL * jnp.min(chart.extent))
    steps = width[:, None] * jnp.array([[-0.5, 0.0, 0.5]], starts.dtype)
    first, second = starts[:, :1] + steps, jnp.repeat(starts[:, 1:] + steps, 3, axis=0)
    table = softened(process, chart, first.ravel(), second, jnp.repeat(width, 3))
    drift = table.drift.reshape(-1, 3, 3, 2)
    slope = jnp.stack([drift[:, 2, 1] - drift[:, 0, 1], drift[:, 1, 2] - drift[:, 1, 0]], axis=-1)
    noise = 2 * table.diffusion.reshape(-1, 3, 3, 2, 2)[:, 1, 1]
    slope /= width[:, None, None]
    # At a saddle the linearised kernel would grow without bound, unlike the true one.
    excess = jnp.maximum(growth_rate(slope) - _GROWTH / lag, 0)
    slope -= excess[:, None, None] * jnp.eye(2, dtype=starts.dtype)
    return drift[:, 1, 1], slope, noise


class _Scheme(NamedTuple):
    orders: np.ndarray  # of each polynomial along each axis, (2, polynomials)
    nodes: np.ndarray  # Gauss-Hermite points of one axis
    across: np.ndarray  # differentiation at those points
    slopes: np.ndarray  # gradients of the polynomials, (2, polynomials, points)
    tests: np.ndarray  # weighted values and minus the gradients, (3, points, polynomials)
    stages: np.ndarray  # sqrt(t / lag)
    clock: np.ndarray  # t d/dt at the stages
    series: np.ndarray  # of each polynomial's two factors, in Chebyshev polynomials of z / _SPAN


@cache
def _scheme(degree: int) -> _Scheme:
    orders = np.array([(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]).T
    nodes, weights = hermite_e.hermegauss(degree + 2)
    value = hermite_e.hermevander(nodes, degree).T / np.sqrt(factorial(range(degree + 1)))[:, None]
    slope = np.sqrt(np.arange(degree + 1))[:, None] * np.roll(value, 1, axis=0)
    values, *slopes = (
        (a[orders[0], :, None] * b[orders[1], None, :]).reshape(orders.shape[1], -1)
        for a, b in ((value, value), (slope, value), (value, slope))
    )
    weight = np.outer(weights, weights).ravel() / (2 * np.pi)
    tests = np.stack([values, -slopes[0], -slopes[1]]).transpose(0, 2, 1) * weight[:, None]
    stages = (1 + legendre.legroots([0] * (degree - 2) + [-1, 1]).real) / 2
    clock = stages[:, None] / 2 * differentiation(np.append(0.0, stages))[1:, 1:]
    series = chebfit(nodes / _SPAN, value.T, degree).T[orders].mT
    return _Scheme(
        orders, nodes, differentiation(nodes), np.stack(slopes), tests, stages, clock, series
    )


def solve(
    process: Process,
    chart: PlaneChart,
    starts: jax.Array,
    lag: jax.Array,
    degree: int,
    guided: bool,
) -> jax.Array:
    """One row a start: the frame at the lag, the series of w, and a measure of its error."""
    orders, nodes, _, slopes, tests, stages, clock = (
        jnp.asarray(a, starts.dtype) for a in _scheme(degree)[:-1]
    )
    times = lag[:, None] * stages**2
    if guided:
        frame = guided_frames(process, chart, starts, times, clock)
    else:
        frame = frames(process, chart, starts, times)
    (g0, g1, q00, q01, q11), rates = _equation(process, chart, starts, times, frame, degree)
    # Newton's method, with the Jacobian of the linearised process, which couples only the stages.
    decay = einsum("sma,ak->skm", rates, orders)
    system = gauss_jordan(clock + decay[..., None] * jnp.eye(len(stages), dtype=lag.dtype))
    limit = 2 + jnp.hypot(nodes[:, None], nodes).ravel()

    def newton(w: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        u, v = matmul(w, slopes[0]), matmul(w, slopes[1])
        f0, f1 = g0 + q00 * u + q01 * v, g1 + q01 * u + q11 * v
        # Far out, where nothing is at stake, a wild polynomial must not feed on its own square.
        damping = 1 / (1 + ((u * u + v * v) / limit**2) ** 2)
        fluxes = (f0 * u + f1 * v) * damping, f0, f1
        rate = sum(matmul(f, t) for f, t in zip(fluxes, tests, strict=True))
        residual = (rate - einsum("mn,snk->smk", clock, w)).mT
        change = jnp.sum(system * residual[:, :, None, :], axis=-1).mT
        return jnp.clip(w + change, -30, 30), change[:, -1]

    zero = jnp.zeros((*times.shape, orders.shape[1]), starts.dtype)
    w, changes = jax.lax.scan(newton, zero, length=degree)
    w = w[:, -1]
    finest = w * _finest(degree)
    error = jax.lax.stop_gradient(jnp.sqrt(jnp.sum(changes[-1] ** 2 + finest**2, axis=1)))
    root = frame.root[:, -1]
    shape = jnp.log(root[:, 0, 0]), root[:, 1, 0] / root[:, 0, 0], jnp.log(root[:, 1, 1])
    return jnp.concatenate(
        [frame.shift[:, -1], jnp.stack(shape, axis=1), w, error[:, None]], axis=1
    )


def _finest(degree: int) -> np.ndarray:
    return _scheme(degree).orders.sum(axis=0) >= degree - 1


def _equation(
    process: Process,
    chart: PlaneChart,
    starts: jax.Array,
    times: jax.Array,
    frame: Frame,
    degree: int,
) -> tuple[list[jax.Array], jax.Array]:
    """t G at w = 0 and t Q, by start, stage and point; and the diagonal of t Q at the centre."""
    nodes, across = (jnp.asarray(a, starts.dtype) for a in _scheme(degree)[1:3])
    n, t = len(nodes), times[..., None, None]
    z0, z1 = nodes[:, None], nodes
    mean = (starts[:, None] + frame.shift)[..., None, None]
    root, growth = frame.root[..., None, None], frame.growth[..., None, None]
    l00, l10, l11 = root[:, :, 0, 0], root[:, :, 1, 0], root[:, :, 1, 1]
    first, second = mean[:, :, 0] + l00 * z0, mean[:, :, 1] + l10 * z0 + l11 * z1
    width = jnp.broadcast_to(_SOFTENING * jnp.minimum(l00, l11), first.shape)
    flat = softened(process, chart, first.ravel(), second.reshape(-1, n), width.ravel())
    f = Fields(*(a.reshape(second.shape) for a in flat))
    tilt = l10 / l00
    q00, q01 = f.d00 / l00**2, (f.d01 - tilt * f.d00) / (l00 * l11)
    q11 = (f.d11 - 2 * tilt * f.d01 + tilt**2 * f.d00) / l11**2
    b0, b1 = f.a0 - frame.velocity[..., 0, None, None], f.a1 - frame.velocity[..., 1, None, None]
    alpha0 = b0 / l00 - growth[:, :, 0, 0] * z0
    alpha1 = (b1 - tilt * b0) / l11 - growth[:, :, 1, 0] * z0 - growth[:, :, 1, 1] * z1

    def flux(p: jax.Array, q: jax.Array, alpha: jax.Array) -> jax.Array:
        divergence = einsum("ij,smjk->smik", across, p) + matmul(q, across.T)
        return divergence - alpha - p * z0 - q * z1

    terms = flux(q00, q01, alpha0), flux(q01, q11, alpha1), q00, q01, q11
    rates = jnp.stack([q[..., n // 2, n // 2] * times for q in (q00, q11)], axis=-1)
    return [(t * a).reshape(*times.shape, -1) for a in terms], rates


def unpack(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The shift and the root of the frame in each row."""
    first = jnp.exp(rows[:, 2])
    return rows[:, :2], matrix(
        first, jnp.zeros_like(first), rows[:, 3] * first, jnp.exp(rows[:, 4])
    )


def evaluate(rows: jax.Array, residual: jax.Array, degree: int) -> WithError:
    """log p at `residual` = y1 - y0 - shift, and a guess at its error."""
    z = apply(inverse(unpack(rows)[1]), residual)
    square = jnp.sum(z**2, axis=1)
    # Beyond the window the series is continued along its tangent.
    radius = 2 + degree / 2
    edge = z * (radius / jnp.sqrt(jnp.maximum(square, radius**2)))[:, None]
    terms, beyond = jax.jvp(lambda z: _terms(rows[:, 5:-1], z, degree), (edge,), (z - edge,))
    error = jnp.abs(rows[:, -1]) + jnp.abs(jnp.sum((terms + beyond) * _finest(degree), 1))
    # A series that has diverged out there must not put mass in the tail.
    bound = 4 + _TAIL * square
    ratio = jnp.clip(jnp.sum(terms + beyond, axis=1) / bound, -3, 3)
    w = bound * ratio / (1 + ratio**12) ** (1 / 12)
    return w - square / 2 - rows[:, 2] - rows[:, 4] - float(np.log(2 * np.pi)), error


def _terms(w: jax.Array, z: jax.Array, degree: int) -> jax.Array:
    """Each polynomial at z, times its coefficient."""
    first, second = (
        matmul(chebyshev(z[:, i] / _SPAN, degree + 1), jnp.asarray(series, z.dtype))
        for i, series in enumerate(_scheme(degree).series)
    )
    return w * first * second
