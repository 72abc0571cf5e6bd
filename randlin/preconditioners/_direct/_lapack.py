"""Dense factorizations by LAPACK."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from randlin._operators import DenseMatrix
from randlin._typing import Array
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._direct._scaled import Method, Scaled, Solve, words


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


def require_regular(info: int) -> None:
    """Raise if LAPACK has met a zero pivot."""
    if info:
        raise np.linalg.LinAlgError("a pivot is zero")


def _lu(S: Scaled) -> Solve:
    array = S.array()
    transposed = not array.flags.f_contiguous
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (array,))
    LU, pivots, info = getrf(array.T if transposed else array, overwrite_a=True)
    require_regular(info)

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
