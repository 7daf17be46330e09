"""L-BFGS in whitened coordinates, on the host.

The search is ours because it must step back from invalid parameters and stop at bounds. The
direction takes a few lines of NumPy, which spare every fit a compilation.

Liu and Nocedal (1989), Mathematical Programming 45, 503.
"""

from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxfp.inference.loss import Loss, Point
from jaxfp.model.parameters import Limits

if TYPE_CHECKING:
    from scipy.sparse import sparray

_MEMORY = 15
_ROUNDING = 2e-12  # of the loss, after a few thousand implicit steps
# Of the line search (Nocedal and Wright, Numerical Optimization, 3.1 and 3.5): Armijo's share of
# the slope, Wolfe's, the share above which a step is lengthened, and the range of a shortening.
_ARMIJO, _WOLFE, _STEEP, _SHORTEN = 1e-4, 0.9, 0.8, (0.1, 0.5)
_BACKTRACK = 0.3  # from invalid parameters
_AT_RADIUS = 0.99

_Memory = deque[tuple[np.ndarray, np.ndarray]]  # steps, and the change of the gradient along each


class Descent(NamedTuple):
    point: Point
    reason: str  # "done", "far", "bound", "stalled" or "steps"
    steps: int


def _direction(gradient: np.ndarray, memory: _Memory) -> np.ndarray:
    """Nocedal's two loops."""
    if not memory:
        return -gradient / max(1.0, float(np.linalg.norm(gradient)))
    direction, shares = -gradient, []
    for step, change in reversed(memory):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    step, change = memory[-1]
    direction *= step @ change / (change @ change)
    for (step, change), share in zip(memory, reversed(shares), strict=True):
        direction += (share - change @ direction / (step @ change)) * step
    return direction


def descend(
    loss: Loss,
    point: Point,
    basis: "np.ndarray | sparray",
    limits: Limits,
    *,
    tolerance: float,
    radius: float,
    steps: int,
) -> Descent:
    """Move by `basis @ z` until the next step is under `tolerance` or |z| passes `radius`.

    The basis should make the Hessian about the identity.
    """
    z, memory = np.zeros(basis.shape[1]), _Memory(maxlen=_MEMORY)
    last_call = loss.calls + 3 * steps + 6
    for step in range(steps):
        if loss.calls > last_call:  # the line searches make no headway
            break
        gradient, fresh = basis.T @ point.gradient, not memory
        direction = _direction(gradient, memory)
        slope = direction @ gradient
        if not slope < 0 and not fresh:
            memory.clear()
            continue
        if not -slope > tolerance**2:
            return Descent(point, "done", step)
        move = basis @ direction
        room = _room(point.vector, move, limits)
        longest = min(room, radius / np.linalg.norm(direction))
        length, reached = _search(loss, point, move, limits, longest)
        if length == 0:
            if fresh or room == 0:
                return Descent(point, "bound" if room == 0 else "stalled", step + 1)
            memory.clear()
            continue
        change = basis.T @ reached.gradient - gradient
        if change @ direction > 0:
            memory.append((length * direction, change))
        else:  # no curvature to learn from
            memory.clear()
        point, z = reached, z + length * direction
        if (
            length == room
            or np.linalg.norm(z) >= _AT_RADIUS * radius
            or loss.outgrown(point.vector)
        ):
            return Descent(point, "bound" if length == room else "far", step + 1)
    return Descent(point, "steps", steps)


def _room(vector: np.ndarray, move: np.ndarray, limits: Limits) -> float:
    """The multiple of the move at which it meets a bound."""
    gap = np.where(move > 0, limits.upper, limits.lower) - vector
    with np.errstate(over="ignore"):
        return np.divide(gap, move, out=np.full(len(move), np.inf), where=move != 0).min()


def _search(
    loss: Loss, start: Point, move: np.ndarray, limits: Limits, longest: float
) -> tuple[float, Point]:
    slope, noise = start.gradient @ move, _ROUNDING * (1 + abs(start.value))
    length, best, shrunk = min(1.0, longest), (0.0, start), False
    for _ in range(14):
        # The slight excess lands exactly on a bound, whatever the rounding.
        vector = limits.clip(start.vector + length * (1 + _ROUNDING) * move)
        if np.array_equal(vector, start.vector):
            break
        trial = loss(vector)
        rise, bend = trial.value - start.value, trial.gradient @ move
        # Below the rounding error of the loss, only the slope can tell progress.
        lower = rise <= _ARMIJO * length * slope or (rise <= noise and abs(bend) < -_WOLFE * slope)
        if lower and trial.value <= best[1].value + noise:
            best = length, trial
            if shrunk or bend > _STEEP * slope or length >= longest:
                break
            length = min(4 * length, longest)
        elif best[0] > 0:
            break
        else:
            vertex = (
                -slope * length / (2 * (rise - slope * length)) if np.isfinite(rise) else _BACKTRACK
            )
            length, shrunk = length * np.clip(vertex, *_SHORTEN), True
    return best
