"""An order of elimination that keeps the factors sparse, and their size under it."""

import math
import weakref
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._checks import UnsuitableError
from randlin._fill import longest_sparse_line, pattern_of
from randlin._operators import Compressed, Matrix, SparseMatrix
from randlin._problem._base import Problem
from randlin._problem._budget import Budget, OverBudgetError, on_one_thread, out_of_cache
from randlin._problem._cache import Key
from randlin._typing import Array, Sparse

# Entries that one call of the kernel reads, between looks at Ctrl-C and at the work predicted.
_VISITS = 200_000
# The work of reading one, and the least of a counted flop, which says when to put an ordering off.
_VISIT, _LEAST_FLOP = 12, 0.02
# Buckets in which equal lists meet, a power of two. More mean fewer comparisons and more misses.
_BUCKETS = 4096
# The most entries in the pool, so that its positions fit 32 bits with room for an element.
_MOST_ENTRIES = 2**30


def _record(fields: list[tuple[str, type]]) -> np.dtype[Any]:
    """Return a type whose fields are attributes, with the compiler switched off too."""
    return np.dtype((np.record, np.dtype(fields, align=True)))


_NODE = _record(
    [
        ("mark", np.int64),  # Scratch, measured from the stamp. 0 for an absorbed element.
        ("start", np.int32),  # Its list in the pool.
        ("length", np.int32),
        ("elements", np.int32),  # Those in a variable's list; or the variables of a pivot.
        ("weight", np.int32),  # The variables that it stands for; 0 if it is not in the graph.
        ("degree", np.int32),  # The weight of its neighbours: a bound, but exact for an element.
        ("parent", np.int32),  # What absorbed it, or -1.
        ("next", np.int32),  # Its queue. The first has -1 - score for its previous one.
        ("previous", np.int32),
    ]
)
_STATE = _record(
    [
        ("left", np.int64),  # Variables still to eliminate.
        ("free", np.int64),  # The first unused place in the pool.
        ("stamp", np.int64),  # Above all marks.
        ("least", np.int64),  # No queue below this one holds anything.
        ("retired", np.int64),  # The length of the history of eliminated and merged nodes.
        ("flops", np.float64),  # As in `Ordering`, so far.
    ]
)


class Ordering:
    """An order of elimination for the pattern of ``A + A^T``, worked out as far as is asked.

    With `pivoting` it is for that of ``A^T A``, whose factor holds those of `A` whichever rows are
    exchanged (George and Ng, 1985). Dense rows are then left out. The counts are exact for the
    pattern, except that dense columns can leave them a little high.

    Attributes
    ----------
    complete : bool
        Whether it has been worked out to the end.
    place, order : ndarray
        Once it is complete, the position of each column, and the column at each position.
    pivots : tuple of ndarray
        For each run of columns that are eliminated together: their number, that of the rows below
        them, and whether the run before is its child in the tree.
    structure : object
        What a factorization has worked out from the pattern, kept for the next one.
    entries : float
        Those below the diagonal of the triangular factor.
    flops : float
        The sum over its columns of their squared counts: the multiplications of an LU
        factorization. While the ordering is incomplete, a low estimate of that.
    """

    def __init__(self, A: SparseMatrix, pivoting: bool) -> None:
        n = A.shape[0]
        if 2 * (A.csr.nnz + n) > _MOST_ENTRIES:
            raise UnsuitableError(
                f"a sparse factorization takes at most {_MOST_ENTRIES // 2:,} entries and rows "
                f"together, and A has {A.csr.nnz + n:,}"
            )
        self._pattern = A.csr.indptr.copy(), A.csr.indices.copy()
        self._seen = weakref.ref(A)
        self.complete, self._least_work = False, least_work(A)
        self._visit = _VISIT * _slowing(A)
        self.structure: Any = None
        self.entries = self.flops = 0.0
        self._nodes, self._pool, free = (_product_graph if pivoting else _sum_graph)(A)
        self._nodes["parent"], self._nodes["mark"] = -1, 1
        self._dense = np.flatnonzero(self._nodes["weight"][:n] == 0)
        self._queues = np.full(n + 1, -1, np.int32)
        _kernels.ordering.begin(self._nodes, self._queues)
        self._history = np.empty(n - len(self._dense), np.int32)
        self._state = np.array([(len(self._history), free, 2, 0, 0, 0.0)], _STATE)

    def fits(self, A: SparseMatrix) -> bool:
        """Tell whether `A` has the pattern that this ordering is for."""
        if A is not self._seen():
            if not all(map(np.array_equal, self._pattern, (A.csr.indptr, A.csr.indices))):
                return False
            self._seen = weakref.ref(A)
        return True

    def advance(self, budget: Budget, most_flops: float = math.inf) -> None:
        """Go on until the ordering is complete, or its factor would take more than `most_flops`.

        It stops the action if the `budget` runs out, or the factor would cost more than its stake.
        """
        state = self._state[0]
        while not self.complete and self.flops <= most_flops:
            left, flops, nodes = int(state["left"]), float(state["flops"]), self._nodes
            if not left:
                self._finish()
                return
            budget.require(self._visit * _VISITS, stake=self._least_work + _LEAST_FLOP * self.flops)
            if state["free"] + left > len(self._pool):
                size = min(2 * (nodes["length"].sum() + left), _MOST_ENTRIES + left)
                fresh = np.empty(size, np.uint32)
                state["free"] = _kernels.ordering.compact(nodes, self._pool, fresh)
                self._pool = fresh
            buckets = np.full(_BUCKETS, -1, np.int32)
            graph = nodes, self._pool, self._queues, buckets, self._history
            unused = _kernels.ordering.eliminate(*graph, self._state, _VISITS)
            budget.charge(self._visit * (_VISITS - max(unused, 0)))
            # Columns grow until the rest is dense, and there they average a third of the first.
            recent = (state["flops"] - flops) / (left - state["left"])
            self.flops = float(state["flops"] + recent * state["left"] / 3)

    def _finish(self) -> None:
        nodes, place = self._nodes, np.empty(len(self._queues) - 1, np.int32)
        _kernels.ordering.number(nodes, self._pool, self._history, self._dense, place)
        self.place, self.order = place, np.empty(len(place), np.intp)
        self.order[place] = np.arange(len(place))
        ordered = self.order[: len(self._history)]
        pivots = nodes.take(ordered[nodes["elements"][ordered] > 0])
        self.pivots = (
            np.append(pivots["elements"], len(self._dense)),
            np.append(pivots["degree"], 0),
            np.append(pivots["weight"] > pivots["elements"], False),
        )
        width, below = (counts.astype(float) for counts in self.pivots[:2])
        self.entries = float(np.sum(width * (below + (width - 1) / 2)))
        squares = below * (below + width - 1) + (width - 1) * (width - 0.5) / 3
        self.flops = float(np.sum(width * squares))
        self.complete = True
        del self._nodes, self._pool, self._queues, self._history


