"""Independent answers for noisy records: the Kalman filter, and a filter on a fine even grid."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Filtered(NamedTuple):
    terms: np.ndarray  # log p of each value that is present, after the first
    uniforms: np.ndarray
    mean: np.ndarray  # of the hidden state at every row, given all values
    lower: np.ndarray
    upper: np.ndarray


def kalman(values, lag, g, D, s, m=0.0):
    """One series of a linear process, which starts flat if g <= 0. `lag` may be an array."""
    lags = np.broadcast_to(lag, len(values) - 1)
    decays = np.append(0.0, np.exp(-g * lags))
    shocks = np.append(D / g if g > 0 else 1e9 * D, 2 * D * lags * special.exprel(-2 * g * lags))
    mean, variance, history = 0.0, 0.0, []
    for value, decay, shock in zip(
        (values - m).tolist(), decays.tolist(), shocks.tolist(), strict=True
    ):
        before = mean, variance = decay * mean, decay**2 * variance + shock
        if value == value:
            kept = s**2 / (variance + s**2)
            mean, variance = value + kept * (mean - value), kept * variance
        history.append((*before, mean, variance))
    ahead, doubt, means, variances = np.array(history).T
    law, present = stats.norm(m + ahead, np.sqrt(doubt + s**2)), ~np.isnan(values)
    terms, uniforms = law.logpdf(values)[present][1:], law.cdf(values)[present][1:]
    for t in range(len(values) - 1, 0, -1):
        gain = decays[t] * variances[t - 1] / doubt[t]
        means[t - 1] += gain * (means[t] - ahead[t])
        variances[t - 1] += gain**2 * (variances[t] - doubt[t])
    half = stats.norm.ppf(0.975) * np.sqrt(variances)
    return Filtered(terms, uniforms, m + means, m + means - half, m + means + half)


def brute_force(values, mesh, chances, initial, s, period=None):
    """A hidden chain on the points of `mesh`; `chances[i, j]` is that of a step from i to j.

    On a ring the uniforms count from half a turn behind the value before.
    """
    turns = np.zeros(1) if period is None else period * np.arange(-4, 5)
    images = mesh + turns[:, None]
    seen = np.nan_to_num(stats.norm.pdf(values[:, None, None], images, s), nan=1.0).sum(axis=1)
    ahead, masses, terms, uniforms, cut = initial, [], [], [], -np.inf
    for value, likelihood in zip(values, seen, strict=True):
        total = ahead @ likelihood
        if not np.isnan(value):
            end = cut + (value - cut) % period if np.isfinite(cut) else value
            terms.append(np.log(total))
            between = special.ndtr((end - images) / s) - special.ndtr((cut - images) / s)
            uniforms.append(ahead @ between.sum(axis=0))
            cut = -np.inf if period is None else value - period / 2
        masses.append(ahead * likelihood / total)
        ahead = masses[-1] @ chances
    later = np.ones(len(mesh))
    for mass, likelihood in zip(masses[::-1], seen[::-1], strict=True):
        mass *= later / (mass @ later)
        later = chances @ (likelihood * later)
        later /= later.max()
    summaries, middle = [], len(mesh) // 2
    for mass in masses:
        states = mesh
        if period is not None:
            shift = middle - np.argmax(mass)
            mass, states = np.roll(mass, shift), mesh - shift * period / len(mesh)
        band = np.interp([0.025, 0.975], mass.cumsum() - mass / 2, states)
        summaries.append([mass @ states, *band])
    return Filtered(np.array(terms[1:]), np.array(uniforms[1:]), *np.transpose(summaries))
