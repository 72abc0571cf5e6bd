"""Sparse loops on several vectors at once. Row ``i`` of a panel holds entry ``i`` of each vector.

`lanes` is a tuple with one element for each vector. Its length is part of its type, so the
compiler knows the width and turns each inner loop into a few vector instructions.
"""

import numpy as np

from randlin._kernels._compile import kernel, real_dot
from randlin._typing import Array


@kernel
def multiply(
    lanes: tuple[int, ...], indptr: Array, indices: Array, data: Array, x: Array, out: Array
) -> float:
    """Set ``out = A x`` and return the real part of the trace of ``x^H A x``."""
    width = np.uint64(len(lanes))
    curvature = 0.0
    for i in range(np.uint64(indptr.size - 1)):
        mine = i * width
        for c in range(width):
            out[mine + c] = 0
        k, end = np.uint64(indptr[i]), indptr[i + np.uint64(1)]
        while k < end:
            value, theirs = data[k], indices[k] * width
            for c in range(width):
                out[mine + c] += value * x[theirs + c]
            k += np.uint64(1)
        for c in range(width):
            curvature += real_dot(x[mine + c], out[mine + c])
    return curvature


@kernel
def solve(
    lanes: tuple[int, ...],
    pivots: Array,
    inverse_pivots: Array,
    starts: Array,
    rows: Array,
    values: Array,
    r: Array,
    y: Array,
    z: Array,
) -> float:
    """Do what `triangular.solve` does, for a panel."""
    width, one, n = np.uint64(len(lanes)), np.uint64(1), np.uint64(pivots.size)
    for j in range(n):
        for c in range(width):
            y[j * width + c] = r[pivots[j] * width + c]
    rho = 0.0
    k = np.uint64(0)
    for j in range(n):
        mine, end, inverse = j * width, starts[j + one], inverse_pivots[j]
        while k < end:
            value, theirs = values[k], rows[k] * width
            for c in range(width):
                y[theirs + c] += value * y[mine + c]
            k += one
        for c in range(width):
            rho += inverse * real_dot(y[mine + c], y[mine + c])
            y[mine + c] *= inverse
    column = n
    while column:
        column -= one
        mine, end, target = column * width, starts[column], pivots[column] * width
        while k > end:
            k -= one
            value, theirs = values[k], rows[k] * width
            for c in range(width):
                y[mine + c] += value * y[theirs + c]
        for c in range(width):
            z[target + c] = y[mine + c]
    return rho
