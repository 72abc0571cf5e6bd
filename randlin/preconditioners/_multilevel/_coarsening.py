"""How multigrid interpolates from the next coarser level. PyAMG chooses that level's unknowns.

All matrices here are CSR with 32-bit indices, and `A` has a positive diagonal.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from randlin import _kernels
from randlin._operators import Compressed
from randlin._problem._budget import Budget
from randlin._typing import Array, Sparse
from randlin._vectors import noise, norm
from randlin.preconditioners._relaxation._jacobi import inverse_diagonal

# A coupling is strong from this share of the largest in its row. More coarsens more slowly, for
# fewer and dearer cycles.
_STRONG = 0.25
# A coupling is faint below this share of its diagonal entry.
_FAINT = 0.01
# Power steps towards the largest eigenvalue, and the weight of smoothing over that estimate. More
# steps fall less short of it, and let the weight near its ideal of 4/3.
_POWER_STEPS, _SMOOTHING = 5, 1.15
# Multiplications in one call of the kernel, which bounds the time until Ctrl-C is seen.
_BATCH = 20_000_000
# The work of one, with its share of all else on its level.
_MULTIPLICATION = 10


class TooDenseError(Exception):
    """A product has more entries than it was allowed."""


class Limit(NamedTuple):
    """The most `entries` in a product, and the `budget` that pays for it."""

    entries: float
    budget: Budget


def product(A: Sparse, B: Sparse, limit: Limit) -> Sparse:
    """Return ``A B`` with unsorted rows. Unlike SciPy's, it takes one pass and obeys a `limit`."""
    (m, _), (_, n) = A.shape, B.shape
    most = int(min(limit.entries, 2**31 - n - 2)) + n + 1
    room = min(A.nnz + B.nnz + n + 1, most)
    C = np.zeros(m + 1, np.uint32), np.empty(room, np.uint32), np.empty(room, A.dtype)
    arguments = tuple(Compressed.of(A)), tuple(Compressed.of(B)), C
    scratch, done = (np.zeros(n, A.dtype), np.zeros(n, bool)), 0

    def resize(size: int) -> None:
        for values in C[1:]:
            values.resize(size, refcheck=False)

    while done < m:
        if (need := int(C[0][done]) + n + 1) > most:
            raise TooDenseError
        if need > len(C[1]):
            resize(min(3 * need // 2, most))
        batch = int(min(_BATCH, limit.budget.left / _MULTIPLICATION))
        done, unused = _kernels.coarsening.multiply(done, batch, *arguments, scratch)
        limit.budget.charge(_MULTIPLICATION * (batch - unused))
    resize(int(C[0][m]))
    return sparse.csr_array((C[2], C[1].view(np.int32), C[0].view(np.int32)), shape=(m, n))


def _strong(A: Sparse) -> Sparse:
    """Return the pattern of the strong couplings: negative ones, unless A is complex."""
    arrays = Compressed.of(-abs(A) if A.dtype.kind == "c" else A)
    indptr, indices = np.empty(A.shape[0] + 1, np.int32), np.empty(A.nnz + 1, np.int32)
    _kernels.coarsening.strong(*arrays, _STRONG, indptr, indices)
    count = indptr[-1]
    return sparse.csr_array((np.ones(count, bool), indices[:count], indptr), shape=A.shape)


def classical(A: Sparse) -> Sparse:
    """Interpolate directly from the coarse points of Ruge and Stuben (1987)."""
    from pyamg.classical.interpolate import direct_interpolation
    from pyamg.classical.split import RS

    S = _strong(A).astype(A.dtype)
    return direct_interpolation(A.copy(), S, RS(S))


def _aggregates(couplings: Sparse) -> Sparse:
    from pyamg.aggregation.aggregate import standard_aggregation

    return standard_aggregation(_strong(couplings))[0]


def _smoothed(A: Sparse, T: Sparse, limit: Limit) -> Sparse:
    """Take a damped Jacobi step on each column of `T` (Vanek, Mandel and Brezina, 1996)."""
    weights = inverse_diagonal(abs(A.diagonal()))
    root = np.sqrt(weights)
    v = noise(np.random.default_rng(0), len(weights), A.dtype)
    for _ in range(_POWER_STEPS):
        v = root * (A @ (root * v / (norm(v) or 1)))
    step = product(A, T, limit)
    step.data *= np.repeat(_SMOOTHING / max(norm(v), 1) * weights, np.diff(step.indptr))
    return T - step


def aggregation(A: Sparse, limit: Limit) -> Sparse:
    """Smooth the indicators of groups of strongly coupled unknowns."""
    return _smoothed(_filtered(A), _aggregates(A).astype(A.dtype), limit)


def _filtered(A: Sparse) -> Sparse:
    """Move the faint couplings to the diagonal, if they are many.

    Smoothing across them would fill the coarse levels of an anisotropic problem.
    """
    keep = abs(A.data) >= np.repeat(_FAINT * abs(A.diagonal()), np.diff(A.indptr))
    if np.count_nonzero(keep) > 0.75 * A.nnz:
        return A
    places, ones = np.flatnonzero(keep), np.ones(A.shape[0])
    indptr = np.searchsorted(places, A.indptr).astype(np.int32)
    kept = sparse.csr_array((A.data[places], A.indices[places], indptr), shape=A.shape)
    return sparse.csr_array(kept + sparse.diags_array(A @ ones - kept @ ones, format="csr"))


def fitted(A: Sparse, B: Array, size: int, limit: Limit) -> tuple[Sparse, Array]:
    """Smooth the pieces of the vectors `B` on groups of nodes, which have `size` unknowns each.

    It also returns the coarse vectors, whose nodes have an unknown for each column of B.
    """
    from pyamg.aggregation.tentative import fit_candidates

    n, root = len(B), np.sqrt(inverse_diagonal(abs(A.diagonal())))
    own = np.arange(n + 1, dtype=np.int32)
    sums = sparse.csr_array((root, own[:n] // size, own), shape=(n, n // size))
    sizes = sparse.csr_array((-abs(A.data), A.indices, A.indptr), shape=A.shape)
    couplings = product(sums.T.tocsr(), product(sizes, sums, limit), limit)
    T, coarse = fit_candidates(_aggregates(couplings), B)
    T = sparse.csr_array(T)
    T.eliminate_zeros()
    return _smoothed(A, T, limit), coarse
