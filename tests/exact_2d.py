"""Two-dimensional processes whose transition density is known by other means."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from jaxfp.model.model import Model
from tests import exact


class Case(NamedTuple):
    """Rates are of order one, so a lag is also a number of relaxation times."""

    model: Model
    truth: dict
    logpdf: Callable  # (x1, x0, lag, **params)
    path: Callable  # (seed, n, lag) -> n + 1 states


def linear_law(g, w, p, q, r):
    """The drift matrix and the stationary covariance of a damped rotation."""
    slope = np.array([[-g, w], [-w, -g]])
    return slope, linalg.solve_continuous_lyapunov(slope, -2 * np.array([[p, r], [r, q]]))


def linear_logpdf(x1, x0, lag, **params):
    slope, cover = linear_law(**params)
    lags, which = np.unique(np.broadcast_to(lag, len(x0)), return_inverse=True)
    flow = linalg.expm(lags[:, None, None] * slope)
    spread = (cover - flow @ cover @ flow.mT)[which]
    residual = x1[..., None] - flow[which] @ x0[..., None]
    square = (residual * np.linalg.solve(spread, residual)).sum(axis=(1, 2))
    return -(square + np.log(np.linalg.det(2 * np.pi * spread))) / 2


def linear_path(seed, n, lag, **params):
    """`lag` may be an array."""
    slope, cover = linear_law(**params)
    z = np.random.default_rng(seed).standard_normal((n + 1, 2))
    lags, which = np.unique(np.broadcast_to(lag, n), return_inverse=True)
    flow = linalg.expm(lags[:, None, None] * slope)
    root = np.linalg.cholesky(cover - flow @ cover @ flow.mT)
    x = [np.linalg.cholesky(cover) @ z[0]]
    for k, kick in zip(which, z[1:], strict=True):
        x.append(flow[k] @ x[-1] + root[k] @ kick)
    return np.array(x)


def _warped(model, truth, forward, backward, log_jacobian):
    """x = forward(u) for a linear process u."""

    def logpdf(x1, x0, lag, **params):
        return linear_logpdf(backward(x1), backward(x0), lag, **params) - log_jacobian(x1)

    return Case(model, truth, logpdf, lambda *a: forward(linear_path(*a, **truth)))


def _pair(model, truth, logpdfs, paths, mix=((1.0, 0.0), (0.0, 1.0))):
    """x = mix u for two independent processes u."""
    unmix = np.linalg.inv(mix)

    def logpdf(x1, x0, lag, **params):
        parts = logpdfs(unmix @ x1.T, unmix @ x0.T, lag, **params)
        return sum(parts) + np.log(abs(np.linalg.det(unmix)))

    def path(seed, n, lag):
        return (np.array(mix) @ paths(seed, seed + 1000, n, lag)).T

    return Case(model, truth, logpdf, path)


_ROTATION = {"g": 1.0, "w": 2.0, "p": 1.0, "q": 0.5, "r": -0.4}
_GENTLE = {"g": 1.0, "w": 1.0, "p": 0.3, "q": 0.2, "r": 0.1}
_A, _B = "(-g*{u} + w*{v})", "(-w*{u} - g*{v})"


def _drifts(u, v):
    return _A.format(u=u, v=v), _B.format(u=u, v=v)


def _rotating():
    model = Model(list(_drifts("x", "y")), [["p", "r"], ["r", "q"]])
    return _warped(model, _ROTATION, lambda u: u, lambda x: x, lambda x: 0.0)


def _lognormal():
    """x = exp(u), y = 1000 exp(v): two half-lines of unlike scale."""
    a, b = _drifts("log(x)", "log(y/1000)")
    model = Model(
        [f"x*({a} + p)", f"y*({b} + q)"],
        [["p*x^2", "r*x*y"], ["r*x*y", "q*y^2"]],
        domain=[(0, None), (0, None)],
    )
    scale = np.array([1.0, 1000.0])
    return _warped(
        model,
        _GENTLE,
        lambda u: scale * np.exp(u),
        lambda x: np.log(x / scale),
        lambda x: np.log(x).sum(axis=1),
    )


def _banana():
    """x = u, y = v + u²/2: the correlation of the noise changes sign across the plane."""
    a, b = _drifts("x", "(y - x^2/2)")
    cross = "r + p*x"
    model = Model([a, f"{b} + x*{a} + p"], [["p", cross], [cross, "q + 2*r*x + p*x^2"]])

    def bend(x, sign):
        return np.stack([x[:, 0], x[:, 1] + sign * x[:, 0] ** 2 / 2], axis=1)

    return _warped(model, _ROTATION, lambda u: bend(u, 1), lambda x: bend(x, -1), lambda x: 0.0)


@lru_cache(4)
def _well(a, b, diffusion):
    return exact.DoubleWell(a, b, diffusion, half=3.0, modes=230)


def _bistable():
    """A double well u and a linear process v, seen as x = u + v/2 and y = v - u/2."""
    u, v = "(0.8*x - 0.4*y)", "(0.4*x + 0.8*y)"
    a, b = f"(a*{u} - b*{u}^3)", f"(-g*{v})"
    cross = "(q - p)/2"
    return _pair(
        Model([f"{a} + {b}/2", f"{b} - {a}/2"], [["p + q/4", cross], [cross, "q + p/4"]]),
        {"a": 1.0, "b": 1.0, "p": 0.3, "g": 1.0, "q": 0.5},
        lambda u1, u0, lag, a, b, p, g, q: (
            _well(a, b, p).logpdf(u1[0], u0[0], lag),
            exact.ou_logpdf(u1[1], u0[1], lag, g, q),
        ),
        lambda s, t, n, lag: (_well(1, 1, 0.3).path(s, n, lag), exact.ou_path(t, n, lag, 1, 0.5)),
        ((1.0, 0.5), (-0.5, 1.0)),
    )


def _roots():
    """Two square-root processes, of which the first comes close to zero."""
    return _pair(
        Model(["k*(m - x)", "h*(n - y)"], sigma=["s*sqrt(x)", "t*sqrt(y)"], domain=[(0, None)] * 2),
        {"k": 1.0, "m": 1.0, "s": 1.0, "h": 0.7, "n": 5.0, "t": 0.8},
        lambda u1, u0, lag, k, m, s, h, n, t: (
            exact.cir_logpdf(u1[0], u0[0], lag, k, m, s),
            exact.cir_logpdf(u1[1], u0[1], lag, h, n, t),
        ),
        lambda s, t, n, lag: (
            exact.cir_path(s, n, lag, 1.0, 1.0, 1.0),
            exact.cir_path(t, n, lag, 0.7, 5.0, 0.8),
        ),
    )


def _mixed_root():
    """A square-root process u and a linear one v, seen as x = u + v and y = v - u/2."""
    u, v = "((x - y)/1.5)", "((x/2 + y)/1.5)"
    a, b, d = f"k*(m - {u})", f"(-g*{v})", f"s^2*{u}/2"
    cross = f"q - {d}/2"
    return _pair(
        Model([f"{a} + {b}", f"{b} - {a}/2"], [[f"{d} + q", cross], [cross, f"{d}/4 + q"]]),
        {"k": 1.0, "m": 2.0, "s": 0.8, "g": 1.5, "q": 0.5},
        lambda u1, u0, lag, k, m, s, g, q: (
            exact.cir_logpdf(u1[0], u0[0], lag, k, m, s),
            exact.ou_logpdf(u1[1], u0[1], lag, g, q),
        ),
        lambda s, t, n, lag: (
            exact.cir_path(s, n, lag, 1.0, 2.0, 0.8),
            exact.ou_path(t, n, lag, 1.5, 0.5),
        ),
        ((1.0, 1.0), (-0.5, 1.0)),
    )


def _wall():
    """A linear process u reflected at its mean, and a free one v: x = u and y = v + u/2."""
    return _pair(
        Model(
            ["-g*x", "-h*(y - x/2 - m) - g*x/2"],
            [["p", "p/2"], ["p/2", "q + p/4"]],
            domain=[(0, None), None],
        ),
        {"g": 1.0, "p": 1.0, "h": 1.5, "m": 0.5, "q": 0.5},
        lambda u1, u0, lag, g, p, h, m, q: (
            exact.folded_logpdf(u1[0], u0[0], lag, g, p),
            exact.ou_logpdf(u1[1], u0[1], lag, h, q, m),
        ),
        lambda s, t, n, lag: (
            np.abs(exact.ou_path(s, n, lag, 1.0, 1.0)),
            exact.ou_path(t, n, lag, 1.5, 0.5, 0.5),
        ),
        ((1.0, 0.0), (0.5, 1.0)),
    )


@lru_cache(8)
def _ring(force, depth, diffusion):
    return exact.Fourier(
        lambda x: force - depth * np.sin(x), lambda x: diffusion, -np.pi, np.pi, modes=128
    )


def _torus():
    """Two angles u and v, one with a net current, seen as x = u and y = u + v."""
    a = "f - a*sin(x)"
    case = _pair(
        Model(
            [a, f"{a} - b*sin(y - x)"],
            [["p", "p"], ["p", "p + q"]],
            domain=[(-np.pi, np.pi)] * 2,
            boundary="periodic",
        ),
        {"f": 0.5, "a": 1.0, "p": 0.5, "b": 1.5, "q": 0.8},
        lambda u1, u0, lag, f, a, p, b, q: (
            _ring(f, a, p).logpdf(u1[0], u0[0], np.unique(lag).item()),
            _ring(0.0, b, q).logpdf(u1[1], u0[1], np.unique(lag).item()),
        ),
        lambda s, t, n, lag: (
            _ring(0.5, 1.0, 0.5).path(s, n, lag, 0.0),
            _ring(0.0, 1.5, 0.8).path(t, n, lag, 0.0),
        ),
        ((1.0, 0.0), (1.0, 1.0)),
    )
    return case._replace(path=lambda *a: (case.path(*a) + np.pi) % (2 * np.pi) - np.pi)


def disc_logpdf(x1, x0, lag, a, b, c):
    """Drift -a x and diffusion b - c |x|², by its eigenfunctions r^m P_n(2 r² - 1) cos(m φ)."""
    lag, nu, g = np.unique(lag).item(), a / (2 * c) - 1, special.gammaln
    squares = np.sum(np.stack([x1, x0]) ** 2, axis=2) * c / b
    t, m = 2 * squares[:, None] - 1, np.arange(int(30 / (a * lag)))[:, None]
    turn = np.arctan2(*x1.T) - np.arctan2(*x0.T)
    waves = (2 - (m == 0)) * squares.prod(axis=0) ** (m / 2) * np.cos(m * turn)
    total, n, before, jacobi = 0.0, 0, 0 * t * m, 1 + 0 * t * m
    while k := np.sum((decay := (a * (2 * n + m) + 4 * c * n * (n + m)) * lag) < 30):
        m, before, jacobi, h = m[:k], before[:, :k], jacobi[:, :k], 2 * n + nu + m[:k]
        size = g(n + nu + m + 1) + g(n + 1) - g(n + nu + 1) - g(n + m + 1) - decay[:k]
        total += np.sum((h + 1) * np.exp(size) * waves[:k] * jacobi.prod(axis=0), axis=0)
        after = ((h + 2) * t + nu - m) / 2
        if n:
            after = (h + 1) * ((h + 2) * h * t + nu**2 - m**2) * jacobi
            after -= 2 * (n + nu) * (n + m) * (h + 2) * before
            after /= 2 * (n + 1) * (n + 1 + nu + m) * h
        n, before, jacobi = n + 1, jacobi, after
    return np.log(total * c / (np.pi * b)) + nu * np.log1p(-squares[0])


def disc_path(seed, n, lag, a, b, c):
    """In short steps: r² as a square-root process beside the rim, and Euler's scheme elsewhere."""
    rng, steps = np.random.default_rng(seed), int(np.ceil(lag / 0.004))
    x, h, path = np.array([0.3, 0.0]) * (b / c) ** 0.5, lag / steps, []
    for _ in range(n + 1):
        path.append(x)
        for kick in rng.standard_normal((steps, 2)):
            room = b - c * (square := x @ x)
            x = x - a * h * x + (2 * room * h) ** 0.5 * kick
            if room < b / 4:
                unit, push = 2 * c * c * square * h, 2 * c * (a * square - 2 * room) * h
                room = unit * rng.noncentral_chisquare(push / unit, room / unit)
                x = x * ((b - room) / c / (x @ x)) ** 0.5
    return np.array(path)


