"""Loops over the rows of a compressed sparse matrix. For CSC input, read "columns"."""

import numpy as np

from randlin._kernels._compile import abs2, kernel, real_dot, strict_kernel
from randlin._typing import Array

# Rows that all diagonals are added to in turn, few enough to stay in the fastest cache.
_STRIP = 1024


@strict_kernel
def gather(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array
) -> float:
    """Set ``out = A x`` and, if A is square, return the real part of ``x^H A x``.

    It rounds as SciPy's product does, so a caller who recomputes a residual sees the same bits.
    """
    square = x.size == out.size
    curvature = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        total = out.dtype.type(0)
        k, end = np.uint64(indptr[i]), indptr[i + np.uint64(1)]
        while k < end:  # LLVM would unroll a `for`, which is slower on short rows.
            total += data[k] * x[indices[k]]
            k += np.uint64(1)
        out[i] = total
        if square:
            curvature += real_dot(x[i], total)
    return curvature


@strict_kernel
def gather_bands(start: int, stop: int, offsets: Array, data: Array, x: Array, out: Array) -> float:
    """Do as `gather` for a matrix in SciPy's DIA form."""
    columns, curvature = min(x.size, data.shape[1]), 0.0
    for first in range(start, stop, _STRIP):
        last = min(first + _STRIP, stop)
        for i in range(np.uint64(first), np.uint64(last)):
            out[i] = 0
        for band in range(offsets.size):
            shift = offsets[band]
            low, high = max(first + shift, 0), max(min(last + shift, columns), 0)
            target, entries, source = out[low - shift :], data[band, low:high], x[low:high]
            for j in range(source.size):
                target[j] += entries[j] * source[j]
        for i in range(np.uint64(first), np.uint64(last if x.size == out.size else first)):
            curvature += real_dot(x[i], out[i])
    return curvature


@strict_kernel
def scatter(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, y: Array, out: Array
) -> None:
    """Add ``A^T y`` to `out`."""
    for i in range(start, stop):
        weight = y[i]
        for k in range(indptr[i], indptr[i + 1]):
            out[indices[k]] += data[k] * weight


@kernel
def row_squares(start: int, stop: int, indptr: Array, data: Array, out: Array) -> None:
    """Write each row's squared norm. The rows must hold no duplicate."""
    for i in range(start, stop):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += abs2(data[k])
        out[i] = total
