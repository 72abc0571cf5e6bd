"""Scaling by the diagonal."""

import numpy as np

from randlin import _checks, _kernels
from randlin._operators import Matrix
from randlin._problem import Problem, as_problem, fact
from randlin._threads import bound_to_range
from randlin._typing import Array, MatrixLike
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote

# A dense matrix is scaled only if its diagonal varies by more than this. Scaling spreads the
# cluster that a ridge makes.
DENSE_SPREAD = 100.0
# Up to ten times that, plain steps first get this many products to profit from such a cluster.
_CLUSTER_PRODUCTS = 36


def inverse_diagonal(diagonal: Array) -> Array:
    """Return the reciprocals. A zero, whose row is empty in a semidefinite matrix, stays zero."""
    with np.errstate(over="ignore"):
        return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)


def spread(diagonal: Array) -> float:
    """Return the ratio of the largest entry to the smallest that is not zero."""
    sizes = abs(diagonal)
    return float(sizes.max(initial=0)) / float(sizes.min(initial=np.inf, where=sizes > 0))


class Jacobi(Preconditioner):
    """Division by the diagonal of a Hermitian matrix.

    Parameters
    ----------
    A : array, sparse matrix or operator
        An operator without ``diagonal``, ``rows`` or ``columns`` costs a product for each row.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin.preconditioners import Jacobi
    >>> Jacobi(np.diag([2.0, 4.0])) @ np.ones(2)
    array([0.5 , 0.25])
    """

    _hermitian = _scaling_only = True
    _stored_as = "preconditioners.Jacobi"
    _stored_names = ("_inverse",)

    def __init__(self, A: MatrixLike) -> None:
        problem = as_problem(A)
        diagonal = problem.diagonal
        self._set_up(problem.known, problem.known.diagonal().real if diagonal is None else diagonal)

    @classmethod
    def _of(cls, A: Matrix, diagonal: Array) -> "Jacobi":
        """Build from a diagonal that has been read already."""
        self = cls.__new__(cls)
        self._set_up(A, diagonal)
        return self

    def _set_up(self, A: Matrix, diagonal: Array) -> None:
        _checks.finite(diagonal, "A")
        super().__init__(A)
        self._inverse = inverse_diagonal(diagonal)
        self._work = 0.7 * len(diagonal)

    def _apply_panel(self, R: Array, Z: Array) -> None:
        np.multiply(R, self._inverse[:, None], out=Z)

    def _apply(self, r: Array, out: Array) -> float:
        return float(bound_to_range(_kernels.cg.scale, r.size, r.size)(self._inverse, r, out))


@fact
def _spread(problem: Problem) -> float:
    return 1.0 if problem.diagonal is None else spread(problem.diagonal)


def sparing_clusters(problem: Problem, cost: Quote) -> Quote:
    """Put off a set-up that would scale a dense matrix, unless its diagonal is very uneven."""
    if problem.dense is None or not DENSE_SPREAD < _spread(problem) <= 10 * DENSE_SPREAD:
        return cost
    wait = _CLUSTER_PRODUCTS * problem.dense.work / cost.setup * 8
    return cost._replace(wait=max(cost.wait, wait))


def _cost(problem: Problem) -> Quote | None:
    if not problem.signed or problem.diagonal is None:
        return None
    if np.any(problem.known.cluster):
        return None  # Most eigenvalues equal the ridge, and scaling would spread them.
    ratio, n = _spread(problem), len(problem.diagonal)
    if ratio <= (2 if problem.sparse else DENSE_SPREAD):
        return None
    return sparing_clusters(problem, Quote(2 * n + 20_000, 0.7 * n, bytes=8 * n))


JACOBI = Candidate("jacobi", "Jacobi", "definite", _cost, Jacobi, named=True, cheap=True)
