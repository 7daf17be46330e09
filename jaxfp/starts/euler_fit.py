"""The Euler likelihood of the Kramers-Moyal moments, in NumPy.

Florens-Zmirou (1989), Statistics 20, 547.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np

from jaxfp.data.record import GOLDEN, Record
from jaxfp.data.transitions import Pairs
from jaxfp.model.coordinate import Coordinate
from jaxfp.model.parameters import Limits
from jaxfp.model.process import Process
from jaxfp.model.regularity import is_regular
from jaxfp.numerics.arrays import RANK, TINY
from jaxfp.starts.periodogram import waves
from jaxfp.starts.scoring import Evaluation, Linearisation, by_scoring, whiten
from jaxfp.transitions.coefficients import Coefficients, coefficients, in_blocks, sensitivities
from jaxfp.transitions.moments import (
    Moments,
    binned_moments,
    nodes_of,
    single_moments,
    with_nodes,
)

_NODES = 500
_SAMPLE = 4090  # transitions, in two dimensions and more, or with time or inputs
# The least eigenvalue of D2 over its median: where a zero is pressed against a node, and after.
_PRESSED, _CLEAR = 1e-3, 1e-2


@dataclass(frozen=True)
class EulerFit:
    """The Euler likelihood of a record, of x itself or of a coordinate u(x)."""

    moments: Moments
    coordinate: Coordinate | None = None
    count: int = 1  # the transitions behind the moments

    def evaluate(self, process: Process) -> Evaluation:
        nodes = self.moments.nodes
        with np.errstate(all="ignore"):
            value = self.moments.loss_from(values := self._values(process))
        valid = np.isfinite(value) and is_regular(process, nodes.min(), nodes.max())
        return value if valid else np.inf, partial(self._linearised, process, values)

    def loss(self, process: Process) -> float:
        return self.evaluate(process)[0]

    def fit(self, process: Process, limits: Limits, steps: int = 200) -> Process:
        return by_scoring(self.evaluate, process, limits, steps)[1]

    def at(self, nodes: np.ndarray) -> "EulerFit":
        """With the same moments at other points."""
        moments = replace(self.moments, nodes=nodes.reshape(self.moments.nodes.shape))
        return replace(self, moments=moments)

    def part(self, index: np.ndarray) -> "EulerFit":
        """With some of the nodes only."""
        part = jax.tree.map(lambda a: a[index] if np.ndim(a) else a, self.moments)
        return replace(self, moments=part)

    def curves(self, process: Process) -> Coefficients:
        """D1 and the diagonal of D2, each of shape (nodes, d)."""
        drift, diffusion = self._values(process)
        return drift, diffusion.diagonal(0, 1, 2)

    def metric(self, process: Process) -> np.ndarray:
        """A square root of the information per transition.

        Where the noise vanishes, one Gaussian step would claim boundless information. The noise
        that the path meets on its way is therefore mixed in.
        """
        lag = self.moments.time / (self.moments.share + TINY)
        # A sine may vanish at the rows, and act between them.
        here = self.at(nodes := _within_lags(process, self.moments.nodes, lag))
        (drift, diffusion), moved = here._values(process), nodes.reshape(len(lag), -1).copy()
        moved[:, : process.dim] += drift * lag[:, None]
        ahead = self.at(moved)._values(process)[1]
        grows = (ahead > 3 * diffusion).diagonal(0, 1, 2).any(axis=1)
        with np.errstate(all="ignore"):
            return here._linearised(process, (drift, diffusion + (ahead.T * grows).T / 3))[0]

    def where_noisy(self, process: Process) -> "EulerFit | None":
        """The half of the moments with most noise, if the rest has very little."""
        moments, size = self.moments, self.curves(process)[1].prod(axis=1)
        order = np.argsort(size)
        middle = size[order[np.searchsorted(moments.share[order].cumsum(), 0.5)]]
        if size.min() > middle / 30:
            return None
        sums = moments.share, moments.time, moments.first, moments.second
        noisy = Moments(moments.nodes, *((s.T * (size >= middle)).T for s in sums), 0.0)  # type: ignore[call-arg]
        return replace(self, moments=noisy)

    def clear_of_zeros(self, process: Process, limits: Limits) -> Process:
        """Moved a little, if a zero of the diffusion is pressed against a node.

        Nothing keeps it from a node without data, and there the exact likelihood is singular.
        """
        for _ in range(4):
            diffusion = self._values(process)[1]
            units = np.sqrt(np.median(diffusion.diagonal(0, 1, 2), axis=0))
            sizes, axes = np.linalg.eigh(diffusion / units / units[:, None])
            worst = np.argmin(sizes[:, 0])
            if sizes[worst, 0] > _PRESSED * np.median(sizes[:, 0]) or not limits.dense:
                break
            axis = axes[worst, :, 0] / units
            slope = np.einsum("i,ijp,j", axis, self.slopes(process)[1][worst], axis)
            basis = whiten((self.where_noisy(process) or self).metric(process), limits.free).basis
            pull, wanted = slope @ basis, _CLEAR * np.median(sizes[:, 0])
            if not np.linalg.norm(pull) > 10 * wanted:  # the parameters hardly move this zero
                break
            vector = process.vector + basis @ pull * wanted / (pull @ pull)
            if not np.isfinite(self.loss(trial := process.at(limits.clip(vector)))):
                break
            process = trial
        return process

    def unbiased(self, process: Process, limits: Limits) -> "EulerFit":
        """With the moments shifted by the bias of the lag, if `process` is an exact estimate.

        The bias is taken to be its difference from the nearest Euler estimate.
        """
        moments, time = self.moments, self.moments.time[:, None]
        (exact, wanted), (naive, found) = map(self.curves, (process, self.fit(process, limits, 20)))
        with np.errstate(all="ignore"):
            ratio = wanted / found
            scale = np.sqrt(np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1))
        # Each step becomes the exact drift's, plus its residual at the exact diffusion's size.
        shift, first = exact - scale * naive, scale * moments.first
        cross = shift[:, :, None] * (first + time * shift / 2)[:, None, :]
        second = (
            moments.second * scale[:, :, None] * scale[:, None, :] + cross + cross.swapaxes(1, 2)
        )
        return replace(self, moments=replace(moments, first=first + time * shift, second=second))

    def distance(self, one: Process, other: Process) -> float:
        """Between their drifts and diffusions, in standard errors."""
        (a, own), (b, others) = self.curves(one), self.curves(other)
        with np.errstate(all="ignore"):
            drift = self.moments.time @ ((a - b) ** 2 / own)
            diffusion = self.moments.share @ np.log(others / own) ** 2
            return np.sqrt(self.count * (drift + diffusion).sum() / 2)

    def _linearised(self, process: Process, values: Coefficients) -> Linearisation:
        moments, (drift, diffusion) = self.moments, self.slopes(process)
        (m, d, p), (root, miss, spread) = drift.shape, moments.whitened(values)
        diffusion = np.einsum("mij,mjkp->mikp", root, diffusion)
        diffusion = np.einsum("mlk,mikp->milp", root, diffusion).reshape(m, d * d, p)
        time, share = (np.sqrt(v / 2)[:, None] for v in (moments.time, moments.share))
        rows = np.hstack([root @ drift * time[..., None], diffusion * share[..., None]])
        excess = (spread / 4).reshape(m, -1) / (share + TINY) - share * np.eye(d).ravel()
        residuals = np.hstack([miss / (2 * time + TINY), excess]).ravel()
        rows = np.nan_to_num(rows.reshape(len(residuals), p))
        return rows, residuals @ rows

    def _values(self, process: Process) -> Coefficients:
        """Of the shapes (nodes, d) and (nodes, d, d)."""
        return self._in_coordinate(*coefficients(process, self.moments.nodes))

    def slopes(self, process: Process) -> Coefficients:
        """Those of `_values`, with the parameters along one more axis."""
        return self._in_coordinate(*in_blocks(sensitivities, process, self.moments.nodes))

    def _in_coordinate(self, drift: np.ndarray, diffusion: np.ndarray) -> Coefficients:
        """Itô's formula. It is linear, so it serves the derivatives as well."""
        if self.coordinate is not None:
            slope, bend = self.coordinate.derivatives(self.moments.nodes)
            diffusion = (diffusion.T / slope**2).T
            drift = ((drift.T - diffusion.T * bend) / slope).T
        if self.moments.first.shape[1] > 1:
            return drift, diffusion
        return drift[:, None], diffusion[:, None, None]


