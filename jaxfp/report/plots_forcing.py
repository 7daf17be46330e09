"""The coefficients of a forced model: over the state, and over time or an input."""

from typing import Any

import numpy as np

from jaxfp.analysis.frozen import coefficients_at
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.replicas import draw_states
from jaxfp.inference.uncertainty import stderr_of
from jaxfp.simulate.inputs import as_key
from jaxfp.transitions.domain import wrap

_TITLES = "Drift D1", "Diffusion D2 = σ²/2"
_POINTS = 400


def draw_forced(axes: Any, estimate: Estimate) -> None:
    """Fill three panels.

    What is not on an axis is held at its median. In several dimensions the panels show the
    variable whose coefficients the forcing moves most.
    """
    process, record, model = estimate.valid, estimate.data, estimate.process.model
    rows = record.extent.sample.row0
    states = draw_states(estimate, record.sample(4000).row0, as_key(0), 1)[:, 0]
    states = wrap(process, states) if model.dim == 1 else states
    seen = {name: record.inputs[name][rows] for name in model.inputs}
    seen |= {model.time: record.clock(rows)} if model.time else {}
    medians = {name: np.median(values) for name, values in seen.items()}
    centre = np.median(states, axis=0)

    def curves(at: Any, k: int, x: Any, name: str, value: Any) -> np.ndarray:
        forcing = medians | {name: value}
        t, x = forcing.pop(model.time or "", None), np.asarray(x)
        if model.dim == 1:
            return np.array(coefficients_at(at, x, t, forcing))
        whole = np.where(np.arange(model.dim) == k, x[..., None], centre)
        drift, diffusion = coefficients_at(at, whole, t, forcing)
        return np.array([drift[..., k], diffusion[..., k, k]])

    def effect(k: int, name: str) -> np.ndarray:
        x = np.quantile(states[:, k], [0.1, 0.5, 0.9])[:, None]
        values = curves(process, k, x, name, seen[name][:: len(rows) // 97 + 1])
        return np.nan_to_num(
            values.std(axis=2).mean(axis=1) / (np.abs(values).mean((1, 2)) + 1e-300)
        )

    effects = {(k, name): effect(k, name) for k in range(model.dim) for name in seen}
    k, name = max(effects, key=lambda pair: effects[pair].max())
    which, along = (
        int(effects[k, name].argmax()),
        np.linspace(seen[name].min(), seen[name].max(), _POINTS),
    )
    if name == model.time:
        along = _few_periods(along, lambda t: curves(process, k, states[0, k], name, t)[which])
    variable, of = model.state[k], f" of {model.state[k]}" * (model.dim > 1)

    def draw(panel: Any, horizontal: Any, term: int, x: Any, value: Any, **style: Any) -> None:
        mean = curves(process, k, x, name, value)[term]
        error = 1.96 * stderr_of(lambda at: curves(at, k, x, name, value)[term], estimate)
        panel.plot(horizontal, mean, **style)
        panel.fill_between(
            horizontal, mean - error, mean + error, color=style["color"], alpha=0.2, lw=0
        )

    typical = states[:, k]
    x = np.linspace(np.quantile(typical, 0.002), np.quantile(typical, 0.998), 200)
    profile = curves(process, k, np.quantile(typical, 0.9), name, along)[which]
    chosen = np.argsort(profile)[[0, _POINTS // 2, -1]]  # the extremes, and one between
    for term, title in enumerate(_TITLES):
        for color, value in enumerate(np.unique(along[chosen])):
            draw(axes[term], x, term, x, value, color=f"C{color}", label=f"{name} = {value:.5g}")
        axes[term].set(title=title + of, xlabel=variable)
    for color, state in enumerate(np.quantile(typical, [0.1, 0.5, 0.9]), 3):
        label = f"{variable} = {state:.3g}"
        draw(axes[2], along, which, state, along, color=f"C{color}", label=label)
    axes[2].set(title=f"{_TITLES[which]}{of} over {name}", xlabel=name)
    axes[0].axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes[1].set_ylim(0, 1.1 * axes[1].get_ylim()[1] if axes[1].dataLim.y1 > 0 else 1)
    low, high = axes[2].get_ylim()
    axes[2].set_ylim(low, high + 0.4 * (high - low))  # room for the legend
    for panel in axes[::2]:
        panel.legend(
            title="with 95% bands", frameon=False, fontsize="small", title_fontsize="small"
        )


def _few_periods(times: np.ndarray, curve: Any) -> np.ndarray:
    """Shorten the span until the curve has few enough turns to be read."""
    uneven = np.sort(np.arange(4 * _POINTS) ** 2 * 0.6180339887 % 1)  # so that no period aliases
    span = times[-1] - times[0]
    for _ in range(20):
        slopes = np.sign(np.diff(curve(times[0] + span * uneven)))
        if (np.diff(slopes[slopes != 0]) != 0).sum() <= 12:
            break
        span /= 2
    return np.linspace(times[0], times[0] + span, _POINTS)
