"""The public form of the sketch preconditioner."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from randlin import _checks
from randlin._operators import Matrix, as_matrix
from randlin._typing import Array, MatrixLike, Seed
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._sketch_factor import SketchFactor
from randlin.preconditioners._sketching import sketch

# Rows of the sketch for each column. Eight make LSQR gain a digit in about two steps.
_DEFAULT_RATIO = 8
# Rows beyond that, without which a sketch of a few columns may lose one.
_SPARE_ROWS = 16


def sketch_bytes(A: Matrix, size: int) -> float:
    """Return the memory that a sketch with `size` rows and its factors take."""
    n = min(A.shape)
    return (16.0 if A.dtype.kind == "c" else 8.0) * n * (size + 4 * n)


def wide_sketch(A: Matrix, size: int, rng: np.random.Generator) -> Array:
    """Return ``S A^H``."""
    B = sketch(A, None, size, rng, transpose=True)[0]
    return np.conjugate(B, out=B)


class SparseSignSketch(Preconditioner):
    """An approximate inverse of ``A^H A + damp^2 I``, from a sparse sign sketch of a tall `A`.

    For a wide `A` it approximates the inverse of ``A A^H + damp^2 I``. Without full rank it is a
    pseudoinverse. Its quality depends on `size` alone, not on the condition number of `A`.

    Parameters
    ----------
    A : array, sparse matrix or operator, shape (m, n)
        A matrix-free operator pays ``min(m, n)`` products.
    damp : float, optional
        As in `randlin.lsqr`.
    size : int, optional
        The rows of the sketch, at least ``min(m, n)`` and by default about 8 times that.
    rng : seed or Generator, optional
        The source of randomness.

    Attributes
    ----------
    factor : LinearOperator, shape (min(m, n), rank)
        P, where the preconditioner is ``P P^H``. For a tall `A`, ``A P`` is well conditioned;
        for a wide one, ``P^H A``.
    rank : int
        The numerical rank.

    References
    ----------
    X. Meng, M. A. Saunders and M. W. Mahoney, "LSRN: a parallel iterative solver for strongly
    over- or underdetermined systems", 2014.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.gallery.tall_dense(2000, 20, condition=1e6)
    >>> P = randlin.preconditioners.SparseSignSketch(A).factor
    >>> bool(np.linalg.cond(A @ (P @ np.eye(20))) < 3)
    True
    """

    def __init__(
        self, A: MatrixLike, *, damp: float = 0.0, size: int | None = None, rng: Seed = 0
    ) -> None:
        matrix, generator = as_matrix(A), _checks.generator(rng)
        damp = _checks.nonnegative(damp, "damp", finite=True)
        n = min(matrix.shape)
        if n == 0:
            raise ValueError(f"A must not be empty, got shape {matrix.shape}")
        if size is None:
            size = _DEFAULT_RATIO * n + _SPARE_ROWS
        size = _checks.count(size, "size", least=n)
        _checks.within_memory(sketch_bytes(matrix, size), f"a sketch of size {size}")
        matrix.calibrate()
        if matrix.shape[0] < matrix.shape[1]:
            B = wide_sketch(matrix, size, generator)
        else:
            B = sketch(matrix, None, size, generator)[0]
        self._factor = SketchFactor(B, damp * matrix.scale)
        LinearOperator.__init__(self, B.dtype, (n, n))
        self._scale, self._work, self.rank = 1.0, self._factor.work, self._factor.rank
        self._units = matrix.scale

    @property
    def factor(self) -> LinearOperator:
        """P, where the preconditioner is ``P P^H``."""
        from scipy.sparse.linalg import aslinearoperator

        return aslinearoperator(self._factor.W.conj().T * self._units)

    def _apply(self, r: Array, out: Array) -> None:
        np.multiply(self._factor.solve_normal(r * self._units), self._units, out=out)

    def _details(self) -> dict[str, Any]:
        return {"size": self._factor.size, "rank": self.rank}
