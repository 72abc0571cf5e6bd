"""The vector updates of conjugate gradients, each fused into one pass."""

from randlin._kernels._compile import abs2, kernel, real_dot
from randlin._typing import Array


@kernel
def turn(start: int, stop: int, z: Array, beta: float, p: Array) -> None:
    """Set ``p = z + beta p``."""
    z, p = z[start:stop], p[start:stop]
    for i in range(p.size):
        p[i] = z[i] + beta * p[i]


@kernel
def move(start: int, stop: int, alpha: float, p: Array, q: Array, x: Array, r: Array) -> float:
    """Set ``x += alpha p`` and ``r -= alpha q``, and return ``r^H r``."""
    p, q, x, r = p[start:stop], q[start:stop], x[start:stop], r[start:stop]
    total = 0.0
    for i in range(p.size):
        x[i] += alpha * p[i]
        r[i] -= alpha * q[i]
        total += abs2(r[i])
    return total


@kernel
def scale(start: int, stop: int, d: Array, r: Array, z: Array) -> float:
    """Set ``z = d * r`` and return ``r^H z``."""
    d, r, z = d[start:stop], r[start:stop], z[start:stop]
    total = 0.0
    for i in range(r.size):
        z[i] = d[i] * r[i]
        total += real_dot(r[i], z[i])
    return total
