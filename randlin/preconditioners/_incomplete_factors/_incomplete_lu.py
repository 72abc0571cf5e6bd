"""Incomplete LU factorization with a drop tolerance."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from randlin import _checks
from randlin._operators import SparseMatrix
from randlin._problem import Problem, as_problem
from randlin._problem._constraints import constraints
from randlin._typing import Array, MatrixLike, Seed, Sparse
from randlin._vectors import epsilon, reciprocal
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._incomplete_factors._incomplete import (
    TOLERANCE,
    IncompleteFactors,
    attempt_cost,
    banded_order,
    next_attempt,
)
from randlin.preconditioners._incomplete_factors._matching import matching
from randlin.preconditioners._relaxation._equilibration import equilibrate, scaled
from randlin.preconditioners._stability import stable

# Rows are matched to columns if an equilibrated diagonal entry is below this. A larger bound
# avoids more bad pivots, and gives up the symmetry of more patterns.
_WEAK = 1e-3
# Shifts of the diagonal, tried in turn until the factors are stable. Each costs a factorization.
_SHIFTS = (0.0, 0.03, 0.3)


class IncompleteLU(IncompleteFactors):
    """LU factors from which small entries are dropped as they are made.

    It suits a sparse matrix whose complete factors are too large. `A` is equilibrated, and
    reordered unless it is banded already. The constraints of a saddle point are eliminated after
    their neighbours. Other zeros or tiny entries on the diagonal are replaced by permuting the
    rows. Unstable factors are made again with a larger diagonal. A symmetric matrix, real or
    complex, needs only one factor.

    Parameters
    ----------
    A : array, sparse matrix or operator
        A square matrix. The entries of an operator are recovered by probing, or else read at one
        product a column.
    tolerance : float, optional
        Entries of the scaled factors up to this size are dropped. Zero drops none.
    rng : seed or Generator, optional
        The source of randomness for probing and for the test of stability.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    Raises
    ------
    ValueError
        If `A` is singular by its pattern alone, or the factors stay unstable or pass `memory`.

    References
    ----------
    N. Li, Y. Saad and E. Chow, "Crout versions of ILU for general sparse matrices", 2003.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import gmres
    >>> from randlin import gallery, preconditioners
    >>> A = gallery.convection_diffusion((15, 15, 15), peclet=1.0)
    >>> M = preconditioners.IncompleteLU(A)
    >>> gmres(A, np.ones(3375), M=M, restart=10, maxiter=2)[1]
    0
    """

    _stored_as = "preconditioners.IncompleteLU"

    def __init__(
        self,
        A: MatrixLike,
        *,
        tolerance: float = TOLERANCE,
        rng: Seed = 0,
        memory: float | None = None,
    ) -> None:
        tolerance = _checks.nonnegative(tolerance, "tolerance", finite=True)
        problem = as_problem(A, rng, memory)
        entries = problem.require_entries(by_columns=True)
        super().__init__(problem, tolerance, sides=2)
        csr = entries.csr
        mirrored = _symmetric(csr, entries.csc)
        for rows, columns, partners, late, shifts in _arrangements(problem, entries):
            if symmetric := mirrored and partners is None:
                rows = columns = np.sqrt(rows) * np.sqrt(columns)
            self._rows, self._columns = rows, columns
            B = scaled(csr, rows, columns)
            order = banded_order(B if partners is None else B[partners], symmetric=symmetric)
            if late is not None:
                order = _delayed(order, B, late)
            orders = order if partners is None else partners[order], order
            by_columns = None if symmetric else B.tocsc()
            for shift in shifts:
                self._factorize(B, by_columns, orders, shift, problem.budget)
                if stable(self, problem):
                    return
        raise _checks.UnsuitableError("the incomplete factors of A are unstable")


class _Arrangement(NamedTuple):
    """Scales and an order under which the pivots should have sizes near one."""

    rows: Array
    columns: Array
    partners: Array | None = None  # The row that is matched to each column.
    late: Array | None = None  # Marks the unknowns that must follow their neighbours.
    shifts: tuple[float, ...] = _SHIFTS


def _arrangements(problem: Problem, A: SparseMatrix) -> Iterator[_Arrangement]:
    """Yield the arrangements to try, those that keep more of the structure first."""
    rows, columns = equilibrate(A, thorough=False)
    roots = np.sqrt(abs(A.diagonal()) * rows * columns)
    if roots.min(initial=1) ** 2 >= _WEAK:
        yield _Arrangement(rows / roots, columns / roots)
        return
    if (late := constraints(problem)) is not None:
        roots = np.sqrt(_filled(abs(scaled(A.csr, rows, columns)), late))
        if roots.all():
            yield _Arrangement(rows / roots, columns / roots, late=late, shifts=(0.0,))
    rows, columns = equilibrate(A)
    partners = matching(abs(scaled(A.csr, rows, columns)))
    roots = np.sqrt(abs(A.csr[partners].diagonal()) * rows[partners] * columns)
    rows[partners] /= roots
    yield _Arrangement(rows, columns / roots, partners)


def _filled(sizes: Sparse, late: Array) -> Array:
    """Return the sizes of the pivots, if the `late` unknowns follow their neighbours."""
    pivots = sizes.diagonal()
    pivots[late] += sizes[late].multiply(sizes[:, late].T) @ reciprocal(pivots * ~late)
    return np.asarray(pivots)


def _delayed(order: Array, A: Sparse, late: Array) -> Array:
    """Move each `late` unknown behind its other neighbours, whose elimination fills its pivot."""
    places, rows = np.empty(len(order)), A[late]
    places[order] = np.arange(len(order))
    behind = np.where(late, 0, places + 0.5)[rows.indices]
    places[late] = np.maximum(places[late], np.maximum.reduceat(behind, rows.indptr[:-1]))
    return np.argsort(places, kind="stable").astype(order.dtype)


def _symmetric(csr: Sparse, csc: Sparse) -> bool:
    if not (np.array_equal(csr.indptr, csc.indptr) and np.array_equal(csr.indices, csc.indices)):
        return False
    return bool((abs(csr.data - csc.data) <= epsilon(csr.dtype) ** 0.5 * abs(csr.data)).all())


def _cost(problem: Problem) -> Quote | None:
    if problem.sparse is None:
        return None
    pace = 0.7 if problem.signed else 1.4  # High, since a disappointment costs a second factor.
    return attempt_cost(problem, 2, pace * problem.A.shape[0] ** 0.5, share=1 / 3)


INCOMPLETE_LU = Candidate(
    "incomplete_lu",
    "incomplete LU",
    "general",
    _cost,
    partial(next_attempt, IncompleteLU, 2),
    named=True,
    repeats=True,
    reusable=True,
)
