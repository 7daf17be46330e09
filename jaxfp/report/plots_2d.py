"""Pictures of a two-dimensional model over its data."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfp.errors import ModelError
from jaxfp.model.process import Process
from jaxfp.transitions.coefficients import coefficients
from jaxfp.transitions.stationary import log_stationary

_SHOWN = 5000
_ELLIPSES = 7  # along each axis


def draw_plane(axes: Sequence[Any], process: Process, states: np.ndarray) -> None:
    """Draw the drift, the diffusion and the stationary density on three matplotlib Axes."""
    states = np.array(states, dtype=float)
    states = states[np.isfinite(states).all(axis=1)]
    states = states[:: -(-len(states) // _SHOWN)]
    for axis in np.flatnonzero(process.periodic):
        low, high = process.lower[axis], process.upper[axis]
        states[:, axis] = low + (states[:, axis] - low) % (high - low)
    view = _view(process, states)
    for ax, draw in zip(axes, (_draw_flow, _draw_ellipses, _draw_density), strict=True):
        draw(ax, process, states, view)
        names = process.model.state
        ax.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=names[0], ylabel=names[1])


def _view(process: Process, states: np.ndarray) -> np.ndarray:
    """The limits of the picture, by side and axis."""
    low, high = states.min(axis=0), states.max(axis=0)
    margin = 0.06 * (high - low)
    return np.clip([low - margin, high + margin], process.lower, process.upper)


def _mesh(view: np.ndarray, count: int) -> np.ndarray:
    """The centres of count by count cells, indexed by row (the second variable) and column."""
    centres = view[0] + (view[1] - view[0]) * (np.arange(count)[:, None] + 0.5) / count
    return np.stack(np.meshgrid(*centres.T), axis=-1)


def _draw_data(ax: Any, states: np.ndarray) -> None:
    ax.plot(*states.T, ".", color="0.6", markersize=2, alpha=0.5, zorder=0, rasterized=True)


def _draw_flow(ax: Any, process: Process, states: np.ndarray, view: np.ndarray) -> None:
    _draw_data(ax, states)
    ax.set_title("Drift $D_1$")
    mesh = _mesh(view, 48)
    drift = coefficients(process, mesh.reshape(-1, 2))[0].reshape(mesh.shape)
    speed = np.linalg.norm(drift / (view[1] - view[0]), axis=-1)
    if speed.any():
        widths = 0.4 + 1.3 * np.minimum(speed / np.quantile(speed[speed > 0], 0.9), 1)
        flow = mesh[0, :, 0], mesh[:, 0, 1], drift[..., 0], drift[..., 1]
        ax.streamplot(*flow, color="C0", linewidth=widths, density=0.9, arrowsize=0.9)


def _draw_ellipses(ax: Any, process: Process, states: np.ndarray, view: np.ndarray) -> None:
    """One standard deviation of the noise, over a time short enough for neighbours not to meet."""
    _draw_data(ax, states)
    cell, centres = (view[1] - view[0]) / _ELLIPSES, _mesh(view, _ELLIPSES).reshape(-1, 2)
    visited = (np.abs(centres[:, None] - states) < 0.6 * cell).all(axis=-1).any(axis=1)
    diffusion = coefficients(process, centres)[1] / np.outer(cell, cell)
    shown = visited & (np.linalg.eigvalsh(diffusion)[:, 0] >= 0) & diffusion.any(axis=(1, 2))
    ax.set_title("Diffusion $D_2$")
    if not shown.any():
        return
    values, vectors = np.linalg.eigh(diffusion[shown])
    time = float(f"{0.42**2 / (2 * values.max()):.1g}")
    angles = np.linspace(0, 2 * np.pi, 49)
    circle = np.stack([np.cos(angles), np.sin(angles)])
    outlines = (vectors * np.sqrt(2 * time * np.abs(values))[:, None]) @ circle
    for centre, outline in zip(centres[shown], outlines, strict=True):
        ax.fill(*(centre + outline.T * cell).T, facecolor=("tab:orange", 0.3), edgecolor="C1")
    ax.set_title(f"Diffusion $D_2$: noise over a time {time:g}")


def _draw_density(ax: Any, process: Process, states: np.ndarray, view: np.ndarray) -> None:
    ax.set_title("Stationary density")
    mesh = _mesh(view, 64)
    try:
        density = np.exp(np.asarray(log_stationary(process, mesh.reshape(-1, 2)), dtype=float))
    except ModelError as error:
        text = textwrap.fill(str(error).split(". ")[0] + ".", 32)
        ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center")
        return
    image = ax.contourf(*np.moveaxis(mesh, -1, 0), density.reshape(64, 64), 10, cmap="Blues")
    ax.figure.colorbar(image, ax=ax)