def euler_fit(process: Process, record: Record, coordinate: Coordinate | None = None) -> EulerFit:
    if process.model.forcing:
        moments = _forced_moments(process, record)
        return EulerFit(moments, None, int(np.count_nonzero(moments.share)))
    if record.dim > 1:
        pairs = record.sample(_SAMPLE)
        moments = single_moments(process, record, pairs)
        if not any(process.periodic):
            moments = with_nodes(moments, np.vstack([moments.nodes, _hull(record, pairs)]))
        return EulerFit(moments, None, len(pairs.lag))
    if record.n_transitions <= _NODES and coordinate is None:
        moments = single_moments(process, record, record.sample(_NODES))
    else:
        moments = binned_moments(process, record, _NODES, coordinate)
    if not process.periodic[0]:
        # The diffusion must be positive on the whole range, and the usual roots hide between nodes.
        low, high = record.extent.low, record.extent.high
        roots = [root for root in (0.0, 1.0, -1.0) if low < root < high]
        moments = with_nodes(moments, np.concatenate([moments.nodes, [low, high], roots]))
    return EulerFit(replace(moments, constant=0.0), coordinate, record.n_transitions)


def _hull(record: Record, sample: Pairs) -> np.ndarray:
    """States on the convex hull of the data, where a diffusion most often fails to be positive."""
    states = np.vstack([sample.x0, sample.x1])
    middle = states.mean(axis=0)
    scale = states.std(axis=0) + TINY
    directions = np.random.default_rng(0).normal(size=(256, record.dim))
    if record.dim == 2:
        angles = 2 * np.pi * np.arange(512) / 512
        directions = np.column_stack([np.cos(angles), np.sin(angles)])

    def outermost(x: np.ndarray) -> np.ndarray:
        return x[np.unique((directions @ ((x - middle) / scale).T).argmax(axis=1))]

    hull = outermost(states)
    if record.dim > 2 or len(sample.lag) == record.n_transitions:
        return hull
    # Of the rest of the record, only what lies beyond an ellipse within this hull can matter.
    white = (
        np.linalg.pinv(np.linalg.cholesky(np.cov((states / scale).T) + RANK * np.eye(2))) / scale
    )
    least = (directions @ white @ (hull - middle).T).max(axis=1).min()
    for chunk in record.chunks():
        for x in (chunk.x1, chunk.x0[chunk.first]):
            x = x[np.einsum("ij,ij->i", *[(x - middle) @ white.T] * 2) > least**2]
            for begin in range(0, len(x), _SAMPLE):
                hull = outermost(np.vstack([hull, x[begin : begin + _SAMPLE]]))
    return outermost(np.vstack([x for host in record.gather([hull]) for x in host]))


