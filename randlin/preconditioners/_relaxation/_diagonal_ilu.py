"""Symmetric Gauss-Seidel sweeps with a corrected diagonal, for nonsymmetric matrices."""

import numpy as np

from randlin import _kernels
from randlin._checks import UnsuitableError
from randlin._operators import Compressed, SparseMatrix
from randlin._problem import Problem
from randlin._typing import Array
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._stability import stable

# A pivot may shrink to this fraction of its diagonal entry. Less is closer to elimination on an
# M-matrix, but unstable on others.
_LEAST_PIVOT = 1e-3


class DiagonalILU(Preconditioner):
    """The inverse of ``(D + L) D^-1 (D + U)``, whose diagonal is that of ``A = L + diag + U``.

    Only ``D`` is stored. This is D-ILU (Pommerell, 1992). With `dominant`, ``D`` is raised until
    neither triangular solve can blow up.
    """

    def __init__(self, A: SparseMatrix, *, dominant: bool = False) -> None:
        super().__init__(A)
        n = A.shape[0]
        arrays = Compressed.of(A.csr)
        splits, inverse = np.empty((n, 2), arrays.indptr.dtype), np.empty(n, A.dtype)
        if not _kernels.diagonal_ilu.pivots(*arrays, _LEAST_PIVOT, dominant, splits, inverse):
            raise UnsuitableError("A has a zero pivot, so Gauss-Seidel sweeps do not apply")
        self._arrays = (*arrays, splits, inverse)
        self._work = A.work + 8 * n

    def _apply(self, r: Array, out: Array) -> None:
        _kernels.diagonal_ilu.solve(*self._arrays, r, out)


def _cost(problem: Problem) -> Quote | None:
    if (A := problem.sparse) is None:
        return None
    n = A.shape[0]
    if not (problem.diagonal is not None and problem.diagonal.all()):
        return None
    wait = 1 if problem.signed else 100  # It seldom helps where the diagonal has both signs.
    return Quote(8 * A.work + 100_000, A.work + 8 * n, bytes=24 * n, wait=wait)


def _build(problem: Problem) -> DiagonalILU:
    A = problem.require_entries(by_columns=True)
    for dominant in (False, True):
        if stable(M := DiagonalILU(A, dominant=dominant), problem):
            return M
    raise UnsuitableError("its sweeps are unstable")


DIAGONAL_ILU = Candidate(
    "diagonal_ilu", "diagonal ILU", "general", _cost, _build, named=True, cheap=True
)
