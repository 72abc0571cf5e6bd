"""The adjoint of a matrix, as one that a solver can take in its place."""

from types import SimpleNamespace

import numpy as np

from randlin._operators._base import Matrix, MissingAccessError
from randlin._operators._dense import DenseMatrix
from randlin._operators._hermitian import HermitianMatrix
from randlin._operators._implicit import ImplicitMatrix
from randlin._operators._sparse import SparseMatrix
from randlin._typing import Array


def adjoint_matrix(A: Matrix) -> Matrix:
    """Return ``A^H``, in the units of A. Real entries are not copied."""
    if isinstance(A, HermitianMatrix):
        return A
    turned: Matrix
    if isinstance(A, SparseMatrix):
        turned = SparseMatrix((A.csr if A.by_rows else A.csc).T.conj(copy=False), rescale=False)
    elif isinstance(A, DenseMatrix):
        turned = DenseMatrix(A.array.T.conj() if A.dtype.kind == "c" else A.array.T, rescale=False)
        turned.mapped = A.mapped and A.dtype.kind != "c"
    elif not A.has_adjoint():
        raise MissingAccessError(f"trans needs the adjoint of {A.name}, which has no rmatvec")
    else:
        return _of_operator(A)
    turned.scale, turned.name = A.scale, A.name
    return turned


def _of_operator(A: Matrix) -> Matrix:
    def back(y: Array) -> Array:
        return A.rmatvec(np.ascontiguousarray(y)) / A.scale

    def forward(x: Array) -> Array:
        return A.matvec(np.ascontiguousarray(x)) / A.scale

    source = SimpleNamespace(shape=A.shape[::-1], dtype=A.dtype, matvec=back, rmatvec=forward)
    if A.has_columns:
        source.rows = lambda indices: A.columns(indices).T.conj() / A.scale
    if A.has_rows:
        source.columns = lambda indices: A.rows(indices).T.conj() / A.scale
    turned = ImplicitMatrix(source, A.name)
    turned.scale, turned.work = A.scale, A.work
    return turned