def _forced_moments(process: Process, record: Record) -> Moments:
    """A sample of the transitions, and nodes where the diffusion may fail to be positive."""
    # A weak wave shows only in many transitions, and in fewer its frequency would wander.
    size = 1 << 15 if any(wave.rates for wave in waves(process.model)) else _SAMPLE - 512
    pairs = record.sample(size)
    moments = single_moments(process, record, pairs)
    few, inputs = record.sample(256), process.model.inputs
    extra = [_within_lags(process, nodes_of(process, record, few), few.lag)]
    for chunk in record.chunks():
        ends = nodes_of(process, record, chunk._replace(x0=chunk.x1, row0=chunk.row1))
        ends[:, ends.shape[1] - len(inputs) :] = record.input_table(inputs, chunk.row1 - 1)
        for nodes in (nodes_of(process, record, chunk), ends):
            extra.append(nodes[np.append(nodes.argmin(axis=0), nodes.argmax(axis=0))])
    return with_nodes(moments, np.concatenate([moments.nodes, *extra]))


def _within_lags(process: Process, nodes: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """The nodes at times that are spread evenly over their lags."""
    nodes = np.array(nodes)
    if process.model.time:
        nodes[:, process.dim] += lag * (np.arange(len(lag)) * GOLDEN % 1)
    return nodes


def at_midpoints(process: Process, naive: EulerFit) -> EulerFit:
    """The midpoint rule in place of Euler's, whose error would here be many times the noise."""
    moments = naive.moments
    share, nodes = moments.share + TINY, np.array(moments.nodes).reshape(len(moments.share), -1)
    nodes[:, 0] += moments.first[:, 0] / share / 2
    if process.model.time:
        nodes[:, 1] += moments.time / share / 2
    return naive.at(nodes)
