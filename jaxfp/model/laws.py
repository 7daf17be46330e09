"""The laws of a measurement in pure JAX: densities, distribution functions and draws.

Each public function takes a process frozen at a row's time and inputs, and one state.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaincc, gammaln, log_ndtr, ndtr
from jax.typing import ArrayLike

from jaxfp.errors import ModelError
from jaxfp.model.measurement import SENSOR, Measurement
from jaxfp.model.process import Process

Arguments = Mapping[str, jax.Array]

_LOG_2PI = math.log(2 * math.pi)
_STIRLING = 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12  # in 1/n², the highest power first
_STIRLING_FROM = 10  # where that series is good to 2e-14
_TAIL_POINTS, _TAIL_DROP = 24, 30  # Gauss's rule, until the log of Student's density falls so far
_MANY = 1000  # from this mean on JAX's Poisson sampler, which has 32 bits, loses its accuracy
_SYMMETRIC = 0.02  # at a smaller skew, Cornish and Fisher's distribution function is good to 1e-5
_ON_GRID = 1e-3  # a limit so few steps from a multiple of the resolution lies on it


def log_measured(process: Process, x: ArrayLike, y: ArrayLike) -> jax.Array:
    """log p of each column's value: a chance if it is counted, rounded or censored.

    It is NaN where an argument is invalid, such as a negative mean count.
    """
    found = []
    for j, (law, a, value) in enumerate(_columns(process, x, y)):
        if law.law == "function":
            found.append(process.log_law(j, x, value))
        else:
            log_p = _log_count(law.law, a, value) if law.discrete else _log_value(law.law, a, value)
            found.append(log_p + _validity(law, a))
    return jnp.stack(found)


def chances(process: Process, x: ArrayLike, y: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """P(Y < y) and P(Y <= y) for each column."""
    require_named(process.model.measurement, "residuals")
    found = []
    for law, a, value in _columns(process, x, y):
        if law.discrete:
            pair = _count_at_most(law.law, a, jnp.stack([value - 1, value]))
        else:
            edges, endless = _interval(law.law, a, value)
            pair = jnp.where(endless, jnp.arange(2), jnp.exp(_log_below(a, edges)))
        found.append(pair + _validity(law, a))
    low, high = jnp.stack(found, axis=1)
    return low, high


def randomised(low: ArrayLike, high: ArrayLike) -> np.ndarray:
    """A point between the two chances, which is uniform under the model (Dunn and Smyth 1996)."""
    low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    # Not the stream of a small seed, from which the user's own data may have been drawn.
    return low + (high - low) * np.random.default_rng([1996, 5, 236]).random(low.shape)


def draw(process: Process, key: jax.Array, x: ArrayLike) -> jax.Array:
    """A value for each column."""
    laws = process.model.measurement
    require_named(laws, "simulated values")
    columns = zip(laws, process.law_terms(x), jax.random.split(key, len(laws)), strict=True)
    return jnp.stack(
        [
            (_draw_count if law.discrete else _draw_value)(law.law, a, key) + _validity(law, a)
            for law, a, key in columns
        ]
    )


def require_named(laws: tuple[Measurement, ...], what: str) -> None:
    if any(law.law == "function" for law in laws):
        raise ModelError(
            f"A measurement law that is a function gives a density alone, and no {what}. Use a "
            "named law, such as Measurement('student')."
        )


def _columns(process: Process, x: ArrayLike, y: ArrayLike) -> list[tuple[Measurement, Any, Any]]:
    """The law, its arguments and the value. On a ring, a law lies about the nearest image of x."""
    model, found = process.model, []
    values = jnp.asarray(y, jnp.result_type(x, 1.0)).reshape(model.columns)
    for j, (law, a) in enumerate(zip(model.measurement, process.law_terms(x), strict=True)):
        k = model.observed[j]
        if model.domain.periodic[k] and law.centred and law.law in ("normal", "student"):
            turn = float(model.domain.periods[k])
            a["mean"] += turn * jnp.round((values[j] - a["mean"]) / turn)
        found.append((law, a, values[j]))
    return found


def _validity(law: Measurement, a: Arguments) -> jax.Array:
    """Zero, or NaN."""
    inside = [(law.limits(n)[0] <= value) & (value <= law.limits(n)[1]) for n, value in a.items()]
    return jnp.where(jnp.stack(inside).all(), 0.0, jnp.nan)


def _log_count(law: str, a: Arguments, y: jax.Array) -> jax.Array:
    """Each is made of Poisson terms, in which no large numbers cancel (Loader 2000)."""
    if law == "poisson":
        return _log_poisson(y, a["mean"])
    if law == "binomial":
        return _log_binomial(y, a["n"] - y, a["p"], 1 - a["p"])
    mean, size = a["mean"], a["size"]
    return _log_binomial(y, size, mean / (mean + size), size / (mean + size)) - jnp.log1p(y / size)


def _log_binomial(hits: jax.Array, misses: jax.Array, p: jax.Array, q: jax.Array) -> jax.Array:
    n = hits + misses
    return _log_poisson(hits, n * p) + _log_poisson(misses, n * q) - _log_poisson(n, n)


def _log_poisson(y: jax.Array, mean: jax.Array) -> jax.Array:
    some = y > 0
    count, rate = jnp.where(some, y, 1), jnp.where(some, mean, 1)
    excess = (rate - count) / count
    near = jnp.abs(excess) < 1 / 2
    log_ratio = jnp.where(near, jnp.log1p(excess * near), jnp.log(rate / count))
    at_mode = -_stirling_error(count) - (_LOG_2PI + jnp.log(count)) / 2
    none = jnp.where(y == 0, -mean, -jnp.inf)
    return jnp.where(some, at_mode - count * (excess - log_ratio), none)


def _stirling_error(n: jax.Array) -> jax.Array:
    """log n! less Stirling's formula."""
    few = n < _STIRLING_FROM
    small, large = jnp.where(few, n, 1), jnp.where(few, _STIRLING_FROM, n)
    direct = gammaln(small + 1) - (small + 1 / 2) * jnp.log(small) + small - _LOG_2PI / 2
    return jnp.where(few, direct, jnp.polyval(jnp.array(_STIRLING, n.dtype), large**-2) / large)


