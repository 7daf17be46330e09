"""What the simulated likelihood cannot do, said before it gives a wrong number."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError, ModelError
from jaxfp.likelihood.bridges.chart import axes
from jaxfp.likelihood.bridges.scales import Scales, wall_chance
from jaxfp.likelihood.coefficients import coefficients
from jaxfp.likelihood.domain import inside, wrap
from jaxfp.model.process import Process
from jaxfp.simulate.inputs import show

_MOST_STEPS = 4096
_RARE = 0.01  # a share of the transitions whose error does not matter
_DROP = "Fit only variables that have noise of their own, and leave out any that repeats another."


def check_record(record: Record) -> None:
    if not record.is_local:
        raise DataError("The simulated likelihood runs on one host. Bring the data together there.")
    pairs = record.sample(4096)
    n, d = len(pairs.lag), record.dim
    if d == 1 or n < 4 * d:
        return
    table = np.column_stack([pairs.x0, pairs.x1])
    table = (table - table.mean(0)) / np.maximum(table.std(0), np.finfo(float).tiny)
    rest = table[:, d:] - table[:, :d] @ np.linalg.lstsq(table[:, :d], table[:, d:])[0]
    if np.linalg.svd(rest, compute_uv=False)[-1] < 1e-10 * np.sqrt(n):
        raise DataError(
            "Some variable follows exactly from the others and from the row before, as in a delay "
            f"embedding, so the diffusion matrix would be singular. {_DROP}"
        )


def check_model(process: Process, states: np.ndarray) -> None:
    """The model must be valid at every observation."""
    n, d = states.shape
    if process.model.noise is not None:
        raise ModelError("Paths are simulated without measurement noise. Leave solver='auto'.")
    outside = ~inside(process, states)
    if outside.any():
        raise DataError(
            f"The value {show(states[outside][0])} is outside the domain. Remove it, or widen the "
            "domain."
        )
    inner = wrap(process, states)
    diffusion = coefficients(process, inner[:, 0] if d == 1 else inner)[1].reshape(n, d, d)
    own = np.abs(np.diagonal(diffusion, axis1=1, axis2=2))
    scale = np.sqrt(np.where(own > 0, own, 1))
    unit = diffusion / scale[:, :, None] / scale[:, None, :]
    least = np.linalg.eigvalsh(unit)[:, 0]
    slack = 100 * np.finfo(jnp.result_type(float)).eps
    problems = {
        "The model is not finite, or has no noise, at {}. Check the parameters and the domain, "
        "and remove values that lie where the noise vanishes.": ~diffusion.any(axis=(1, 2)),
        "The diffusion matrix is not symmetric at {}. Make it so, or pass the matrix as sigma.": (
            np.abs(unit - unit.swapaxes(1, 2)).max(axis=(1, 2)) > slack**0.7
        ),
        "The diffusion is not positive at {}: it is negative in some direction. Check the "
        "parameters, or pass the matrix as sigma.": least < -slack,
        "The diffusion matrix is singular at {}: some direction has no noise. " + _DROP: (
            least <= slack
        ),
    }
    for message, bad in problems.items():
        if bad.any():
            raise ModelError(message.format(show(states[bad][0])))


def check_scales(
    process: Process, orders: Any, powers: Any, found: Scales, x0: np.ndarray, lag: np.ndarray
) -> None:
    for j, (axis, name) in enumerate(zip(axes(process), process.model.state, strict=True)):
        if not axis.inward:
            continue
        chance = wall_chance(axis, powers[j], found, j)
        if orders[:, j].any() and chance.mean() > _RARE:
            raise ModelError(
                f"Paths of {name} often reach an end of the domain where the diffusion vanishes, "
                "which simulated bridges cannot resolve. In one or two dimensions leave "
                f"solver='auto'; in more, model a transform of {name}, such as its logarithm."
            )
        if (chance * found.coupling[j]).mean() > _RARE / 10 and not orders[:, j].any():
            raise ModelError(
                f"Paths of {name} reach a wall while its noise is correlated with another "
                "variable's, which simulated bridges cannot follow. In two dimensions leave "
                f"solver='auto'; in more, give {name} noise of its own, or drop the wall."
            )
    worst = np.argmax(found.steps)
    if not found.steps[worst] <= _MOST_STEPS:
        raise DataError(
            f"The transition from {show(x0[worst])} over a lag of {lag[worst]:.6g} needs more than "
            f"{_MOST_STEPS:,} steps: the model changes far faster than that there. Split the "
            "series at long gaps, remove wild values, or check the parameters."
        )
    if found.confined.mean() > _RARE:
        raise ModelError(
            f"Paths from {show(x0[found.confined][0])} reach states where the model is undefined "
            "or its diffusion is not positive. Declare where the process lives, as in "
            "domain=(0, None) for each such state, or use a form that is valid everywhere."
        )
