"""The drop-in for SciPy's ``spsolve_triangular``."""

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._operators import SparseMatrix
from randlin._solvers._direct import answer_type, given_type, square_entries
from randlin._typing import Array, MatrixLike
from randlin.preconditioners._direct._substitution import substituting


def spsolve_triangular(
    A: MatrixLike,
    b: ArrayLike,
    lower: bool = True,
    overwrite_A: bool = False,
    overwrite_b: bool = False,
    unit_diagonal: bool = False,
) -> Array:
    """Solve ``A x = b`` for a triangular `A` by substitution, with SciPy's call.

    Parameters
    ----------
    A : sparse matrix or array_like, shape (n, n)
        The matrix. CSR and CSC are read in place. Entries in the other triangle are ignored.
    b : array_like, shape (n,) or (n, k)
        One right-hand side, or one in each column.
    lower : bool, optional
        Whether the triangle is the lower one.
    overwrite_A, overwrite_b : bool, optional
        SciPy's permissions, which are not needed: neither is changed.
    unit_diagonal : bool, optional
        Whether the diagonal is taken to be ones, whatever is stored there.

    Returns
    -------
    ndarray
        The solution, with the shape of `b` and the common type of `A` and `b`.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the diagonal holds a zero.
    ValueError, TypeError
        If an argument is invalid, or holds NaN or infinity.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> randlin.spsolve_triangular(np.array([[2.0, 0.0], [1.0, 4.0]]), [2.0, 9.0])
    array([1., 2.])
    """
    A, B = square_entries(A), _checks.array(b, "b")
    if B.ndim not in (1, 2) or len(B) != A.shape[0]:
        raise ValueError(f"b has shape {B.shape}; expected ({A.shape[0]},) or ({A.shape[0]}, k)")
    matrix = SparseMatrix(A, rescale=False)
    dtype = answer_type(matrix.dtype, given_type(b))
    matrix.require_finite()
    pivots = np.ones(len(B), dtype) if unit_diagonal else matrix.diagonal().astype(dtype)
    if not pivots.all():
        raise np.linalg.LinAlgError("A is singular: zero entry on diagonal.")
    # Substitution takes rows from the last step to the first, and columns the other way.
    order = np.arange(len(B), dtype=np.uint64)[:: -1 if bool(lower) == matrix.by_rows else 1]
    solve = substituting(matrix, np.column_stack([order, order]), pivots[order])
    return solve(B.astype(dtype), False)
