"""The vector updates of conjugate residuals over sweeps, each fused into one pass."""

from randlin._kernels._compile import abs2, kernel, real_dot
from randlin._typing import Array


@kernel
def turn(beta: float, seen: Array, y: Array, S: Array, Y: Array) -> float:
    """Set ``S = seen + beta S`` and ``Y = y + beta Y``, and return ``Y^H S``."""
    total = 0.0
    for i in range(S.size):
        S[i] = a = seen[i] + beta * S[i]
        Y[i] = b = y[i] + beta * Y[i]
        total += real_dot(a, b)
    return total


@kernel
def move(alpha: float, S: Array, Y: Array, seen: Array, y: Array) -> tuple[float, float]:
    """Add ``alpha S`` to `seen` and ``alpha Y`` to `y`. Return ``y^H seen`` and ``seen^H seen``."""
    energy = square = 0.0
    for i in range(S.size):
        seen[i] = a = seen[i] + alpha * S[i]
        y[i] = b = y[i] + alpha * Y[i]
        energy += real_dot(a, b)
        square += abs2(a)
    return energy, square


@kernel
def weighed(weights: Array, v: Array) -> float:
    """Return the sum of ``weights * abs(v) ** 2``."""
    total = 0.0
    for i in range(v.size):
        total += weights[i] * abs2(v[i])
    return total