def _sum_graph(A: SparseMatrix) -> tuple[Array, Array, int]:
    """Return the nodes and the pool for ``A + A^T``, and how much of the pool is used."""
    n = A.shape[0]
    nodes, pool = np.zeros(n, _NODE), np.empty(2 * (A.csr.nnz + n), np.uint32)
    by_rows, by_columns = (Compressed.of(side)[:2] for side in (A.csr, A.transposed_pattern))
    free = _kernels.ordering.join(*by_rows, *by_columns, nodes, pool)
    nodes["degree"] = nodes["length"]
    nodes["weight"] = nodes["length"] <= longest_sparse_line(n)
    return nodes, pool, free


def _product_graph(A: SparseMatrix) -> tuple[Array, Array, int]:
    """Return the same for ``A^T A``, without forming it: each row starts as an element."""
    n = A.shape[0]
    limit = longest_sparse_line(n)
    rows = pattern_of(A.csr)
    rows = rows[np.diff(rows.indptr) <= limit]
    columns = rows.T.tocsr()
    nodes = np.zeros(n + rows.shape[0], _NODE)
    variables, elements = nodes[:n], nodes[n:]
    variables["start"], elements["start"] = columns.indptr[:-1], rows.nnz + rows.indptr[:-1]
    variables["length"] = variables["elements"] = np.diff(columns.indptr)
    elements["length"] = np.diff(rows.indptr)
    variables["weight"] = variables["length"] <= limit
    elements["degree"] = rows @ variables["weight"]
    variables["degree"] = np.clip(columns @ (elements["degree"] - 1.0), 0, n)
    pool = np.empty(min(4 * rows.nnz + n, _MOST_ENTRIES + n), np.uint32)
    pool[: rows.nnz], pool[rows.nnz : 2 * rows.nnz] = columns.indices + n, rows.indices
    return nodes, pool, 2 * rows.nnz


def structurally_singular(A: Sparse) -> bool:
    """Tell whether no order of the rows of a square CSR matrix puts entries all down its diagonal.

    SciPy's ``structural_rank`` can take minutes on a mesh whose rows are shuffled.
    """
    n = A.shape[0]
    row_of = np.where(A.diagonal() != 0, np.arange(n), -1)
    column_of, missing, backward = row_of.copy(), np.count_nonzero(row_of < 0), False
    while missing:
        scratch = np.zeros((3, n), np.int64)
        pattern = Compressed.of(A)[:2]
        if not (found := _kernels.ordering.augment(*pattern, row_of, column_of, scratch, backward)):
            return True
        missing, backward = missing - found, not backward
    return False


def least_work(A: SparseMatrix) -> float:
    """Return the work of a factorization apart from its fill."""
    return 50 * A.work + 200 * A.shape[0] + 500_000


def least_bytes(A: Matrix) -> float:
    """Return its memory apart from the fill. An ordering takes about as much."""
    return 20 * A.work + 250 * A.shape[0]


def ordering_work(A: Matrix) -> float:
    """Return what an ordering usually costs. Long rows are mostly alike, and are merged early."""
    return _slowing(A) * (20 * A.work + 250 * A.shape[0]) + 500_000


def _slowing(A: Matrix) -> float:
    return on_one_thread(A.work) * out_of_cache(A.shape[0])


_ORDERINGS = {pivoting: Key[Ordering](lasts=True) for pivoting in (False, True)}


def ordering(problem: Problem, *, pivoting: bool = False) -> Ordering:
    """Return the complete ordering of the sparse entries. One that was stopped is taken up again.

    It is kept for the next matrix, and serves that too if the pattern is the same.
    """
    A, key, budget = problem.sparse, _ORDERINGS[pivoting], problem.budget
    assert A is not None
    # It is taken out meanwhile, so that Ctrl-C leaves none behind in an unknown state.
    found = problem.cache.pop(key)
    if found is None or not found.fits(A):
        if budget.on_loan:  # To begin what cannot be finished would waste it.
            budget.require(ordering_work(A))
            # Where factors fill in it is dearer, and a definite A is also likelier to do without.
            fill = problem.dominance.fill_factor
            budget.require(ordering_work(A) * fill * (fill if problem.definite else 1))
        budget.charge(ordering_work(A) / 4)
        found = Ordering(A, pivoting)
    try:
        found.advance(budget)
    except OverBudgetError:
        problem.cache.put(key, found)
        raise
    return problem.cache.put(key, found)
