"""From whatever the caller passed to a `Matrix`."""

from types import SimpleNamespace

import numpy as np
from scipy.sparse import issparse

from randlin import _checks
from randlin._operators._base import BLOCK_ENTRIES, Matrix, safe_scale
from randlin._operators._chunked import ChunkedMatrix
from randlin._operators._chunks import is_dask_array
from randlin._operators._composite import assembled
from randlin._operators._dense import DenseMatrix
from randlin._operators._implicit import ImplicitMatrix
from randlin._operators._sparse import SparseMatrix
from randlin._typing import Array, MatrixLike


def as_matrix(A: MatrixLike, name: str = "A") -> Matrix:
    """Wrap `A` without copying it, wherever its layout can be used as it is."""
    if isinstance(A, Matrix):
        return A
    if isinstance(A, np.ndarray):
        return _dense(A, name)
    if is_dask_array(A):
        return ChunkedMatrix(A, name)
    if hasattr(A, "to_scipy_sparse"):  # pydata/sparse
        A = A.to_scipy_sparse()
    if issparse(A):
        return SparseMatrix(A, name)
    if hasattr(type(A), "_as_matrix"):  # randlin's own structured operators
        matrix: Matrix = A._as_matrix(name)
        return matrix
    if any(base.__module__ == "petsc4py.PETSc" for base in type(A).__mro__):
        raise TypeError(f"{name} is PETSc's; only cg, gmres, lsqr, solve and Solver take such an A")
    readers = (getattr(A, method, None) for method in ("matvec", "rows", "columns"))
    if hasattr(A, "shape") and any(map(callable, readers)):
        return assembled(A, name) or ImplicitMatrix(A, name)
    if hasattr(A, "__array_namespace__") or hasattr(A, "__dlpack__"):  # The array API standard
        return _dense(A, name)
    raise TypeError(
        f"{name} must be an array, a sparse matrix, a LinearOperator, or an object with shape and "
        f"matvec, rows or columns; type not understood: {type(A).__name__}"
        + ("; wrap an array on disk with dask.array.from_array" if hasattr(A, "chunks") else "")
    )


def _dense(A: MatrixLike, name: str) -> Matrix:
    array = _checks.unmasked(A, name)
    if isinstance(A, np.memmap) and A.ndim == 2:
        return _mapped(array, name)
    return DenseMatrix(np.atleast_2d(array), name)


def _mapped(array: Array, name: str) -> Matrix:
    """Wrap a memory map. One that kernels cannot read as it is gets converted block by block."""
    dtype = _checks.floating(array.dtype, name)
    readable = array.dtype == dtype and array.flags.aligned and array.itemsize in array.strides
    if array.size <= BLOCK_ENTRIES or (readable and safe_scale(array) == 1):
        dense = DenseMatrix(array, name)
        dense.mapped = True
        return dense
    source = SimpleNamespace(shape=array.shape, dtype=dtype, rows=array.__getitem__)
    matrix = ImplicitMatrix(source, name)
    matrix.work = float(array.size)
    return matrix


def as_square(A: MatrixLike, name: str = "A") -> Matrix:
    """Wrap `A`, which must be square."""
    matrix = as_matrix(A, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"{name} must be square, got shape {matrix.shape}; lsqr and lsmr take any shape"
        )
    return matrix
