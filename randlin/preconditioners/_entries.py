"""Access to the entries that the sparse preconditioners are built from."""

import numpy as np

from randlin._operators import Matrix, SparseMatrix, as_square
from randlin._operators._explicit import as_sparse
from randlin._operators._probing import recover
from randlin._operators._survey import Survey
from randlin._typing import MatrixLike


def _sparse_entries(A: Matrix, rng: np.random.Generator) -> SparseMatrix:
    if isinstance(A, SparseMatrix):
        return A
    entries = as_sparse(A).csr if A.has_rows or A.has_columns else recover(A, rng)
    if entries is None:
        raise TypeError(
            "this preconditioner needs the entries of A, which has no rows() and is no stencil "
            "that probing recovers; Nystrom needs only matvec"
        )
    matrix = SparseMatrix(entries)
    matrix.scale *= A.scale
    return matrix


def definite_survey(A: MatrixLike | Survey, rng: np.random.Generator) -> Survey:
    """Survey `A`, which must be finite and have a diagonal of one sign."""
    if isinstance(A, Survey):
        return A
    matrix = _sparse_entries(as_square(A), rng)
    matrix.require_finite()
    survey = Survey(matrix)
    if not survey.sign:
        raise ValueError("A is not definite: its diagonal has entries of both signs")
    return survey
