"""The four problems of the comparison, in the terms that each library needs.

This imports only NumPy, so that a cold start pays for no library but the one that is timed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problem:
    title: str
    n: int
    dt: float
    truth: dict
    model: dict  # the arguments of jaxfp.Model
    # For linear regressions, in the array library xp: drift = sum of c * terms, D2 = D * shape.
    terms: Callable
    shape: Callable | None  # None if D2 is constant
    params: Callable  # from (c, D) to the order of `truth`
    # In one dimension, the drift, sigma and the drift's two derivatives, given (x, *params).
    equation: tuple[Callable, ...] | None = None
    # A change of variable that makes the noise constant, followed by the new equation.
    lamperti: tuple[Callable, ...] | None = None


PROBLEMS = {
    "paper": Problem(
        "The paper's example, lag 0.5",
        n=10_000,
        dt=0.5,
        truth={"g": 0.75, "D": 1.25},
        model={"drift": "x*(D - g*log(x))", "diffusion": "D*x^2", "domain": (0, None)},
        terms=lambda xp, x: [x, x * xp.log(xp.maximum(x, 1e-12))],
        shape=lambda x: x**2,
        params=lambda c, D: [-c[0, 1], D[0, 0]],
        equation=(
            lambda x, g, D: x * (D - g * np.log(x)),
            lambda x, g, D: np.sqrt(2 * D) * x,
            lambda x, g, D: D - g - g * np.log(x),
            lambda x, g, D: -g / x,
        ),
        lamperti=(
            np.log,
            lambda y, g, D: -g * y,
            lambda y, g, D: np.sqrt(2 * D),
            lambda y, g, D: -g,
            lambda y, g, D: 0,
        ),
    ),
    "well": Problem(
        "Double well, lag 0.5",
        n=10_000,
        dt=0.5,
        truth={"a": 1.0, "b": 1.0, "D": 0.5},
        model={"drift": "a*x - b*x^3", "diffusion": "D"},
        terms=lambda xp, x: [x, -(x**3)],
        shape=None,
        params=lambda c, D: [*c[0], D[0, 0]],
        equation=(
            lambda x, a, b, D: a * x - b * x * x * x,
            lambda x, a, b, D: np.sqrt(2 * D),
            lambda x, a, b, D: a - 3 * b * x**2,
            lambda x, a, b, D: -6 * b * x,
        ),
    ),
    "root": Problem(
        "Square-root process, daily",
        n=10_000,
        dt=1 / 252,
        truth={"k": 0.5, "m": 5.0, "s": 0.8},
        model={"drift": "k*(m - x)", "sigma": "s*sqrt(x)", "domain": (0, None)},
        terms=lambda xp, x: [xp.ones_like(x), -x],
        shape=lambda x: x,
        params=lambda c, D: [c[0, 1], c[0, 0] / c[0, 1], np.sqrt(2 * D[0, 0])],
        equation=(
            lambda x, k, m, s: k * (m - x),
            lambda x, k, m, s: s * np.sqrt(x),
            lambda x, k, m, s: -k,
            lambda x, k, m, s: 0,
        ),
        lamperti=(
            np.sqrt,
            lambda y, k, m, s: (k * m / 2 - s**2 / 8) / y - k * y / 2,
            lambda y, k, m, s: s / 2,
            lambda y, k, m, s: -(k * m / 2 - s**2 / 8) / y**2 - k / 2,
            lambda y, k, m, s: (k * m - s**2 / 4) / (y * y * y),
        ),
    ),
    "plane": Problem(
        "Linear process in the plane, lag 0.5",
        n=3000,
        dt=0.5,
        truth={"a": -0.5, "b": 1.0, "c": -1.2, "d": -0.8, "p": 0.5, "r": 0.15, "q": 0.4},
        model={
            "drift": ["a*x + b*y", "c*x + d*y"],
            "diffusion": [["p", "r"], ["r", "q"]],
            "state": ("x", "y"),
        },
        terms=lambda xp, x, y: [x, y],
        shape=None,
        params=lambda c, D: [*c.ravel(), *D[np.triu_indices(2)]],
    ),
}
