"""Incomplete Cholesky factorization with a drop tolerance."""

from functools import partial

import numpy as np

from randlin import _checks
from randlin._problem import Problem, as_problem
from randlin._problem._mesh import mesh
from randlin._typing import MatrixLike, Seed
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._incomplete_factors._incomplete import (
    TOLERANCE,
    IncompleteFactors,
    attempt_cost,
    banded_order,
    next_attempt,
)
from randlin.preconditioners._relaxation._equilibration import scaled
from randlin.preconditioners._relaxation._jacobi import inverse_diagonal

# The first shift after a breakdown, over the tolerance; and the factor by which later ones grow.
# Larger values waste fewer factorizations, and overshoot the least shift by more.
_FIRST_SHIFT, _SHIFT_GROWTH = 0.5, 2.5
# No first shift is smaller than this, and a matrix that needs more than that is not definite.
_LEAST_SHIFT, _LARGEST_SHIFT = 1e-8, 10.0


class IncompleteCholesky(IncompleteFactors):
    """A Cholesky factor from which small entries are dropped as it is made.

    It suits any sparse definite matrix whose complete factor is too large. `A` is scaled to a unit
    diagonal, and reordered unless it is banded already. If a pivot turns out negative, the
    factorization starts again with a slightly larger diagonal, so the result is always definite.

    Parameters
    ----------
    A : array, sparse matrix or operator
        Hermitian and semidefinite, of either sign. An operator is read by rows or probed.
    tolerance : float, optional
        Entries of the scaled factor up to this size are dropped. Zero drops none.
    rng : seed or Generator, optional
        The source of randomness for probing.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    References
    ----------
    T. A. Manteuffel, "An incomplete factorization technique for positive definite linear
    systems", 1980.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from randlin import gallery, preconditioners
    >>> A = gallery.poisson((15, 15, 15))
    >>> M = preconditioners.IncompleteCholesky(A)
    >>> cg(A, np.ones(3375), M=M, maxiter=10)[1]
    0
    """

    _hermitian = True
    _stored_as = "preconditioners.IncompleteCholesky"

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
        dominance = problem.require_definite()
        super().__init__(problem, tolerance, sides=1)
        self._null_space = problem.null_space
        self._rows = self._columns = inverse_diagonal(np.sqrt(abs(dominance.diagonal)))
        B = scaled(dominance.A.csr, dominance.sign * self._rows, self._columns)
        order, shift = banded_order(B, symmetric=True), 0.0
        while not self._factorize(B, None, (order, order), shift, problem.budget):
            shift = max(_SHIFT_GROWTH * shift, _FIRST_SHIFT * min(tolerance, 1), _LEAST_SHIFT)
            if shift > _LARGEST_SHIFT:
                raise _checks.UnsuitableError("A is not definite: its pivots have both signs")
        self._inverse_pivots *= dominance.sign


def _cost(problem: Problem) -> Quote | None:
    if problem.sparse is None or not problem.signed:
        return None
    found = mesh(problem)
    if found.nodes.size > 1 or not problem.dominance.near_m_matrix:
        pace = 0.7  # Structures, plates and edge elements.
    else:  # Under anisotropy fill decays quickly, so little of it is dropped.
        pace = 0.22 * min(found.isotropy + found.roughness, 1) ** 1.5 * (1 + found.roughness) ** 2
    return attempt_cost(problem, 1, pace * problem.A.shape[0] ** 0.5, share=1 / 3)


INCOMPLETE_CHOLESKY = Candidate(
    "incomplete_cholesky",
    "incomplete Cholesky",
    "definite",
    _cost,
    partial(next_attempt, IncompleteCholesky, 1),
    named=True,
    repeats=True,
    reusable=True,
)
