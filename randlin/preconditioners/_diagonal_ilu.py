"""Symmetric Gauss-Seidel sweeps with a corrected diagonal, for nonsymmetric matrices."""

import numpy as np

from randlin import _kernels
from randlin._analysis import Analysis
from randlin._checks import UnsuitableError
from randlin._operators import Compressed, SparseMatrix
from randlin._typing import Array
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._spec import Cost, Spec
from randlin.preconditioners._stability import stable

# A pivot may shrink to this fraction of its diagonal entry. Less is closer to elimination on an
# M-matrix, but unstable on others.
_LEAST_PIVOT = 1e-3


class DiagonalILU(Preconditioner):
    """The inverse of ``(D + L) D^-1 (D + U)``, whose diagonal is that of ``A = L + diag + U``.

    Only ``D`` is stored. This is D-ILU (Pommerell, 1992). With
    `dominant`, ``D`` is raised until neither triangular solve can blow up.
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


def _cost(facts: Analysis) -> Cost | None:
    if (A := facts.sparse) is None:
        return None
    n = A.shape[0]
    if not (facts.affords_diagonal() and facts.diagonal is not None and facts.diagonal.all()):
        return None
    steps = min(facts.steps / 4, 2 * n**0.5 if facts.survey.eliminable else np.inf)
    wait = 0.1 if facts.signed else 10.0  # It seldom helps where the diagonal has both signs.
    return Cost(8 * A.work + 100_000, A.work + 8 * n, steps, 24 * n, wait)


def _build(facts: Analysis, _: object) -> DiagonalILU:
    A = facts.require_entries(by_columns=True)
    for dominant in (False, True):
        if stable(M := DiagonalILU(A, dominant=dominant), facts):
            return M
    raise UnsuitableError("its sweeps are unstable")


DIAGONAL_ILU = Spec(
    "diagonal_ilu", "diagonal ILU", "general", _cost, _build, named=True, cheap=True
)
