"""Which kind of linear memory the residuals of a Markov model have.

Near a fixed point the residual is z = (1 - r B) x, where B steps back by one lag and r is the
share of a displacement that one lag leaves. Each cause makes x an ARMA process of its own kind:

    measurement noise   (1 - p B) x = (1 + m B) e,  m < 0
    averaging           the same with 0 < m <= 2 - sqrt(3)
    inertia             two poles, real or complex, and the m that sampling gives them
    coloured noise      the same with real poles

So each is a filter that turns z into white noise e, and the least variance of e ranks them.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from jaxfp.checks.residual_tests import before
from jaxfp.numerics.arrays import TINY

_TAPS = 48
_INVERTIBLE = 0.49  # a moving average of order one has a correlation below a half
_IMPULSE = np.eye(1, _TAPS)[0]
_FULL_EXPOSURE = 2 - np.sqrt(3)  # m of a random walk that is averaged over the whole lag

Arma = tuple[list[float], float]  # the autoregressive polynomial, and m


class Memory(NamedTuple):
    gain: float  # in log-likelihood, over the best Markov filter
    innovations: np.ndarray


def _first_order(log_rate: float, m: float = 0.0) -> Arma:
    return [1, -np.exp(-np.exp(log_rate))], m


def _second_order(rates: np.ndarray) -> Arma:
    """The exact samples of a process whose covariance is a sum of two exponentials."""
    a, b = rates
    c0, c1, c2 = ((b * np.exp(-a * k) - a * np.exp(-b * k)) / (b - a) for k in range(3))
    one, two = -(np.exp(-a) + np.exp(-b)).real, np.exp(-a - b).real
    variance = c0 * (1 + one**2 + two**2) + 2 * c1 * one * (1 + two) + 2 * c2 * two
    rho = np.clip(((c1 * (1 + two) + c0 * one) / (variance + TINY)).real, -_INVERTIBLE, _INVERTIBLE)
    return [1, one, two], 2 * rho / (1 + np.sqrt(1 - 4 * rho**2))


def _overdamped(slow: float, gap: float) -> Arma:
    return _second_order(np.exp(slow) + np.array([0, np.exp(gap)]))


def _oscillating(damping: float, frequency: float) -> Arma:
    return _second_order(np.exp(damping) + np.array([1j, -1j]) * np.exp(frequency))


_RATE, _FAST = (-9.0, 1.5), (-4.0, 3.0)
_KINDS: dict[str, tuple[Callable[..., Arma], list[tuple[float, float]]]] = {
    "markov": (_first_order, [(-9.0, 3.0)]),
    "noise": (_first_order, [_RATE, (-0.95, 0.0)]),
    "averaged": (_first_order, [_RATE, (0.0, _FULL_EXPOSURE)]),
    "coloured": (_overdamped, [(-7.0, 1.5), _FAST]),
    "inertia": (_oscillating, [(-5.0, 1.0), (-4.0, np.log(3.0))]),
}


def kinds_of_memory(z: np.ndarray, first: np.ndarray, retained: float) -> dict[str, Memory]:
    """The best filter of each kind. `retained` is r, and `first` marks the start of each series."""
    lagged = np.stack([before(z, first, lag) for lag in range(_TAPS)], axis=1)
    gram = lagged.T @ lagged

    def taps(arma: Arma) -> np.ndarray:
        return scipy.signal.lfilter(arma[0], np.convolve([1, -retained], [1, arma[1]]), _IMPULSE)

    def best(kind: Callable[..., Arma], bounds: list[tuple[float, float]]) -> np.ndarray:
        def loss(point: np.ndarray) -> float:
            found = taps(kind(*point))
            return np.log(found @ gram @ found + TINY)

        start = min(product(*(np.linspace(*ends, 7) for ends in bounds)), key=loss)  # type: ignore[arg-type]
        return taps(kind(*scipy.optimize.minimize(loss, start, bounds=bounds).x))

    white = {name: lagged @ best(*kind) for name, kind in _KINDS.items()}
    plain = min(np.sum(white.pop("markov") ** 2), np.sum(z**2))
    found = {
        name: Memory(len(z) / 2 * np.log(plain / np.sum(e**2)), e) for name, e in white.items()
    }
    # A heavily damped mass moves exactly as a light one does in coloured noise.
    found["inertia"] = max(found["inertia"], found["coloured"], key=lambda kind: kind.gain)
    return found
