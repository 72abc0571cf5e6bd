"""Success as a direct solver has it: a backward error near the rounding of each entry."""

import math

import numpy as np

from randlin import _kernels
from randlin._operators import SparseMatrix
from randlin._typing import Array
from randlin._vectors import magnitude, ordinary


class BackwardError:
    """The largest ``abs(r) / (abs(A) @ abs(x) + abs(b))`` over the rows (Oettli and Prager, 1964).

    It is the least relative change to the entries of `A` and `b` that makes `x` exact, so no
    scaling changes it. Only terms near the underflow threshold count as larger than they are.

    Attributes
    ----------
    rows : ndarray
        The 1-norm of each row.
    ordinary : bool
        Whether all rows and columns are far from the ends of the range of doubles.
    terms : ndarray
        The denominators of the last call.
    """

    def __init__(self, A: SparseMatrix) -> None:
        n = A.shape[0]
        lines, others = np.zeros(n), np.zeros(n)
        least, largest = _kernels.backward.weigh(*A.arrays, lines, others)
        if largest == math.inf:
            A.require_finite()
        self.ordinary = not n or (ordinary(least, A.dtype) and ordinary(largest, A.dtype))
        self.rows, self.terms = lines if A.by_rows else others, np.empty(n)
        self._operands, self._lost = (*A.arrays, A.by_rows, self.rows), np.empty(n, A.dtype)

    def __call__(self, x: Array, b: Array, r: Array) -> float:
        """Return the error, and write the residual to `r`."""
        return float(_kernels.backward.error(*self._operands, x, b, r, self._lost, self.terms))

    def normwise(self, x: Array, b: Array) -> float:
        """Return the error with each unknown taken to be as large as the largest.

        No solver need do better in a row whose terms are all noise (Arioli, Demmel and Duff, 1989).
        """
        if self(x, b, r := np.empty_like(b)) == math.inf:
            return math.inf
        return float((abs(r) / np.maximum(self.terms, self.rows * magnitude(x))).max(initial=0))
