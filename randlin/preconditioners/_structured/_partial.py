"""A Hermitian operator of which a search has found most rows, but not all.

Those never stand in for A, as recovered entries do: every step takes the caller's product.
"""

import numpy as np
from scipy.sparse import diags_array

from randlin._checks import UnsuitableError
from randlin._operators import SparseMatrix
from randlin._problem import Problem
from randlin._problem._budget import LOOK
from randlin._problem._dominance import BOTH_SIGNS
from randlin._typing import Array, Sparse
from randlin._vectors import epsilon, gaussian, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._entries import search_is_dear
from randlin.preconditioners._randomized._approximate_cholesky import ApproximateCholesky
from randlin.preconditioners._relaxation._jacobi import Jacobi
from randlin.preconditioners._structured._scaling import consider_constant

# Products that go into an estimate, with the test of symmetry.
_PRODUCTS = 16
# Products for the diagonal of the rows that a search has left open.
_SAMPLES = 6
# The steps that a solve should take under the entries of most rows.
_PARTIAL_STEPS = 50


def _missing_diagonal(problem: Problem, found: Sparse) -> tuple[Array, Array]:
    """Return the mean of ``z * (A - found) z`` for random signs z, and the mean of its size."""
    A, n = problem.A, problem.A.shape[1]
    total, size = np.zeros(n), np.zeros(n)
    for _ in range(_SAMPLES):
        z = (2 * problem.rng.integers(2, size=n) - 1).astype(A.dtype)
        y = z * (A.matvec(z) - found @ z)
        total += y.real
        size += abs(y)
    return total / _SAMPLES, size / _SAMPLES


def _partial_cost(problem: Problem) -> Quote | None:
    if not (search_is_dear(problem) and problem.signed):
        return None
    if not (entries := problem.prober.mostly_found(problem.A)):
        return None
    setup = _PRODUCTS * problem.A.work + 100 * entries + LOOK
    return Quote(setup, 3 * entries, _PARTIAL_STEPS, 100 * entries)


def _completed(problem: Problem) -> Sparse:
    """Return the entries found, with a diagonal that dominates each row that is still open."""
    found, rows = problem.prober.partial()
    known = found.diagonal().real
    mean, size = _missing_diagonal(problem, found)
    sign = np.sign(np.sign(known + mean).sum())
    others = abs(found).sum(axis=1) - abs(known)
    wanted = sign * np.maximum(sign * (known + mean), others + size / 2)
    change = np.zeros_like(known)
    change[rows] = (wanted - known)[rows]
    return (found + diags_array(change)).tocsr()


def _eliminate(problem: Problem) -> Preconditioner:
    A, entries = problem.A, SparseMatrix(_completed(problem), rescale=False)
    entries.scale = A.scale
    part = problem.part(entries, problem.memory)
    if not part.signed:
        raise UnsuitableError(BOTH_SIGNS)
    if (components := part.dominance.singular_components()) is not None:
        # All their rows are complete, so they should be null vectors of A itself.
        part.null_space.add_components(*components)
        x = gaussian(problem.rng, A.shape[1], A.dtype)
        null = x - part.null_space.nearest(x, np.zeros_like(x))
        if norm(A.matvec(null)) > epsilon(A.dtype) ** 0.75 * norm(part.dominance.diagonal * null):
            raise UnsuitableError("they have null vectors that A has not")
        problem.null_space.add_components(*components)
    consider_constant(problem)
    M = ApproximateCholesky(part) if part.dominance.near_m_matrix else Jacobi(part)
    M._title = f"{'Jacobi' if M._scaling_only else 'approximate Cholesky'} of {PARTIAL.title}"
    return M


PARTIAL = Candidate("partial", "some entries", "definite", _partial_cost, _eliminate, reusable=True)
