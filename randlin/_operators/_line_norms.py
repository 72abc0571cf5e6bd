"""The norms of the rows or the columns: exact where that is cheap, and otherwise estimated."""

import numpy as np

from randlin import _kernels
from randlin._operators._base import Matrix, squared
from randlin._operators._implicit import ImplicitMatrix
from randlin._operators._sparse import SparseMatrix
from randlin._typing import Array
from randlin._vectors import accumulate, gaussian

# Products that estimate the column norms of a matrix-free operator, each to about 25 %.
NORM_SAMPLES = 8


def norms_are_estimated(A: Matrix, rows: bool = False) -> bool:
    """Tell whether `line_norms` has to estimate."""
    if not isinstance(A, ImplicitMatrix) or min(A.shape) <= NORM_SAMPLES:
        return False
    if A.offers("row_norms" if rows else "column_norms"):
        return False
    if not (A.has_rows or A.has_columns):
        return True
    return A.offers("rmatvec") and A.reading_work() > NORM_SAMPLES * A.work


def line_norms(A: Matrix, rng: np.random.Generator, rows: bool = False) -> Array:
    """Return the norms of the columns, or of the `rows`, for about a pass or a few products."""
    if not norms_are_estimated(A, rows):
        try:
            return np.sqrt(_line_squares(A, rows))
        except MemoryError:  # The products of an operator may need less than its blocks.
            if not (isinstance(A, ImplicitMatrix) and A.offers("matvec" if rows else "rmatvec")):
                raise
    product, across = (A.matvec, A.shape[1]) if rows else (A.rmatvec, A.shape[0])
    squares = sum(squared(product(gaussian(rng, across, A.dtype))) for _ in range(NORM_SAMPLES))
    return np.sqrt(squares / NORM_SAMPLES)


def _line_squares(A: Matrix, rows: bool) -> Array:
    across, count = A.shape[::-1] if rows else A.shape
    squares = np.zeros(count)
    if isinstance(A, SparseMatrix) and A.by_rows != rows:
        return accumulate(_kernels.passes.column_squares, across, A.work, squares, *A.arrays)
    if isinstance(A, ImplicitMatrix) and _cheaper_across(A, rows):
        for _, block in A.blocks(transposed=rows):
            squares += squared(block).sum(axis=0)
        return squares
    return A.row_squares() if rows else A.column_squares()


def _cheaper_across(A: ImplicitMatrix, rows: bool) -> bool:
    """Tell whether column norms are best summed over the rows, or row norms over the columns."""
    along, across = (A.has_rows, A.has_columns) if rows else (A.has_columns, A.has_rows)
    if along or A.offers("row_norms" if rows else "column_norms"):
        return False
    return across or A.shape[rows] < A.shape[not rows]
