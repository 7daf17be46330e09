"""Whether other parameters give the same model with a hidden variable scaled, shifted or reversed.

No record can then tell the two apart. The test is on the coefficients, so it needs no data.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.filters.coordinates import Links
from jaxfp.filters.gaussian import SampledFilter
from jaxfp.filters.information import other_terms, started, terms_at
from jaxfp.filters.linearisation import hidden_variables
from jaxfp.filters.protocol import Observation
from jaxfp.inference.loss import within
from jaxfp.inference.problem import sign_changes
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import ROUNDING, TINY, Array
from jaxfp.numerics.compilation import quick_jit

_NUDGE = 1e-4
_MOST_FLIPS = 3
_RANK = 1e-10  # a smaller singular value, among columns of unit length, is rounding
_MISFIT, _INVOLVED = 1e-5, 1e-4  # shares of a change: left by the differences; made by a parameter


def symmetries(observation: Observation, process: Process, limits: Limits) -> tuple[str, ...]:
    if not isinstance(observation, SampledFilter):
        return ()
    links, known = observation.links(process), observation.sensitivity(process)
    forcing = observation.probes(process).forcing
    names, notes = np.array(process.layout.names), []
    weights = np.nan_to_num(known.weights)
    rows = np.nan_to_num(known.slopes) * weights[:, None] * limits.free
    norms = np.maximum(np.linalg.norm(rows, axis=0), TINY)

    def terms(
        k: int, factor: float, shift: float, vector: np.ndarray = process.vector
    ) -> np.ndarray:
        own = np.arange(process.dim) == k
        change = np.where(own, factor, 1.0), own * shift
        return weights * _moved(process.at(vector), known.states, forcing, *change, links)

    for k in hidden_variables(process.model):
        name, size = process.model.state[k], _NUDGE * known.scales[k]
        shifted = terms(k, 1, size) - terms(k, 1, -size)
        scaled = terms(k, 1 + _NUDGE, 0) - terms(k, 1 - _NUDGE, 0)
        kinds = ("scale", "power") if links[k].bounded else ("zero", "scale")
        for what, change in zip(kinds, (shifted, scaled), strict=True):
            shares = np.linalg.lstsq(rows / norms, change, rcond=_RANK)[0]
            total = np.linalg.norm(change)
            if np.linalg.norm(rows / norms @ shares - change) < _MISFIT * total:
                involved = ", ".join(names[np.abs(shares) > _INVOLVED * total])
                notes.append(
                    f"The {what} of the hidden variable {name} is undetermined: {involved} can "
                    "make up for any change of it. Set it by fixing one of them with fixed=."
                )
        reversed_, here = terms(k, -1, 0), terms(k, 1, 0)
        free = np.flatnonzero(limits.free)[: 0 if links[k].bounded else 12]
        for vector, flipped in sign_changes(process.vector, free, range(_MOST_FLIPS + 1)):
            if not within(limits, vector):
                continue
            if np.linalg.norm(terms(k, 1, 0, vector) - reversed_) < ROUNDING * np.linalg.norm(here):
                also = f" together with {', '.join(names[flipped])}" if flipped else ""
                notes.append(
                    f"The sign of the hidden variable {name} is undetermined: reversing it{also} "
                    "gives the same likelihood."
                )
                break
    return tuple(notes)


@partial(quick_jit, static=(5,))
def _moved(
    process: Process, states: Array, forcing: Array, factor: jax.Array, shift: Array, links: Links
) -> jax.Array:
    """The terms, as `Sensitivity.values` lists them, of the process factor * z + shift."""
    before = (states - shift[:, None]) / factor[:, None]
    drift, diffusion, noise = terms_at(process, links, before, forcing)
    others, model = other_terms(process, links, before, forcing), process.model
    for row, k in enumerate(first := started(model)):
        others = others.at[row - len(first)].multiply(factor[k]).at[row - len(first)].add(shift[k])
    if model.jumps is not None and not model.jumps.relative:
        sizes = [
            row for row, (name, _) in enumerate(model.jumps.terms) if name not in ("rate", "p")
        ]
        others = others.at[np.array(sizes)].multiply(factor[model.jumping])
    parts = drift * factor[:, None], diffusion * jnp.outer(factor, factor)[..., None], noise
    return jnp.concatenate([part.ravel() for part in (others, *parts, process.exposure())])
