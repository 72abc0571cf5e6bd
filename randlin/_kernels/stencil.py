"""Products with a CSR matrix whose rows repeat, each shifted one column from the row before.

A stencil with constant coefficients is such a matrix. Only the first row of each run is read.
"""

import numpy as np

from randlin._kernels._compile import kernel, real_dot
from randlin._typing import Array

# The most rows in a run, so that its part of the product stays in the fastest cache.
_LONGEST = 1024


@kernel
def find_runs(indptr: Array, indices: Array, data: Array, starts: Array) -> int:
    """Write where each run starts, and the last ends. Return their number, or 0 if out of room."""
    count = 1
    starts[0] = 0
    for i in range(1, indptr.size - 1):
        first, length = np.int64(indptr[i]), np.int64(indptr[i] - indptr[i - 1])
        same = np.int64(indptr[i + 1]) - first == length and i - starts[count - 1] < _LONGEST
        for k in range(first, first + length if same else first):
            same &= (indices[k] == indices[k - length] + 1) & (data[k] == data[k - length])
        if not same:
            if count == starts.size - 1:
                return 0
            starts[count] = i
            count += 1
    starts[count] = indptr.size - 1
    return count


@kernel
def curvature(
    start: int,
    stop: int,
    starts: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    p: Array,
    out: Array,
) -> float:
    """Set ``out = A p`` on these runs, and return their part of ``p^H A p``."""
    total = 0.0
    for run in range(start, stop):
        row, length = np.uint64(starts[run]), np.uint64(starts[run + 1] - starts[run])
        for i in range(length):
            out[row + i] = 0
        for k in range(indptr[row], indptr[starts[run] + 1]):
            value, column = data[k], np.uint64(indices[k])
            for i in range(length):
                out[row + i] += value * p[column + i]
        for i in range(length):
            total += real_dot(p[row + i], out[row + i])
    return total
