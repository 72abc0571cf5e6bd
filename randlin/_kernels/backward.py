"""The backward error of each row, with the unknowns measured in three sets of units."""

import math

import numpy as np

from randlin._kernels._compile import inline, strict_kernel
from randlin._typing import Array

# Residuals that are this small are lost to underflow, and no error.
_TINY = 1e-290


@inline
def _size(a: complex) -> float:
    """Return the absolute value, or for a complex number at least 0.7 of it."""
    return max(abs(a.real), abs(a.imag))


@strict_kernel
def weigh(
    indptr: Array, indices: Array, data: Array, by_rows: bool, units: Array, sums: Array
) -> bool:
    """Fill two arrays of zeros of shape ``(n, 3)``, and tell whether all entries are finite.

    The units of an unknown are 1, the largest entry of its column, and the root of its diagonal
    entry. `sums` are those of the rows of ``abs(A) / units``.
    """
    n, poison = len(units), 0.0
    for line in range(n):
        for k in range(indptr[line], indptr[line + 1]):
            other, size = np.int64(indices[k]), _size(data[k])
            j = other if by_rows else line
            poison += 0 * data[k].real + 0 * data[k].imag
            units[j, 1] = max(units[j, 1], size)
            if other == line:
                units[j, 2] += size
    for j in range(n):
        largest = max(units[j, 1], _TINY)
        diagonal = units[j, 2] if units[j, 2] > _TINY else largest
        units[j, 0], units[j, 1], units[j, 2] = 1.0, largest, math.sqrt(diagonal)
    for line in range(n):
        for k in range(indptr[line], indptr[line + 1]):
            other, size = np.int64(indices[k]), _size(data[k])
            i, j = (line, other) if by_rows else (other, line)
            sums[i, 0] += size
            sums[i, 1] += size / units[j, 1]
            sums[i, 2] += size / units[j, 2]
    return poison == 0


@strict_kernel
def error(
    indptr: Array,
    indices: Array,
    data: Array,
    by_rows: bool,
    units: Array,
    sums: Array,
    x: Array,
    b: Array,
    r: Array,
    settled: float,
) -> float:
    """Set ``r = b - A x``, and return the largest error of a row in any units.

    The residual of a row whose error is below `settled` is set to zero.
    """
    for i in range(r.size):
        r[i] = 0
    for line in range(r.size):
        if by_rows:
            total = r[line]
            for k in range(indptr[line], indptr[line + 1]):
                total += data[k] * x[indices[k]]
            r[line] = total
        else:
            value = x[line]
            for k in range(indptr[line], indptr[line + 1]):
                r[indices[k]] += data[k] * value
    first = second = third = 0.0
    for j in range(x.size):
        size = _size(x[j])
        first = max(first, size)
        second, third = max(second, size * units[j, 1]), max(third, size * units[j, 2])
    worst = poison = 0.0
    for i in range(r.size):
        r[i] = b[i] - r[i]
        terms = min(sums[i, 0] * first, sums[i, 1] * second, sums[i, 2] * third)
        size, scale = _size(r[i]), terms + _size(b[i]) + _TINY
        poison += 0 * r[i].real + 0 * r[i].imag
        if size > worst * scale:
            worst = size / scale
        if size < settled * scale:
            r[i] = 0
    return worst if poison == 0 else math.inf
