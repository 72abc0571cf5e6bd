"""Scaling of rows and columns to unit norm."""

from typing import Any

import numpy as np
from scipy import sparse

from randlin._checks import UnsuitableError
from randlin._operators import DenseMatrix, SparseMatrix
from randlin._problem import Problem, as_problem
from randlin._typing import Array, Block, MatrixLike, Seed, Sparse
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote

# Scaling ends when every squared column norm is this near to one. Process models need it tight.
_TOLERANCE = 0.1
# Plain steps come first and settle most matrices; the rest are over-relaxed, up to a limit.
_PLAIN_STEPS, _MAX_STEPS = 3, 80
# The relaxation parameter less one. Nearer to one, weakly coupled parts drift apart faster.
_OVERSHOOT = 0.9
# An equilibrated diagonal entry this large decides on which side of zero its eigenvalue lies.
_DOMINANT = 0.5
# Scale factors that span less than this ratio are not worth a fresh start.
_WORTH_SCALING = 10


def equilibrate(A: DenseMatrix | SparseMatrix, *, thorough: bool = True) -> tuple[Array, Array]:
    """Return positive `rows` and `columns` that give ``diag(rows) A diag(columns)`` unit norms.

    This is Sinkhorn and Knopp's iteration on the squared entries, over-relaxed as by Thibault,
    Chizat, Dossal and Papadakis (2021). Rows come out exact and columns approximate; only roughly
    so unless `thorough`.
    """
    squares, peaks = _relative_squares(A.csr if isinstance(A, SparseMatrix) else A.array)
    transposed = squares.T
    rows, columns = np.ones(A.shape[0]), np.ones(A.shape[1])
    early = columns
    with np.errstate(all="ignore"):
        for step in range(_MAX_STEPS if thorough else _PLAIN_STEPS):
            overshoot = _OVERSHOOT if step >= _PLAIN_STEPS else 0.0
            rows = _corrected(rows, squares @ columns, overshoot)[0]
            columns, defect = _corrected(columns, transposed @ rows, overshoot)
            if step < _PLAIN_STEPS:
                early = columns
            if not defect > _TOLERANCE:
                break
        if not defect < 1:  # No such scaling exists if A is structurally singular.
            columns = early
    columns = columns / columns.max(initial=0)
    totals = squares @ columns
    return 1 / (peaks * np.sqrt(np.where(totals > 0, totals, 1))), np.sqrt(columns)


def scaled(A: Sparse, rows: Array, columns: Array) -> Sparse:
    """Return ``diag(rows) A diag(columns)`` in double precision. It shares A's indices."""
    data = A.data * np.repeat(rows, np.diff(A.indptr))
    data *= columns.take(A.indices)
    return sparse.csr_array((data, A.indices, A.indptr), shape=A.shape)


def _corrected(factors: Array, sums: Array, overshoot: float) -> tuple[Array, float]:
    """Divide by ``total ** (1 + overshoot)`` near one, and by a bounded multiple of it far off."""
    totals = factors * sums
    totals[totals < np.finfo(float).tiny] = 1
    excess = totals - 1
    if overshoot:
        totals *= (2 + (1 + overshoot) * excess) / (2 + (1 - overshoot) * excess)
    return factors / totals, float(abs(excess).max(initial=0))


def _relative_squares(A: Block) -> tuple[Block, Array]:
    """Return the squares of the entries over their row's largest, and those largest entries."""
    if not sparse.issparse(A):
        sizes = abs(A).astype(np.float64, copy=False)
        peaks = sizes.max(axis=1, initial=0)
        peaks[peaks == 0] = 1
        sizes /= peaks[:, None]
        return np.square(sizes, out=sizes), peaks
    sizes, counts = abs(A.data).astype(np.float64, copy=False), np.diff(A.indptr)
    peaks = np.zeros(A.shape[0])
    peaks[counts > 0] = np.maximum.reduceat(sizes, A.indptr[:-1][counts > 0])
    peaks[peaks == 0] = 1
    sizes /= np.repeat(peaks, counts)
    np.square(sizes, out=sizes)
    return sparse.csr_array((sizes, A.indices, A.indptr), shape=A.shape), peaks


class Equilibration(Preconditioner):
    """A diagonal preconditioner that undoes the units of the equations and of the unknowns.

    With ``R A C`` scaled to rows and columns of unit norm, it is ``M = C R``, so ``A M`` has the
    eigenvalues of ``R A C``. Unlike Jacobi's, it allows zeros on the diagonal. Where the scaled
    diagonal entry is dominant, ``M`` also takes out its sign.

    Parameters
    ----------
    A : array, sparse matrix or operator
        A square matrix. The entries of an operator are recovered by probing, or else read at one
        product a column.
    rng : seed or Generator, optional
        The seed for probing.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin.preconditioners import Equilibration
    >>> A = np.diag([1e-6, -1.0, 1e6])
    >>> Equilibration(A) @ A.diagonal()
    array([1., 1., 1.])
    """

    _stored_as = "preconditioners.Equilibration"
    _stored_names = ("_sizes", "_diagonal")

    def __init__(self, A: MatrixLike, *, rng: Seed = 0) -> None:
        entries = as_problem(A, rng).require_entries(sparse=False, by_columns=True)
        super().__init__(entries)
        rows, columns = equilibrate(entries)
        self._sizes = rows * columns
        diagonal = entries.diagonal() * rows * columns
        signs = np.where(abs(diagonal) > _DOMINANT, np.sign(diagonal).conj(), 1)
        self._diagonal = self._sizes * signs
        self._work = 2.0 * len(rows)

    def _apply(self, r: Array, out: Array) -> None:
        with np.errstate(all="ignore"):
            np.multiply(r, self._diagonal, out=out)

    def _apply_adjoint(self, r: Array, out: Array) -> None:
        np.multiply(r, self._diagonal.conj(), out=out)

    def _spread(self) -> float:
        """Return how far the diagonal is from a multiple of the identity: 1 if it is one."""
        if (self._diagonal.real <= 0).any() and (self._diagonal.real >= 0).any():
            return np.inf
        return float(self._sizes.max() / self._sizes.min()) if self._sizes.size else 1.0

    def _details(self) -> dict[str, Any]:
        return {"spread": f"{self._spread():.1e}"}


def _cost(problem: Problem) -> Quote | None:
    A, n = problem.known, problem.A.shape[0]
    if problem.sparse is None and problem.dense is None:
        return None
    size = 24 * A.work if problem.sparse else 8 * n * n
    return Quote(25 * A.work + 400_000, 2 * n, n if problem.sparse else min(n, 60), size)


def _build(problem: Problem) -> Equilibration:
    M = Equilibration(problem)
    if problem.budget.stake < np.inf and M._spread() < _WORTH_SCALING:
        raise UnsuitableError("the rows and columns are even already")
    return M


EQUILIBRATION = Candidate("equilibration", "equilibration", "weak", _cost, _build, named=True)
