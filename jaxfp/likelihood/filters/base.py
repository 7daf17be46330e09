"""What every filter shares, whether it holds the law of the state on a grid or by its moments."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfp.data.record import Record
from jaxfp.errors import DataError
from jaxfp.likelihood.protocol import Method, Solver, Submodel
from jaxfp.model.model import Model
from jaxfp.model.process import Process


class Filter(Solver):
    """Its likelihood is a product of each row's density given all the rows before it."""

    def __init__(self, record: Record, *arguments: Any) -> None:
        if not record.is_local:
            raise DataError(
                "Measurement noise, averaging and hidden variables are fitted on one host. Gather "
                "the data there."
            )
        partial = record if record.partial or record.dim == 1 else replace(record, partial=True)
        super().__init__(partial, *arguments)

    @classmethod
    def refusal(cls, model: Model, how: Method, record: Record | None) -> str | None:
        if how.initial == "conditional":
            return None
        return (
            "This model needs a filter, which starts from the stationary law and is conditional "
            "on the first value. Leave method, initial and solver at their defaults."
        )


def without_error(solver: Solver, silent: Process, pinned: np.ndarray) -> Submodel:
    names = ", ".join(np.array(silent.layout.names)[pinned])
    note = f"The measurement noise {names} is at zero, so this is the fit without noise."
    return Submodel(solver, silent, pinned, note)
