"""The error of `log_density` against exact densities, in float64 and float32.

python -m benchmarks.accuracy
"""

import jax
import numpy as np

import jaxfp
from jaxfp import Model, models
from tests import exact

LINEAR, ROOT = {"g": 0.75, "D": 1.25}, {"k": 1, "m": 1, "s": 1.8}
LAGS = (0.001, 0.1, 3)


traced = jax.jit(jaxfp.log_density, static_argnums=0)


def changed(function):
    return lambda lag: function(exact.ou_path(0, 2000, lag, **LINEAR))


CASES = {
    "the paper's example": (
        Model("x*(D - g*log(x))", "D*x^2"),
        LINEAR,
        changed(np.exp),
        exact.paper_logpdf,
    ),
    "heavy tails": (
        Model("D*x - g*asinh(x)*sqrt(1 + x^2)", "D*(1 + x^2)"),
        LINEAR,
        changed(np.sinh),
        exact.sinh_logpdf,
    ),
    "reflecting wall": (
        Model("-g*x", "D", domain=(0, None)),
        LINEAR,
        changed(np.abs),
        exact.folded_logpdf,
    ),
    "square root, reaching zero": (
        models.cir(),
        ROOT,
        lambda lag: exact.cir_path(0, 2000, lag, **ROOT),
        exact.cir_logpdf,
    ),
}


def main():
    print(f"Mean |error of log p| on {jax.devices()[0].device_kind}, float64 / float32\n")
    print("| Process | " + " | ".join(f"lag {lag}" for lag in LAGS) + " |\n" + "|---" * 4 + "|")
    for name, (model, params, draw, logpdf) in CASES.items():
        cells = []
        for lag in LAGS:
            x, errors = draw(lag), []
            for double in (True, False):
                with jax.enable_x64(double):
                    found = np.asarray(traced(model, params, x[1:], x[:-1], lag))
                errors.append(np.abs(found - logpdf(x[1:], x[:-1], lag, **params)).mean())
            cells.append(f"{errors[0]:.0e} / {errors[1]:.0e}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
