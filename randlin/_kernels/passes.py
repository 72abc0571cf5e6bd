"""Loops that serve a product with A and one with its adjoint in a single pass over the rows."""

from typing import Any

import numpy as np

from randlin._kernels._compile import abs2, inline, kernel
from randlin._kernels._rows import row_add, row_dot
from randlin._typing import Array

# Rows in a band of a matrix that is stored by columns: long runs of memory against the cache.
_BAND = 1024


@inline
def _four_dots(A: Array, i: int, width: int, v: Array) -> tuple[Any, Any, Any, Any]:
    # Four rows at a time share each load of v, and below each load and store of out.
    p = q = r = s = v.dtype.type(0)
    for j in range(width):
        p += A[i, j] * v[j]
        q += A[i + 1, j] * v[j]
        r += A[i + 2, j] * v[j]
        s += A[i + 3, j] * v[j]
    return p, q, r, s


@inline
def _four_adds(A: Array, i: int, width: int, p: Any, q: Any, r: Any, s: Any, out: Array) -> None:
    for j in range(width):
        upper = p * A[i, j].conjugate() + q * A[i + 1, j].conjugate()
        out[j] += upper + r * A[i + 2, j].conjugate() + s * A[i + 3, j].conjugate()


@kernel
def dense(
    start: int,
    stop: int,
    A: Array,
    lower: bool,
    v: Array,
    shift: float,
    old: Array,
    u: Array,
    out: Array,
) -> float:
    """Set ``u = A v - shift old``, add ``A^H u`` to `out` and return ``u^H u``.

    `lower` promises that A is lower triangular.
    """
    square, n = 0.0, A.shape[1]
    rest = stop - (stop - start) % 4
    p, q, r, s = _four_dots(A, start, n if start < rest else 0, v)
    for i in range(start, rest, 4):
        p, q = p - shift * old[i], q - shift * old[i + 1]
        r, s = r - shift * old[i + 2], s - shift * old[i + 3]
        u[i], u[i + 1], u[i + 2], u[i + 3] = p, q, r, s
        # The next four rows stream in from memory while these four, now in the cache, are added.
        k = min(i + 4, rest - 4)
        a = b = c = d = v.dtype.type(0)
        for j in range(min(i + 8, n) if lower else n):
            upper = p * A[i, j].conjugate() + q * A[i + 1, j].conjugate()
            a += A[k, j] * v[j]
            b += A[k + 1, j] * v[j]
            c += A[k + 2, j] * v[j]
            d += A[k + 3, j] * v[j]
            out[j] += upper + r * A[i + 2, j].conjugate() + s * A[i + 3, j].conjugate()
        p, q, r, s = a, b, c, d
    for i in range(rest, stop):
        u[i] = row_dot(A, i, v) - shift * old[i]
        row_add(A, i, u[i], out)
    for i in range(start, stop):
        square += abs2(u[i])
    return square


@kernel
def sparse(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    v: Array,
    shift: float,
    old: Array,
    u: Array,
    out: Array,
) -> float:
    """Do as `dense` does, for a CSR matrix."""
    A, square = (indptr, indices, data), 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        entry = row_dot(A, i, v) - shift * old[i]
        u[i] = entry
        square += abs2(entry)
        row_add(A, i, entry, out)
    return square


@kernel
def dense_gram(start: int, stop: int, X: Array, weights: Array, v: Array, out: Array) -> None:
    """Add ``X^H W X v`` to `out`. Empty `weights` stand for the identity."""
    n, rest = X.shape[1], stop - (stop - start) % 4
    for i in range(start, rest, 4):
        p, q, r, s = _four_dots(X, i, n, v)
        if weights.size:
            p, q = p * weights[i], q * weights[i + 1]
            r, s = r * weights[i + 2], s * weights[i + 3]
        _four_adds(X, i, n, p, q, r, s, out)
    for i in range(rest, stop):
        p = row_dot(X, i, v)
        row_add(X, i, p * weights[i] if weights.size else p, out)


@kernel
def column_squares(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, out: Array
) -> None:
    """Add the squared column norms of a CSR matrix without duplicates to `out`."""
    for k in range(np.uint64(indptr[start]), np.uint64(indptr[stop])):
        out[indices[k]] += abs2(data[k])


@kernel
def dense_by_columns(
    start: int, stop: int, columns: Array, v: Array, shift: float, old: Array, u: Array, out: Array
) -> float:
    """Do as `dense` does, for A stored by columns. A band of rows is read twice, from the cache."""
    square, n = 0.0, len(columns)
    for first in range(start, stop, _BAND):
        last = min(first + _BAND, stop)
        part, before = u[first:last], old[first:last]
        for i in range(part.size):
            part[i] = -shift * before[i]
        for j in range(0, n, 4):
            # Past the last column, that one is read again with a weight of zero.
            a, b = columns[j, first:last], columns[min(j + 1, n - 1), first:last]
            c, d = columns[min(j + 2, n - 1), first:last], columns[min(j + 3, n - 1), first:last]
            p, q = v[j], v[j + 1] if j + 1 < n else 0
            r, s = v[j + 2] if j + 2 < n else 0, v[j + 3] if j + 3 < n else 0
            for i in range(part.size):
                part[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
        for j in range(n - 1, -1, -1):
            a, total = columns[j, first:last], u.dtype.type(0)
            for i in range(part.size):
                total += a[i].conjugate() * part[i]
            out[j] += total
        for i in range(part.size):
            square += abs2(part[i])
    return square


@kernel
def dense_opening(start: int, stop: int, A: Array, b: Array, out: Array) -> None:
    """Add ``A^T b`` to ``out[0]`` and the squared column norms to ``out[1]``. A is real."""
    gradient, squares = out[0], out[1]
    rest = stop - (stop - start) % 2
    for i in range(start, rest, 2):
        p, q = b[i], b[i + 1]
        for j in range(A.shape[1]):
            upper, lower = np.float64(A[i, j]), np.float64(A[i + 1, j])
            gradient[j] += p * upper + q * lower
            squares[j] += upper * upper + lower * lower
    for i in range(rest, stop):
        for j in range(A.shape[1]):
            gradient[j] += b[i] * A[i, j]
            squares[j] += np.float64(A[i, j]) * A[i, j]


@kernel
def dense_opening_by_columns(start: int, stop: int, columns: Array, b: Array, out: Array) -> None:
    """Do as `dense_opening` does, for these columns of an A that is stored by columns."""
    for j in range(start, stop):
        product = square = 0.0
        for i in range(b.size):
            entry = np.float64(columns[j, i])
            product += entry * b[i]
            square += entry * entry
        out[0, j], out[1, j] = product, square