def _disc():
    """The noise vanishes on a circle, whose radius depends on two parameters."""
    noise, truth = "b - c*(x^2 + y^2)", {"a": 1.0, "b": 0.36, "c": 0.3}
    model = Model(["-a*x", "-a*y"], [[noise, "0"], ["0", noise]])
    return Case(model, truth, disc_logpdf, lambda *a: disc_path(*a, **truth))


def _egg():
    """The disc's process (u, v), seen as x = 3 + 2 u and y = v + k u²: a rim that is no ellipse."""
    u = "((x - 3)/2)"
    v = f"(y - k*{u}^2)"
    d = f"(b - c*({u}^2 + {v}^2))"
    model = Model(
        [f"-2*a*{u}", f"-a*{v} - 2*a*k*{u}^2 + 2*k*{d}"],
        [[f"4*{d}", f"4*k*{u}*{d}"], [f"4*k*{u}*{d}", f"(1 + 4*k^2*{u}^2)*{d}"]],
    )

    def logpdf(x1, x0, lag, k, **params):
        ends = [np.stack([u := (x[:, 0] - 3) / 2, x[:, 1] - k * u**2], axis=1) for x in (x1, x0)]
        return disc_logpdf(*ends, lag, **params) - np.log(2)

    def path(*arguments):
        u, v = _disc().path(*arguments).T
        return np.stack([3 + 2 * u, v + 0.15 * u**2], axis=1)

    return Case(model, _disc().truth | {"k": 0.15}, logpdf, path)


