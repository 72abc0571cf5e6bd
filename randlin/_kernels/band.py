"""From CSR or CSC arrays, sorted or not, to LAPACK's storage of a band."""

import numpy as np

from randlin._kernels._compile import kernel
from randlin._typing import Array


@kernel
def widths(indptr: Array, indices: Array, by_rows: bool) -> tuple[int, int]:
    """Return how far the entries reach below the diagonal, and above it."""
    before = after = 0
    for line in range(len(indptr) - 1):
        for k in range(indptr[line], indptr[line + 1]):
            offset = np.int64(indices[k]) - line
            before, after = max(before, -offset), max(after, offset)
    return (before, after) if by_rows else (after, before)


@kernel
def fill(indptr: Array, indices: Array, data: Array, by_rows: bool, main: int, band: Array) -> None:
    """Add each entry ``(i, j)`` to ``band[j, main + i - j]``."""
    for line in range(len(indptr) - 1):
        for k in range(indptr[line], indptr[line + 1]):
            other = np.int64(indices[k])
            i, j = (line, other) if by_rows else (other, line)
            band[j, main + i - j] += data[k]
