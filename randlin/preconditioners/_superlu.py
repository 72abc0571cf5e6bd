"""Sparse factorization with pivoting, by SciPy's SuperLU."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from randlin._analysis._ordering import Ordering, structurally_singular
from randlin._operators import SparseMatrix
from randlin._threads import superlu
from randlin.preconditioners._scaled import Method, Scaled, Solve, words
from randlin.preconditioners._spec import Cost

# Columns that SuperLU updates together. Wider panels suit large fronts and narrower ones small.
_PANEL = 8
# The share of its bound that a pivoted factor usually fills.
_FILLED = 0.5


def pivoted_lu(A: SparseMatrix, order: Ordering) -> Method:
    """Return LU with partial pivoting, given an ordering that allows for it."""
    n, size = A.shape[0], words(A) * _FILLED * order.entries
    setup = 0.35 * words(A) * _FILLED**2 * order.flops + 45 * size + 60 * A.work + 500 * n + 1e6
    peak = (4 + 8 * words(A)) * (2 * order.entries + 3 * A.work) + 300 * n
    cost = Cost(setup, 4 * size + 50 * n + 30_000, 1, peak)
    return Method("LU (SuperLU)", cost, partial(_factor, order))


def _factor(ordering: Ordering, S: Scaled) -> Solve:
    place, order = ordering.place, ordering.order
    entries = S.csr()
    if structurally_singular(entries):  # SuperLU would call BLAS with negative sizes.
        raise np.linalg.LinAlgError("A is singular whatever the values of its entries")
    rows = entries[order]  # They move with the columns, since pivoting prefers the diagonal.
    pattern = place.take(rows.indices), rows.indptr.astype(np.intc, copy=False)
    permuted = sparse.csr_array((rows.data, *pattern), rows.shape).tocsc()
    try:
        factors = superlu(partial(splu, permuted, "NATURAL", relax=1, panel_size=_PANEL))
    except RuntimeError as error:
        if "malloc" in str(error).lower():
            raise MemoryError(str(error)) from error
        raise np.linalg.LinAlgError(str(error)) from error
    return lambda B, adjoint: factors.solve(B.take(order, 0), "NH"[adjoint]).take(place, 0)
