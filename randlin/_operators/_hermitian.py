"""The bridge from an internal Hermitian `Matrix` to a public `LinearOperator`."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from randlin import _checks
from randlin._operators._base import Matrix
from randlin._operators._batches import all_columns, each_vector
from randlin._typing import Array


def checked_ridge(ridge: Any, n: int) -> Any:
    """Return a non-negative float, or a copy of `n` of them."""
    if np.ndim(ridge) == 0:
        return _checks.nonnegative(ridge, "ridge", finite=True)
    values = _checks.vector(ridge, n, "ridge")
    if values.dtype.kind == "c" or values.min(initial=0) < 0:
        raise ValueError("ridge must hold non-negative real numbers")
    return values.astype(np.float64)


def on_diagonal(ridge: Any, X: Array) -> Array:
    """Multiply a vector or a block by the diagonal matrix of `ridge`."""
    return np.asarray((ridge * X.T).T)


class HermitianMatrix(Matrix):
    """A Hermitian matrix that computes its own rows and diagonal."""

    has_rows = has_columns = True

    def _rmatvec(self, y: Array, out: Array) -> None:
        self._matvec(y, out)

    def rmatmat(self, Y: Array) -> Array:
        return self.matmat(Y)

    def columns(self, indices: Array) -> Array:
        return np.asarray(self.rows(indices).T.conj())


class HermitianOperator(LinearOperator):
    """A public operator whose subclass supplies `_as_matrix`."""

    def _as_matrix(self, name: str = "A") -> HermitianMatrix:
        raise NotImplementedError

    def _unscaled(self, method: str, *arguments: Any) -> Array:
        matrix = self._as_matrix()
        values = getattr(matrix, method)(*arguments)
        return np.asarray(values if matrix.scale == 1 else values / matrix.scale)

    def _widened(self, x: Array) -> Array:
        return np.require(np.asarray(x), np.result_type(self.dtype, x.dtype), ["C", "A", "W"])

    def _matvec(self, x: Array) -> Array:
        return each_vector(partial(self._unscaled, "matvec"), self._widened(x), self.shape)

    def _matmat(self, X: Array) -> Array:
        return all_columns(partial(self._unscaled, "matmat"), self._widened(X))

    def _adjoint(self) -> "HermitianOperator":
        return self

    def rows(self, indices: Array) -> Array:
        """Return the dense block ``A[indices]``."""
        return self._unscaled("rows", np.arange(self.shape[0])[indices].reshape(-1))

    def columns(self, indices: Array) -> Array:
        """Return the dense block ``A[:, indices]``."""
        return self.rows(indices).T.conj()

    def diagonal(self) -> Array:
        """Return the main diagonal."""
        return self._unscaled("diagonal")