def _count_at_most(law: str, a: Arguments, y: jax.Array) -> jax.Array:
    """JAX's special functions take thousands of steps for a law that is all but normal."""
    mean = a["n"] * a["p"] if law == "binomial" else a["mean"]
    crowding = -a["p"] if law == "binomial" else mean / a.get("size", jnp.inf)
    spread = jnp.sqrt(mean * (1 + crowding))
    skew = (1 + 2 * crowding) / spread
    normal = jnp.maximum(jnp.abs(skew), 1 / spread) < _SYMMETRIC
    z = jnp.clip((y + 1 / 2 - mean) / spread, -1 / _SYMMETRIC, 1 / _SYMMETRIC)
    count = jnp.where(normal, 0, y)
    if law == "poisson":
        chance = gammaincc(count + 1, mean)
    elif law == "binomial":
        chance = jnp.where(y >= a["n"], 1, betainc(a["n"] - count, count + 1, 1 - a["p"]))
    else:
        chance = betainc(a["size"], count + 1, a["size"] / (a["size"] + mean))
    return jnp.where(y < 0, 0, jnp.where(normal, ndtr(z - skew * (z**2 - 1) / 6), chance))


def _draw_count(law: str, a: Arguments, key: jax.Array) -> jax.Array:
    if law == "binomial":
        return jax.random.binomial(key, a["n"], a["p"], dtype=a["p"].dtype)
    mean, keys = a["mean"], jax.random.split(key, 3)
    if law == "negative-binomial":
        mean *= jax.random.gamma(keys[0], a["size"], dtype=mean.dtype) / a["size"]
    z = jax.random.normal(keys[1], dtype=mean.dtype)
    many = jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6)  # Cornish and Fisher
    few = (mean >= 0) & (mean < _MANY)
    return jnp.where(few, jax.random.poisson(keys[2], jnp.where(few, mean, 0)), many)


def _log_value(law: str, a: Arguments, y: jax.Array) -> jax.Array:
    # A censored value may be any number beyond its limit, also one that has no density.
    y = jnp.clip(y, a.get("floor"), a.get("ceiling"))
    z, log_slope, possible = _standardised(law, a, y)
    density = jnp.where(possible, _log_standard(a, z) + log_slope, -jnp.inf)
    if not a.keys() & SENSOR:
        return density
    edges, endless = _interval(law, a, y)
    # By symmetry, take the side on which the chances are small and so keep their digits.
    upper = endless[1] | (~endless[0] & (edges.sum() > 0))
    edges = jnp.where(upper, -edges[::-1], edges)
    if "resolution" not in a:
        return jnp.where(endless.any(), _log_below(a, edges[1]), density)
    low, high = _log_below(a, edges)
    narrow = high - low < jnp.finfo(y.dtype).eps ** (1 / 3)  # then the midpoint rule is better
    between = high + jnp.log(-jnp.expm1(jnp.where(narrow, -1, low - high)))
    rounded = jnp.where(narrow, density + jnp.log(a["resolution"]), between)
    return jnp.where(endless.any(), high, rounded)


