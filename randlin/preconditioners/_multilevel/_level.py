"""One level of a hierarchy, whose sweeps threads can share.

Its rows are cut into slabs that touch only the slab before and the one after. A sweep takes the
even slabs and then the odd ones, and so is exactly coordinate descent in that order.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from randlin import _kernels
from randlin._operators import Compressed
from randlin._operators._sparse import balanced_cuts
from randlin._threads import over_range, piece_count, spread
from randlin._typing import Array, Sparse
from randlin.preconditioners._relaxation._symmetric_sweep import triangle


class Level(NamedTuple):
    """``A = L + D + U^H`` in the order of the sweep, and the `cuts` between its slabs.

    P interpolates from the level below, if there is one, and R restricts to it.
    """

    L: tuple[Array, ...]
    U: tuple[Array, ...]
    weights: Array
    slack: Array
    cuts: list[int]
    P: Compressed | None = None
    R: Compressed | None = None

    @classmethod
    def of(cls, sides: list[Sparse], weights: Array) -> "Level":
        """Split A, given with its adjoint if that differs."""
        cuts, turn = slabs(*sides), np.arange(n := len(weights))
        for start, stop in list(pairwise(cuts))[1::2]:
            turn[start:stop] += n
        lower = [triangle(Compressed.of(A), turn, -1) for A in sides]
        if len(sides) == 1:
            return cls(lower[0], lower[0], weights, np.empty(0), cuts)
        # A sweep along a flow grows exponentially unless the diagonal dominates each triangle.
        L, U = (
            sparse.csr_array((abs(data), indices.view(np.int32), indptr.view(np.int32)), (n, n))
            for indptr, indices, data in lower
        )
        excess = np.maximum(np.maximum(L @ np.ones(n), np.ones(n) @ U) * abs(weights), 1)
        return cls(lower[0], lower[1], weights / excess, 1 - 1 / excess, cuts)

    def sweep(self, backward: bool, b: Array, x: Array, r: Array) -> None:
        """Do as `randlin._kernels.cycle.sweep` on all rows."""
        cuts, operands = self.cuts, (self.L, self.U, backward, self.weights, self.slack, b, x, r)
        if len(cuts) == 2:
            _kernels.cycle.sweep(*cuts, *operands)
            return
        for odd in (1, 0) if backward else (0, 1):
            starts, stops = cuts[odd::2], cuts[odd + 1 :: 2]
            spread(lambda k: _kernels.cycle.sweep(starts[k], stops[k], *operands), len(stops))  # noqa: B023

    def restrict(self, r: Array, out: Array) -> None:
        """Set ``out = R r``."""
        assert self.R is not None
        over_range(_kernels.sparse.gather, len(out), len(self.R.data), *self.R, r, out)

    def correct(self, correction: Array, x: Array, b: Array, r: Array) -> None:
        """Add ``P correction`` to `x`, and copy `b` to `r`."""
        assert self.P is not None
        work = len(self.P.data) + 2 * len(x)
        over_range(_kernels.cycle.correct, len(x), work, tuple(self.P), correction, x, b, r)


def slabs(*sides: Sparse) -> list[int]:
    """Return the cuts between as many slabs as pay, such that no two of one parity meet."""
    count = 2 * piece_count(sides[0].nnz)
    while count > 2:
        cuts = balanced_cuts(sides[0].indptr, count)
        low, high = np.array(cuts[:-1]), np.array(cuts[1:]) - 1
        for A in sides:
            for k, (start, stop) in enumerate(pairwise(A.indptr[cuts])):
                low[k] = A.indices[start:stop].min(initial=low[k])
                high[k] = A.indices[start:stop].max(initial=high[k])
        if (high[:-2] < low[2:]).all():
            return cuts
        count //= 2
    return [0, sides[0].shape[0]]


def renumbered(A: Sparse, order: Array) -> Sparse:
    """Return ``A[order][:, order]`` with unsorted rows."""
    rank = np.empty(len(order), np.uint32)
    rank[order] = np.arange(len(order))
    indptr, indices = np.empty(len(order) + 1, np.uint32), np.empty(A.nnz, np.uint32)
    data = np.empty(A.nnz, A.dtype)
    _kernels.triangular.reorder(order, rank, *Compressed.of(A), indptr, indices, data)
    return sparse.csr_array((data, indices.view(np.int32), indptr.view(np.int32)), shape=A.shape)
