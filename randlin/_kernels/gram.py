"""Loops for ``X^H W X`` with X in CSR form. Empty `weights` stand for the identity."""

import numpy as np

from randlin._kernels._compile import abs2, kernel
from randlin._kernels._rows import row_add, row_dot
from randlin._typing import Array


@kernel
def multiply(
    start: int, stop: int, X: tuple[Array, Array, Array], weights: Array, v: Array, out: Array
) -> None:
    """Add ``X^H W X v`` to `out`, reading each row once."""
    for i in range(start, stop):
        product = row_dot(X, i, v)
        row_add(X, i, product * weights[i] if weights.size else product, out)


@kernel
def lower_triangle(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, weights: Array, out: Array
) -> None:
    """Add the lower triangle of ``X^H W X`` to `out`. Each row of X must be sorted."""
    one = np.uint64(1)
    for i in range(start, stop):
        weight = weights[i] if weights.size else 1.0
        first, end = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        a = first
        while a < end:
            j, value, b = indices[a], weight * data[a].conjugate(), first
            a += one
            while b < a:
                out[j, indices[b]] += value * data[b]
                b += one


@kernel
def diagonal(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, weights: Array, out: Array
) -> None:
    """Add the diagonal of ``X^H W X`` to `out`. The rows must hold no duplicate."""
    for i in range(start, stop):
        weight = weights[i] if weights.size else 1.0
        for k in range(indptr[i], indptr[i + 1]):
            out[indices[k]] += weight * abs2(data[k])