def _moving_root():
    """A square-root process above the unknown level z, and a linear one."""
    return _pair(
        Model(["k*(m - x)", "-g*y"], sigma=["s*sqrt(x - z)", "t"]),
        {"k": 1.0, "m": 3.0, "s": 1.0, "z": 2.0, "g": 1.0, "t": 1.0},
        lambda u1, u0, lag, k, m, s, z, g, t: (
            exact.cir_logpdf(u1[0] - z, u0[0] - z, lag, k, m - z, s),
            exact.ou_logpdf(u1[1], u0[1], lag, g, t**2 / 2),
        ),
        lambda s, t, n, lag: (
            2 + exact.cir_path(s, n, lag, 1.0, 1.0, 1.0),
            exact.ou_path(t, n, lag, 1.0, 0.5),
        ),
    )


def _bent():
    """x is linear, and y gathers k x². A Fourier transform in y leaves Mehler's kernel in x."""
    truth = {"g": 1.0, "k": 1.5, "p": 0.1, "q": 0.01}

    def logpdf(x1, x0, lag, g, k, p, q):
        lag, (a, b) = np.unique(lag).item(), (x0[:, :1], x1[:, :1])
        waves = np.linspace(-1, 1, 2001) * np.sqrt(40 / (q * lag))
        rate = np.sqrt(g**2 - 4j * p * k * waves)
        decay = np.exp(-rate * lag)
        size = np.sqrt(rate / (2 * np.pi * p * (1 - decay**2))) * np.exp((g - rate) * lag / 2)
        form = ((a**2 + b**2) * (1 + decay**2) - 4 * a * b * decay) / (1 - decay**2)
        exponent = -(rate * form + g * (b**2 - a**2)) / (4 * p) - q * lag * waves**2
        turned = size * np.exp(exponent - 1j * waves * (x1 - x0)[:, 1:])
        return np.log(turned.sum(axis=1).real * (waves[1] - waves[0]) / (2 * np.pi))

    def path(seed, n, lag):
        x = exact.ou_path(seed, 50 * n, lag / 50, truth["g"], truth["p"])
        kicks = np.random.default_rng(seed + 1000).standard_normal(50 * n)
        steps = truth["k"] * x[1:] ** 2 * lag / 50 + np.sqrt(2 * truth["q"] * lag / 50) * kicks
        return np.stack([x, np.append(0, steps.cumsum())], axis=1)[::50]

    return Case(Model(["-g*x", "k*x^2"], [["p", "0"], ["0", "q"]]), truth, logpdf, path)


