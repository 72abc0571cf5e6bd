"""Success as a direct solver has it: a backward error near the rounding of the data."""

import numpy as np

from randlin import _kernels
from randlin._operators import SparseMatrix
from randlin._typing import Array


class BackwardError:
    """The largest ``abs(r_i) / (norm(A_i, 1) norm(x, inf) + abs(b_i))`` over the rows.

    That bounds the normwise backward error, and no scaling of the rows changes it. It is also taken
    with the unknowns in the units of their columns and of the diagonal, so that a bad scaling of
    the columns, or of both sides alike, cannot hide the small ones.

    Attributes
    ----------
    rows : ndarray
        The 1-norm of each row.
    """

    def __init__(self, A: SparseMatrix) -> None:
        units, sums = np.zeros((A.shape[0], 3)), np.zeros((A.shape[0], 3))
        self._operands, self.rows = (*A.arrays, A.by_rows, units, sums), sums[:, 0]
        if not _kernels.backward.weigh(*self._operands):
            A.require_finite()

    def __call__(self, x: Array, b: Array, r: Array, settled: float = 0.0) -> float:
        """Return the error, and write the residual to `r`: zero in rows that are `settled`."""
        return float(_kernels.backward.error(*self._operands, x, b, r, settled))
