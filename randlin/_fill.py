"""The band of a sparse matrix: its width, and an order that narrows it. It needs no kernel."""

import math

import numpy as np
from scipy import sparse

from randlin._typing import Array, Sparse

# A matrix gains nothing with fewer unknowns; or if its band is narrower, or takes fewer flops.
LEAST = {"unknowns": 3000, "width": 30, "flops": 4e7}
# With more entries, a wide band is not worth a search for a narrow one in disguise.
_SEARCHED = 1_000_000
# A line is dense if it has more entries than this multiple of sqrt(n).
_DENSE = 10


def worth_ordering(A: Sparse) -> bool:
    """Tell whether randlin's direct solvers should beat SuperLU on a CSR or CSC matrix."""
    if A.shape[0] < LEAST["unknowns"] or not _wide(A, None):
        return False
    if A.nnz > _SEARCHED or dense_lines(A).any():
        return True
    return _wide(A, np.argsort(narrowing_order(A)))


def longest_sparse_line(n: int) -> float:
    """Return the length beyond which a line is set aside, since ordering it takes its square."""
    return _DENSE * math.sqrt(n)


def dense_lines(A: Sparse) -> Array:
    """Mark the dense rows of a square CSR matrix, or the dense columns of a CSC one."""
    return np.diff(A.indptr) > longest_sparse_line(A.shape[0])


def pattern_of(A: Sparse) -> Sparse:
    """Return the positions of a square CSR matrix, or of the transpose of a CSC one."""
    return sparse.csr_array((np.ones(len(A.indices), bool), A.indices, A.indptr), A.shape)


def narrowing_order(A: Sparse, *, symmetric: bool = True) -> Array:
    """Return the reverse Cuthill-McKee order, with the dense lines last.

    Unless the pattern may be taken for `symmetric`, the order is for that of ``A + A^T``.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = pattern_of(A)
    graph = graph if symmetric else graph + graph.T
    dense = dense_lines(graph)
    kept = np.flatnonzero(~dense)
    if dense.any():
        graph = graph[kept][:, kept]
    if graph.nnz:
        kept = kept[reverse_cuthill_mckee(graph, symmetric_mode=True)]
    return np.append(kept, np.flatnonzero(dense))


def reach(A: Sparse, place: Array | None = None) -> tuple[Array, Array]:
    """Return how far each line with entries extends below its own number, and how far above."""
    lines, indices = np.flatnonzero(np.diff(A.indptr)), A.indices[: A.indptr[-1]]
    starts = A.indptr[lines]
    if place is not None:
        lines, indices = place[lines], place[indices]
    first, last = np.minimum.reduceat(indices, starts), np.maximum.reduceat(indices, starts)
    return lines - first, last - lines


def _wide(A: Sparse, place: Array | None) -> bool:
    # The median passes over the few long lines of a border or a periodic boundary.
    widths = np.maximum(*reach(A, place))
    width = float(np.median(widths)) if widths.size else 0.0
    return width >= LEAST["width"] and A.shape[0] * width**2 >= LEAST["flops"]
