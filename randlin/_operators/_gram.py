"""``X^H W X + ridge I`` without forming it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import diags_array

from randlin import _checks
from randlin._lazy import lazy
from randlin._operators._base import Matrix, batches, densified
from randlin._operators._convert import as_matrix
from randlin._operators._dense import DenseMatrix
from randlin._operators._hermitian import (
    HermitianMatrix,
    HermitianOperator,
    checked_ridge,
    on_diagonal,
)
from randlin._operators._sparse import SparseMatrix
from randlin._operators._sparse_gram import sparse_gram
from randlin._operators._stored import StoredOperator
from randlin._stored import State, pack, unpack
from randlin._typing import Array, MatrixLike, Sparse
from randlin._vectors import combine

# The cost of a multiplication inside a matrix-matrix product, in entries read.
BLOCK_COST = 0.03


class GramMatrix(HermitianMatrix):
    """The internal form of `GramOperator`."""

    def __init__(self, X: Matrix, weights: Array | None, ridge: Any, name: str) -> None:
        n = X.shape[1]
        dtype = X.dtype if weights is None else np.promote_types(X.dtype, weights.dtype)
        super().__init__((n, n), dtype, 1.5 * X.work, name)
        self.X, self._weights = X, weights
        # X.scale squared may be out of range, and then so is the caller's matrix.
        self.scale = X.scale * X.scale
        if not 0 < self.scale < np.inf:
            raise ValueError(f"the entries of X' X are out of the range of {X.dtype}; rescale X")
        self.ridge = ridge * self.scale
        self.cluster = self.ridge if X.shape[0] < n else 0.0
        self.has_rows = self.has_columns = X.has_rows or X.has_columns
        self.multiplies = X.multiplies

    def _matvec(self, x: Array, out: Array) -> None:
        self.X.gram_matvec(x, self._weights, out)
        if np.ndim(self.ridge):
            out += self.ridge * x
        elif self.ridge:
            combine(self.ridge, x, 1.0, out)

    def matmat(self, V: Array) -> Array:
        self.products += V.shape[1]
        total = self.X.gram_matmat(V, self._weights) + on_diagonal(self.ridge, V)
        return np.asarray(total, np.promote_types(self.dtype, V.dtype))

    def rows(self, indices: Array) -> Array:
        out = np.empty((len(indices), self.shape[1]), self.dtype)
        if self.X.has_columns:
            for part in batches(len(indices), self.X.shape[0] // 8):
                U = densified(self.X.columns(indices[part]))
                U = U if self._weights is None else U * self._weights[:, None]
                out[part] = self.X.rmatmat(U).T.conj()
        else:
            units = self._unit_vectors(self.shape[1], indices)
            out[...] = self.X.gram_matmat(units, self._weights).T.conj()
        out[np.arange(len(indices)), indices] += np.broadcast_to(self.ridge, self.shape[0])[indices]
        return out

    def row_work(self) -> float:
        return self.work if isinstance(self.X, SparseMatrix) else self.work / 8

    def reading_work(self) -> float:
        return 1.5 * self.X.reading_work()

    def diagonal(self) -> Array:
        return (self.X.gram_diagonal(self._weights) + self.ridge).astype(self.dtype)

    def formed(self) -> Array:
        """Return the matrix as a dense array."""
        G = self.X.gram(self._weights).astype(self.dtype, copy=False)
        G[np.diag_indices_from(G)] += self.ridge
        return G

    def formed_sparse(self) -> Sparse:
        """Return the matrix in CSR form. X must be sparse."""
        assert isinstance(self.X, SparseMatrix)
        G = sparse_gram(self.X.csr.astype(self.dtype, copy=False), self._weights)
        ridge = diags_array(np.full(self.shape[0], self.ridge, self.dtype), format="csr")
        return G + ridge if np.any(self.ridge) else G

    def forming_work(self) -> float:
        """Estimate the cost of `formed`."""
        m, n = self.X.shape
        if isinstance(self.X, SparseMatrix):
            return self.X.work * (1 + self.X.work / max(m, 1) / 2) + 2 * n * n
        return self.X.work + BLOCK_COST * m * n * n

    def require_finite(self) -> None:
        self.X.require_finite()


class GramOperator(StoredOperator, HermitianOperator):
    """The matrix ``X^H W X + ridge I``, as in ridge regression and Newton's method.

    A product reads `X` once. `randlin.cg` forms the matrix only when that costs less than the
    products still to come. `X` is not copied, so do not change it while the operator is in use.

    Parameters
    ----------
    X : array, sparse matrix or operator, shape (m, n)
        The data. A memory map or a Dask array works too.
    weights : array_like, shape (m,), optional
        The real diagonal of W. By default all ones.
    ridge : float or array_like of shape (n,), optional
        The non-negative numbers added to the diagonal.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> X = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0]])
    >>> randlin.GramOperator(X, ridge=1.0) @ np.eye(2)
    array([[3., 1.],
           [1., 6.]])
    """

    _stored_as = "GramOperator"
    _stored_names = ("_weights", "_ridge")
    _other_names = ("_X", "_given_X")

    def __init__(
        self, X: MatrixLike, *, weights: ArrayLike | None = None, ridge: ArrayLike = 0.0
    ) -> None:
        self._given_X = X
        m, n = self._X.shape
        if self._X.stored:
            self._given_X = None  # It may have been converted, and then need not be held.
        self._ridge = checked_ridge(ridge, n)
        self._weights = None
        if weights is not None:
            values = _checks.vector(weights, m, "weights")
            if values.dtype.kind == "c":
                raise TypeError(f"weights must be real, got dtype {values.dtype}")
            dtype = np.promote_types(values.dtype, np.finfo(self._X.dtype).dtype)
            self._weights = values.astype(dtype)
        super().__init__(self._as_matrix().dtype, (n, n))

    @lazy
    def _X(self) -> Matrix:
        # While a pickle is being opened, the caller's object may not be whole yet.
        return as_matrix(self._given_X, "X")

    def _to_stored(self) -> State:
        data = self._given_X
        if data is None:
            X: Any = self._X
            data = X.array if isinstance(X, DenseMatrix) else X.csr if X.by_rows else X.csc
            data = data if X.scale == 1 else data / X.scale
        return super()._to_stored() | {"X": pack(data)}

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._given_X = unpack(state["X"])

    def _as_matrix(self, name: str = "A") -> GramMatrix:
        return GramMatrix(self._X, self._weights, self._ridge, name)
