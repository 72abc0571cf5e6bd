"""Loops of the multigrid set-up, on CSR rows without duplicates that need not be sorted."""

from typing import Any

import numpy as np

from randlin._kernels._compile import lean_kernel
from randlin._typing import Array


@lean_kernel
def strong(
    indptr: Array, indices: Array, data: Array, share: float, new_indptr: Array, new_indices: Array
) -> None:
    """Copy the places of the off-diagonal entries below `share` times the least of their row.

    The new indices need one spare entry.
    """
    filled = np.uint64(0)
    new_indptr[0] = 0
    for i in range(indptr.size - 1):
        least = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            least = min(least, data[k] * (indices[k] != i))
        for k in range(indptr[i], indptr[i + 1]):
            new_indices[filled] = indices[k]
            filled += np.uint64((data[k] < share * least) & (indices[k] != i))
        new_indptr[i + 1] = filled


@lean_kernel
def multiply(start: int, budget: int, A: Any, B: Any, C: Any, scratch: Any) -> tuple[int, int]:
    """Write rows of ``C = A B`` from `start` until they pass a `budget` of work or may lack room.

    Returns the next row, and what is left of the budget. The scratch, a sum and a flag for each
    column, starts and ends as zeros.
    """
    (indptr, indices, data), (starts, columns, values), (new_indptr, new_indices, new_data) = (
        A,
        B,
        C,
    )
    sums, seen = scratch
    one = np.uint64(1)
    for i in range(start, indptr.size - 1):
        first = filled = np.uint64(new_indptr[i])
        if budget < 0 or np.int64(first) + sums.size >= new_indices.size:
            return i, budget
        for k in range(indptr[i], indptr[i + 1]):
            weight, at, end = data[k], np.uint64(starts[indices[k]]), starts[indices[k] + one]
            budget -= int(np.int64(end) - np.int64(at))
            while at < end:
                j = new_indices[filled] = columns[at]
                sums[j] += weight * values[at]
                filled += np.uint64(not seen[j])
                seen[j] = True
                at += one
        for k in range(first, filled):
            j = new_indices[k]
            new_data[k], sums[j], seen[j] = sums[j], 0, False
        new_indptr[i + 1] = filled
    return indptr.size - 1, budget
