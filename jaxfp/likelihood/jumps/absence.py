"""Whether a record shows jumps at all: a likelihood-ratio test against the diffusion alone."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from jaxfp.data.record import Record
from jaxfp.likelihood.fokker_planck_1d.solver import FokkerPlanck1D
from jaxfp.likelihood.jumps.grid import terms_at
from jaxfp.likelihood.jumps.mixture import Mixture, approximate_total
from jaxfp.likelihood.protocol import Submodel
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import on_device


class NoJumps(NamedTuple):
    """The model with its jumps switched off, near its best parameters."""

    solver: FokkerPlanck1D
    process: Process
    limits: Limits
    pinned: np.ndarray
    rough_gain: float  # of the log-likelihood by the jumps, in the mixture approximation

    @property
    def chance(self) -> float:
        """The gain that 1% of records without jumps exceed.

        The sizes mean nothing at a rate of zero, for which one degree of freedom is added.
        """
        return float(stats.chi2.isf(0.01, self.pinned.sum() + 1) / 2)

    def exact_gain(self, loss: float) -> float:
        """The gain of a fit with jumps that has reached this loss."""
        least = _least_loss(self.solver, self.process, self.limits)
        return self.solver.record.n_transitions * (least - loss)

    def submodel(self) -> Submodel:
        note = (
            f"The record shows no jumps: they raise the log-likelihood by less than "
            f"{self.chance:.1f}, which chance alone can give. This is the fit without them."
        )
        return Submodel(self.solver, self.process, self.pinned, note)


def without_jumps(
    record: Record, mixture: Mixture, process: Process, limits: Limits, pinned: np.ndarray
) -> NoJumps | None:
    """None unless setting the `pinned` parameters to zero makes the rate vanish."""
    silent = process.at(limits.clip(np.where(pinned, 0.0, process.vector)))
    plain, held = FokkerPlanck1D(record), limits.pin(pinned, silent.vector[pinned])
    if not pinned.any() or terms_at(silent, mixture.probes)[:, 2].any() or not plain.admits(silent):
        return None
    euler, pairs = plain.euler(silent).fit(silent, held), record.pairs()[:3]
    # Euler's estimate has seen all the data, and the mixture's allows for the lag.
    options = [euler, mixture.fit(euler, held, 0.03 / record.n_transitions)[1]]
    totals = np.nan_to_num([approximate_total(p, pairs) for p in options], nan=-np.inf)
    gains = approximate_total(process, pairs) - totals
    gain = gains.min()
    if record.n_transitions > len(mixture.weights):  # the jumps were fitted to a part only
        excess = mixture.evaluate(options[1])[0] - mixture.evaluate(process)[0]
        gain = max(gains[1], excess * len(mixture.weights))
    return NoJumps(plain, options[int(totals.argmax())], held, pinned, gain)


def _least_loss(solver: FokkerPlanck1D, process: Process, limits: Limits) -> float:
    """From a start near the minimum."""
    free = limits.free
    _, values, rows = np.linalg.svd(solver.metric(process)[:, free], full_matrices=False)
    basis = np.zeros((len(free), len(values)))
    basis[free] = rows.T / np.maximum(values, 1e-14 * values.max(initial=0))
    likelihood = on_device(solver.likelihood(process, 0))

    def at(z: np.ndarray) -> Process:
        return process.at(limits.clip(process.vector + basis @ z / 10))

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, likelihood.value_and_gradient(at(z)))
        return (100 * value, 10 * gradient @ basis) if np.isfinite(value) else (1e10, 0 * z)

    z = np.zeros(len(values))
    if len(z):
        z = optimize.minimize(loss, z, jac=True, options={"gtol": 1e-3, "maxiter": 30}).x
    return float(solver.likelihood(at(z), 1).value_and_gradient(at(z))[0])
