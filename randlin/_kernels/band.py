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
def blocks(indptr: Array, indices: Array, most: int, scratch: Array, orders: Array) -> int:
    """Order the lines and the indices so that independent square blocks lie along the diagonal.

    Returns the size of the largest, or 0 if that passes `most` or some block is not square.
    `scratch` starts as zeros of shape ``(2, n)``, and `orders` gets the lines and the indices.
    """
    # An index holds one more than its parent, or as a root the other indices of its block, negated.
    link, ends, n, largest = scratch[0], scratch[1], len(indptr) - 1, 1
    for line in range(n):
        if indptr[line] == indptr[line + 1]:
            return 0
        first = np.int64(indices[indptr[line]])
        while link[first] > 0:
            first = link[first] - 1
        for k in range(indptr[line], indptr[line + 1]):
            other = np.int64(indices[k])
            while link[other] > 0:
                other = link[other] - 1
            if other != first:
                link[first], link[other] = link[first] + link[other] - 1, first + 1
        largest = max(largest, 1 - link[first])
        if largest > most:
            return 0
    for side in range(2):
        filled = 0
        for index in range(n):
            if side and ends[index] != filled + max(1 - link[index], 0):
                return 0
            orders[side, index] = -1
            ends[index], filled = filled, filled + max(1 - link[index], 0)
        for member in range(n):
            root = np.int64(member) if side else np.int64(indices[indptr[member]])
            while link[root] > 0:
                root = link[root] - 1
            if ends[root] == n or orders[side, ends[root]] >= 0:
                return 0
            orders[side, ends[root]] = member
            ends[root] += 1
    return largest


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
