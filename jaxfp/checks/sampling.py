"""What a record still tells when it is sampled so slowly that its values are independent."""

from typing import NamedTuple

import numpy as np

from jaxfp.checks.causes import ROWS
from jaxfp.data.transitions import Pairs
from jaxfp.inference.estimate import Estimate
from jaxfp.model.terms import names_in
from jaxfp.transitions.coefficients import coefficients

_ONE_SIDED = 1.645  # the normal quantile at 95%


class SlowSampling(NamedTuple):
    """Running the process faster would change no likelihood, so only its stationary law is known.

    Attributes:
        least_rate: The lower limit of the rate of relaxation, at 95%.
        powers: The parameters that grow with the speed, each with the power at which it does.
        least_speed: The lower limit of that speed, as a share of the fitted one.
    """

    least_rate: float
    powers: dict[str, float]
    least_speed: float


def uncorrelated(pairs: Pairs, errors: float = _ONE_SIDED) -> bool:
    """Whether the correlation of successive values is within so many errors above zero."""
    if len(pairs.lag) < 30 or not np.ptp(pairs.x0) > 0 or not np.ptp(pairs.x1) > 0:
        return False
    return bool(-4 < np.corrcoef(pairs.x0, pairs.x1)[0, 1] * np.sqrt(len(pairs.lag)) < errors)


def slow_sampling(estimate: Estimate) -> SlowSampling | None:
    """None unless the fit is of one variable whose successive values show no correlation."""
    process, model = estimate.process, estimate.process.model
    if estimate.record is None or not np.isfinite(process.vector).all():
        return None
    if model.dim > 1 or model.features or model.domain.periodic[0]:
        return None
    pairs = estimate.record.excerpt(ROWS).pairs()
    lost = estimate.information.undetermined
    if not uncorrelated(pairs, 3 if lost.any() else _ONE_SIDED):
        return None
    highest = max(np.corrcoef(pairs.x0, pairs.x1)[0, 1], 0) + _ONE_SIDED / np.sqrt(len(pairs.lag))
    least_rate = float(-np.log(highest) / np.median(pairs.lag))
    in_sigma = names_in(model.spread) if model.uses_sigma else set()
    powers = lost * np.array([0.5 if name in in_sigma else 1.0 for name in process.layout.names])
    x = pairs.x0[:256]
    now, faster = (
        np.array(coefficients(process.at(process.vector * k**powers), x)) for k in (1, 2)
    )
    named = {name: p for name, p in zip(process.layout.names, powers.tolist(), strict=True) if p}
    # The rate of a linear process is its diffusion over its variance.
    speed = least_rate * pairs.x0.var() / now[1].mean()
    return SlowSampling(least_rate, named if np.allclose(faster, 2 * now, atol=0) else {}, speed)
