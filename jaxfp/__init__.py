"""Maximum-likelihood drift and diffusion from time series, at any sampling interval.

dX = D1(X) dt + sqrt(2 D2(X)) dW, in Itô's sense. `diffusion` always means D2 = sigma²/2.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

# Names are imported on first use, so that the command can print its help without loading JAX.
_HOMES = {
    "errors": "InputError DataError ModelError FitWarning ConvergenceWarning",
    "model.model": "Model",
    "model.jumps": "Jumps",
    "model.measurement": "Measurement",
    "data.transitions": "Transitions",
    "data.table": "Table",
    "data.reading.read": "read",
    "simulate.sample": "simulate",
    "likelihood": "log_density",
    "analysis.stationary": "stationary_density",
    "analysis.lamperti": "lamperti",
    "inference.kramers_moyal": "kramers_moyal",
    "inference.estimator": "estimator",
    "inference.objective": "objective kl_divergence",
    "checks.markov.embedding": "delay_embed",
    "report.markov": "markov_test",
    "fitting": "fit fit_many fit_rolling",
    "result": "Fit load compare",
    "discover.run": "discover",
    "discover.result": "Discovery",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

if TYPE_CHECKING:
    from jaxfp import models as models
    from jaxfp.analysis.lamperti import lamperti as lamperti
    from jaxfp.analysis.stationary import stationary_density as stationary_density
    from jaxfp.checks.markov.embedding import delay_embed as delay_embed
    from jaxfp.data.reading.read import read as read
    from jaxfp.data.table import Table as Table
    from jaxfp.data.transitions import Transitions as Transitions
    from jaxfp.discover.result import Discovery as Discovery
    from jaxfp.discover.run import discover as discover
    from jaxfp.errors import ConvergenceWarning as ConvergenceWarning
    from jaxfp.errors import DataError as DataError
    from jaxfp.errors import FitWarning as FitWarning
    from jaxfp.errors import InputError as InputError
    from jaxfp.errors import ModelError as ModelError
    from jaxfp.fitting import fit as fit
    from jaxfp.fitting import fit_many as fit_many
    from jaxfp.fitting import fit_rolling as fit_rolling
    from jaxfp.inference.estimator import estimator as estimator
    from jaxfp.inference.kramers_moyal import kramers_moyal as kramers_moyal
    from jaxfp.inference.objective import kl_divergence as kl_divergence
    from jaxfp.inference.objective import objective as objective
    from jaxfp.likelihood import log_density as log_density
    from jaxfp.model.jumps import Jumps as Jumps
    from jaxfp.model.measurement import Measurement as Measurement
    from jaxfp.model.model import Model as Model
    from jaxfp.report.markov import markov_test as markov_test
    from jaxfp.result import Fit as Fit
    from jaxfp.result import compare as compare
    from jaxfp.result import load as load
    from jaxfp.simulate.sample import simulate as simulate
else:
    __all__ = [*_HOME_OF, "models"]

    # A folder is bound to its name only at its first import, which must not hide the function.
    for _folder in ("simulate", "discover"):
        importlib.import_module(f"jaxfp.{_folder}")
        del globals()[_folder]

    def __getattr__(name: str) -> object:
        if name == "models":
            return importlib.import_module("jaxfp.models")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'jaxfp' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"jaxfp.{_HOME_OF[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__all__)
