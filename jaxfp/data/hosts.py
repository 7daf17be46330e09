"""Records that are spread over the processes of a `jax.distributed` job."""

import pickle
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxfp.data.record import Record


def across_hosts(record: Record) -> Record:
    """This host's share of a record. Every host must then make the same calls, in order."""
    return record if jax.process_count() == 1 else replace(record, gather=_gather)


def _gather(value: object) -> list[Any]:
    from jax.experimental.multihost_utils import process_allgather

    # The hosts run one program and trust each other. Their sums differ in shape, so go as bytes.
    message = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = process_allgather(np.array(len(message)))
    padded = process_allgather(
        np.pad(message, (0, (1 << int(sizes.max()).bit_length()) - len(message)))
    )
    return [pickle.loads(row.tobytes()) for row in padded]
