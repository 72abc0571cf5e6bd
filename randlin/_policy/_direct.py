"""The paper's one-step method, ``S = I``: a LAPACK or SuperLU factorization, and its price."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from randlin import _checks
from randlin._operators import DenseMatrix, Matrix, SparseMatrix
from randlin._threads import interruptible
from randlin._typing import Array
from randlin._vectors import epsilon
from randlin.preconditioners._base import Preconditioner

# Work for each multiplication of LAPACK and of SuperLU, and SuperLU's for each row.
_DENSE_COST, _SPARSE_COST, _SPARSE_ROW_COST = 0.05, 0.3, 1000


class Direct:
    """Prices the factorization of a stored square matrix, and makes it on request."""

    def __init__(self, A: Matrix) -> None:
        self._A = A
        self._failed = not isinstance(A, (DenseMatrix, SparseMatrix)) or A.shape[0] == 0
        self.factor: Factorization | None = None

    def costs_at_most(self, work: float) -> bool:
        """Tell whether a factorization fits the memory cap and `work`."""
        n = self._A.shape[0]
        if self._failed:
            return False
        if isinstance(self._A, DenseMatrix):
            fits = not self._A.mapped and n * n * self._A.dtype.itemsize <= _checks.MEMORY_CAP
            return fits and _DENSE_COST * n**3 / 3 <= work
        left = work - _SPARSE_ROW_COST * n
        return left > 0 and (_SPARSE_COST * n**3 / 3 <= left < 1e9 or self._envelope_work < left)

    @cached_property
    def _envelope_work(self) -> float:
        """The work of a banded elimination, which SuperLU's own ordering usually beats."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        assert isinstance(self._A, SparseMatrix)
        graph = self._A.csr.astype(bool)
        graph = (graph + graph.T).tocsr()
        place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        first = place.copy()
        np.minimum.at(first, graph.indices, np.repeat(place, np.diff(graph.indptr)))
        widths = (place - first).astype(np.float64)
        # Two triangles, an index for each entry, and as much again for pivoting.
        if 4 * widths.sum() * (self._A.dtype.itemsize + 4) > _checks.MEMORY_CAP:
            return math.inf
        return _SPARSE_COST * float((widths * widths).sum())

    def factorize(self, definite: bool) -> bool:
        """Set `factor`, unless A is singular to working precision. Tell whether it is set."""
        if self.factor is None and not self._failed:
            self._A.require_finite()
            try:
                self.factor = Factorization(self._A, definite)
            except (np.linalg.LinAlgError, MemoryError):
                self._failed = True
        return self.factor is not None


class Factorization(Preconditioner):
    """The inverse of a stored matrix, through its Cholesky or LU factors."""

    def __init__(self, A: Matrix, definite: bool) -> None:
        super().__init__(A)
        n = A.shape[0]

        def factorize() -> tuple[str, Callable[[Array], Array], Array]:
            if isinstance(A, SparseMatrix):
                return _superlu(A)
            assert isinstance(A, DenseMatrix)
            return _lapack(A.array, definite)

        self.name, self._solve, pivots = interruptible(factorize) if n > 1000 else factorize()
        # A singular system needs an iterative method, to get the solution nearest x0.
        if not abs(pivots).min() > 10 * n * epsilon(A.dtype) * abs(pivots).max():
            raise np.linalg.LinAlgError("A is singular to working precision")

    def _apply(self, r: Array, out: Array) -> None:
        if r.dtype != self.dtype:
            self._apply_as(self.dtype, r, out)
        else:
            out[...] = self._solve(r)


def _lapack(A: Array, definite: bool) -> tuple[str, Callable[[Array], Array], Array]:
    potrf, potrs, getrf, getrs = get_lapack_funcs(("potrf", "potrs", "getrf", "getrs"), (A,))
    if definite:
        U, info = potrf(A, clean=False)
        if info == 0:
            return "Cholesky (LAPACK)", lambda r: potrs(U, r)[0], U.diagonal() ** 2
    LU, pivots, _ = getrf(A)
    return "LU (LAPACK)", lambda r: getrs(LU, pivots, r)[0], LU.diagonal()


def _superlu(A: SparseMatrix) -> tuple[str, Callable[[Array], Array], Array]:
    own = A.csc.copy()
    own.indices, own.indptr = own.indices.astype(np.intc), own.indptr.astype(np.intc)
    try:
        factors = splu(own)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return "LU (SuperLU)", factors.solve, factors.U.diagonal()
