"""The picture of the Chapman-Kolmogorov test."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]

_SMALLEST_P = 1e-10


def plot_markov(
    title: str,
    densities: Arrays,
    memory: Arrays,
    scan: tuple[np.ndarray, np.ndarray, float],
    time_unit: str | None,
) -> "Figure":
    """Three panels, each drawn from one of the tuples.

    Args:
        densities: Bin edges of the change over two lags, and its observed and composed densities.
        memory: Scores of a step, mean scores of the next, and their errors; direction, then size.
        scan: Lags, their p-values, and the level of the test.
    """
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    figure.suptitle(title)
    _densities(axes[0], *densities)
    _memory(axes[1], *memory)
    _scan(axes[2], *scan, time_unit)
    return figure


def _densities(axes: "Axes", edges: np.ndarray, direct: np.ndarray, composed: np.ndarray) -> None:
    axes.stairs(direct, edges, fill=True, color="0.8", label="observed")
    axes.stairs(composed, edges, color="C0", linewidth=1.5, label="two Markov steps")
    axes.set(title="Chapman-Kolmogorov equation", xlabel="change over two lags", ylabel="density")
    axes.margins(y=0.25)
    axes.locator_params(axis="x", nbins=6)
    axes.legend(frameon=False, ncols=2, loc="upper center")


def _memory(axes: "Axes", previous: np.ndarray, following: np.ndarray, error: np.ndarray) -> None:
    axes.axhline(0, color="0.5", linewidth=1, label="Markov")
    for k, name in enumerate(("direction", "size")):
        axes.errorbar(previous[k], following[k], 2 * error[k], fmt="o-", markersize=4, label=name)
    axes.set(
        title="Memory, given the present",
        xlabel="last step (standardised)",
        ylabel="mean next step ± 2 standard errors",
    )
    axes.margins(y=0.25)
    axes.legend(frameon=False, ncols=3, loc="upper center", columnspacing=1, handlelength=1.2)


def _scan(
    axes: "Axes", lags: np.ndarray, p_values: np.ndarray, level: float, time_unit: str | None
) -> None:
    shown, off_scale = np.maximum(p_values, _SMALLEST_P), p_values < _SMALLEST_P
    axes.axhspan(level, 1, color="C2", alpha=0.15, label="passes")
    axes.loglog(lags, shown, "o-", markersize=4, markevery=list(~off_scale))
    if off_scale.any():
        axes.plot(lags[off_scale], shown[off_scale], "C0v", label=f"below {_SMALLEST_P:g}")
    axes.set(
        title="The test on subsampled data",
        xlabel=f"lag ({time_unit})" if time_unit else "lag",
        ylabel="p-value",
        ylim=(min(shown.min(), level / 10) / 3, 1.5),
    )
    axes.set_xticks([], minor=True)
    ticks = lags[np.unique(np.round(np.log2(lags / lags[0]) / 1.2), return_index=True)[1]]
    axes.set_xticks(ticks, [f"{lag:.3g}" for lag in ticks])
    axes.legend(frameon=False)
