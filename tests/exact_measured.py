"""Independent answers for any law of measurement: a hidden Markov chain on a fine even mesh."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats


class Chain(NamedTuple):
    terms: np.ndarray  # log p of each row given those before it
    ahead: np.ndarray  # the masses given the rows before
    smoothed: np.ndarray


def chain(log_seen, first, moves):
    """`moves(k)` holds the chances of the steps into row k. A missing row is NaN in `log_seen`."""
    log_seen = np.nan_to_num(log_seen, nan=0.0, neginf=-1e9)
    top = log_seen.max(axis=1)
    seen, ahead = np.exp(log_seen - top[:, None]), [first / first.sum()]
    for k in range(1, len(seen)):
        ahead.append(ahead[-1] * seen[k - 1] / (ahead[-1] @ seen[k - 1]) @ moves(k))
    smoothed, later = ahead * seen, np.ones(len(first))
    terms = np.log(smoothed.sum(axis=1)) + top
    for k in reversed(range(len(seen))):
        smoothed[k] *= later / (smoothed[k] @ later)
        later = moves(max(k, 1)) @ (seen[k] * later / (seen[k] @ later))
    return Chain(terms, np.array(ahead), smoothed)


def ou_moves(mesh, lag, g, D, push=0.0):
    """`push` is what forcing adds to the mean of the step."""
    sd = np.sqrt(2 * D * lag * special.exprel(-2 * g * lag))
    miss = (mesh - mesh[:, None] * np.exp(-g * lag) - push) / sd
    return np.exp(-(miss**2) / 2) * (mesh[1] - mesh[0]) / (sd * np.sqrt(2 * np.pi))


def ou_chain(log_seen, mesh, lags, g, D):
    lags = np.broadcast_to(lags, len(log_seen) - 1)
    moves = {lag: ou_moves(mesh, lag, g, D) for lag in set(lags)}
    return chain(log_seen, stats.norm.pdf(mesh, 0, np.sqrt(D / g)), lambda k: moves[lags[k - 1]])


def generator(mesh, drift, D, rate=0.0, sd=1.0):
    """By Fourier's method, for a constant D and a density that vanishes towards both ends."""
    cell = mesh[1] - mesh[0]
    waves = 2j * np.pi * np.fft.fftfreq(len(mesh), cell)
    first, second = (linalg.circulant(np.fft.ifft(waves**k).real) for k in (1, 2))
    landing = stats.norm.pdf(mesh - mesh[:, None], 0, sd) * cell
    return (D * second - first * drift + rate * (landing - np.eye(len(mesh)))).T


def forced_moves(generator_at, begin, lag, parts=4):
    """By the commutator-free Magnus method of fourth order."""
    moves, skew = np.eye(len(generator_at(begin))), 3**0.5 / 6
    for k in range(parts):
        early, late = (generator_at(begin + lag * (k + 0.5 + s) / parts) for s in (-skew, skew))
        for share in (0.25 + skew, 0.25 - skew):
            moves = moves @ linalg.expm(lag / parts * (share * early + (0.5 - share) * late))
    return moves


def band(mesh, masses):
    """The mean, and the ends of the central 95%."""
    ends = [np.interp([0.025, 0.975], row.cumsum() - row / 2, mesh) for row in masses]
    return np.vstack([masses @ mesh, np.transpose(ends)])
