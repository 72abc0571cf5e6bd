"""Bands in LAPACK's storage. They come from CSR or CSC arrays, sorted or not."""

import numpy as np

from randlin._kernels._compile import kernel
from randlin._typing import Array


@kernel
def widths(indptr: Array, indices: Array, by_rows: bool, most: float) -> tuple[int, int]:
    """Return how far the entries reach below the diagonal and above it, or stop beyond `most`."""
    before = after = 0
    for line in range(len(indptr) - 1):
        for k in range(indptr[line], indptr[line + 1]):
            offset = int(np.int64(indices[k])) - line
            before, after = max(before, -offset), max(after, offset)
        if before + after > most:
            break
    return (before, after) if by_rows else (after, before)


@kernel
def fill(indptr: Array, indices: Array, data: Array, by_rows: bool, main: int, band: Array) -> None:
    """Add each entry ``(i, j)`` to ``band[j, main + i - j]``."""
    for line in range(len(indptr) - 1):
        for k in range(indptr[line], indptr[line + 1]):
            other = np.int64(indices[k])
            i, j = (line, other) if by_rows else (other, line)
            band[j, main + i - j] += data[k]


@kernel
def solve(LU: Array, below: int, pivots: Array, x: Array) -> None:
    """Overwrite `x` with its solution, given the factors of ``gbtrf`` with a column in each row.

    LAPACK's own solve calls BLAS for every column, which costs more than a narrow one's arithmetic.
    """
    n, main = len(x), LU.shape[1] - 1 - below
    for j in range(n):
        value = x[pivots[j]]
        x[pivots[j]] = x[j]
        x[j] = value
        for k in range(min(below, n - 1 - j)):
            x[np.uint64(j + 1 + k)] -= value * LU[j, np.uint64(main + 1 + k)]
    for j in range(n - 1, -1, -1):
        x[j] = value = x[j] / LU[j, main]
        count = min(main, j)
        for k in range(count):
            x[np.uint64(j - count + k)] -= value * LU[j, np.uint64(main - count + k)]


@kernel
def scramble(sizes: Array, out: Array) -> None:
    """Set `out` to `sizes` times fixed numbers in (-1, 1), by Park and Miller's generator."""
    state, modulus = 123_456_789, 2**31 - 1
    for i in range(out.size):
        state = state * 48_271 % modulus
        out[i] = sizes[i] * (state * (2 / modulus) - 1)