BENT = _bent()
MOVING = {"disc": _disc(), "egg": _egg(), "moving root": _moving_root()}
CASES = {
    "rotating": _rotating(),
    "lognormal": _lognormal(),
    "banana": _banana(),
    "bistable": _bistable(),
    "roots": _roots(),
    "mixed root": _mixed_root(),
    "wall": _wall(),
    "torus": _torus(),
}


def linear_stationary_logpdf(x, **params):
    return stats.multivariate_normal(cov=linear_law(**params)[1]).logpdf(x)


def distance(case, pairs, params, scales):
    """How far `params` is from the exact estimate in standard errors, and those errors.

    One Newton step on the exact likelihood, with differences of a fraction of `scales`.
    """
    names = list(params)
    point, steps = np.array([params[k] for k in names]), np.diag([scales[k] / 100 for k in names])

    def loss(vector):
        return -case.logpdf(
            pairs.x1, pairs.x0, pairs.lag, **dict(zip(names, vector, strict=True))
        ).sum()

    slope = np.array([loss(point + a) - loss(point - a) for a in steps]) / 2
    hessian = np.zeros_like(steps)
    for i, j in zip(*np.triu_indices(len(names)), strict=True):
        along, across = steps[i] + steps[j], steps[i] - steps[j]
        total = (
            loss(point + along) + loss(point - along) - loss(point + across) - loss(point - across)
        )
        hessian[i, j] = hessian[j, i] = total / 4
    covariance = np.linalg.inv(hessian)
    errors = np.sqrt(np.diag(covariance))
    shift = np.abs(covariance @ slope / errors).max()
    return shift, dict(zip(names, errors * np.diag(steps), strict=True))
