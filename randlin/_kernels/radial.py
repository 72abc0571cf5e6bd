"""Tiles of kernel matrices that depend on distance alone."""

import math

import numpy as np

from randlin._kernels._compile import inline, kernel, strict_kernel
from randlin._typing import Array

# Adding this to a number below 2**51 rounds it to an integer, held in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# log(2) in two parts. The first has few enough bits that its multiples are exact.
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@inline
def _decay(t: float) -> float:
    """Return ``exp(-t)`` for ``t >= 0``, to rounding. Unlike the C library's, it vectorises."""
    x = -min(t, 708.0)
    shifted = np.float64(x * (1 / math.log(2)) + _ROUNDER)
    k = shifted - _ROUNDER
    x = x - k * _LN2_HIGH - k * _LN2_LOW
    c = _TAYLOR
    y = x * x  # Two Horner chains, in the even and the odd powers, run side by side.
    odd = (((((c[0] * y + c[2]) * y + c[4]) * y + c[6]) * y + c[8]) * y + c[10]) * y + c[12]
    even = (((((c[1] * y + c[3]) * y + c[5]) * y + c[7]) * y + c[9]) * y + c[11]) * y + c[13]
    power = np.int64((shifted.view(np.int64) + 1023) << 52).view(np.float64)
    return (even + x * odd) * power if t < 708.0 else 0.0


@kernel
def distances(X: Array, Y_transposed: Array, squared: bool, out: Array) -> None:
    """Write the squared distances in the 2-norm, or else the distances in the 1-norm."""
    for i in range(len(X)):
        row = out[i]
        for j in range(row.size):
            row[j] = 0.0
        for axis in range(X.shape[1]):
            x, y = X[i, axis], Y_transposed[axis]
            for j in range(row.size):
                gap = x - y[j]
                row[j] += gap * gap if squared else abs(gap)


@strict_kernel
def profile(values: Array, root: bool, rate: float, linear: float, quadratic: float) -> None:
    """Replace each value ``v`` by ``(1 + linear t + quadratic t^2) exp(-t)``.

    Here ``t`` is `rate` times ``v``, or times its square root.
    """
    for j in range(values.size):
        t = min(rate * (math.sqrt(values[j]) if root else values[j]), 709.0)
        values[j] = (1 + t * (linear + t * quadratic)) * _decay(t)