def _standardised(law: str, a: Arguments, y: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
    """The standard variate, the log of its slope in y, and whether the law reaches y."""
    if law != "lognormal":
        return (y - a["mean"]) / a["sd"], -jnp.log(a["sd"]), jnp.ones(y.shape, bool)
    safe = jnp.where(y > 0, y, 1)
    return jnp.log(safe / a["median"]) / a["sd"], -jnp.log(a["sd"] * safe), y > 0


def _interval(law: str, a: Arguments, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The standard variates between which a value is read as y, and whether each end is absent."""
    half = a.get("resolution", 0) / 2
    low, high, endless = y - half, y + half, [jnp.asarray(False)] * 2
    if "floor" in a:
        endless[0] = y <= a["floor"]
        high = jnp.where(endless[0], _censored_up_to(a["floor"], a), high)
    if "ceiling" in a:
        endless[1] = y >= a["ceiling"]
        low = jnp.where(endless[1], -_censored_up_to(-a["ceiling"], a), low)
    edges, _, possible = _standardised(law, a, jnp.stack([low, high]))
    return edges, jnp.stack([endless[0] | ~possible[0], endless[1]])


def _censored_up_to(floor: jax.Array, a: Arguments) -> jax.Array:
    """A sensor rounds, and then clips."""
    if "resolution" not in a:
        return floor
    return (jnp.floor(floor / a["resolution"] + _ON_GRID) + 1 / 2) * a["resolution"]


def _log_standard(a: Arguments, z: ArrayLike) -> jax.Array:
    """The standard normal density, or Student's if there is a df."""
    if "df" not in a:
        return -(jnp.square(z) + _LOG_2PI) / 2
    df = a["df"]
    # A ratio of gamma functions, in a form that holds as df grows without bound.
    peak = _stirling_error(df) - 2 * _stirling_error(df / 2) - _LOG_2PI / 2
    return peak - (df + 1) / 2 * jnp.log1p(jnp.square(z) / df)


def _log_below(a: Arguments, z: jax.Array) -> jax.Array:
    """The log of the standard distribution function.

    JAX's incomplete beta function has no derivative in df. With r² = df log(1 + z²/df), Student's
    tail is the integral of exp(-r²/2) times a smooth, slow factor, which Gauss's rule takes.
    """
    if "df" not in a:
        return log_ndtr(z)
    df, tiny = a["df"], jnp.finfo(z.dtype).eps
    size = jnp.where(z < 0, -z, z) + tiny  # which keeps the slope at zero
    start = jnp.sqrt(df * jnp.log1p(size**2 / df))[..., None]
    width = 2 * _TAIL_DROP / (start + jnp.sqrt(start**2 + 2 * _TAIL_DROP))
    nodes, weights = (jnp.array(b, z.dtype) for b in np.polynomial.legendre.leggauss(_TAIL_POINTS))
    step = width * jnp.expand_dims(1 + nodes, range(z.ndim)) / 2
    r = start + step
    heights = jnp.exp(-step * (start + step / 2)) * r / jnp.sqrt(-df * jnp.expm1(-(r**2) / df))
    area = (heights * width * jnp.expand_dims(weights, range(z.ndim))).sum(axis=-1) / 2
    tail = _log_standard(a, 0.0) - start[..., 0] ** 2 / 2 + jnp.log(area)
    return jnp.where(z < 0, tail, jnp.log1p(-jnp.exp(tail)))


def _draw_value(law: str, a: Arguments, key: jax.Array) -> jax.Array:
    dtype = a["sd"].dtype
    z = jax.random.t(key, a["df"], (), dtype) if "df" in a else jax.random.normal(key, (), dtype)
    y = a["median"] * jnp.exp(a["sd"] * z) if law == "lognormal" else a["mean"] + a["sd"] * z
    if "resolution" in a:
        y = jnp.round(y / a["resolution"]) * a["resolution"]
    return jnp.clip(y, a.get("floor"), a.get("ceiling"))
