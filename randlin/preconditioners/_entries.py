"""Access to the entries that the sparse preconditioners are built from."""

import numpy as np
from scipy import sparse

from randlin._operators import Matrix, SparseMatrix, as_square
from randlin._operators._base import batches
from randlin._operators._probing import recover
from randlin._operators._survey import Survey
from randlin._typing import MatrixLike


def sparse_entries(A: Matrix, rng: np.random.Generator, *, rescale: bool = True) -> SparseMatrix:
    """Return `A` as a sparse matrix, by reading its rows or by probing it."""
    if isinstance(A, SparseMatrix):
        return A
    if A.has_rows or A.has_columns:
        read = A.rows if A.has_rows else lambda indices: A.columns(indices).T.conj()
        blocks = [sparse.csr_array(read(indices)) for indices in batches(*A.shape)]
        entries = sparse.vstack(blocks, format="csr") if blocks else sparse.csr_array(A.shape)
    elif (entries := recover(A, rng)) is None:
        raise TypeError(
            "this preconditioner needs the entries of A, which has no rows() and is no stencil "
            "that probing recovers; Nystrom needs only matvec"
        )
    matrix = SparseMatrix(entries, rescale=rescale)
    matrix.scale *= A.scale
    return matrix


def definite_survey(A: MatrixLike | Survey, rng: np.random.Generator) -> Survey:
    """Survey `A`, which must be finite and have a diagonal of one sign."""
    if isinstance(A, Survey):
        return A
    matrix = sparse_entries(as_square(A), rng)
    matrix.require_finite()
    survey = Survey(matrix)
    if not survey.sign:
        raise ValueError("A is not definite: its diagonal has entries of both signs")
    return survey
