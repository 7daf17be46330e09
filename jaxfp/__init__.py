"""Maximum-likelihood drift and diffusion from time series, at any sampling interval.

dX = D1(X) dt + sqrt(2 D2(X)) dW, in Itô's sense. `diffusion` always means D2 = sigma²/2.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that the command can print its help without loading JAX.
_HOMES = {
    "errors": "InputError DataError ModelError FitWarning ConvergenceWarning",
    "model.model": "Model",
    "data.transitions": "Transitions",
    "data.table": "Table",
    "data.reading.read": "read",
    "density.paths.sample": "simulate",
    "density.functions": "log_density stationary_density",
    "density.line.lamperti": "lamperti",
    "estimate.kramers_moyal": "kramers_moyal",
    "estimate.objective": "objective kl_divergence",
    "checks.markov": "markov_test delay_embed",
    "fitting": "fit fit_many fit_rolling",
    "result": "Fit load compare",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = [*_HOME_OF, "models"]


def __getattr__(name: str) -> Any:
    if name == "models":
        return importlib.import_module("jaxfp.models")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxfp' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxfp.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
