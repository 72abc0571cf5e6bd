"""Dense and banded factorizations by LAPACK."""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from randlin import _kernels
from randlin._operators import DenseMatrix, SparseMatrix
from randlin._typing import Array
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._direct._scaled import Method, Scaled, Solve, words

# The most work for a routine that holds the GIL, during which Ctrl-C goes unseen.
_DEAF = 6e8


def dense_lu(A: DenseMatrix) -> Method:
    """Return LU with partial pivoting."""
    n, size = A.shape[0], words(A) * A.array.size
    setup = 0.02 * words(A) * size * n + 25 * size + 200_000
    return Method("LU (LAPACK)", Quote(setup, 0.5 * size + 10_000, 1, 8 * size), _lu)


def dense_cholesky(A: DenseMatrix) -> Method:
    """Return Cholesky's factorization, for a matrix that should be definite, of either sign."""
    n, size = A.shape[0], words(A) * A.array.size
    setup = 0.01 * words(A) * size * n + 25 * size + 200_000
    cost = Quote(setup, 0.5 * size + 10_000, 1, 3 * 8 * size)
    return Method("Cholesky (LAPACK)", cost, _cholesky)


def banded_lu(A: SparseMatrix, most_work: float) -> Method | None:
    """Return LU with partial pivoting of the band that holds all entries, within `most_work`."""
    n, (indptr, indices, _) = A.shape[0], A.arrays
    least = 25 * A.work + 60 * n + 300_000
    widest = (most_work - least) / (5 * max(n, 1))
    below, above = _kernels.band.widths(indptr, indices, A.by_rows, widest)
    size = words(A) * n * (2 * below + above + 1)
    elimination = 0.2 * words(A) ** 2 * n * below * above + 2 * size + 40 * n
    if elimination > _DEAF or (setup := elimination + 3 * size + least) > most_work:
        return None
    cost = Quote(setup, 1.2 * size + 30 * n + 10_000, 1, 8 * size + 32 * A.work)
    return Method("banded LU (LAPACK)", cost, _banded)


def _require_regular(info: int) -> None:
    if info:
        raise np.linalg.LinAlgError("a pivot is zero")


def _lu(S: Scaled) -> Solve:
    array = S.array()
    transposed = not array.flags.f_contiguous
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (array,))
    LU, pivots, info = getrf(array.T if transposed else array, overwrite_a=True)
    _require_regular(info)

    def solve(B: Array, adjoint: bool) -> Array:
        own = pivots.copy()  # SciPy shifts them in place during the call.
        if transposed and adjoint:
            return getrs(LU, own, B.conj(), overwrite_b=True)[0].conj()
        return getrs(LU, own, B, trans=2 if adjoint else int(transposed), overwrite_b=True)[0]

    return solve


def _cholesky(S: Scaled) -> Solve:
    array = S.array()
    negative = array.trace().real < 0
    if negative:
        np.negative(array, out=array)
    # SciPy's potrf would need no copies, but it holds the GIL and so is deaf to Ctrl-C.
    upper = np.linalg.cholesky(array).T
    trtrs = get_lapack_funcs("trtrs", (upper,))

    def solve(B: Array, adjoint: bool) -> Array:
        Y = trtrs(upper, B, trans=1, overwrite_b=True)[0]
        X = trtrs(upper, Y.conj(), overwrite_b=True)[0].conj()
        return -X if negative else X

    return solve


def _banded(S: Scaled) -> Solve:
    return band_factors(SparseMatrix(S.csr(), rescale=False))


def band_factors(A: SparseMatrix) -> Solve:
    """Factor the band of `A`, which is in double precision."""
    below, above = _kernels.band.widths(*A.arrays[:2], A.by_rows, math.inf)
    band = np.zeros((A.shape[0], 2 * below + above + 1), A.dtype)
    _kernels.band.fill(*A.arrays, A.by_rows, below + above, band)
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    LU, pivots, info = gbtrf(band.T, below, above, overwrite_ab=True)
    _require_regular(info)

    def solve(B: Array, adjoint: bool) -> Array:
        if adjoint:
            return gbtrs(LU, below, above, B, pivots.copy(), trans=2, overwrite_b=True)[0]
        X = np.asfortranarray(B, LU.dtype)
        for x in X.T if X.ndim == 2 else (X,):
            _kernels.band.solve(LU.T, below, pivots, x)
        return X

    return solve
