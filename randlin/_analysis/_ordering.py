"""An order of elimination that keeps the factors sparse, and their size under it."""

import math

import numpy as np

from randlin import _kernels
from randlin._analysis._facts import Analysis
from randlin._operators import Compressed, SparseMatrix
from randlin._typing import Array

# Nodes with more neighbours than this multiple of sqrt(n) go last. Keeping them in the graph
# orders a little better, in quadratic time.
_DENSE = 10
# Entries that one call of the kernel reads, between looks at Ctrl-C and at the work predicted.
_VISITS = 200_000
# Buckets in which equal lists meet, a power of two. More mean fewer comparisons and more misses.
_BUCKETS = 4096

_NODE = np.dtype(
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
    ],
    align=True,
)
_STATE = np.dtype(
    [
        ("left", np.int64),  # Variables still to eliminate.
        ("free", np.int64),  # The first unused place in the pool.
        ("stamp", np.int64),  # Above all marks.
        ("least", np.int64),  # No queue below this one holds anything.
        ("retired", np.int64),  # The length of the history of eliminated and merged nodes.
        ("front", np.int64),  # The size of the last element.
        ("flops", np.float64),  # As in `Ordering`, so far.
    ],
    align=True,
)


class Ordering:
    """A symmetric permutation for the pattern of ``A + A^T``, worked out as far as is asked.

    The counts are exact for a factor without pivoting, except that dense rows can leave them a
    little high.

    Attributes
    ----------
    place : ndarray or None
        The position of each row and column, once the ordering is complete.
    entries : float
        Those below the diagonal of the triangular factor.
    flops : float
        The sum over its columns of their squared counts: the multiplications of an LU
        factorization. While the ordering is incomplete, a low estimate of that.
    symmetry : float
        The share of the entries off the diagonal whose mirror image is stored too.
    """

    def __init__(self, A: SparseMatrix) -> None:
        n, rows = A.shape[0], A.csr
        self._pattern = rows.indptr.copy(), rows.indices.copy()
        self._seen = A
        self.place: Array | None = None
        self.entries = self.flops = 0.0
        self._nodes = nodes = np.zeros(n, _NODE)
        self._pool = np.empty(2 * rows.nnz + 2 * n, np.uint32)
        patterns = *Compressed.of(rows)[:2], *Compressed.of(A.csc)[:2]
        edges = _kernels.ordering.join(*patterns, nodes, self._pool)
        stored = rows.nnz - np.count_nonzero(A.diagonal())
        self.symmetry = min(2 - edges / stored, 1.0) if edges else 1.0
        limit = int(_DENSE * math.sqrt(n))
        self._dense = np.flatnonzero(nodes["length"] > limit)
        self._queues = np.full(n + 1, -1, np.int32)
        _kernels.ordering.begin(nodes, self._queues, limit)
        self._history = np.empty(n - len(self._dense), np.int32)
        self._state = np.array([(len(self._history), edges, 2, 0, 0, 0, 0.0)], _STATE)

    def fits(self, A: SparseMatrix) -> bool:
        """Tell whether `A` has the pattern that this ordering is for."""
        if A is not self._seen:
            if not all(map(np.array_equal, self._pattern, (A.csr.indptr, A.csr.indices))):
                return False
            self._seen = A
        return True

    def advance(self, most_flops: float = math.inf) -> None:
        """Go on until the ordering is complete, or its factor would take more than `most_flops`."""
        while self.place is None and self.flops <= most_flops:
            state, nodes = self._state[0], self._nodes
            if not state["left"]:
                self._finish()
                return
            if state["free"] + state["left"] > len(self._pool):
                fresh = np.empty(2 * (nodes["length"].sum() + len(nodes)), np.uint32)
                used = _kernels.ordering.compact(nodes, self._pool, fresh)
                self._pool, state["free"] = fresh, used
            buckets = np.full(_BUCKETS, -1, np.int32)
            graph = nodes, self._pool, self._queues, buckets, self._history
            _kernels.ordering.eliminate(*graph, self._state, _VISITS)
            front = float(state["front"])
            self.flops = max(self.flops, float(state["flops"]) + front**3 / 3)

    def _finish(self) -> None:
        nodes, place = self._nodes, np.empty(len(self._nodes), np.int32)
        _kernels.ordering.number(nodes, self._pool, self._history, self._dense, place)
        pivots = np.flatnonzero(nodes["elements"])
        width = np.append(nodes["elements"][pivots], len(self._dense)).astype(float)
        below = np.append(nodes["degree"][pivots], 0).astype(float)
        self.entries = float(np.sum(width * (below + (width - 1) / 2)))
        squares = below * (below + width - 1) + (width - 1) * (width - 0.5) / 3
        self.flops = float(np.sum(width * squares))
        self.place = place
        del self._nodes, self._pool, self._queues, self._history


def ordering(facts: Analysis, most_flops: float = math.inf) -> Ordering:
    """Return the ordering of the sparse entries, complete unless it passes `most_flops`.

    It is carried to the next matrix, and serves that too if the pattern is the same.
    """
    A = facts.sparse
    assert A is not None
    # It is taken out meanwhile, so that Ctrl-C leaves none behind in an unknown state.
    found: Ordering | None = facts.carried.pop("ordering", None)
    if found is None or not found.fits(A):
        found = Ordering(A)
    found.advance(most_flops)
    facts.carried["ordering"] = found
    return found
