"""Loops that apply a sparse sign sketch S, given as the positions and signs of its columns."""

from typing import Any

from randlin._kernels._compile import kernel
from randlin._kernels._rows import row_add
from randlin._typing import Array


@kernel
def of_rows(
    start: int, stop: int, A: Any, first: int, positions: Array, signs: Array, out: Array
) -> None:
    """Add ``S conj(A[first:])`` to `out`, for these bands of S. A is dense or CSR."""
    for i in range(len(positions)):
        for band in range(start, stop):
            row_add(A, first + i, float(signs[i, band]), out[positions[i, band]])


@kernel
def of_dense_columns(
    start: int, stop: int, columns: Array, first: int, positions: Array, signs: Array, out: Array
) -> None:
    """Add ``S columns[j, first:]`` to ``out[j]``."""
    for j in range(start, stop):
        for i in range(len(positions)):
            entry = columns[j, first + i]
            for band in range(positions.shape[1]):
                out[j, positions[i, band]] += signs[i, band] * entry


@kernel
def of_sparse_columns(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    positions: Array,
    signs: Array,
    out: Array,
) -> None:
    """Add the sketch of column j of a CSC matrix to ``out[j]``."""
    for j in range(start, stop):
        for k in range(indptr[j], indptr[j + 1]):
            i = indices[k]
            for band in range(positions.shape[1]):
                out[j, positions[i, band]] += signs[i, band] * data[k]
