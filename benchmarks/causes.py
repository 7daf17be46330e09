"""Records with one known fault each, simulated without the package, and a linear fit by formula."""

import numpy as np
from scipy import linalg
from scipy.signal import lfilter
from scipy.special import ndtr

from jaxfp import Model
from jaxfp.checks.goodness import assess_residuals
from jaxfp.data.convert import as_record

LINEAR = Model("k*(m - x)", "D")


def relaxing(kicks, kept=0.8):
    return lfilter([1], [1, -kept], kicks)


def linear(rng, n, kept=0.8):
    """Of variance one, from the stationary law."""
    kicks = rng.normal(size=n)
    kicks[1:] *= np.sqrt(1 - kept**2)
    return relaxing(kicks, kept)


def second_order(rng, n, stiffness, damping, lag):
    """The position of x'' = -stiffness x - damping x' + noise, sampled exactly."""
    step, law = linalg.expm(lag * np.array([[0, 1], [-stiffness, -damping]])), [1 / stiffness, 1]
    kicks = rng.multivariate_normal([0, 0], np.diag(law) - step * law @ step.T, n)
    states = [np.zeros(2)]
    for kick in kicks[1:]:
        states.append(step @ states[-1] + kick)
    return np.array(states)[:, 0]


def euler(rng, n, drift, sigma, lag=0.2, steps=10):
    x, h, path = 1.0, lag / steps, []
    for kick in rng.normal(0, h**0.5, n * steps).tolist():
        path.append(x := x + drift(x) * h + sigma(x) * kick)
    return np.array(path[::steps])


def wave(n, period):
    return np.cos(2 * np.pi * np.arange(n) / period + 1)


FAULTS = {
    "noise": lambda rng, n: linear(rng, n, 0.9) + 0.4 * rng.normal(size=n),
    "averaged": lambda rng, n: linear(rng, 20 * n, 0.99).reshape(n, 20).mean(axis=1),
    "inertia": lambda rng, n: second_order(rng, n, 1, 0.5, 0.5),
    "coloured": lambda rng, n: second_order(rng, n, 0.1, 1.1, 0.5),
    "volatility": lambda rng, n: relaxing(rng.normal(size=n) * np.exp(linear(rng, n, 0.95) / 2)),
    "jumps": lambda rng, n: relaxing(rng.normal(size=n) * (1 + 9 * (rng.random(n) < 0.02)), 0.98),
    "season": lambda rng, n: linear(rng, n, 0.6) + 1.5 * wave(n, 50),
    "season, in the diffusion": lambda rng, n: relaxing(rng.normal(size=n) * (3 + wave(n, 12))),
    "trend": lambda rng, n: linear(rng, n, 0.6) + np.linspace(0, 3, n),
    "rounding": lambda rng, n: np.round(1.5 * linear(rng, n, 0.95)),
    "ties": lambda rng, n: np.maximum(linear(rng, n) + 1, 0),
    "outliers": lambda rng, n: linear(rng, n, 0.9) + 0.15 * rng.standard_t(2, n),
    "counts": lambda rng, n: rng.poisson(np.exp(0.5 + 0.7 * linear(rng, n, 0.9))).astype(float),
    "drift": lambda rng, n: euler(rng, n, lambda x: x - x**3, lambda x: 0.8),
    "diffusion": lambda rng, n: euler(rng, n, lambda x: -x, lambda x: (1 + x * x / 2) ** 0.5),
}


# One series each, of an ensemble in which a parameter differs.
EFFECTS = {
    "m": lambda rng, n: linear(rng, n, 0.6) + rng.normal(),
    "k": lambda rng, n: relaxing(rng.normal(size=n + 50), rng.uniform(0, 0.9))[50:],
    "D": lambda rng, n: linear(rng, n, 0.6) * rng.lognormal(0, 0.4),
}


def judged_as_linear(x, relaxes=True):
    """The verdict on the exact estimate, which is that of least squares. A list is an ensemble."""
    record = as_record(x, 1.0)
    start, end = record.pairs()[:2]
    design, step = np.column_stack([np.ones(len(start)), start])[:, : 1 + relaxes], end - start
    z = step - design @ np.linalg.lstsq(design, step)[0]
    z /= z.std()
    scores = {"m": z, "D": z**2 - 1} | ({"k": (start - start.mean()) * z} if relaxes else {})
    fitted = np.column_stack([*scores.values()])
    return assess_residuals(LINEAR, record, ndtr(z), fitted, named=scores)
