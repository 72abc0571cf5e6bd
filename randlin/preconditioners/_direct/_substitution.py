"""A matrix that is triangular, in some order of its rows and columns, is its own factor."""

import numpy as np

from randlin import _kernels
from randlin._operators import SparseMatrix
from randlin._typing import Array
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._direct._scaled import Method, Scaled, Solve, words


def substitution(A: SparseMatrix) -> Method | None:
    """Return substitution, if `A` is such a matrix and has no zero for a pivot."""
    if triangular_solve(A) is None:
        return None
    n, size = A.shape[0], words(A) * A.work
    cost = Quote(25 * size + 60 * n + 300_000, 2 * size + 15 * n + 10_000, 1, 24 * size + 48 * n)
    return Method("substitution", cost, _factor)


def _factor(S: Scaled) -> Solve:
    entries = SparseMatrix(S.csr().copy(), rescale=False)  # It outlives the caller's indices.
    if (solve := triangular_solve(entries)) is None:
        raise np.linalg.LinAlgError("the shifted matrix is not triangular")
    return solve


def triangular_solve(A: SparseMatrix) -> Solve | None:
    """Return the solve with `A`, in its own precision, if one pass finds an order for it."""
    n = A.shape[0]
    steps, pivots = np.empty((n, 2), np.uint64), np.empty(n, A.dtype)
    if not _kernels.substitution.peel(*A.arrays, np.zeros((3, n), np.int64), steps, pivots):
        return None
    return substituting(A, steps, pivots)


def substituting(A: SparseMatrix, steps: Array, pivots: Array) -> Solve:
    """Return the solve that takes these `steps`, as `randlin._kernels.substitution` has them."""
    operands, by_rows = (*A.arrays, steps, pivots), A.by_rows

    def solve(B: Array, adjoint: bool) -> Array:
        B = np.ascontiguousarray((B.conj() if adjoint else B).T, pivots.dtype)
        X = np.zeros_like(B)
        for b, x in zip(np.atleast_2d(B), np.atleast_2d(X), strict=True):
            _kernels.substitution.solve(*operands, by_rows != adjoint, b, x)
        return (X.conj() if adjoint else X).T

    return solve
