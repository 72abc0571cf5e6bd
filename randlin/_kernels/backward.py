"""The componentwise backward error of each row, from CSR or CSC arrays without duplicates."""

import math

from randlin._kernels._compile import inline, strict_kernel
from randlin._typing import Array

# Every unknown and every sum of terms counts as this large at least, since below it the rounding
# of a row is that of underflow.
_TINY = 1e-300
_HUGE = 1.7e308


@inline
def _size(a: complex) -> float:
    """Return the absolute value, or for a complex number at most 1.42 times it."""
    return abs(a.real) + abs(a.imag)


@inline
def _subtract(a: complex, b: complex) -> tuple[complex, complex]:
    """Return ``a - b``, and exactly what rounding has taken from it (Knuth's two-sum)."""
    difference = a - b
    taken = a - difference
    return difference, (a - (difference + taken)) + (taken - b)


@strict_kernel
def weigh(
    indptr: Array, indices: Array, data: Array, lines: Array, others: Array
) -> tuple[float, float]:
    """Add up the sizes of the entries along the compressed `lines`, and across them in `others`.

    Both start as zeros. Return the least and the largest sum, which is infinite after a NaN.
    """
    for line in range(lines.size):
        total = 0.0
        for k in range(indptr[line], indptr[line + 1]):
            size = _size(data[k])
            total += size
            others[indices[k]] += size
        lines[line] = total
    least, largest, poison = math.inf, 0.0, 0.0
    for i in range(lines.size):
        least, largest = min(least, lines[i], others[i]), max(largest, lines[i], others[i])
        poison += 0 * lines[i]
    return least, largest if poison == 0 else math.inf


@strict_kernel
def error(
    indptr: Array,
    indices: Array,
    data: Array,
    by_rows: bool,
    row_sums: Array,
    x: Array,
    b: Array,
    r: Array,
    lost: Array,
    terms: Array,
) -> float:
    """Set ``r = b - A x`` and ``terms = |A| |x| + |b|``, and return the largest ``|r| / terms``.

    The sums keep what they have `lost` to rounding, so a long row is as exact as a short one.
    """
    for i in range(r.size):
        r[i], lost[i], terms[i] = b[i], 0, _size(b[i]) + _TINY * (1 + row_sums[i])
    for line in range(r.size):
        if by_rows:
            total, rest, size = r[line], lost[line], terms[line]
            for k in range(indptr[line], indptr[line + 1]):
                term = data[k] * x[indices[k]]
                total, rounding = _subtract(total, term)
                rest += rounding
                size += _size(term)
            r[line], lost[line], terms[line] = total, rest, size
        else:
            value = x[line]
            for k in range(indptr[line], indptr[line + 1]):
                row, term = indices[k], data[k] * value
                total, rounding = _subtract(r[row], term)
                r[row] = total
                lost[row] += rounding
                terms[row] += _size(term)
    worst = poison = 0.0
    for i in range(r.size):
        r[i] += lost[i]
        terms[i] = min(terms[i], _HUGE)
        size = _size(r[i])
        poison += 0 * size
        if size > worst * terms[i]:
            worst = size / terms[i]
    return worst if poison == 0 else math.inf
