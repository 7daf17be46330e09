"""Array helpers that the parts of the two-dimensional solver share."""

from typing import Any

import numpy as np


def padded_size(count: int, least: int = 256) -> int:
    """One of a few sizes, so that data of similar length share compiled code."""
    size = max(least, 1 << (count - 1).bit_length())
    return size * 3 // 4 if 2048 < count <= size * 3 // 4 else size


def repeat_to(rows: Any, size: int) -> Any:
    return rows[np.arange(size) % len(rows)]


def padded(rows: Any) -> Any:
    return repeat_to(rows, padded_size(len(rows)))
