"""Matrices that are triangular in some order of rows and columns, from CSR or CSC arrays.

A line is a row of CSR or a column of CSC. The arrays hold no duplicates, but may hold zeros.
"""

import numpy as np

from randlin._kernels._compile import strict_kernel
from randlin._typing import Array


@strict_kernel
def peel(
    indptr: Array, indices: Array, data: Array, scratch: Array, steps: Array, pivots: Array
) -> bool:
    """Take away a line that alone holds some index, again and again. Tell whether all go.

    Each step notes its line and that index in `steps`, and their entry in `pivots`. `scratch`
    starts as zeros of shape ``(3, n)``.
    """
    # The sum of the lines that hold an index names the last of them.
    counts, sums, stack = scratch[0], scratch[1], scratch[2]
    n, top = pivots.size, 0
    for line in range(n):
        for k in range(indptr[line], indptr[line + 1]):
            if data[k] != 0:
                counts[indices[k]] += 1
                sums[indices[k]] += line
    for index in range(n):
        if counts[index] == 1:
            stack[top] = index
            top += 1
    for step in range(n):
        top -= 1
        if top < 0 or counts[stack[top]] != 1:
            return False
        index = stack[top]
        line = sums[index]
        steps[step, 0], steps[step, 1] = line, index
        for k in range(indptr[line], indptr[line + 1]):
            if data[k] != 0:
                other = np.int64(indices[k])
                counts[other] -= 1
                sums[other] -= line
                if other == index:
                    pivots[step] = data[k]
                elif counts[other] == 1:
                    stack[top] = other
                    top += 1
    return True


@strict_kernel
def solve(
    indptr: Array,
    indices: Array,
    data: Array,
    steps: Array,
    pivots: Array,
    by_rows: bool,
    b: Array,
    x: Array,
) -> None:
    """Solve into `x`, which starts as zeros, with the lines as rows or not. It overwrites `b`."""
    if by_rows:
        for step in range(x.size - 1, -1, -1):
            line, index = steps[step, 0], steps[step, 1]
            total = b[line]
            for k in range(indptr[line], indptr[line + 1]):
                total -= data[k] * x[indices[k]]
            x[index] = total / pivots[step]
    else:
        for step in range(x.size):
            line, index = steps[step, 0], steps[step, 1]
            x[line] = value = b[index] / pivots[step]
            for k in range(indptr[line], indptr[line + 1]):
                b[indices[k]] -= data[k] * value
