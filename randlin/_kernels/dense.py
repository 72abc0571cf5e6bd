"""Loops over the rows of a dense matrix, for what BLAS cannot do without a copy."""

from randlin._kernels._compile import abs2, kernel, real_dot
from randlin._typing import Array


@kernel
def gather(start: int, stop: int, A: Array, x: Array, out: Array) -> None:
    """Set ``out = A x``. Four rows at a time draw more from memory than one."""
    last = stop - 1
    for h in range(start, stop, 4):
        i, k, l = min(h + 1, last), min(h + 2, last), min(h + 3, last)
        a = b = c = d = out.dtype.type(0)
        for j in range(A.shape[1]):
            a += A[h, j] * x[j]
            b += A[i, j] * x[j]
            c += A[k, j] * x[j]
            d += A[l, j] * x[j]
        out[h], out[i], out[k], out[l] = a, b, c, d


@kernel
def curvature(A: Array, p: Array, out: Array) -> float:
    """Set ``out = A p`` and return the real part of ``p^H A p``. Four rows share each load of p."""
    n, total = len(A), 0.0
    for first in range(0, n, 4):
        h, i, k, l = first, min(first + 1, n - 1), min(first + 2, n - 1), min(first + 3, n - 1)
        a = b = c = d = out.dtype.type(0)
        for j in range(n):
            a += A[h, j] * p[j]
            b += A[i, j] * p[j]
            c += A[k, j] * p[j]
            d += A[l, j] * p[j]
        out[h], out[i], out[k], out[l] = a, b, c, d
    for i in range(n):
        total += real_dot(p[i], out[i])
    return total


@kernel
def scatter(start: int, stop: int, A: Array, y: Array, out: Array) -> None:
    """Add ``A^T y`` to `out`."""
    for i in range(start, stop):
        weight = y[i]
        for j in range(A.shape[1]):
            out[j] += A[i, j] * weight


@kernel
def row_squares(start: int, stop: int, A: Array, out: Array) -> None:
    """Write each row's squared norm. Four streams, far apart, draw more from memory than one."""
    quarter, last = (stop - start + 3) // 4, stop - 1
    for h in range(start, start + quarter):
        i, k, l = min(h + quarter, last), min(h + 2 * quarter, last), min(h + 3 * quarter, last)
        a = b = c = d = 0.0
        for j in range(A.shape[1]):
            a += abs2(A[h, j])
            b += abs2(A[i, j])
            c += abs2(A[k, j])
            d += abs2(A[l, j])
        out[h], out[i], out[k], out[l] = a, b, c, d


@kernel
def column_squares(start: int, stop: int, A: Array, out: Array) -> None:
    """Add each column's squared norm to `out`."""
    for i in range(start, stop):
        for j in range(A.shape[1]):
            out[j] += abs2(A[i, j])


@kernel
def weighted_rows(start: int, stop: int, A: Array, weights: Array, out: Array) -> None:
    """Write each row's squared norm, with `weights` on the columns."""
    for i in range(start, stop):
        total = 0.0
        for j in range(A.shape[1]):
            total += weights[j] * abs2(A[i, j])
        out[i] = total


@kernel
def weighted_columns(start: int, stop: int, A: Array, weights: Array, out: Array) -> None:
    """Add each column's squared norm to `out`, with `weights` on the rows."""
    for i in range(start, stop):
        for j in range(A.shape[1]):
            out[j] += weights[i] * abs2(A[i, j])


@kernel
def cholesky_solve(L: Array, v: Array) -> None:
    """Solve with ``L L^H`` in place, for the lower triangle L."""
    for i in range(v.size):
        total = v[i]
        for j in range(i):
            total -= L[i, j] * v[j]
        v[i] = total / L[i, i].real
    for i in range(v.size - 1, -1, -1):
        v[i] = step = v[i] / L[i, i].real
        for j in range(i):
            v[j] -= L[i, j].conjugate() * step
