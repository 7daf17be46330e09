"""Bridges of unlike lengths, packed end to end into arrays of one shape.

A long gap or a stiff region then costs only its own steps. The shape is generous, and chunks that
stay empty are skipped, so that one compiled loop serves every level and most records.
"""

from typing import NamedTuple

import numpy as np

_SHORTEST = 256  # steps in a lane
_ABREAST = 1024  # paths advanced together: enough to fill vector units, few enough for the cache
_ROOM = 1 << 20  # steps


class Tape(NamedTuple):
    bridge: np.ndarray  # (chunks, length, lanes): whose step this is; -1 for filling
    ends: np.ndarray  # (3, bridges): the chunk, step and lane at which each bridge ends


def room_for(count: int, least: int) -> int:
    return max(1 << (int(count) - 1).bit_length(), least)


def pack(steps: np.ndarray, paths: int) -> Tape:
    """`steps` are powers of two, so in falling order they fill each lane exactly."""
    length, lanes = _SHORTEST, max(_ABREAST // paths, 8)
    while length < steps.max():
        length, lanes = 8 * length, max(lanes // 4, 1)
    total = int(steps.sum())
    order = np.argsort(-steps, kind="stable").astype(np.int32)
    flat = np.full(room_for(total, _ROOM), -1, np.int32)
    flat[:total] = order.repeat(steps[order])
    last = np.empty_like(order)
    last[order] = steps[order].cumsum() - 1
    chunk, lane, step = np.unravel_index(last, (len(flat), lanes, length))
    return Tape(flat.reshape(-1, lanes, length).swapaxes(1, 2), np.stack([chunk, step, lane]))
