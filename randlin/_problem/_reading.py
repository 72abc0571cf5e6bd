"""Reading an operator's rows or columns into a sparse matrix."""

import numpy as np
from scipy import sparse

from randlin import _checks
from randlin._operators import Matrix
from randlin._typing import Sparse
from randlin._vectors import epsilon

# Rows that are read to learn how full a matrix is.
_SAMPLE = 8
# A matrix with a smaller share of nonzeros is worth a sparse copy.
_SPARSE = 0.1


def read_entries(A: Matrix, memory: float) -> Sparse:
    """Read every row or column into CSR form, for as long as they fit into `memory`.

    An operator that offers neither pays one product a column.
    """
    by_rows = A.has_rows
    parts, size = [], 0
    for _, block in A.blocks(transposed=not by_rows):
        parts.append(sparse.csr_array(block, copy=True))  # The operator may use its arrays again.
        size += parts[-1].data.nbytes + parts[-1].indices.nbytes
        # Stacking the parts copies them.
        _checks.within_memory(2 * size, f"a sparse copy of {A.name}", memory)
    if not parts:
        return sparse.csr_array(A.shape, dtype=A.dtype)
    stacked = sparse.vstack(parts, format="csr")
    return stacked if by_rows else stacked.T.tocsr()


def sample_rows(A: Matrix) -> tuple[float, bool]:
    """Estimate the nonzeros of A from a few rows, and tell if a sparse copy would serve.

    A Laplacian needs one for its null space, however full it is.
    """
    count, length = A.shape if A.has_rows else A.shape[::-1]
    indices = np.arange(0, count, max(count // _SAMPLE, 1))
    rows = A.lines(indices, transposed=not A.has_rows)
    filled = (rows.nnz if sparse.issparse(rows) else np.count_nonzero(rows)) / len(indices)
    balanced = abs(rows.sum(axis=1)) <= 100 * epsilon(A.dtype) * abs(rows).sum(axis=1)
    return filled * count, bool(filled < _SPARSE * length or (count == length and balanced.all()))
