"""Sparse factorization with pivoting, by SciPy's SuperLU."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from randlin._fill import dense_lines, longest_sparse_line
from randlin._operators import SparseMatrix
from randlin._problem import Problem
from randlin._problem._budget import Budget
from randlin._problem._ordering import Ordering, ordering, structurally_singular
from randlin._threads import superlu
from randlin._typing import Array, Sparse
from randlin._unpatched import unpatched
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._direct._scaled import Method, Scaled, Solve, words

# Columns that SuperLU updates together. Wider panels suit large fronts and narrower ones small.
_PANEL = 8
# The share of its bound that a pivoted factor usually fills.
_FILLED = 0.5
# The entries in a piece of a dense row. More add fewer unknowns, and couple more columns.
_PIECE = 16


class _Stretch(NamedTuple):
    """Cuts dense `rows` into pieces, joined by their partial sums as new unknowns (Grcar, 1990).

    A dense row that became a pivot would fill all rows after it. `piece` is that of each column.
    The first keeps the number of its row, so the system is padded with zeros and is otherwise A's.
    """

    rows: Array
    piece: Array

    def __call__(self, A: Sparse) -> Sparse:
        n, entries = A.shape[0], A.tocoo()
        new = n + np.arange(len(self.rows) * self.piece.max()).reshape(len(self.rows), -1)
        chains = np.column_stack([self.rows, new])
        chain = np.full(n, -1)
        chain[self.rows] = np.arange(len(self.rows))
        i, j = entries.row.astype(np.int64), entries.col
        cut = chain[i] >= 0
        i[cut] = chains[chain[i[cut]], self.piece[j[cut]]]
        ones, new = np.ones(new.size), new.ravel()
        places = np.r_[i, chains[:, :-1].ravel(), new], np.r_[j, new, new]
        return sparse.csr_array((np.r_[entries.data, ones, -ones], places), (n + new.size,) * 2)


def pivoted_lu(problem: Problem, *, shifted: bool) -> Method:
    """Return LU with partial pivoting.

    Its memory is bounded whichever rows are exchanged, also if the diagonal is to be `shifted`.
    """
    A = problem.sparse
    assert A is not None
    n, pattern, stretch = A.shape[0], A.csr, None
    if shifted and not A.diagonal().all():
        pattern = abs(pattern) + sparse.eye_array(n, format="csr")
        order = _ordering(pattern, problem.budget)
    else:
        order = ordering(problem, pivoting=True)
    entries, flops, lengths = order.entries, order.flops, np.diff(pattern.indptr)
    if (dense := np.flatnonzero(dense_lines(pattern))).size:  # It has left these out.
        entries, flops = n * (n - 1) / 2, n**3 / 3
        # Columns that are eliminated together share a piece. Many rows need longer pieces, since
        # each adds a column to every front.
        width = max(math.ceil(_PIECE * n / lengths[dense].mean()), dense.size)
        if width + 2 <= longest_sparse_line(n):
            cuts = _Stretch(dense, order.place // width)
            longer = _ordering(cuts(pattern), problem.budget, flops)
            if longer.complete and longer.entries < entries:
                order, stretch, entries, flops = longer, cuts, longer.entries, longer.flops
    n, size = len(order.place), words(A) * _FILLED * entries
    setup = 0.35 * words(A) * _FILLED**2 * flops + 45 * size + 60 * A.work + 500 * n + 1e6
    peak = (4 + 8 * words(A)) * (2 * entries + 3 * A.work) + 300 * n
    cost = Quote(setup, 4 * size + 50 * n + 30_000, 1, peak)
    return Method("LU (SuperLU)", cost, partial(_factor, order, stretch))


def _ordering(pattern: Sparse, budget: Budget, most_flops: float = math.inf) -> Ordering:
    order = Ordering(SparseMatrix(pattern, rescale=False), pivoting=True)
    order.advance(budget, most_flops)
    return order


def _factor(ordering: Ordering, stretch: _Stretch | None, S: Scaled) -> Solve:
    entries = S.csr()
    if structurally_singular(entries):  # SuperLU would call BLAS with negative sizes.
        raise np.linalg.LinAlgError("A is singular whatever the values of its entries")
    n, place, order = entries.shape[0], ordering.place, ordering.order
    # The rows move with the columns, since pivoting prefers the diagonal.
    rows = (stretch(entries) if stretch else entries)[order]
    pattern = place.take(rows.indices), rows.indptr.astype(np.intc, copy=False)
    permuted = sparse.csr_array((rows.data, *pattern), rows.shape).tocsc()
    try:
        factors = superlu(partial(unpatched(splu), permuted, "NATURAL", relax=1, panel_size=_PANEL))
    except RuntimeError as error:
        if "malloc" in str(error).lower():
            raise MemoryError(str(error)) from error
        raise np.linalg.LinAlgError(str(error)) from error

    def solve(B: Array, adjoint: bool) -> Array:
        if len(order) > n:
            B = np.concatenate([B, np.zeros((len(order) - n, *B.shape[1:]), B.dtype)])
        return factors.solve(B.take(order, 0), "NH"[adjoint]).take(place[:n], 0)

    return solve
