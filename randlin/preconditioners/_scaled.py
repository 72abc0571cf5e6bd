"""What the libraries that factor a matrix are given, and what they give back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from randlin._operators import DenseMatrix, SparseMatrix
from randlin._typing import Array, Sparse
from randlin.preconditioners._equilibration import equilibrate
from randlin.preconditioners._spec import Cost

# Takes a vector or columns, which it may overwrite, and whether to solve with the adjoint.
Solve = Callable[[Array, bool], Array]


def double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type in which a matrix of this type is factored."""
    return np.promote_types(dtype, np.float64)


@dataclass(frozen=True)
class Scaled:
    """The matrix ``diag(rows) A diag(columns) + diag(shift)``, in double precision.

    The scales are powers of two, so they round nothing. They are equal if it is `hermitian`.
    """

    A: DenseMatrix | SparseMatrix
    rows: Array
    columns: Array
    shift: Array
    hermitian: bool

    @classmethod
    def of(cls, A: DenseMatrix | SparseMatrix, *, hermitian: bool, definite: bool) -> "Scaled":
        """Scale `A` so that the largest entries of its rows and columns are near one."""
        if definite:
            sizes = abs(A.diagonal()).astype(np.float64)
            rows = columns = np.where(sizes > 0, sizes, 1) ** -0.5
        else:
            rows, columns = equilibrate(A, thorough=False)
            if hermitian:
                rows = columns = np.sqrt(rows) * np.sqrt(columns)
        return cls(A, _power_of_two(rows), _power_of_two(columns), np.zeros(len(rows)), hermitian)

    def __matmul__(self, x: Array) -> Array:
        return self.rows * self.A.matvec(self.columns * x) + self.shift * x

    def diagonal(self) -> Array:
        """Return the main diagonal."""
        return self.rows * self.A.diagonal() * self.columns + self.shift

    def csr(self) -> Sparse:
        """Return the entries of a sparse `A`. The result may share its indices with `A`."""
        assert isinstance(self.A, SparseMatrix)
        A = self.A.csr
        data = np.repeat(self.rows, np.diff(A.indptr)) * A.data
        data *= self.columns.take(A.indices)
        S = sparse.csr_array((data, A.indices, A.indptr), shape=A.shape)
        return S + sparse.diags_array(self.shift, format="csr") if self.shift.any() else S

    def array(self) -> Array:
        """Return a copy of the entries of a dense `A`, in its layout."""
        assert isinstance(self.A, DenseMatrix)
        S = self.A.array * self.rows[:, None]
        S *= self.columns
        np.einsum("ii->i", S)[:] += self.shift
        return S


def _power_of_two(scales: Array) -> Array:
    return np.ldexp(1.0, np.frexp(scales * 0.5**0.5)[1])


class Method(NamedTuple):
    """One way to factor a matrix.

    Attributes
    ----------
    factor : callable
        It raises `LinAlgError` if it breaks down.
    pivots : bool
        Whether it is stable whatever the matrix, so that a breakdown shows that to be singular.
    """

    title: str
    cost: Cost
    factor: Callable[[Scaled], Solve]
    pivots: bool
