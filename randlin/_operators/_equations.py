"""The side of a least-squares problem that has length m: the rows of A, with b, r and u."""

from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np

from randlin import _kernels
from randlin._operators._base import Matrix, batches
from randlin._operators._dense import DenseMatrix
from randlin._operators._implicit import ImplicitMatrix
from randlin._operators._line_norms import line_norms
from randlin._operators._sparse import SparseMatrix
from randlin._threads import GRAIN, over_range
from randlin._typing import Array
from randlin._vectors import accumulate, combine, norm

# A dense pass over fewer entries runs from the cache, and ends before a second thread could help.
_SERIAL_ENTRIES = 1_200_000
# With more columns, the rows of one pass or its band no longer fit the cache, and BLAS is as fast.
_LONGEST_ROW, _WIDEST_BAND = 4096, 400


class Equations:
    """Holds every vector of length m, so that a solver handles only those of length n.

    Attributes
    ----------
    A : Matrix
        The caller's matrix, from which residuals come.
    working : Matrix
        The matrix of the iteration: `A`, or its entries as recovered by probing.
    """

    A: Matrix
    working: Matrix
    b: Any

    def __init__(self, A: Matrix, b: Array) -> None:
        self.A = self.working = A
        self.b = b
        self._opening: Array | None = None

    def column_norms(self, rng: np.random.Generator) -> Array:
        """Return the norms of A's columns. For a dense A the same pass finds ``A^H b``."""
        A, (m, n) = self.A, self.A.shape
        if not (isinstance(A, DenseMatrix) and self.b.dtype.kind == "f"):
            return line_norms(A, rng)
        both, work, kernels = np.empty((2, n)), _threaded_work(A), _kernels.passes
        if A.by_rows:
            added_up(kernels.dense_opening, m, work, both, A.array, self.b)
        else:
            over_range(kernels.dense_opening_by_columns, n, work, A.array.T, self.b, both)
        A.products += 1
        self._opening = both[0]
        return np.sqrt(both[1])

    def residual(self, x: Array, out: Array, weight: float = 1.0) -> tuple[Any, float]:
        """Return ``r = weight b - A x`` and ``r^H r``, and set ``out = A^H r``."""
        if x.any() or (self._opening is None and _fused_kernel(self.A) is not None):
            r = np.empty_like(self.b)
            return r, fused_pass(self.A, -x, -weight, self.b, r, out)
        r = self.b if weight == 1 else self.b * weight
        if self._opening is None:
            self.A.rmatvec(r, out)
        else:
            np.multiply(self._opening, weight, out=out)
        return r, norm(r) ** 2

    def restart(self, r: Any) -> None:
        """Make a residual the vector u. Each run does that on a shallow copy of its own."""
        self.u = r.copy()

    def advance(self, v: Array, shift: float, out: Array) -> float:
        """Set ``u = A v - shift u`` and ``out = A^H u``, and return ``u^H u``."""
        return fused_pass(self.working, v, shift, self.u, self.u, out)

    def normal_block(self, V: Array) -> Array:
        """Return ``A^H A V``."""
        A = self.working
        parts = batches(V.shape[1], A.shape[0] // 4)
        return np.hstack([A.rmatmat(A.matmat(V[:, part])) for part in parts])


def fused_pass(A: Matrix, v: Array, shift: float, old: Array, u: Array, out: Array) -> float:
    """Set ``u = A v - shift old`` and ``out = A^H u``, and return ``u^H u``.

    Where the layout allows, A is read once.
    """
    if (fused := _fused_kernel(A)) is not None:
        A.products += 2
        return sum(added_up(fused[0], len(u), _threaded_work(A), out, *fused[1:], v, shift, old, u))
    if _streams(A):

        def between(rows: slice, image: Array) -> Array:
            return np.subtract(image, shift * old[rows], out=u[rows])

        A.there_and_back(v, between, out)
        return norm(u) ** 2
    if isinstance(A, SparseMatrix):  # CSC adds its product to u in place.
        np.multiply(old, -shift, out=u)
        _kernels.sparse.scatter(0, v.size, *A.arrays, v, u)
        A.products += 1
        square = sum(over_range(_kernels.vector.sum_squares, u.size, u.size, u))
    else:
        if u is not old:
            u[:] = old
        square = combine(1.0, A.matvec(v), -shift, u)
    A.rmatvec(u, out)
    return square


def _streams(A: Matrix) -> TypeGuard[ImplicitMatrix]:
    return isinstance(A, ImplicitMatrix) and A.streams


def _fused_kernel(A: Matrix) -> tuple[Any, ...] | None:
    """Return the kernel that reads A once for both products, with its first arguments."""
    if isinstance(A, SparseMatrix):
        return (_kernels.passes.sparse, *A.arrays) if A.by_rows else None
    if not isinstance(A, DenseMatrix):
        return None
    # BLAS would need a copy of A for vectors of another type, and a file is dear to read twice.
    must = A.mapped or A.dtype.char in "fF"
    if A.array.flags.c_contiguous and (must or A.shape[1] <= _LONGEST_ROW):
        return _kernels.passes.dense, A.array, False
    if A.array.flags.f_contiguous and must and A.shape[1] <= _WIDEST_BAND:
        return _kernels.passes.dense_by_columns, A.array.T
    return None


def pass_work(A: Matrix) -> float:
    """Return the cost of `fused_pass`, beside the vectors."""
    once = isinstance(A, DenseMatrix) or _streams(A)
    return (1.0 if once else 1.5 if A.stored else 2.0) * A.work


def _threaded_work(A: Matrix) -> float:
    return 0.0 if isinstance(A, DenseMatrix) and A.array.size < _SERIAL_ENTRIES else 2 * A.work


def added_up(
    kernel: Callable[..., Any], size: int, work: float, out: Array, *arguments: Any
) -> list[Any]:
    """Do as `accumulate` does, and return what the kernel returned for each piece, in order."""
    if work < 2 * GRAIN:
        out.fill(0)
        return [kernel(0, size, *arguments, out)]
    returned = {}

    def piece(start: int, *rest: Any) -> None:
        returned[start] = kernel(start, *rest)

    accumulate(piece, size, work, out, *arguments)
    return [returned[start] for start in sorted(returned)]
