"""Bounds on the unknowns."""

from typing import Any, NamedTuple

import numpy as np

from randlin import _checks
from randlin._system import System
from randlin._typing import Array
from randlin._vectors import norm

# A drift counts as free of the bounds if at most this share of it heads for one.
_STRAY = 1e-3


class Box(NamedTuple):
    """``lower <= x <= upper`` in the units and type of a system. Both have length 1, or both n."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, bounds: Any, system: System) -> "Box":
        """Check the argument ``bounds``."""
        sequence = isinstance(bounds, (tuple, list)) or (
            isinstance(bounds, np.ndarray) and bounds.ndim > 0
        )
        if not sequence or len(bounds) != 2:
            raise TypeError("bounds must be a pair (lower, upper) of numbers, arrays or None")
        if system.dtype.kind == "c":
            raise ValueError("bounds need real data, but A, b, x0 or M is complex")
        n = system.A.shape[1]
        low, high = np.broadcast_arrays(_side(bounds[0], -np.inf, n), _side(bounds[1], np.inf, n))
        if (crossed := np.flatnonzero(low > high)).size:
            j = crossed[0]
            raise ValueError(f"bounds are crossed: lower {low[j]} exceeds upper {high[j]}")
        lower, upper = _inward(low, np.inf, system), _inward(high, -np.inf, system)
        narrow = lower > upper  # No number of this type lies between them.
        lower[narrow] = upper[narrow] = system.from_caller(low[narrow])
        if np.isposinf(lower).any() or np.isneginf(upper).any():
            raise ValueError(f"bounds leave no x that is finite in {system.dtype}, beside A and b")
        return cls(lower, upper)

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return np.asarray(np.clip(x, self.lower, self.upper))

    def free(self, x: Array, direction: Array) -> Array:
        """Return `direction` without the entries that point out of the box at `x`."""
        blocked = np.where(direction > 0, x >= self.upper, x <= self.lower)
        return np.where(blocked, 0, direction)

    def is_open(self, direction: Array) -> bool:
        """Tell whether x can move along `direction` for ever."""
        ends = np.isfinite(np.where(direction > 0, self.upper, self.lower))
        return norm(direction * ends) <= _STRAY * norm(direction)


def _side(value: Any, default: float, n: int) -> Array:
    if np.ma.is_masked(value):
        raise ValueError("bounds have masked entries; use infinity where there is no bound")
    try:
        side = np.asarray(default if value is None else value)
    except ValueError as error:
        raise ValueError("bounds must each be a number, a 1-D array or None") from error
    if _checks.floating(side.dtype, "bounds").kind == "c":
        raise TypeError("bounds must be real")
    if side.shape not in ((), (n,)):
        raise ValueError(f"bounds must each be a number or of shape ({n},), got {side.shape}")
    if np.isnan(side).any():
        raise ValueError("bounds contain NaN; use None or infinity where there is no bound")
    return side.astype(np.float64).reshape(-1)


def _inward(side: Array, towards: float, system: System) -> Array:
    """Convert a bound so that rounding cannot widen it."""
    with np.errstate(over="ignore"):
        bound = system.from_caller(side)
        back = system.to_caller(bound)
        outside = back < side if towards > 0 else back > side
        return np.where(outside, np.nextafter(bound, bound.dtype.type(towards)), bound)
