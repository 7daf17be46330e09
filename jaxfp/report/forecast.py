"""A forecast, as quantiles, a table and a fan plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxfp.checks.causes import periods_of
from jaxfp.data.record import Record
from jaxfp.errors import InputError
from jaxfp.model.model import Model
from jaxfp.report.figures import DATA, MODEL, THIN, Target, in_unit, new_figure, saved
from jaxfp.report.summary import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED = (0.025, 0.25, 0.5, 0.75, 0.975)
_DRAWN = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_BANDS = {"95%": "#d6e6f4", "80%": "#abcde8", "50%": "#79b0da"}


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """The values that would be recorded next, if the estimated parameters are the true ones.

    Attributes:
        times: On the record's clock.
        paths: The draws, of shape (paths, times) or (paths, times, columns).
    """

    times: np.ndarray
    paths: np.ndarray
    _past: Record
    _model: Model

    @property
    def mean(self) -> np.ndarray:
        return self._unwrapped().mean(axis=0)

    def quantiles(self, q: ArrayLike = _PRINTED) -> np.ndarray:
        """Of shape (q, times) or (q, times, columns). On a ring they may pass its ends."""
        levels = np.asarray(q)
        if levels.dtype.kind not in "iuf" or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q must be probabilities from 0 to 1, such as 0.05; got {q!r}.")
        return np.quantile(self._unwrapped(), levels, axis=0)

    def plot(self, path: Target = None) -> "Figure":
        """The end of the record, and the median in bands of 50%, 80% and 95%."""
        past, names = self._past, self._names
        figure, panels = new_figure(len(names), 1, (8, 3))
        clock, values = past.clock(), np.reshape(past.values, (-1, len(names)))
        shown = clock >= min(clock[-1] - 2 * (self.times[-1] - clock[-1]), clock[-20:][0])
        fans = np.atleast_3d(self.quantiles(_DRAWN))
        for k, (panel, name) in enumerate(zip(panels.flat, names, strict=True)):
            kept, times, fan = shown & np.isfinite(values[:, k]), self.times, fans[..., k]
            panel.plot(clock[kept], values[kept, k], color=DATA, linewidth=THIN, label="record")
            if kept[-1]:
                times, fan = np.append(clock[-1], times), np.insert(fan, 0, values[-1, k], axis=1)
            for j, (label, color) in enumerate(_BANDS.items()):
                panel.fill_between(times, fan[j], fan[-1 - j], color=color, lw=0, label=label)
            panel.plot(times, fan[3], color=MODEL, label="median")
            panel.set_ylabel(name)
        panel.set_xlabel(in_unit("time", past.time_unit))
        figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
        return saved(figure, path)

    def __repr__(self) -> str:
        count, names = len(self.times), self._names
        quantiles = np.atleast_3d(self.quantiles())
        shown = np.unique(np.linspace(0, count - 1, min(count, 12)).round().astype(int))
        rows = [["", "time", *(f"{100 * q:g}%" for q in _PRINTED)]]
        for k, name in enumerate(names):
            for i in shown:
                values = quantiles[:, i, k]
                width = np.ptp(values) or np.inf
                digits = 3 + int(np.log10(max(np.abs(values).max() / width, 1)))
                rows.append([name, f"{self.times[i]:.10g}", *(f"{v:.{digits}g}" for v in values)])
        title = f"Forecast from {len(self.paths):,} paths, at the estimated parameters."
        return f"{title}\n{table(rows)}"

    @property
    def _names(self) -> tuple[str, ...]:
        """A column is called after its variable only if it is that, give or take an error."""
        model = self._model
        names = model.observe or model.state
        direct = all(law.centred for law in model.measurement) and len(set(names)) == len(names)
        if direct:
            return names
        return tuple(f"column {k}" for k in range(len(names))) if len(names) > 1 else ("value",)

    def _unwrapped(self) -> np.ndarray:
        """Each ring is cut opposite to the mean direction at that time."""
        values, domain = np.atleast_3d(self.paths).copy(), self._model.domain
        for column, axis in enumerate(self._model.observed):
            if np.isfinite(periods_of(self._model)[column]):
                (low, high), angles = domain.intervals[axis], values[..., column]
                centre = scipy.stats.circmean(angles, high, low, axis=0)
                angles -= (high - low) * np.round((angles - centre) / (high - low))
        return values.reshape(self.paths.shape)
