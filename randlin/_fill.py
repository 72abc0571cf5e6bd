"""The band of a sparse matrix, as a first guess at what its factors cost. It needs no kernel."""

import numpy as np
from scipy import sparse

from randlin._typing import Array, Sparse

# A matrix gains nothing with fewer unknowns; or if its band is narrower, or takes fewer flops.
LEAST = {"unknowns": 3000, "width": 30, "flops": 4e7}
# With more entries, a wide band is not worth a search for a narrow one in disguise.
_SEARCHED = 1_000_000
# A line is dense from this multiple of sqrt(n). SciPy sorts its neighbours in quadratic time.
_DENSE = 10


def worth_ordering(A: Sparse) -> bool:
    """Tell whether randlin's direct solvers should beat SuperLU on a CSR or CSC matrix."""
    if A.shape[0] < LEAST["unknowns"] or not _wide(A, None):
        return False
    order = narrowing_order(A) if A.nnz <= _SEARCHED else None
    return order is None or _wide(A, np.argsort(order))


def narrowing_order(A: Sparse) -> Array | None:
    """Return the reverse Cuthill-McKee order, unless a dense line makes it slow and useless."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if not A.nnz or np.diff(A.indptr).max() > _DENSE * A.shape[0] ** 0.5:
        return None
    pattern = sparse.csr_array((np.ones(len(A.indices), bool), A.indices, A.indptr), A.shape)
    return np.asarray(reverse_cuthill_mckee(pattern, symmetric_mode=True), np.intp)


def reach(A: Sparse, place: Array | None = None) -> tuple[Array, Array]:
    """Return how far each line with entries extends below its own number, and how far above."""
    lines, indices = np.flatnonzero(np.diff(A.indptr)), A.indices[: A.indptr[-1]]
    starts = A.indptr[lines]
    if place is not None:
        lines, indices = place[lines], place[indices]
    return lines - np.minimum.reduceat(indices, starts), np.maximum.reduceat(
        indices, starts
    ) - lines


def _wide(A: Sparse, place: Array | None) -> bool:
    # The median passes over the few long lines of a border or a periodic boundary.
    widths = np.maximum(*reach(A, place))
    width = float(np.median(widths)) if widths.size else 0.0
    return width >= LEAST["width"] and A.shape[0] * width**2 >= LEAST["flops"]
