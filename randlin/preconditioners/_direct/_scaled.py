"""What the libraries that factor a matrix are given, and what they give back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from randlin._operators import DenseMatrix, Matrix, SparseMatrix
from randlin._typing import Array, Sparse
from randlin._vectors import magnitude
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._relaxation._equilibration import equilibrate, scaled

# Takes a vector or columns, which it may overwrite. If told to, it solves for a vector with the
# adjoint.
Solve = Callable[[Array, bool], Array]

# When rows are not exchanged, a diagonal entry below the first size is raised to the second. The
# error of that is about the second, and the error of rounding is eps over it.
_NEGLIGIBLE, _RAISED = 1e-12, 1e-8
# A diagonal within this factor of the largest entry gives the scales, which spares a search.
_EVEN = 1e-3


def words(A: Matrix) -> int:
    """Return the number of doubles in an entry of the factors."""
    return 2 if A.dtype.kind == "c" else 1


@dataclass(frozen=True)
class Scaled:
    """The matrix ``diag(rows) A diag(columns) + diag(shift)``, in double precision.

    The scales are powers of two, so they round nothing.
    """

    A: DenseMatrix | SparseMatrix
    rows: Array
    columns: Array
    shift: Array

    @classmethod
    def of(cls, A: DenseMatrix | SparseMatrix, *, alike: bool, definite: bool) -> "Scaled":
        """Bring the largest entry of each row and column near one, scaling both `alike` or not."""
        sizes = abs(A.diagonal()).astype(np.float64)
        entries = A.arrays.data if isinstance(A, SparseMatrix) else A.array
        if definite or sizes.min(initial=np.inf) > _EVEN * magnitude(entries):
            rows = _power_of_two(np.where(sizes > 0, sizes, sizes.max(initial=0) or 1) ** -0.5)
            return cls(A, rows, rows, np.zeros(len(rows)))
        rows, columns = equilibrate(A, thorough=False)
        if alike:
            rows = columns = np.sqrt(rows) * np.sqrt(columns)
        return cls(A, _power_of_two(rows), _power_of_two(columns), np.zeros(len(rows)))

    def __matmul__(self, x: Array) -> Array:
        return self.rows * self.A.matvec(self.columns * x) + self.shift * x

    def diagonal(self) -> Array:
        """Return the main diagonal."""
        return self.rows * self.A.diagonal() * self.columns + self.shift

    def csr(self) -> Sparse:
        """Return the entries of a sparse `A`. The result may share its indices with `A`."""
        assert isinstance(self.A, SparseMatrix)
        S = scaled(self.A.csr, self.rows, self.columns)
        return S + sparse.diags_array(self.shift, format="csr") if self.shift.any() else S

    def additions(self) -> Array:
        """Return the shift, and what raises the negligible entries of the diagonal to pivots.

        Each takes the sign that eliminating its neighbours would give it. That makes a saddle
        point quasi-definite, so that it has a factorization in any order (Vanderbei, 1995).
        """
        assert isinstance(self.A, SparseMatrix)
        diagonal = self.diagonal()
        if not (small := abs(diagonal) < _NEGLIGIBLE).any():
            return self.shift
        A, scales = self.A.csr, self.rows * self.columns
        inverses = np.divide(scales, diagonal, out=np.zeros_like(diagonal), where=~small)
        rows = sparse.diags_array(scales[small]) @ A[small]
        expected = diagonal[small] - rows.multiply(A[:, small].T) @ inverses
        raised = np.zeros_like(diagonal)
        raised[small] = _RAISED * np.where(expected == 0, 1, np.sign(expected)) - diagonal[small]
        return self.shift + raised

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
    """One way to factor a matrix. Its `factor` raises `LinAlgError` if it breaks down.

    A `deaf` one is a single call into a library, during which Ctrl-C goes unseen.
    """

    title: str
    cost: Quote
    factor: Callable[[Scaled], Solve]
    deaf: bool = True
