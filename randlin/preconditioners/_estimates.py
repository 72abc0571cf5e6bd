"""Preconditioners for a Hermitian operator whose entries are known only in part, or not at all.

They never stand in for A, as recovered entries do: every step takes the caller's product.
"""

import numpy as np
from scipy.sparse import diags_array

from randlin._analysis import Analysis
from randlin._analysis._probing._diagonal import estimate_diagonal, sample_diagonal
from randlin._analysis._work import LOOK
from randlin._checks import UnsuitableError
from randlin._operators import SparseMatrix
from randlin._typing import Sparse
from randlin._vectors import epsilon, gaussian, norm
from randlin.preconditioners._approximate_cholesky import ApproximateCholesky
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._entries import search_is_dear
from randlin.preconditioners._jacobi import Jacobi
from randlin.preconditioners._spec import Cost, Spec

# Products that go into an estimate, with the test of symmetry.
_PRODUCTS = 16
# Products for the diagonal of the rows that a search has left open.
_SAMPLES = 6
# The steps that a solve should take under the entries of most rows.
_PARTIAL_STEPS = 50


def _consider_constant(facts: Analysis) -> None:
    """Test the usual null vector, which an audit would need a whole solve to find."""
    facts.null_space.consider(facts.A, np.ones(facts.A.shape[1], facts.A.dtype), exact=True)


def _diagonal_cost(facts: Analysis) -> Cost | None:
    if not search_is_dear(facts) or facts.prober.mostly_found(facts.A):
        return None
    if facts.diagonal is not None or not facts.signed:
        return None
    n = facts.A.shape[0]
    return Cost(_PRODUCTS * facts.A.work + LOOK, 0.7 * n, facts.steps / 4, 48 * n, wait=2.0)


def _scale(facts: Analysis, _: object) -> Preconditioner:
    diagonal = estimate_diagonal(facts.A, facts.rng, facts.steps)
    _consider_constant(facts)
    return Jacobi._of(facts.A, diagonal)


def _partial_cost(facts: Analysis) -> Cost | None:
    if not (search_is_dear(facts) and facts.signed):
        return None
    if not (entries := facts.prober.mostly_found(facts.A)):
        return None
    setup = _PRODUCTS * facts.A.work + 100 * entries + LOOK
    return Cost(setup, 3 * entries, _PARTIAL_STEPS, 100 * entries, wait=0.1)


def _completed(facts: Analysis) -> Sparse:
    """Return the entries found, with a diagonal that dominates each row that is still open."""
    A, (found, rows) = facts.A, facts.prober.partial()
    known = found.diagonal().real
    mean, size = sample_diagonal(lambda z: A.matvec(z) - found @ z, A, facts.rng, _SAMPLES)
    sign = np.sign(np.sign(known + mean).sum())
    others = abs(found).sum(axis=1) - abs(known)
    wanted = sign * np.maximum(sign * (known + mean), others + size / 2)
    change = np.zeros_like(known)
    change[rows] = (wanted - known)[rows]
    return (found + diags_array(change)).tocsr()


def _eliminate(facts: Analysis, _: object) -> Preconditioner:
    A, entries = facts.A, SparseMatrix(_completed(facts), rescale=False)
    entries.scale = A.scale
    part = Analysis(entries, facts.rng, memory=facts.memory)
    if not part.signed:
        raise UnsuitableError("A is not definite: its diagonal has entries of both signs")
    if (components := part.survey.singular_components()) is not None:
        # All their rows are complete, so they should be null vectors of A itself.
        part.null_space.add_components(*components)
        x = gaussian(facts.rng, A.shape[1], A.dtype)
        null = x - part.null_space.nearest(x, np.zeros_like(x))
        if norm(A.matvec(null)) > epsilon(A.dtype) ** 0.75 * norm(part.survey.diagonal * null):
            raise UnsuitableError("they have null vectors that A has not")
        facts.null_space.add_components(*components)
    _consider_constant(facts)
    M = ApproximateCholesky(part) if part.survey.eliminable else Jacobi(part)
    M._title = f"{'Jacobi' if M._scaling_only else 'approximate Cholesky'} of {PARTIAL.title}"
    return M


ESTIMATED = Spec("estimated", "an estimated diagonal", "definite", _diagonal_cost, _scale)
PARTIAL = Spec("partial", "some entries", "definite", _partial_cost, _eliminate, reusable=True)
