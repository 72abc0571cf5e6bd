"""From whatever the caller passed to a `Matrix`."""

import numpy as np
from scipy.sparse import issparse

from randlin._operators._base import Matrix
from randlin._operators._dense import DenseMatrix
from randlin._operators._implicit import ImplicitMatrix
from randlin._operators._sparse import SparseMatrix
from randlin._typing import MatrixLike


def as_matrix(A: MatrixLike, name: str = "A") -> Matrix:
    """Wrap `A` without copying it, wherever its layout can be used as it is."""
    if isinstance(A, Matrix):
        return A
    if isinstance(A, np.ndarray):
        if np.ma.is_masked(A):
            raise ValueError(f"{name} has masked entries; fill or drop them first")
        return DenseMatrix(np.atleast_2d(np.asarray(A)), name)
    if hasattr(A, "to_scipy_sparse"):  # pydata/sparse
        A = A.to_scipy_sparse()
    if issparse(A):
        return SparseMatrix(A, name)
    if hasattr(type(A), "_as_matrix"):  # randlin's own structured operators
        matrix: Matrix = A._as_matrix(name)
        return matrix
    readers = (getattr(A, method, None) for method in ("matvec", "rows", "columns"))
    if hasattr(A, "shape") and any(map(callable, readers)):
        return ImplicitMatrix(A, name)
    raise TypeError(
        f"{name} must be an array, a sparse matrix, a LinearOperator, or an object with shape and "
        f"matvec, rows or columns; type not understood: {type(A).__name__}"
    )


def as_square(A: MatrixLike, name: str = "A") -> Matrix:
    """Wrap `A`, which must be square."""
    matrix = as_matrix(A, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"{name} must be square, got shape {matrix.shape}; lsqr and lsmr take any shape"
        )
    return matrix
