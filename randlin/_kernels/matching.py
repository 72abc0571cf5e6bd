"""Matching of rows to columns by shortest augmenting paths."""

from typing import Any

from randlin._kernels._compile import kernel
from randlin._typing import Array


@kernel
def augment(
    A: Any, least: float, roots: Array, budget: int, row_of: Array, column_of: Array, scratch: Any
) -> int:
    """Try to match the rows `roots` through entries above `least`, and return how many it tried.

    `A` is ``(indptr, indices, sizes)``. It stops once it has read `budget` entries. Unmatched rows
    and columns have partner -1. `reached` starts at -1; the columns that a failed search reaches
    stay marked in it, since no later one gets through them.
    """
    indptr, indices, sizes = A
    reached, queue = scratch
    for tried, root in enumerate(roots):
        if budget < 0:
            return tried
        head, tail, free, largest = 0, 0, -1, least
        row = root
        while True:
            for k in range(indptr[row], indptr[row + 1]):
                budget -= 1
                column = indices[k]
                if sizes[k] > least and reached[column] < 0:
                    reached[column], queue[tail] = row, column
                    tail += 1
                    if row_of[column] < 0 and sizes[k] > largest:
                        free, largest = queue[tail - 1], sizes[k]
            if free >= 0 or head == tail:
                break
            row = row_of[queue[head]]
            head += 1
        found = free >= 0
        while free >= 0:
            row = row_of[free] = reached[free]
            free, column_of[row] = column_of[row], free
        for k in range(tail if found else 0):
            reached[queue[k]] = -1
    return roots.size
