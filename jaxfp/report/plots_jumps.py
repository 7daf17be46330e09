"""The transitions of a record that probably held a jump."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfp.data.record import Record
from jaxfp.inference.estimate import Estimate
from jaxfp.likelihood import jump_probabilities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST = 0.2  # of the probabilities that are marked


def mark_jumps(axes: "Axes", estimate: Estimate, shown: Record, time: np.ndarray) -> None:
    """A dot at the end of each transition of the stretch `shown`, whose rows lie at `time`."""
    chances = jump_probabilities(estimate.solver(shown), estimate.valid)
    marked = np.argsort(chances)[np.count_nonzero(chances < _LEAST) :]  # the likeliest on top
    if not len(marked):
        return
    ends = shown.pairs().take(marked)
    dots = axes.scatter(
        time[ends.row1], ends.x1, 12, chances[marked], cmap="YlOrRd", vmin=_LEAST, vmax=1, zorder=3
    )
    axes.figure.colorbar(dots, ax=axes, label="probability of a jump", pad=0.02)
