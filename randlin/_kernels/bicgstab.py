"""Loops of BiCGSTAB. Scalars arrive as Python's numbers, and sums are kept in double precision."""

import numpy as np

from randlin._kernels._compile import abs2, kernel
from randlin._typing import Array


@kernel
def project(u: Array, v: Array) -> tuple[complex, float]:
    """Return ``u^H v`` and ``u^H u``."""
    along, square = u.dtype.type(0) * np.float64(0), 0.0
    for i in range(u.size):
        along += np.conj(u[i]) * v[i]
        square += abs2(u[i])
    return along, square


@kernel
def turn(r: Array, beta: complex, omega: complex, v: Array, p: Array) -> None:
    """Set ``p = r + beta (p - omega v)``."""
    for i in range(r.size):
        p[i] = r[i] + beta * (p[i] - omega * v[i])


@kernel
def move(length: complex, d: Array, image: Array, x: Array, r: Array) -> float:
    """Move `x` along `d`, which may be `r` itself, and `r` with it. Return ``r^H r``."""
    for i in range(x.size):
        x[i] += length * d[i]
    square = 0.0
    for i in range(r.size):
        r[i] -= length * image[i]
        square += abs2(r[i])
    return square
