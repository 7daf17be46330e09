"""Pictures of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfp.checks.residual_tests import normal_scores
from jaxfp.data.record import Record
from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.kramers_moyal import kramers_moyal
from jaxfp.inference.uncertainty import stderr_of
from jaxfp.likelihood import jump_probabilities
from jaxfp.report.figures import (
    BULK,
    DATA,
    FAINT,
    MODEL,
    TERMS,
    THIN,
    WARNING,
    Z95,
    band,
    dots,
    from_zero,
    in_unit,
    interval,
    legend,
    new_figure,
    remark,
    zero_line,
)
from jaxfp.report.goodness import GoodnessOfFit, p_text
from jaxfp.report.plots_2d import draw_plane
from jaxfp.report.plots_forcing import draw_forced
from jaxfp.report.plots_hidden import draw_hidden
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.domain import wrap
from jaxfp.transitions.stationary import log_stationary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 2000  # rows of the record
_BIN_GROWTH = 0.4  # a histogram of n values has n to this power bins
_EDGE = 1e-6  # residuals are cut here, so that one outlier does not make the correlations
_LEAST_JUMP = 0.2  # of the probabilities that are marked
_TOP = 0.9  # of a panel's height, above most histograms
_CONTOURED = 0.98  # quantile of K at which contours end, short of a corner where it soars
_REGION = 2.996  # fall of the log-likelihood at the edge of the 95% region of two parameters
_SURFACE = 6, 4.6  # inches


def plot_fit(estimate: Estimate, goodness: GoodnessOfFit) -> "Figure":
    process, model = estimate.valid, estimate.valid.model
    figure, (top, bottom) = new_figure(2, 3)
    if model.forcing:
        draw_forced(top, estimate)
    elif process.dim == 1:
        _line(top, estimate)
    elif "hidden" in model.features:
        draw_hidden(top, estimate)
    elif process.dim == 2:
        draw_plane(top, process, estimate.data.extent.sample.x0)
    else:
        _many(top, estimate)
    _record(bottom[0], estimate)
    _residuals(bottom[1], bottom[2], goodness, model.observe or model.state)
    if estimate.failure:
        figure.suptitle("Not converged: this is where the search stopped", color=WARNING)
    return figure


def _line(panels: Sequence["Axes"], estimate: Estimate) -> None:
    process, record = estimate.valid, estimate.data.excerpt(1 << 21)
    states, ring = wrap(process, record.extent.sample.x1), process.periodic[0]
    domain = process.model.domain.intervals[0]
    low, high = domain if ring else np.clip(np.quantile(states, BULK), *domain)
    logarithmic = bool(0 < 200 * low < high and np.median(states) < high / 15)
    x = (np.geomspace if logarithmic else np.linspace)(low, high, 300)
    values = np.array(coefficients(process, x))
    drift, diffusion = np.where(values[1] > 0, values, np.nan)
    errors = stderr_of(lambda at: coefficients(at, x), estimate)
    left, middle, right = panels
    band(left, x, interval(drift, errors[0]), "fit, with 95% band")
    with np.errstate(over="ignore"):
        band(middle, x, np.exp(interval(np.log(diffusion), errors[1] / diffusion)))
    if record.n_transitions >= 15:
        direct = kramers_moyal(record, period=high - low if ring else None)
        for panel, mean, error in (
            (left, direct.drift, direct.drift_stderr),
            (middle, direct.diffusion, direct.diffusion_stderr),
        ):
            label = "Kramers-Moyal (biased by the lag)"
            panel.errorbar(
                wrap(process, direct.x),
                mean,
                Z95 * error,
                fmt=".",
                color=DATA,
                lw=THIN,
                label=label,
            )
    zero_line(left)
    legend(left)
    middle.set_yscale("log") if logarithmic else from_zero(middle)
    title = _stationary(right, estimate, states, x, logarithmic)
    for panel, name in zip(panels, (*TERMS, title), strict=True):
        panel.set(
            title=name, xlabel=process.model.state[0], xscale="log" if logarithmic else "linear"
        )


def _stationary(
    axes: "Axes", estimate: Estimate, states: np.ndarray, x: np.ndarray, logarithmic: bool
) -> str:
    """Gives the title. On a logarithmic axis the density is that of log x."""
    bins, model = int(np.clip(len(states) ** _BIN_GROWTH, 8, 50)), estimate.process.model
    edges = (np.geomspace if logarithmic else np.linspace)(x[0], x[-1], bins + 1)
    widths = np.diff(np.log(edges) if logarithmic else edges)
    heights = np.histogram(states, edges)[0] / len(states) / widths
    axes.stairs(heights, edges, fill=True, color=FAINT, label="data")
    if model.jumps:
        return "Histogram of the data"
    try:
        density = np.exp(log_stationary(estimate.valid, x)) * (x if logarithmic else 1)
    except InputError:
        remark(axes, "The model has no stationary law", _TOP)
    else:
        axes.plot(
            x, density, color=MODEL, label="fit" if model.is_markov else "fit, of the state itself"
        )
        axes.set_ylim(0, min(axes.get_ylim()[1], 3 * heights.max()))
        legend(axes)
    return "Stationary density" + " (of log x)" * logarithmic


def _many(panels: Sequence["Axes"], estimate: Estimate) -> None:
    """Beyond two dimensions: the fitted coefficients where the data are."""
    process, x, (left, middle, right) = estimate.valid, estimate.data.sample(500).x0, panels
    (drift, diffusion), names = coefficients(process, x), process.model.state
    scaled = {
        "Drift": drift / x.std(axis=0),
        "Diffusion": diffusion.diagonal(0, 1, 2) / x.var(axis=0),
    }
    for panel, (title, values) in zip((left, middle), scaled.items(), strict=True):
        panel.plot(_standardised(x), values, ".", markersize=3, label=names)
        panel.set(title=f"{title} of each variable, at the data", xlabel="its standardised value")
    legend(left)
    mean = diffusion.mean(axis=0)
    sizes, ticks = np.sqrt(mean.diagonal()), range(process.dim)
    right.figure.colorbar(
        right.imshow(mean / np.outer(sizes, sizes), vmin=-1, vmax=1, cmap="RdBu_r")
    )
    right.set(
        title="Correlation of the noise",
        xticks=ticks,
        yticks=ticks,
        xticklabels=names,
        yticklabels=names,
    )


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - np.nanmean(columns, axis=0)) / np.nanstd(columns, axis=0)


def _record(axes: "Axes", estimate: Estimate) -> None:
    process = estimate.valid
    hidden = process.dim == 1 and not process.model.is_markov
    shown = estimate.data.opening(_SHOWN // 5 if hidden else _SHOWN)
    values, time = shown.values, shown.clock() - shown.clock()[0]
    axes.set(
        title="The record"
        if len(values) == len(estimate.data.values)
        else "The start of the record",
        xlabel=in_unit("time", estimate.sampling.time_unit),
    )
    if shown.dim > 1:
        axes.plot(time, _standardised(values), linewidth=THIN)
        axes.set_ylabel("standardised")
    elif hidden:
        dots(axes, time, wrap(process, values), "black", "data")
        path = estimate.solver(shown).smooth(process)
        band(axes, time, path, label="hidden path, with 95% band", width=THIN)
        legend(axes)
    else:
        present = np.isfinite(values)
        axes.plot(time[present], values[present], color=DATA, linewidth=THIN)
        if process.model.jumps:
            _mark_jumps(axes, estimate, shown, time)


def _mark_jumps(axes: "Axes", estimate: Estimate, shown: Record, time: np.ndarray) -> None:
    """A dot at the end of each transition that probably held a jump, the likeliest on top."""
    chances = jump_probabilities(estimate.solver(shown), estimate.valid)
    if len(marked := np.argsort(chances)[np.count_nonzero(chances < _LEAST_JUMP) :]):
        ends = shown.pairs().take(marked)
        marks = axes.scatter(
            time[ends.row1],
            ends.x1,
            12,
            chances[marked],
            cmap="YlOrRd",
            vmin=_LEAST_JUMP,
            vmax=1,
            zorder=3,
        )
        axes.figure.colorbar(marks, label="probability of a jump")


def _residuals(
    left: "Axes", right: "Axes", goodness: GoodnessOfFit, names: tuple[str, ...]
) -> None:
    count = len(goodness.residuals)
    bins, lags = int(np.clip(count**_BIN_GROWTH, 5, 25)), range(1, min(21, count))
    for name, u in zip(names, goodness.residuals.reshape(count, -1).T, strict=True):
        z = np.nan_to_num(_standardised(normal_scores(u, _EDGE)))
        left.stairs(*np.histogram(u, bins, (0, 1), density=True), baseline=None, label=name)
        right.plot(lags, [z[lag:] @ z[:-lag] / count for lag in lags], ".-", linewidth=THIN)
    for panel, centre, variance in ((left, 1, bins - 1), (right, 0, 1)):
        width = Z95 * np.sqrt(variance / count)
        panel.axhspan(centre - width, centre + width, color="0.9", zorder=0)
    left.set(
        title=f"Residuals: uniform? {p_text(goodness.uniformity_p_value)}",
        xlabel="probability integral transform",
    )
    from_zero(left)
    right.set(
        title=f"Residuals: independent? {p_text(goodness.independence_p_value)}",
        xlabel="transitions apart",
        ylabel="correlation",
    )
    right.locator_params("x", integer=True)
    if len(names) > 1:
        legend(left)


def plot_surface(
    names: list[str], axes: list[np.ndarray], excess: np.ndarray, best: np.ndarray, count: int
) -> "Figure":
    """Contours at powers of two, as in the paper."""
    figure, [[panel]] = new_figure(1, 1, _SURFACE)
    excess = np.ma.masked_invalid(np.maximum(excess, np.finfo(float).tiny))
    top = np.ceil(np.log2(np.quantile(excess.compressed(), _CONTOURED)))
    filled = panel.contourf(
        *axes, np.log2(excess), np.arange(top - 9, top + 1), cmap="Blues_r", extend="both"
    )
    figure.colorbar(
        filled, label="K above its minimum", format=lambda power, _: f"{2.0**power:.2g}"
    )
    if excess.min() < _REGION / count < excess.max():
        panel.contour(*axes, excess, [_REGION / count], colors="C1")
    panel.plot(*best, "+", color="C1", markersize=10)
    panel.set(xlabel=names[0], ylabel=names[1], title="K, with the estimate and its 95% region")
    return figure
