"""What the Kalman and the cubature filter share: both hold the moments of the state at each row."""

from abc import abstractmethod
from copy import copy
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxfp.data.record import Record
from jaxfp.errors import InputError
from jaxfp.likelihood.filters import start
from jaxfp.likelihood.filters.base import Filter, without_error
from jaxfp.likelihood.filters.coordinates import Link, Links
from jaxfp.likelihood.filters.identifiability import symmetries
from jaxfp.likelihood.filters.information import (
    FLOOR,
    Information,
    Innovations,
    Probes,
    Sensitivity,
    error_rows,
    information,
    probes_of,
    sensitivity,
)
from jaxfp.likelihood.filters.linear import Normal
from jaxfp.likelihood.filters.smoothing import smoothed
from jaxfp.likelihood.filters.steps import Steps, with_traced
from jaxfp.likelihood.protocol import (
    NOT_MINE,
    Likelihood,
    Method,
    Proposal,
    Submodel,
    Terms,
)
from jaxfp.likelihood.traced import Guarded
from jaxfp.model.model import Model
from jaxfp.model.parameters import Limits, limits_of
from jaxfp.model.process import Process
from jaxfp.model.structure import is_singular
from jaxfp.numerics.arrays import namespace, on_device


def free_of(process: Process) -> np.ndarray:
    return limits_of(process.model, process.layout, process.vector).free


class FilterLikelihood(Likelihood):
    place: Any  # of each step in the flattened results of `run`

    @abstractmethod
    def run(self, process: Process, joint: bool) -> Any:
        """`Innovations`; or the joint law of the state after and before each step, given its row.

        The steps lie along the last two axes.
        """

    def in_order(self, process: Process, joint: bool = False) -> Any:
        place = np.asarray(self.place)
        found = jax.device_get(self.run(process, joint))
        return type(found)(*(a.reshape(*a.shape[:-2], -1)[..., place] for a in found))


def _step_sizes(steps: Steps, seen: Any) -> Any:
    xp = namespace(seen)
    moves = xp.diff(seen, axis=1) * (steps.present & steps.counted)[:, 1:]
    return xp.sqrt((moves**2).sum(axis=1) / xp.maximum((moves != 0).sum(axis=1), 1))


