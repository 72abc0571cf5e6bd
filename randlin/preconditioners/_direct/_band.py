"""LU with partial pivoting of a narrow band. Small independent blocks, in any order, make one."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from randlin import _kernels
from randlin._operators import SparseMatrix
from randlin._problem._budget import LOOK
from randlin._problem._ordering import least_work, ordering_work
from randlin._typing import Array
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._direct._lapack import require_regular
from randlin.preconditioners._direct._scaled import Method, Solve, words

# The most work for a routine that holds the GIL, during which Ctrl-C goes unseen.
_DEAF = 6e8
# The search for blocks ends at one of this size. A band that holds it would seldom be narrow.
_LARGEST_BLOCK = 64


class Band(NamedTuple):
    """The cost of the factors, and the `orders` of rows and of columns, unless those are A's."""

    quote: Quote
    orders: Array | None

    @property
    def method(self) -> Method:
        """The way to factor a scaled A in this band."""
        return Method(
            "banded LU (LAPACK)",
            self.quote,
            lambda S: self.factor(SparseMatrix(S.csr(), rescale=False)),
        )

    def factor(self, A: SparseMatrix) -> Solve:
        """Factor `A`, which is in double precision."""
        if (orders := self.orders) is None:
            return _factor(A)
        places = np.empty_like(orders)
        places[0, orders[0]] = places[1, orders[1]] = np.arange(A.shape[0])
        rows = A.csr[orders[0]]
        rows = sparse.csr_array((rows.data, places[1].take(rows.indices), rows.indptr), A.shape)
        solve = _factor(SparseMatrix(rows, rescale=False))

        def in_order(B: Array, adjoint: bool) -> Array:
            return solve(B.take(orders[int(adjoint)], 0), adjoint).take(places[1 - adjoint], 0)

        return in_order


def narrow_band(A: SparseMatrix, memory: float) -> Band | None:
    """Return the band if it fits, and costs less than any method that needs an ordering."""
    n, pattern, most_work = A.shape[0], A.arrays[:2], ordering_work(A) + least_work(A)
    least, orders = 25 * A.work + 60 * n + LOOK, None
    widest = (most_work - least) / (5 * max(n, 1))
    below, above = _kernels.band.widths(*pattern, A.by_rows, widest)
    if below + above > min(widest, 2 * _LARGEST_BLOCK):
        found, scratch = np.empty((2, n), np.int64), np.zeros((2, n), np.int64)
        if size := _kernels.band.blocks(*pattern, _LARGEST_BLOCK, scratch, found):
            below, above, orders = size - 1, size - 1, found if A.by_rows else found[::-1]
    size = words(A) * n * (2 * below + above + 1)
    elimination = 0.2 * words(A) ** 2 * n * below * above + 2 * size + 40 * n
    quote = Quote(
        elimination + 3 * size + least, 1.2 * size + 30 * n + 10_000, 1, 8 * size + 32 * A.work
    )
    fits = elimination <= _DEAF and quote.setup <= most_work and quote.bytes <= memory
    return Band(quote, orders) if fits else None


def _factor(A: SparseMatrix) -> Solve:
    below, above = _kernels.band.widths(*A.arrays[:2], A.by_rows, math.inf)
    band = np.zeros((A.shape[0], 2 * below + above + 1), A.dtype)
    _kernels.band.fill(*A.arrays, A.by_rows, below + above, band)
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    LU, pivots, info = gbtrf(band.T, below, above, overwrite_ab=True)
    require_regular(info)

    def solve(B: Array, adjoint: bool) -> Array:
        if adjoint:
            return gbtrs(LU, below, above, B, pivots.copy(), trans=2, overwrite_b=True)[0]
        X = np.asfortranarray(B, LU.dtype)
        for x in X.T if X.ndim == 2 else (X,):
            _kernels.band.solve(LU.T, below, pivots, x)
        return X

    return solve
