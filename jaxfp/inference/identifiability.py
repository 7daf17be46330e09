"""Whether other parameters give the same model with a hidden variable scaled, shifted or reversed.

No record can then tell the two apart. The test is on the coefficients, so it needs no data.
"""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfp.filters.coordinates import Links
from jaxfp.filters.gaussian import GaussianFilter
from jaxfp.filters.information import terms_at
from jaxfp.filters.linearisation import hidden_variables
from jaxfp.filters.protocol import Observation
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import TINY
from jaxfp.numerics.compilation import quick_jit

_NUDGE = 1e-4
_MOST_FLIPS = 3


def symmetries(observation: Observation, process: Process, limits: Limits) -> tuple[str, ...]:
    assert isinstance(observation, GaussianFilter)
    links, known = observation.links(process), observation.sensitivity(process)
    forcing = observation.probes(process).forcing
    names, notes = np.array(process.layout.names), []
    weights = np.nan_to_num(known.weights)
    rows = np.nan_to_num(known.slopes) * weights[:, None] * limits.free
    norms = np.maximum(np.linalg.norm(rows, axis=0), TINY)

    def terms(k: int, factor: float, shift: float, vector: Any = process.vector) -> np.ndarray:
        own = np.arange(process.dim) == k
        change = np.where(own, factor, 1.0), own * shift
        return weights * _moved(process.at(vector), known.states, forcing, *change, links)

    for k in hidden_variables(process.model):
        name, size = process.model.state[k], _NUDGE * known.scales[k]
        changes = {
            "scale" if links[k].bounded else "zero": terms(k, 1, size) - terms(k, 1, -size),
            "power" if links[k].bounded else "scale": terms(k, 1 + _NUDGE, 0)
            - terms(k, 1 - _NUDGE, 0),
        }
        for what, change in changes.items():
            shares = np.linalg.lstsq(rows / norms, change, rcond=1e-10)[0]
            total = np.linalg.norm(change)
            if np.linalg.norm(rows / norms @ shares - change) < 1e-5 * total:
                involved = ", ".join(names[np.abs(shares) > 1e-4 * total])
                notes.append(
                    f"The {what} of the hidden variable {name} is undetermined: {involved} can "
                    "make up for any change of it. Set it by fixing one of them with fixed=."
                )
        reversed_, here = terms(k, -1, 0), terms(k, 1, 0)
        free = np.flatnonzero(limits.free)[: 0 if links[k].bounded else 12]
        sets = (itertools.combinations(free, count) for count in range(_MOST_FLIPS + 1))
        for flipped in itertools.chain(*sets):
            vector = np.where(np.isin(range(len(names)), flipped), -1, 1) * process.vector
            if not np.array_equal(vector, limits.clip(vector)):
                continue
            if np.linalg.norm(terms(k, 1, 0, vector) - reversed_) < 1e-9 * np.linalg.norm(here):
                also = f" together with {', '.join(names[list(flipped)])}" if flipped else ""
                notes.append(
                    f"The sign of the hidden variable {name} is undetermined: reversing it{also} "
                    "gives the same likelihood."
                )
                break
    return tuple(notes)


def _terms_after(
    process: Process, states: Any, forcing: Any, factor: Any, shift: Any, links: Links
) -> Any:
    """The terms, as `Sensitivity.values` lists them, of the process factor * z + shift."""
    before = (states - shift[:, None]) / factor[:, None]
    drift, diffusion, noise = terms_at(process, links, before, forcing)
    parts = drift * factor[:, None], diffusion * jnp.outer(factor, factor)[..., None], noise
    return jnp.concatenate([part.ravel() for part in (*parts, process.exposure())])


_moved = quick_jit(_terms_after, static=(5,))