class GaussianFilter(Filter):
    features = frozenset({"hidden", "averaged", "noise", "forcing"})
    sample = 2048  # rows on which starts are compared and the metric is measured
    rounds = 1  # of the statistical linearisation
    tolerated_share = 0.0  # of partial rows, which a solver for whole rows may drop

    def __init__(self, record: Record, *arguments: Any) -> None:
        super().__init__(record, *arguments)
        self._kept: dict[Any, Any] = {}

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        asked = model.features or model.observe or how.solver != "auto" or is_singular(model)
        partial = record is not None and record.partial_share > cls.tolerated_share
        if asked or (partial and how.initial == "conditional"):
            return super().refusal(model, how, record)
        return NOT_MINE

    @abstractmethod
    def steps(self, model: Model, record: Record, ends: bool = False) -> Steps: ...

    @abstractmethod
    def lay_out(self, process: Process, steps: Steps, level: int) -> FilterLikelihood:
        """Level -1 is the roughest, for a search in which the parameters may be anything."""

    def links(self, process: Process) -> Links:
        return (Link(),) * process.dim

    def linked(self, process: Process, steps: Steps) -> np.ndarray:
        """The values in the coordinates of `links`."""
        return steps.value

    @cached_property
    def step_sizes(self) -> np.ndarray:
        pairs = self.record.extent.sample
        return np.sqrt(np.mean((pairs.x1 - pairs.x0) ** 2, axis=0)).reshape(-1)

    def likelihood(self, process: Process, level: int) -> FilterLikelihood:
        return self.lay_out(process, self._steps(process), level)

    def with_values(self, process: Process, level: int, values: Any) -> Likelihood:
        """The resolution and the places of the missing values stay those of the record."""
        with jax.core.eval_context(), jax.enable_x64(True):
            self.likelihood(process, level)
        steps, twin = with_traced(process.model, self._steps(process), values), copy(self)
        twin._kept = {k: v for k, v in self._kept.items() if k != "probes"} | {"steps": steps}
        twin.step_sizes = _step_sizes(steps, steps.value)
        same = (jnp.isnan(values) == np.isnan(self.record.values)).all()
        return Guarded(twin.likelihood(process, level), same)

    def log_densities(self, process: Process, level: int) -> Terms:
        likelihood, counted = self.likelihood(process, level), self._steps(process).counted
        return lambda at: likelihood.in_order(at).log_p[counted]

    def residuals(self, process: Process) -> np.ndarray:
        """The chance of a lower value, given the rows and the columns before it."""
        u = self.likelihood(process, 1).in_order(process).uniform
        u = u[:, self._steps(process).counted].T
        return u[:, 0] if u.shape[1] == 1 else u

    def propose(self, process: Process, limits: Limits) -> Proposal:
        return start.propose(self, process, limits)

    def restarts(self, process: Process, limits: Limits) -> list[Process]:
        return start.search(self, process, limits, seed=1)

    def admits(self, process: Process) -> bool:
        return bool(np.isfinite(self.sampled(process).log_p).all())

    def coefficients(self, process: Process) -> np.ndarray:
        return np.asarray(self.sensitivity(process).values)

    def metric(self, process: Process) -> np.ndarray:
        key = np.asarray(process.vector).tobytes()
        if self._kept.get("metric", (None,))[0] != key:
            self._kept["metric"] = key, self._metric(process)
        return self._kept["metric"][1]

    def remarks(self, process: Process, limits: Limits) -> tuple[str, ...]:
        if process.model.columns == process.dim:
            return ()
        known, probes = self.sensitivity(process), self.probes(process)
        return symmetries(process, limits, self.links(process), known, probes.forcing)

    def submodel(self, process: Process, limits: Limits) -> Submodel | None:
        """The fit without a measurement error, if its best size is zero."""
        known = self.sensitivity(process)
        errors = error_rows(process, known)
        slopes, sizes = np.asarray(known.slopes), np.asarray(known.values * known.weights)[errors]
        own = limits.free & slopes[errors].any(axis=0) & ~np.delete(slopes, errors, 0).any(axis=0)
        pinned, silent = np.zeros_like(own), process
        for k in np.flatnonzero(own & (limits.lower <= 0) & (limits.upper >= 0)):
            if np.linalg.norm(sizes[slopes[errors, k] != 0]) > 0.2:
                continue
            trial = silent.at(np.where(np.arange(len(own)) == k, 0.0, silent.vector))
            terms = self.log_densities(process, 0)
            if np.sum(terms(trial) - terms(process)) > -0.002:
                pinned[k], silent = True, trial
        return without_error(self, silent, pinned) if pinned.any() else None

    def smooth(self, process: Process, level: float = 0.95) -> tuple[np.ndarray, ...]:
        """Each has shape (rows,) or (rows, d), and is NaN in a series of fewer than two values."""
        if process.model.is_markov and not np.isnan(self.record.values).any():
            return super().smooth(process, level)
        if not 0 < level < 1:
            raise InputError(f"level is a probability, such as 0.95; got {level!r}.")
        law = self._smoothed(process)
        spread = np.sqrt(np.maximum(np.diagonal(law.covariance, axis1=1, axis2=2), 0))
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        mean: Any = sum(
            self._states(process, law.mean + spread * node) * weight / weights.sum()
            for node, weight in zip(nodes, weights, strict=True)
        )
        reach = spread * ndtri((1 + level) / 2)
        parts = mean, *(self._states(process, law.mean + sign * reach) for sign in (-1, 1))
        return tuple(part[:, 0] if process.dim == 1 else part for part in parts)

    def draw_states(self, process: Process, rows: np.ndarray, key: int, size: int) -> np.ndarray:
        if process.model.is_markov and np.isfinite(self.record.values[rows]).all():
            return super().draw_states(process, rows, key, size)
        mean, covariance = (part[rows] for part in self._smoothed(process))
        spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))[..., None]
        unit = np.where(spread > 0, spread, np.inf)
        values, vectors = np.linalg.eigh(covariance / unit / unit.swapaxes(1, 2))
        root = spread * vectors * np.sqrt(np.maximum(values, 0))[:, None]
        draws = np.random.default_rng(key).standard_normal((len(rows), size, process.dim))
        return self._states(process, mean[:, None] + draws @ root.swapaxes(1, 2))

    def sampled(self, process: Process, size: int = 0) -> Innovations:
        """The innovations of a part of the record, on the roughest level."""
        if (key := ("sampled", size)) not in self._kept:
            steps = self._steps(process).excerpt(size or self.sample)
            self._kept[key] = on_device(self.lay_out(process, steps, -1))
        return self._kept[key].in_order(process)

    def probes(self, process: Process) -> Probes:
        if "probes" not in self._kept:
            steps = self._steps(process)
            seen = self.linked(process, steps)
            self._kept["probes"] = probes_of(steps, seen, _step_sizes(steps, seen))
        return self._kept["probes"]

    def sensitivity(self, process: Process) -> Sensitivity:
        links = self.links(process)
        return jax.device_get(sensitivity(process, self.probes(process), links, self.rounds))

    def information(self, process: Process, free: np.ndarray, thorough: bool) -> Information:
        def run(vector: np.ndarray) -> Innovations:
            return self.sampled(process.at(vector), 8 * self.sample * thorough)

        return information(run, process.vector, self.sensitivity(process), free, thorough)

    def _metric(self, process: Process) -> np.ndarray:
        """It is exactly zero along a change that nothing seen would show, such as of the unit of
        a hidden variable. The optimiser then stays off that way, and the fit names it."""
        free = free_of(process)
        found = self.information(process, free, thorough=False)
        _, values, turn = np.linalg.svd(found.root)
        shown = np.ones(len(values), dtype=bool)
        if process.model.columns < process.dim and (values < 1e-3).any():
            found = self.information(process, free, thorough=True)
            _, values, turn = np.linalg.svd(found.root)
            shown = values > 2e-6
        return (np.hypot(values, FLOOR) * shown)[:, None] * turn @ found.inverse

    def _steps(self, process: Process) -> Steps:
        if "steps" not in self._kept:
            self._kept["steps"] = self.steps(process.model, self.record)
        return self._kept["steps"]

    def _smoothed(self, process: Process) -> Normal:
        """For each row of the record, with the rows first."""
        steps, d = self.steps(process.model, self.record, ends=True), process.dim
        law = smoothed(self.lay_out(process, steps, 1).in_order(process, joint=True), steps.first)
        rows, real = len(self.record.values), steps.row >= 0
        result = Normal(np.full((rows, d), np.nan), np.full((rows, d, d), np.nan))
        for whole, part in zip(result, law, strict=True):
            whole[steps.row[real]] = part[real]
        return result

    def _states(self, process: Process, z: np.ndarray) -> np.ndarray:
        return np.stack([f.inverse(z[..., k], np) for k, f in enumerate(self.links(process))], -1)
