"""Preconditioners for a Hermitian operator whose entries are known only in part, or not at all.

They never stand in for A, as recovered entries do: every step takes the caller's product.
"""

import numpy as np
from scipy.sparse import diags_array

from randlin._checks import UnsuitableError
from randlin._operators import SparseMatrix
from randlin._problem import Problem
from randlin._problem._budget import LOOK
from randlin._problem._probing._diagonal import estimate_diagonal, sample_diagonal
from randlin._typing import Sparse
from randlin._vectors import epsilon, gaussian, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._entries import search_is_dear
from randlin.preconditioners._randomized._approximate_cholesky import ApproximateCholesky
from randlin.preconditioners._relaxation._jacobi import Jacobi

# Products that go into an estimate, with the test of symmetry.
_PRODUCTS = 16
# Products for the diagonal of the rows that a search has left open.
_SAMPLES = 6
# The steps that a solve should take under the entries of most rows.
_PARTIAL_STEPS = 50


def _consider_constant(problem: Problem) -> None:
    """Test the usual null vector, which a search would need a whole solve to find."""
    problem.null_space.consider(problem.A, np.ones(problem.A.shape[1], problem.A.dtype), exact=True)


def _diagonal_cost(problem: Problem) -> Quote | None:
    if not search_is_dear(problem) or problem.prober.mostly_found(problem.A):
        return None
    if problem.diagonal is not None or not problem.signed:
        return None
    n = problem.A.shape[0]
    return Quote(_PRODUCTS * problem.A.work + LOOK, 0.7 * n, bytes=48 * n, wait=20, share=1 / 4)


def _scale(problem: Problem) -> Preconditioner:
    diagonal = estimate_diagonal(problem.A, problem.rng, problem.steps)
    _consider_constant(problem)
    return Jacobi._of(problem.A, diagonal)


def _partial_cost(problem: Problem) -> Quote | None:
    if not (search_is_dear(problem) and problem.signed):
        return None
    if not (entries := problem.prober.mostly_found(problem.A)):
        return None
    setup = _PRODUCTS * problem.A.work + 100 * entries + LOOK
    return Quote(setup, 3 * entries, _PARTIAL_STEPS, 100 * entries)


def _completed(problem: Problem) -> Sparse:
    """Return the entries found, with a diagonal that dominates each row that is still open."""
    A, (found, rows) = problem.A, problem.prober.partial()
    known = found.diagonal().real
    mean, size = sample_diagonal(lambda z: A.matvec(z) - found @ z, A, problem.rng, _SAMPLES)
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
        raise UnsuitableError("A is not definite: its diagonal has entries of both signs")
    if (components := part.dominance.singular_components()) is not None:
        # All their rows are complete, so they should be null vectors of A itself.
        part.null_space.add_components(*components)
        x = gaussian(problem.rng, A.shape[1], A.dtype)
        null = x - part.null_space.nearest(x, np.zeros_like(x))
        if norm(A.matvec(null)) > epsilon(A.dtype) ** 0.75 * norm(part.dominance.diagonal * null):
            raise UnsuitableError("they have null vectors that A has not")
        problem.null_space.add_components(*components)
    _consider_constant(problem)
    M = ApproximateCholesky(part) if part.dominance.near_m_matrix else Jacobi(part)
    M._title = f"{'Jacobi' if M._scaling_only else 'approximate Cholesky'} of {PARTIAL.title}"
    return M


ESTIMATED = Candidate("estimated", "an estimated diagonal", "definite", _diagonal_cost, _scale)
PARTIAL = Candidate("partial", "some entries", "definite", _partial_cost, _eliminate, reusable=True)
