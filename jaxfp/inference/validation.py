"""Refuse data that the model cannot be fitted to, saying where and why."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError, ModelError
from jaxfp.likelihood.coefficients import coefficients
from jaxfp.model.model import Model
from jaxfp.model.process import Process


def check_data(model: Model, record: Record) -> None:
    extent = record.extent
    if record.dim != model.dim:
        raise DataError(f"The data have {record.dim} variables but the model has {model.dim}.")
    moved = (extent.jumps.x1 != extent.jumps.x0).reshape(-1, model.dim).any(axis=0)
    if not moved.all():
        what = "series" if model.dim == 1 else f"variable {model.state[np.argmin(moved)]}"
        raise DataError(
            f"The {what} is constant, so it shows no drift or diffusion. Check that it is the "
            "right column."
        )
    sample = extent.sample
    speeds = (sample.x1 - sample.x0).reshape(-1, model.dim) / sample.lag[:, None]
    if len(speeds) > 3 and (np.ptp(speeds, axis=0) < 1e-9 * np.abs(speeds).max(axis=0)).any():
        raise DataError(
            "The steps are all equal, so the data show no noise. Check that this is not a column "
            "of times or row numbers."
        )
    walled = ~np.array(model.domain.periodic) & (model.noise is None)

    def outside(x: Any) -> np.ndarray:
        x = np.reshape(x, (-1, model.dim))
        return (walled & ((x < model.domain.lower) | (x > model.domain.upper))).any(axis=1)

    if outside([extent.low, extent.high]).any():
        pairs = list(zip(model.domain.lower, model.domain.upper, strict=True))
        raise DataError(
            f"{_first(record, outside)} is outside the domain {', '.join(map(str, pairs))}. Widen "
            "the domain, mark the value as missing, or allow for measurement error with noise=."
        )


def check_length(record: Record, parameters: int) -> None:
    if record.n_transitions <= max(parameters, 2):
        raise DataError(
            f"The series is too short: {record.n_transitions} transitions cannot determine "
            f"{parameters} parameters. Give more data, or fix some parameters."
        )


def invalid_model(process: Process, record: Record, nodes: np.ndarray) -> ModelError:
    """The error for a model that no parameters were found to make valid at all the nodes."""
    diffusion = coefficients(process, nodes)[1].reshape(len(nodes), process.dim, process.dim)
    values = np.linalg.eigvalsh(diffusion)
    if process.dim > 1 and (np.abs(values[:, 0]) <= 1e-9 * values[:, -1]).all() and values.any():
        return ModelError(
            "The diffusion matrix is singular: some combination of the variables has no noise of "
            "its own, as when noise drives one variable only or a delay embedding repeats a "
            "coordinate. Give every variable a noise term, or embed with a lag longer than a step."
        )
    state = nodes[np.argmin(values[:, 0])]
    where = ", ".join(
        f"{n} = {v:g}" for n, v in zip(process.model.state, np.ravel(state), strict=True)
    )
    remedy = "Change the formula, or give params for which it is positive."
    if process.dim == 1 and values.max() > 0 and state in (record.extent.low, record.extent.high):
        remedy += (
            " If values were rounded onto that end, move them in by a quarter of the rounding "
            "step, or allow for measurement error with noise=."
        )
    if process.dim == 1 and (0 < abs(state) < 1e-100 or abs(state) > 1e100):
        remedy = "Such values overflow: fit their logarithm."
    tried = "for any parameters tried" if process.model.symbolic else "at the starting values"
    return ModelError(
        f"The diffusion is not positive, or the model is not finite, at {where} {tried}, and the "
        f"data run from {_show(record.extent.low)} to {_show(record.extent.high)}. {remedy}"
    )


def check_symmetric(process: Process, nodes: np.ndarray) -> None:
    if process.dim == 1:
        return
    matrix = coefficients(process, nodes[:64])[1]
    size = np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2)))
    if (np.abs(matrix - matrix.swapaxes(1, 2)) > 1e-5 * size[:, None] * size[..., None]).any():
        raise ModelError(
            "The diffusion matrix is not symmetric. Return a symmetric matrix, or pass the "
            "function as sigma."
        )


def _show(state: np.ndarray) -> str:
    return ", ".join(f"{value:g}" for value in np.ravel(state))


def _first(record: Record, offends: Callable[[Any], np.ndarray]) -> str:
    for pairs in record.chunks():
        rows, x = np.append(pairs.row0, pairs.row1), np.concatenate([pairs.x0, pairs.x1])
        if (bad := offends(x)).any():
            k = np.flatnonzero(bad)[np.argmin(rows[bad])]
            return f"The value {x[k]} at {record.locate(rows[k])}"
    return "A value on another host"
