"""Dense arrays, read in the layout in which they come."""

from functools import partial

import numpy as np

from randlin import _checks, _kernels
from randlin._operators._base import (
    BLOCK_ENTRIES,
    Matrix,
    batches,
    conjugated,
    read_only,
    safe_scale,
)
from randlin._threads import over_range
from randlin._typing import Array
from randlin._vectors import accumulate

# A dense entry costs less than a sparse one: it has no index, and the loop vectorises.
ENTRY_COST = 0.4
# The fewest rows in a block of the Gram matrix. With fewer, adding up the blocks dominates.
_GRAM_ROWS = 1024
# Up to this many entries one compiled call beats BLAS, which has threads but costs more to reach.
_FUSED = 250_000


class DenseMatrix(Matrix):
    """A two-dimensional array.

    Attributes
    ----------
    array : ndarray
        A read-only view of the entries.
    by_rows : bool
        Whether rows, rather than columns, run along memory.
    mapped : bool
        Whether the entries lie in a file, and so should not be copied.
    by_blas : bool
        Whether products with vectors go to BLAS. A loop on our own threads turns that off, since
        those of BLAS would spin against them after each call.
    """

    stored = has_rows = has_columns = by_blas = True
    mapped = False

    def __init__(self, array: Array, name: str = "A", *, rescale: bool = True) -> None:
        shape = _checks.shape(array.shape, name)
        super().__init__(shape, _checks.floating(array.dtype, name), ENTRY_COST * array.size, name)
        array = np.require(array, self.dtype, "A")
        self.scale = safe_scale(array) if rescale else 1.0
        if self.scale != 1:
            array = array * self.scale
        if array.itemsize not in array.strides:
            array = np.ascontiguousarray(array)
        self.array = read_only(array)
        self.by_rows = array.flags.c_contiguous or array.strides[0] > array.strides[1]

    def _matvec(self, x: Array, out: Array) -> None:
        self._multiply(self.array, self.by_rows, x, out)

    def _rmatvec(self, y: Array, out: Array) -> None:
        if self.dtype.kind == "c":
            conjugated(partial(self._multiply, self.array.T, not self.by_rows), y, out)
        else:
            self._multiply(self.array.T, not self.by_rows, y, out)

    def _multiply(self, A: Array, by_rows: bool, x: Array, out: Array) -> None:
        # For a vector of another type, NumPy would convert the whole of A at every product.
        if A.dtype == x.dtype == out.dtype and (self.by_blas or A.size <= _FUSED):
            with np.errstate(all="ignore"):
                np.matmul(A, x, out=out)
        elif by_rows:
            over_range(_kernels.dense.gather, len(A), A.size, A, x, out)
        else:
            accumulate(_kernels.dense.scatter, A.shape[1], A.size, out, A.T, x)

    def curvature(self, p: Array, out: Array) -> float:
        if self.array.size > _FUSED or not self.array.flags.c_contiguous:
            return super().curvature(p, out)
        self.products += 1
        return float(_kernels.dense.curvature(self.array, p, out))

    def matmat(self, X: Array) -> Array:
        self.products += X.shape[1]
        return _multiply_block(self.array, X)

    def rmatmat(self, Y: Array) -> Array:
        self.products += Y.shape[1]
        return _multiply_block(self.array.T, Y.conj()).conj()

    def rows(self, indices: Array) -> Array:
        return self.array[indices]

    def columns(self, indices: Array) -> Array:
        return self.array[:, indices]

    def diagonal(self) -> Array:
        return self.array.diagonal().copy()

    def is_diagonal(self) -> bool:
        if self.array[:1, 1:].any():
            return False
        return bool(np.count_nonzero(self.array) == np.count_nonzero(self.array.diagonal()))

    def row_squares(self) -> Array:
        return _row_squares(self.array, self.by_rows)

    def column_squares(self) -> Array:
        return _row_squares(self.array.T, not self.by_rows)

    def gram_matvec(self, v: Array, weights: Array | None, out: Array) -> None:
        if not (self.array.flags.c_contiguous and v.dtype == out.dtype):
            super().gram_matvec(v, weights, out)
            return
        weights = np.empty(0, v.real.dtype) if weights is None else weights
        arguments = self.array, weights.astype(v.real.dtype, copy=False), v
        accumulate(_kernels.passes.dense_gram, self.shape[0], 2 * self.work, out, *arguments)

    def gram(self, weights: Array | None) -> Array:
        m, n = self.shape
        dtype = self.dtype if weights is None else np.promote_types(self.dtype, weights.dtype)
        total = np.zeros((n, n), dtype)
        signed = weights is not None and weights.min(initial=0) < 0
        step = max(BLOCK_ENTRIES // max(n, 1), _GRAM_ROWS)
        with np.errstate(all="ignore"):
            for first in range(0, m, step):
                left = right = self.array[first : first + step]
                if weights is not None and signed:
                    right = left * weights[first : first + step, None]
                elif weights is not None:  # With equal factors NumPy computes only one triangle.
                    left = right = left * np.sqrt(weights[first : first + step, None])
                total += (left.conj() if dtype.kind == "c" else left).T @ right
        return total

    def gram_diagonal(self, weights: Array | None) -> Array:
        if weights is None:
            return self.column_squares()
        A, weights, kernels = self.array, weights.astype(np.float64, copy=False), _kernels.dense
        out = np.empty(self.shape[1])
        if self.by_rows:
            accumulate(kernels.weighted_columns, len(weights), self.work, out, A, weights)
        else:
            over_range(kernels.weighted_rows, len(out), self.work, A.T, weights, out)
        return out

    def require_finite(self) -> None:
        _checks.finite(self.array, self.name)


def _multiply_block(A: Array, X: Array) -> Array:
    dtype = np.promote_types(A.dtype, X.dtype)
    with np.errstate(all="ignore"):
        if dtype == A.dtype:
            return A @ X
        out = np.empty((len(A), X.shape[1]), dtype)
        for indices in batches(*A.shape):
            out[indices] = A[indices] @ X
    return out


def _row_squares(A: Array, by_rows: bool) -> Array:
    out = np.empty(len(A))
    if by_rows:
        over_range(_kernels.dense.row_squares, len(A), A.size, A, out)
    else:
        accumulate(_kernels.dense.column_squares, A.shape[1], A.size, out, A.T)
    return out
