"""Symmetric Gauss-Seidel sweeps with a corrected diagonal, for nonsymmetric matrices."""

import numpy as np

from randlin import _kernels
from randlin._operators import Compressed, SparseMatrix
from randlin._typing import Array
from randlin.preconditioners._base import Preconditioner

# A pivot may shrink to this fraction of its diagonal entry. Less is closer to elimination on an
# M-matrix, but unstable on others.
_LEAST_PIVOT = 1e-3


class DiagonalILU(Preconditioner):
    """The inverse of ``(D + L) D^-1 (D + U)``, whose diagonal is that of ``A = L + diag + U``.

    Only ``D`` is stored. This is D-ILU (Pommerell, 1992). It raises `numpy.linalg.LinAlgError` on
    a zero pivot. With `dominant`, ``D`` is raised until neither triangular solve can blow up.
    """

    def __init__(self, A: SparseMatrix, *, dominant: bool = False) -> None:
        super().__init__(A)
        n = A.shape[0]
        arrays = Compressed.of(A.csr)
        splits, inverse = np.empty((n, 2), arrays.indptr.dtype), np.empty(n, A.dtype)
        if not _kernels.diagonal_ilu.pivots(*arrays, _LEAST_PIVOT, dominant, splits, inverse):
            raise np.linalg.LinAlgError("A has a zero pivot, so Gauss-Seidel sweeps do not apply")
        self._arrays = (*arrays, splits, inverse)
        self._work = A.work + 8 * n

    def _apply(self, r: Array, out: Array) -> None:
        _kernels.diagonal_ilu.solve(*self._arrays, r, out)

    def _rmatvec(self, x: Array) -> Array:
        raise NotImplementedError("DiagonalILU has no adjoint")
