"""Loops that serve a product with A and one with its adjoint in a single pass over the rows."""

from typing import Any

import numpy as np

from randlin._kernels._compile import abs2, inline, kernel
from randlin._kernels._rows import row_add, row_dot
from randlin._typing import Array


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
    for i in range(start, rest, 4):
        width = min(i + 4, n) if lower else n
        p, q, r, s = _four_dots(A, i, width, v)
        p, q = p - shift * old[i], q - shift * old[i + 1]
        r, s = r - shift * old[i + 2], s - shift * old[i + 3]
        u[i], u[i + 1], u[i + 2], u[i + 3] = p, q, r, s
        _four_adds(A, i, width, p, q, r, s, out)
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
) -> bool:
    """Add the squared column norms of a CSR matrix to `out`.

    Return whether every row is strictly sorted. If not, duplicates may have spoilt the sums.
    """
    ordered = True
    for i in range(np.uint64(start), np.uint64(stop)):
        k, end, last = np.uint64(indptr[i]), indptr[i + np.uint64(1)], -1
        while k < end:
            j = indices[k]
            out[j] += abs2(data[k])
            ordered &= np.int64(j) > last
            last = np.int64(j)
            k += np.uint64(1)
    return ordered
