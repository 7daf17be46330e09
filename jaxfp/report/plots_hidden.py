"""Pictures of a model with hidden variables, along the path that the filter finds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfp.inference.estimate import Estimate
from jaxfp.inference.uncertainty import stderr_of
from jaxfp.model.process import Process
from jaxfp.report.figures import BULK, THIN, band, dots, interval, legend, zero_line
from jaxfp.transitions.coefficients import coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = 300  # rows of a hidden path


def draw_hidden(panels: Sequence["Axes"], estimate: Estimate) -> None:
    """The drift along the first seen variable, the states that were visited, and a hidden path."""
    process, part, (left, middle, right) = estimate.valid, estimate.data.opening(8 * _SHOWN), panels
    model, seen, time = process.model, process.model.observed[0], part.clock()
    hidden = [k for k in range(model.dim) if k not in model.observed] or [model.observed[-1]]
    if model.is_markov and not np.isnan(part.values).any():
        path = np.array([part.values[:, np.argsort(model.observed)]] * 3)
    else:
        path = np.array(estimate.solver(part).smooth(process))  # the mean and its band
    frozen = process.frozen(time[0], part.input_table(model.inputs)[0])
    _drift(left, estimate, frozen, np.nanmedian(path[0], axis=0))
    dots(middle, path[0, :, seen], path[0, :, hidden[0]])
    middle.set(title="Smoothed states", xlabel=model.state[seen], ylabel=model.state[hidden[0]])
    for turn, k in enumerate(hidden):
        band(
            right,
            time[:_SHOWN],
            path[:, :_SHOWN, k],
            label=model.state[k],
            color=f"C{turn}",
            width=THIN,
        )
    right.set(title="Smoothed path, with 95% band", xlabel="time")
    legend(right)


def _drift(axes: "Axes", estimate: Estimate, frozen: Process, middle: np.ndarray) -> None:
    """Of the variable that the seen one moves most, such as the force on a velocity."""
    model, seen, names = frozen.model, frozen.model.observed[0], frozen.model.state
    values = estimate.data.extent.sample.x0.reshape(-1, model.columns)[:, 0]
    low, high = model.domain.intervals[seen] if frozen.periodic[seen] else np.quantile(values, BULK)
    x = np.linspace(low, high, 200)
    states = np.where(np.arange(model.dim) == seen, x[:, None], middle)

    def drift(at: Process) -> np.ndarray:
        return coefficients(frozen.at(at.vector), states)[0]

    curves = interval(drift(frozen), stderr_of(drift, estimate))
    changes = np.ptp(curves[0], axis=0)
    k = seen if changes[seen] or not changes.any() else changes.argmax()
    band(axes, x, curves[..., k])
    zero_line(axes)
    rest = ", ".join(f"{names[j]} = {middle[j]:.2g}" for j in range(model.dim) if j != seen)
    start = ", at the start" if model.forcing else ""
    axes.set(title=f"Drift of {names[k]} at {rest}{start}", xlabel=names[seen])
