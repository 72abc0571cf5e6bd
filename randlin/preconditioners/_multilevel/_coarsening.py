"""How multigrid interpolates from the next coarser level. PyAMG chooses that level's unknowns.

All matrices here are CSR with 32-bit indices, and `A` has a positive diagonal.
"""

import numpy as np
from scipy import sparse

from randlin import _kernels
from randlin._operators import Compressed
from randlin._problem._mesh import Nodes
from randlin._threads import over_range
from randlin._typing import Array, Sparse
from randlin._vectors import noise, norm, reciprocal
from randlin.preconditioners._multilevel._product import Limit, product

# A coupling is strong from this share of the largest in its row. More coarsens more slowly, for
# fewer and dearer cycles.
_STRONG = 0.25
# A coupling is faint below this share of its diagonal entry. Smoothing across those would fill the
# coarse levels of an anisotropic problem.
_FAINT = 0.01
# Power steps towards the largest eigenvalue, and the weight of smoothing over that estimate. More
# steps fall less short of it, and let the weight near its ideal of 4/3.
_POWER_STEPS, _SMOOTHING = 5, 1.15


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
    """Return the indicators of groups, in the order of their centres."""
    from pyamg.aggregation.aggregate import standard_aggregation

    T, centres = standard_aggregation(_strong(couplings))
    if centres.size:
        places = np.empty(centres.size, np.int32)
        places[np.argsort(centres, kind="stable")] = np.arange(centres.size)
        T.indices = places[T.indices]
    return T


def _smoothed(A: Sparse, T: Sparse, limit: Limit, share: float = 0, faint: float = 0) -> Sparse:
    """Take a damped Jacobi step on each column of `T` (Vanek, Mandel and Brezina, 1996).

    It ignores the couplings that are `faint`, or below this `share` of the strongest.
    """
    n, kernels = A.shape[0], _kernels.coarsening
    S = sparse.csr_array((np.empty_like(A.data), A.indices, A.indptr), shape=A.shape)
    rules = float(share), float(faint)
    over_range(kernels.relative, n, A.nnz, tuple(Compressed.of(A)), *rules, S.data)
    root = np.sqrt(abs(A.diagonal()))
    v, w = noise(np.random.default_rng(0), n, A.dtype) * reciprocal(root), np.empty(n, A.dtype)
    for _ in range(_POWER_STEPS):
        over_range(_kernels.sparse.gather, n, A.nnz, *Compressed.of(S), v, w)
        v, w = w, v
    weight = _SMOOTHING / max(norm(v * root) / (norm(w * root) or 1), 1)
    over_range(kernels.damp, n, A.nnz, *Compressed.of(A)[:2], S.data, weight)
    return product(limit, S, T)


def aggregation(sides: list[Sparse], nodes: Nodes, limit: Limit) -> list[Sparse]:
    """Smooth the indicators of groups of strongly coupled nodes, with each of the `sides`.

    Those are A, and its adjoint if that differs. Restricting with the second keeps the coarse
    matrices of a flow upwind (Sala and Tuminaro, 2008).
    """
    first, *other = traces = [nodes.trace(A) for A in sides]
    T = _aggregates(sum(other, first))
    T.data = T.data.astype(first.dtype)
    # Without weak couplings P is sparser, and follows an anisotropy. Flows and solids need them.
    share = _STRONG * (not other and nodes.size == 1 and first.dtype.kind != "c")
    return [nodes.each(_smoothed(A, T, limit, share, _FAINT)) for A in traces]


def fitted(sides: list[Sparse], B: Array, size: int, limit: Limit) -> tuple[list[Sparse], Array]:
    """Do as `aggregation` with the pieces of the vectors `B`, on nodes of `size` unknowns.

    It also returns the coarse vectors, whose nodes have an unknown for each column of B.
    """
    from pyamg.aggregation.tentative import fit_candidates

    A: Sparse = sum(sides[1:], sides[0])
    n, root = len(B), np.sqrt(reciprocal(abs(A.diagonal())))
    own = np.arange(n + 1, dtype=np.int32)
    sums = sparse.csr_array((root, own[:n] // size, own), shape=(n, n // size))
    sizes = sparse.csr_array((-abs(A.data), A.indices, A.indptr), shape=A.shape)
    T, coarse = fit_candidates(_aggregates(product(limit, sums.T.tocsr(), sizes, sums)), B)
    T = sparse.csr_array(T)
    T.eliminate_zeros()
    return [_smoothed(A, T, limit) for A in sides], coarse
