"""Loops over vectors. Sums are kept in double precision."""

from randlin._kernels._compile import abs2, kernel, real_dot
from randlin._typing import Array


@kernel
def sum_squares(start: int, stop: int, x: Array) -> float:
    """Return ``x^H x``."""
    x = x[start:stop]
    total = 0.0
    for i in range(x.size):
        total += abs2(x[i])
    return total


@kernel
def inner(start: int, stop: int, x: Array, y: Array) -> float:
    """Return the real part of ``x^H y``."""
    x, y = x[start:stop], y[start:stop]
    total = 0.0
    for i in range(x.size):
        total += real_dot(x[i], y[i])
    return total


@kernel
def combine(start: int, stop: int, a: complex, x: Array, b: complex, y: Array) -> float:
    """Set ``y = a x + b y`` and return ``y^H y``."""
    x, y = x[start:stop], y[start:stop]
    total = 0.0
    for i in range(x.size):
        y[i] = a * x[i] + b * y[i]
        total += abs2(y[i])
    return total
