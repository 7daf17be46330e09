"""The states a process may take, and what happens at their ends."""

import math
from dataclasses import dataclass
from typing import Any

from jaxfp.errors import ModelError


@dataclass(frozen=True)
class Domain:
    """One entry for each axis; an open end is infinite."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    periodic: tuple[bool, ...]


def as_domain(domain: Any, boundary: Any, dim: int) -> Domain:
    pairs = _per_axis(domain, dim)
    kinds = [boundary] * dim if isinstance(boundary, str) else boundary
    if (
        not isinstance(kinds, list | tuple)
        or len(kinds) != dim
        or any(kind not in ("reflecting", "periodic") for kind in kinds)
    ):
        raise ModelError(
            f"boundary must be 'reflecting' or 'periodic', or one for each axis; got {boundary!r}."
        )
    lower, upper = zip(*(as_interval(pair, "The domain") for pair in pairs), strict=True)
    periodic = tuple(kind == "periodic" for kind in kinds)
    for low, high, ring in zip(lower, upper, periodic, strict=True):
        if ring and math.isinf(high - low):
            raise ModelError("A periodic axis needs both ends, such as domain=(-pi, pi).")
    return Domain(lower, upper, periodic)


def as_interval(pair: Any, what: str) -> tuple[float, float]:
    try:
        low, high = (None, None) if pair is None else pair
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} must be a pair (low, high), with None for an open end; got {pair!r}."
        ) from None
    if not low < high:
        raise ModelError(f"{what} must have its low end below its high end; got {pair!r}.")
    return low, high


def _per_axis(domain: Any, dim: int) -> list[Any]:
    if domain is None:
        return [None] * dim
    sized = hasattr(domain, "__len__")
    if dim == 1 and not (sized and len(domain) == 1):
        return [domain]
    if not sized or len(domain) != dim:
        raise ModelError(f"The domain needs one pair (low, high) for each of the {dim} states.")
    return list(domain)
