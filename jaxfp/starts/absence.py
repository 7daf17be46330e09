"""Whether a record shows jumps at all: a likelihood-ratio test against the diffusion alone."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxfp.data.record import Record
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.starts.euler import EulerSurrogate
from jaxfp.starts.mixture import Mixture, approximate_total
from jaxfp.starts.surrogate import Nested
from jaxfp.transitions.jump_terms import terms_at


class NoJumps(NamedTuple):
    """The model with its jumps switched off, near its best parameters."""

    process: Process
    pinned: np.ndarray
    rough_gain: float  # of the log-likelihood by the jumps, in the mixture approximation

    @property
    def chance(self) -> float:
        """The gain that 1% of records without jumps exceed.

        The sizes mean nothing at a rate of zero, for which one degree of freedom is added.
        """
        return float(stats.chi2.isf(0.01, self.pinned.sum() + 1) / 2)

    def nested(self) -> Nested:
        note = (
            f"The record shows no jumps: they raise the log-likelihood by less than "
            f"{self.chance:.1f}, which chance alone can give. This is the fit without them."
        )
        return Nested(self.process, self.pinned, note, "jumps")


def without_jumps(
    record: Record, mixture: Mixture, process: Process, limits: Limits, pinned: np.ndarray
) -> NoJumps | None:
    """None unless setting the `pinned` parameters to zero makes the rate vanish."""
    silent = process.at(limits.clip(np.where(pinned, 0.0, process.vector)))
    plain, held = EulerSurrogate(process, record), limits.pin(pinned, silent.vector[pinned])
    if not pinned.any() or terms_at(silent, mixture.probes)[:, 2].any() or not plain.admits(silent):
        return None
    euler, pairs = plain.euler.fit(silent, held), record.pairs()[:3]
    # Euler's estimate has seen all the data, and the mixture's allows for the lag.
    options = [euler, mixture.fit(euler, held, 0.03 / record.n_transitions)[1]]
    totals = np.nan_to_num([approximate_total(p, pairs) for p in options], nan=-np.inf)
    gains = approximate_total(process, pairs) - totals
    gain = gains.min()
    if record.n_transitions > len(mixture.weights):  # the jumps were fitted to a part only
        excess = mixture.evaluate(options[1])[0] - mixture.evaluate(process)[0]
        gain = max(gains[1], excess * len(mixture.weights))
    return NoJumps(options[int(totals.argmax())], pinned, gain)
