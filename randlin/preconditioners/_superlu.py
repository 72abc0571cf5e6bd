"""Sparse factorizations by SciPy's SuperLU."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from randlin._analysis._ordering import Ordering
from randlin._checks import UnsuitableError
from randlin._operators import SparseMatrix
from randlin._threads import superlu
from randlin._typing import Array, Sparse
from randlin.preconditioners._scaled import Method, Scaled, Solve, double
from randlin.preconditioners._spec import Cost

_TITLE = "LU (SuperLU)"
# The least size of a diagonal entry when rows are not exchanged. The error of raising one to it
# is about this, and that of rounding is eps over this.
_LEAST_PIVOT = 1e-8
# What pivoting multiplies the entries of a factor by, against a symmetric ordering.
_PIVOTING_FILL = 2.5


def superlu_cost(A: SparseMatrix, entries: float, flops: float) -> Cost:
    """Return the cost of factors with `entries` in each triangle."""
    n, words = A.shape[0], double(A.dtype).itemsize / 8
    setup = words * (0.35 * flops + 45 * entries) + 60 * A.work + 500 * n
    step = words * 4 * entries + 50 * n
    return Cost(setup, step, 1, (4 + 8 * words) * (2 * entries + 3 * A.work) + 300 * n)


def diagonal_lu(A: SparseMatrix, order: Ordering) -> Method:
    """Return LU with its pivots on the diagonal, which keeps the fill that was predicted."""
    assert order.place is not None
    cost = superlu_cost(A, order.entries, order.flops)
    return Method(_TITLE, cost, partial(_on_the_diagonal, order.place), False)


def pivoted_lu(A: SparseMatrix, order: Ordering) -> Method:
    """Return LU with partial pivoting and SuperLU's own ordering, as in SciPy's ``spsolve``."""
    cost = superlu_cost(A, _PIVOTING_FILL * order.entries, _PIVOTING_FILL**2 * order.flops)
    return Method(_TITLE, cost, _pivoted, True)


def _factor(S: Sparse, **options: Any) -> Solve:
    if S.nnz > np.iinfo(np.intc).max:
        raise UnsuitableError("A has more entries than SuperLU can count")
    S.indices, S.indptr = (a.astype(np.intc, copy=False) for a in (S.indices, S.indptr))
    try:
        factors = superlu(lambda: splu(S, **options))
    except RuntimeError as error:
        if "malloc" in str(error).lower():
            raise MemoryError(str(error)) from error
        raise np.linalg.LinAlgError(str(error)) from error
    return lambda B, adjoint: factors.solve(B, "H" if adjoint else "N")


def _pivoted(S: Scaled) -> Solve:
    return _factor(S.csr().tocsc())


def _on_the_diagonal(place: Array, S: Scaled) -> Solve:
    order = np.empty(len(place), np.intp)
    order[place] = np.arange(len(place))
    rows = regularised(S)[order]
    permuted = sparse.csr_array((rows.data, place.take(rows.indices), rows.indptr), rows.shape)
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 8}
    solve = _factor(permuted.tocsc(), **options)
    return lambda B, adjoint: solve(B.take(order, 0), adjoint).take(place, 0)


def regularised(S: Scaled) -> Sparse:
    """Return the entries, with those of the diagonal raised to the size that a pivot needs.

    Each takes the sign that eliminating its neighbours would give it. That makes a saddle point
    quasi-definite, so that it has a factorization in any order (Vanderbei, 1995).
    """
    entries, diagonal = S.csr(), S.diagonal()
    small = abs(diagonal) < _LEAST_PIVOT
    if not small.any():
        return entries
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=~small)
    mirror = entries[small].conj() if S.hermitian else entries[:, small].T
    expected = diagonal[small] - entries[small].multiply(mirror) @ inverses
    raised = np.zeros_like(diagonal)
    raised[small] = _LEAST_PIVOT * np.where(expected == 0, 1, np.sign(expected)) - diagonal[small]
    return entries + sparse.diags_array(raised, format="csr")
