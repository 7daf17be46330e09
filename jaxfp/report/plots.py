"""Pictures of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.kramers_moyal import kramers_moyal
from jaxfp.inference.uncertainty import stderr_of
from jaxfp.report.goodness import GoodnessOfFit, p_text
from jaxfp.report.plots_jumps import mark_jumps
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.domain import wrap
from jaxfp.transitions.stationary import log_stationary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MODEL, _DATA = "C0", "0.35"
_SHOWN = 2000  # rows of the record


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple["Figure", Any]:
    from matplotlib import pyplot

    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")


def plot_fit(estimate: Estimate, goodness: GoodnessOfFit) -> "Figure":
    process = estimate.valid
    figure, (top, bottom) = new_figure(2, 3, (12, 6.8))
    model = process.model
    if model.forcing:
        from jaxfp.report.plots_forcing import draw_forced

        draw_forced(top, estimate)
    elif process.dim == 1:
        _line(top, estimate)
    elif "hidden" in model.features:
        from jaxfp.report.plots_hidden import draw_hidden

        draw_hidden(top, estimate)
    elif process.dim == 2:
        from jaxfp.report.plots_2d import draw_plane

        draw_plane(top, process, estimate.data.extent.sample.x0)
    else:
        _many(top, estimate)
    _record(bottom[0], estimate)
    _residuals(bottom[1:], goodness, model.observe or model.state)
    if estimate.failure:
        figure.suptitle("Not converged: this is where the search stopped", color="C3")
    return figure


def _line(axes: Any, estimate: Estimate) -> None:
    process, record = estimate.valid, estimate.data.excerpt(1 << 21)
    states, ring = wrap(process, record.extent.sample.x1), process.periodic[0]
    domain = process.lower[0], process.upper[0]
    low, high = domain if ring else np.clip(np.quantile(states, [0.001, 0.999]), *domain)
    spread = bool(0 < 200 * low < high and np.median(states) < high / 15)
    x = (np.geomspace if spread else np.linspace)(low, high, 300)
    values = np.array(coefficients(process, x))
    values[:, values[1] <= 0] = np.nan
    errors = 1.96 * stderr_of(lambda at: coefficients(at, x), estimate)
    drift = values[0] - errors[0], values[0] + errors[0]
    with np.errstate(over="ignore"):
        diffusion = [values[1] * np.exp(sign * errors[1] / values[1]) for sign in (-1, 1)]
    for panel, value, band, title in zip(
        axes, values, (drift, diffusion), ("Drift D1", "Diffusion D2 = σ²/2"), strict=False
    ):
        panel.plot(x, value, color=_MODEL, label="fit, with 95% band")
        panel.fill_between(x, *band, color=_MODEL, alpha=0.25, linewidth=0)
        panel.set_title(title)
    if record.n_transitions >= 15:
        direct = kramers_moyal(record, period=high - low if ring else None)
        style = {
            "fmt": "o",
            "color": _DATA,
            "markersize": 3,
            "linewidth": 0.8,
            "label": "Kramers-Moyal (biased by the lag)",
        }
        at = wrap(process, direct.x)
        axes[0].errorbar(at, direct.drift, 1.96 * direct.drift_stderr, **style)
        axes[1].errorbar(at, direct.diffusion, 1.96 * direct.diffusion_stderr, **style)
    axes[0].axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes[0].legend(frameon=False, fontsize="small")
    axes[1].set(yscale="log") if spread else axes[1].set_ylim(0, axes[1].get_ylim()[1] * 1.1)
    _stationary(axes[2], estimate, states, x, spread)
    for panel in axes:
        panel.set(xlabel=process.model.state[0], xscale="log" if spread else "linear")


def _stationary(
    axes: "Axes", estimate: Estimate, states: np.ndarray, x: np.ndarray, spread: bool
) -> None:
    """On a logarithmic axis the density is that of log x."""
    bins = int(np.clip(len(states) ** 0.4, 8, 50))
    edges = (np.geomspace if spread else np.linspace)(x[0], x[-1], bins + 1)
    counts = np.histogram(states, edges)[0] / len(states)
    axes.stairs(
        counts / np.diff(np.log(edges) if spread else edges),
        edges,
        fill=True,
        color="0.8",
        label="data",
    )
    axes.set_title("Stationary density" + " (of log x)" * spread)
    if estimate.process.model.jumps:
        axes.set_title("Histogram of the data")
        return
    try:
        density = np.exp(log_stationary(estimate.valid, x)) * (x if spread else 1)
    except InputError:
        axes.text(
            0.5, 0.9, "The model has no stationary law", ha="center", transform=axes.transAxes
        )
        return
    top = axes.get_ylim()[1]
    hidden = not estimate.process.model.is_markov
    axes.plot(x, density, color=_MODEL, label="fit, of the state itself" if hidden else "fit")
    axes.set_ylim(0, min(max(top, 1.05 * density.max()), 3 * top))
    axes.legend(frameon=False, fontsize="small")


def _many(axes: Any, estimate: Estimate) -> None:
    """Beyond two dimensions: the fitted coefficients where the data are."""
    process, x = estimate.valid, estimate.data.sample(500).x0
    drift, diffusion = coefficients(process, x)
    for k, name in enumerate(process.model.state):
        z = (x[:, k] - x[:, k].mean()) / x[:, k].std()
        axes[0].plot(z, drift[:, k] / x[:, k].std(), ".", markersize=3, label=name)
        axes[1].plot(z, diffusion[:, k, k] / x[:, k].var(), ".", markersize=3)
    for panel, title in zip(axes, ("Drift", "Diffusion"), strict=False):
        panel.set(title=f"{title} of each variable, at the data", xlabel="its standardised value")
    axes[0].legend(frameon=False, fontsize="small")
    mean = diffusion.mean(axis=0)
    image = axes[2].imshow(
        mean / np.sqrt(np.outer(np.diag(mean), np.diag(mean))), vmin=-1, vmax=1, cmap="RdBu_r"
    )
    axes[2].figure.colorbar(image, ax=axes[2])
    axes[2].set_title("Correlation of the noise")
    for axis in (axes[2].xaxis, axes[2].yaxis):
        axis.set_ticks(range(process.dim), process.model.state)


def _record(axes: "Axes", estimate: Estimate) -> None:
    process, record = estimate.valid, estimate.data
    lengths = np.diff(record.starts, append=len(record.values))
    first, hidden = (
        record.starts[lengths.argmax()],
        process.dim == 1 and not process.model.is_markov,
    )
    rows = slice(first, first + min(lengths.max(), _SHOWN // 5 if hidden else _SHOWN))
    values = np.asarray(record.values[rows], dtype=float)
    time = (
        np.arange(len(values)) * (record.dt or 1)
        if record.times is None
        else record.times[rows] - record.times[first]
    )
    whole = len(values) == len(record.values)
    axes.set(
        title="The record" if whole else "The start of the record",
        xlabel=f"time ({estimate.sampling.time_unit})" if estimate.sampling.time_unit else "time",
    )
    if record.dim > 1:
        axes.plot(
            time, (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0), linewidth=0.7
        )
        axes.set_ylabel("standardised")
    elif not hidden:
        axes.plot(
            time[np.isfinite(values)], values[np.isfinite(values)], color=_DATA, linewidth=0.7
        )
        if process.model.jumps is not None:
            mark_jumps(axes, estimate, record.stretch(rows), time)
    else:
        shown = record.stretch(rows)
        mean, lower, upper = estimate.solver(shown).smooth(process)
        axes.plot(time, wrap(process, values), ".", color=_DATA, markersize=2, label="data")
        axes.plot(time, mean, color=_MODEL, linewidth=0.9, label="hidden path, with 95% band")
        axes.fill_between(time, lower, upper, color=_MODEL, alpha=0.25, linewidth=0)
        axes.legend(frameon=False, fontsize="small")


def _residuals(axes: Any, goodness: GoodnessOfFit, names: tuple[str, ...]) -> None:
    u = goodness.residuals.reshape(len(goodness.residuals), -1)
    count, bins = len(u), int(np.clip(len(u) ** 0.4, 5, 25))
    z = scipy.special.ndtri(np.clip(u, 1e-6, 1 - 1e-6))
    z = np.nan_to_num((z - np.nanmean(z, axis=0)) / np.nanstd(z, axis=0))
    lags = np.arange(1, min(21, count))
    for k, name in enumerate(names):
        color = _MODEL if len(names) == 1 else f"C{k}"
        axes[0].stairs(
            *np.histogram(u[:, k], bins, (0, 1), density=True),
            baseline=None,
            color=color,
            label=name,
        )
        axes[1].plot(
            lags,
            [z[lag:, k] @ z[:-lag, k] / count for lag in lags],
            "o-",
            color=color,
            markersize=3,
            linewidth=0.7,
        )
    for panel, centre, width in zip(axes, (1, 0), ((bins - 1) ** 0.5, 1), strict=True):
        panel.axhspan(
            *(centre + np.array([-1.96, 1.96]) * width / count**0.5), color="0.9", zorder=0
        )
    axes[0].set(
        title=f"Residuals: uniform? {p_text(goodness.uniformity_p_value)}",
        xlabel="probability integral transform",
        ylim=(0, 1.15 * axes[0].get_ylim()[1]),
    )
    axes[1].set(
        title=f"Residuals: independent? {p_text(goodness.independence_p_value)}",
        xlabel="transitions apart",
        ylabel="correlation",
    )
    axes[1].xaxis.get_major_locator().set_params(integer=True)
    if len(names) > 1:
        axes[0].legend(frameon=False, fontsize="small")


def plot_surface(
    names: list[str], axes: list[np.ndarray], excess: np.ndarray, best: np.ndarray, count: int
) -> "Figure":
    """Contours at powers of two, as in the paper."""
    figure, panel = new_figure(1, 1, (6, 4.6))
    excess = np.ma.masked_invalid(np.maximum(excess, 1e-300))
    top = np.ceil(np.log2(np.quantile(excess.compressed(), 0.98)))
    filled = panel.contourf(
        *axes, np.log2(excess), np.arange(top - 9, top + 1), cmap="Blues_r", extend="both"
    )
    figure.colorbar(
        filled, label="K above its minimum", format=lambda power, _: f"{2.0**power:.2g}"
    )
    if excess.min() < 3 / count < excess.max():
        panel.contour(*axes, excess, [2.996 / count], colors="C1")
    panel.plot(*best, "+", color="C1", markersize=10)
    panel.set(xlabel=names[0], ylabel=names[1], title="K, with the estimate and its 95% region")
    return figure
