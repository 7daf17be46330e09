"""What people do with a fitted process: its curves, potential, passage times and forecasts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxfp.analysis import passage
from jaxfp.analysis.stationary import stationary_density
from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.uncertainty import normal_quantile, stderr_of
from jaxfp.likelihood.coefficients import in_blocks
from jaxfp.likelihood.fokker_planck_1d.boundaries import wrap
from jaxfp.likelihood.pointwise import as_states, log_density
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def wrapped(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return function(*args, **options)

    return wrapped


class Quantity(NamedTuple):
    value: float
    stderr: float


class FixedPoint(NamedTuple):
    x: float
    stderr: float
    slope: float  # of the drift; minus the rate of relaxation
    stable: bool


class Band(NamedTuple):
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@quick_jit
def _curves(process: Process, x: jax.Array) -> Any:
    return jax.vmap(process.coefficients)(x)


@dataclass(frozen=True, eq=False, repr=False)
class FittedProcess:
    """The half of `Fit` that describes the process rather than the fitting."""

    _estimate: Estimate

    def drift(self, x: Any) -> np.ndarray:
        """D1 at the states x. In d dimensions their last axis holds the variables."""
        return _evaluate(self._estimate.valid, x, 0)

    def diffusion(self, x: Any) -> np.ndarray:
        """D2 = sigma²/2; a matrix for each state in d dimensions."""
        return _evaluate(self._estimate.valid, x, 1)

    def sigma(self, x: Any) -> np.ndarray:
        """sqrt(2 D2); its Cholesky factor in d dimensions."""
        root = np.sqrt if self._estimate.process.dim == 1 else np.linalg.cholesky
        with np.errstate(invalid="ignore"):
            return root(2 * self.diffusion(x))  # type: ignore[operator]

    def drift_band(self, x: Any, level: float = 0.95) -> Band:
        """The drift with its pointwise confidence band."""
        value, width = self._with_width(x, 0, level)
        return Band(value, value - width, value + width)

    def diffusion_band(self, x: Any, level: float = 0.95) -> Band:
        """Likewise; in one dimension the band is even in log D2, and so stays positive."""
        value, width = self._with_width(x, 1, level)
        if self._estimate.process.dim > 1:
            return Band(value, value - width, value + width)
        with np.errstate(all="ignore"):
            return Band(value, value * np.exp(-width / value), value * np.exp(width / value))

    @in_float64
    def stationary_density(self, x: Any) -> np.ndarray:
        process = self._estimate.valid
        return np.asarray(stationary_density(process.model, process.params, x))

    @in_float64
    def forecast(self, x: Any, x0: Any, t: Any) -> np.ndarray:
        """The density of the state at x, a time t after it was x0."""
        process = self._estimate.valid
        return np.exp(np.asarray(log_density(process.model, process.params, x, x0, t)))

    @in_float64
    def simulate(
        self, key: Any = 0, x0: Any = None, dt: Any = None, n: int | None = None
    ) -> np.ndarray:
        """n + 1 values of the fitted process; by default from the record's start, at its lag."""
        from jaxfp.simulate.sample import simulate

        estimate, process = self._estimate, self._estimate.valid
        if x0 is None:
            x0 = next(estimate.data.chunks()).x0[0]
            x0 = (
                x0
                if process.model.noise is None
                else self.smooth().mean[next(estimate.data.chunks()).row0[0]]
            )
        if dt is None:
            even = estimate.record is None or estimate.sampling.lags[0] == estimate.sampling.lags[1]
            dt = estimate.sampling.lags[0] if even else np.median(estimate.data.extent.sample.lag)
        n = (np.size(dt) if np.ndim(dt) else estimate.sampling.n_transitions) if n is None else n
        return np.asarray(simulate(process.model, process.params, key, x0, dt, n))

    @in_float64
    def smooth(self, level: float = 0.95) -> Band:
        """The hidden path behind noisy data, given all of them; an ensemble lies end to end."""
        process = self._estimate.valid
        normal_quantile(level)
        return Band(*self._estimate.solver().smooth(process, level))

    @in_float64
    def potential(self, x: Any, origin: float | None = None) -> np.ndarray:
        """V = -∫ D1 dx, which is zero at `origin`: by default the median of the data."""
        process, x = self._one_dimensional("A potential"), np.asarray(x, dtype=float)
        if origin is None:
            origin = float(np.median(wrap(process, self._estimate.data.extent.sample.x0)))
        return passage.potential(process, x.ravel(), origin).reshape(x.shape)

    @in_float64
    def fixed_points(self, low: float | None = None, high: float | None = None) -> list[FixedPoint]:
        """The zeros of the drift from `low` to `high`: by default, over the range of the data."""
        process = self._one_dimensional("The search for fixed points")
        if process.periodic[0]:
            # A zero on the seam would fall between the two ends of an unshifted turn.
            seen = np.array([process.lower[0], process.upper[0]]) - 1e-9 * np.ptp(
                [process.lower, process.upper]
            )
        elif low is None or high is None:
            seen = np.array([self._estimate.data.extent.low, self._estimate.data.extent.high])
        low, high = seen[0] if low is None else low, seen[1] if high is None else high
        if not -np.inf < low < high < np.inf:
            raise InputError(f"low must be below high, and both finite; got {low} and {high}.")
        mesh = np.linspace(low, high, 2000)
        mesh = np.unique(np.append(mesh, np.geomspace(low, high, 2000))) if low > 0 else mesh
        x, slope = passage.drift_zeros(process, mesh)
        if not len(x):
            return []
        errors = stderr_of(lambda at: _evaluate(at, x, 0), self._estimate) / np.abs(slope)
        columns = (x.tolist(), errors.tolist(), slope.tolist(), (slope < 0).tolist())
        return sorted(map(FixedPoint, *columns))

    @in_float64
    def mean_first_passage_time(self, start: float, target: float) -> Quantity:
        """The mean time to reach `target` from `start`, with its standard error."""

        def time(process: Process) -> float:
            return passage.passage_time(process, float(start), float(target))

        return Quantity(
            time(self._one_dimensional("A passage time")), float(stderr_of(time, self._estimate))
        )

    def _with_width(self, x: Any, which: int, level: float) -> tuple[np.ndarray, np.ndarray]:
        errors = stderr_of(lambda at: _evaluate(at, x, which), self._estimate)
        return _evaluate(self._estimate.valid, x, which), normal_quantile(level) * errors

    def _one_dimensional(self, what: str) -> Process:
        if self._estimate.process.dim > 1:
            raise InputError(f"{what} is defined for one dimension only.")
        return self._estimate.valid


@in_float64
def _evaluate(process: Process, x: Any, which: int) -> np.ndarray:
    x, d = as_states(process, x), process.dim
    shape = x.shape + ((d,) if d > 1 and which else ())
    if not x.size:
        return np.zeros(shape)
    flat = wrap(process, x.ravel()) if d == 1 else x.reshape(-1, d)
    return in_blocks(_curves, process, flat)[which].reshape(shape)[()]
