"""The entries of any operator, for methods that cannot do without them."""

import numpy as np
from scipy import sparse

from randlin import _checks
from randlin._operators._base import Matrix, batches
from randlin._operators._dense import DenseMatrix
from randlin._operators._probing import recover
from randlin._operators._sparse import SparseMatrix
from randlin._typing import Sparse


def read_entries(A: Matrix) -> Sparse | None:
    """Read every row or column into CSR form, or return None once they pass the cap on memory.

    An operator that offers neither pays one product a column.
    """
    by_rows = A.has_rows
    parts, size = [], 0
    for indices in batches(*(A.shape if by_rows else A.shape[::-1])):
        parts.append(sparse.csr_array(A.rows(indices) if by_rows else A.columns(indices).T))
        size += parts[-1].data.nbytes + parts[-1].indices.nbytes
        if 2 * size > _checks.MEMORY_CAP:  # Stacking the parts copies them.
            return None
    if not parts:
        return sparse.csr_array(A.shape, dtype=A.dtype)
    stacked = sparse.vstack(parts, format="csr")
    return stacked if by_rows else stacked.T.tocsr()


def explicit(A: Matrix, rng: np.random.Generator) -> DenseMatrix | SparseMatrix:
    """Return `A` if it is stored, or else its entries."""
    if not isinstance(A, (DenseMatrix, SparseMatrix)):
        found = None if A.has_rows or A.has_columns else recover(A, rng)
        A = as_sparse(A) if found is None else SparseMatrix(found, A.name, rescale=False)
    A.require_finite()
    return A


def as_sparse(A: Matrix) -> SparseMatrix:
    """Return `A` if it is sparse, or else its entries."""
    if isinstance(A, SparseMatrix):
        return A
    found = read_entries(A)
    if found is None:
        raise ValueError(
            f"the entries of {A.name} need more memory than the cap of "
            f"{_checks.MEMORY_CAP / 2**30:.0f} GiB"
        )
    return SparseMatrix(found, A.name, rescale=False)
