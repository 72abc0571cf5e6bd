"""Sums, products and adjoints that are not formed, and offer what their parts do."""

from functools import reduce

import numpy as np

from randlin._operators._base import Matrix, densified
from randlin._typing import Array, Block


def is_scaling(A: Matrix) -> bool:
    """Tell whether A is stored, square and diagonal."""
    return A.shape[0] == A.shape[1] and A.is_diagonal()


class _Joined(Matrix):
    def __init__(self, shape: tuple[int, int], parts: tuple[Matrix, ...]) -> None:
        dtype = np.result_type(*(part.dtype for part in parts))
        super().__init__(shape, dtype, sum(part.work for part in parts), "A")
        self.parts = parts

    def require_finite(self) -> None:
        for part in self.parts:
            part.require_finite()


class _Adjoint(_Joined):
    has_rows = has_columns = True

    def __init__(self, A: Matrix) -> None:
        super().__init__(A.shape[::-1], (A,))
        self._A, self.cluster = A, A.cluster

    def _matvec(self, x: Array, out: Array) -> None:
        self._A.rmatvec(x, out)

    def _rmatvec(self, y: Array, out: Array) -> None:
        self._A.matvec(y, out)

    def matmat(self, X: Array) -> Array:
        self.products += X.shape[1]
        return self._A.rmatmat(X)

    def rmatmat(self, Y: Array) -> Array:
        self.products += Y.shape[1]
        return self._A.matmat(Y)

    def rows(self, indices: Array) -> Block:
        return self._A.columns(indices).T.conj()

    def columns(self, indices: Array) -> Block:
        return self._A.rows(indices).T.conj()

    def row_work(self) -> float:
        return self._A.row_work()

    def diagonal(self) -> Array:
        return self._A.diagonal().conj()


class Sum(_Joined):
    """That of matrices which have rows and columns."""

    has_rows = has_columns = True

    def __init__(self, *terms: Matrix) -> None:
        super().__init__(terms[0].shape, terms)
        if self.shape[0] == self.shape[1]:
            self.cluster = sum(T.diagonal().real if is_scaling(T) else T.cluster for T in terms)

    def _matvec(self, x: Array, out: Array) -> None:
        out[:] = sum(term.matvec(x) for term in self.parts)

    def _rmatvec(self, y: Array, out: Array) -> None:
        out[:] = sum(term.rmatvec(y) for term in self.parts)

    def matmat(self, X: Array) -> Array:
        self.products += X.shape[1]
        return np.asarray(sum(term.matmat(X) for term in self.parts))

    def rmatmat(self, Y: Array) -> Array:
        self.products += Y.shape[1]
        return np.asarray(sum(term.rmatmat(Y) for term in self.parts))

    def rows(self, indices: Array) -> Block:
        return sum(densified(term.rows(indices)) for term in self.parts)

    def columns(self, indices: Array) -> Block:
        return sum(densified(term.columns(indices)) for term in self.parts)

    def row_work(self) -> float:
        return sum(term.row_work() + self.shape[1] for term in self.parts)

    def diagonal(self) -> Array:
        return np.asarray(sum(term.diagonal() for term in self.parts))


class Product(_Joined):
    """That of any matrices. Its lines cost a product each."""

    def __init__(self, *factors: Matrix) -> None:
        super().__init__((factors[0].shape[0], factors[-1].shape[1]), factors)

    def _matvec(self, x: Array, out: Array) -> None:
        out[:] = reduce(lambda v, factor: factor.matvec(v), reversed(self.parts), x)

    def _rmatvec(self, y: Array, out: Array) -> None:
        out[:] = reduce(lambda v, factor: factor.rmatvec(v), self.parts, y)

    def matmat(self, X: Array) -> Array:
        self.products += X.shape[1]
        return reduce(lambda V, factor: factor.matmat(V), reversed(self.parts), X)

    def rmatmat(self, Y: Array) -> Array:
        self.products += Y.shape[1]
        return reduce(lambda V, factor: factor.rmatmat(V), self.parts, Y)


class ReadableProduct(Product):
    """That of two matrices which have rows and columns."""

    has_rows = has_columns = True

    def __init__(self, left: Matrix, right: Matrix) -> None:
        super().__init__(left, right)
        self._left, self._right = left, right
        self._scales = [part.diagonal() if is_scaling(part) else None for part in self.parts]
        for scale, other in zip(self._scales, (right, left), strict=True):
            if scale is not None and np.any(other.cluster):
                self.cluster = scale.real * other.cluster

    def rows(self, indices: Array) -> Block:
        before, after = self._scales
        if before is not None:
            return before[indices, None] * densified(self._right.rows(indices))
        rows = densified(self._left.rows(indices))
        if after is not None:
            return rows * after
        return self._right.rmatmat(rows.T.conj().astype(self.dtype)).T.conj()

    def columns(self, indices: Array) -> Block:
        return ReadableProduct(adjoint(self._right), adjoint(self._left)).rows(indices).T.conj()

    def row_work(self) -> float:
        before, after = self._scales
        if before is None and after is None:  # Many rows at once run at the speed of BLAS.
            return self._left.row_work() + self._right.work / 8
        return (self._left if before is None else self._right).row_work() + self.shape[1]

    def diagonal(self) -> Array:
        if any(scale is not None for scale in self._scales):
            k = min(self.shape)
            return self._left.diagonal()[:k] * self._right.diagonal()[:k]
        out = np.empty(min(self.shape), self.dtype)
        for indices, block in self._left.blocks():
            if (inside := indices[indices < len(out)]).size:
                out[inside] = (block[: len(inside)] * self._right.columns(inside).T).sum(axis=1)
        return out


def adjoint(A: Matrix) -> Matrix:
    """Return the adjoint of a matrix which has rows and columns."""
    return A if is_scaling(A) and A.dtype.kind != "c" else _Adjoint(A)
