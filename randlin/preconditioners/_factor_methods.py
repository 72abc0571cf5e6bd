"""Which library factors a matrix, and how."""

import math
from collections.abc import Iterator

import numpy as np

from randlin._analysis import Analysis
from randlin._analysis._ordering import ordering, ordering_work
from randlin._operators import SparseMatrix
from randlin._vectors import epsilon, noise, norm
from randlin.preconditioners import _rslab
from randlin.preconditioners._lapack import banded_lu, dense_cholesky, dense_lu
from randlin.preconditioners._scaled import Method
from randlin.preconditioners._substitution import substitution
from randlin.preconditioners._superlu import pivoted_lu
from randlin.preconditioners._supernodal import least_bytes, least_work, supernodal

# The share of its entries that a matrix with gaps on its diagonal must have mirrored to be tried
# without pivoting. Less risks a wasted factorization, more the fill that pivoting brings.
_MIRRORED = 0.5
# The least work of a counted flop, which says when to abandon an ordering.
_LEAST_FLOP_WORK = 0.02


def methods(
    facts: Analysis, most_work: float = math.inf, *, pivoted: bool = False, shifted: bool = False
) -> Iterator[Method]:
    """Yield the ways to factor the entries: the fastest first, and last one that pivots.

    It ends early rather than finish an ordering for a method that takes more than `most_work`.
    With `shifted` they are for the entries plus a diagonal.
    """
    if facts.dense is not None:
        cholesky = dense_cholesky(facts.dense)
        if not pivoted and cholesky.cost.bytes <= facts.memory and facts.definite:
            yield cholesky
        yield dense_lu(facts.dense)
        return
    A = facts.sparse
    assert A is not None
    if "substitution" not in facts.partial:
        facts.partial["substitution"] = substitution(A)
    if triangular := facts.partial["substitution"]:
        yield triangular
    if band := narrow_band(A, facts.memory, most_work):
        yield band
        return
    if (least := least_work(A)) > most_work:
        return
    most_flops = (most_work - least) / _LEAST_FLOP_WORK
    if not pivoted and _diagonal_serves(facts, A):
        if not (order := ordering(facts, most_flops)).complete:
            return
        plain = supernodal(A, order, symmetric(facts))
        if _rslab.available():
            extra = _rslab.supernodal(A, order, symmetric(facts))
            cap = max(facts.memory, plain.cost.bytes)
            if extra.cost.setup < plain.cost.setup and extra.cost.bytes <= cap and _rslab.loads():
                yield extra
        yield plain
    if last := pivoted_lu(facts, most_flops, shifted=shifted):
        yield last


def narrow_band(A: SparseMatrix, memory: float, most_work: float = math.inf) -> Method | None:
    """Return banded LU if it fits, and costs less than any method that needs an ordering."""
    band = banded_lu(A, min(ordering_work(A) + least_work(A), most_work))
    return band if band and band.cost.bytes <= memory else None


def affords_ordering(facts: Analysis) -> bool:
    """Tell whether `methods` may order the matrix now. One that was carried here is nearly free."""
    if least_bytes(facts.known) > facts.memory:
        return False
    carried = "ordering" in facts.carried or "column ordering" in facts.carried
    work = ordering_work(facts.known)
    return carried or (facts.affords(work) and facts.affords(work * facts.survey.fill_factor))


def symmetric(facts: Analysis) -> bool:
    """Tell whether A is its own transpose, without conjugation."""
    A = facts.known
    if A.dtype.kind != "c":
        return facts.hermitian
    if "symmetric" not in facts.partial:
        u = noise(np.random.default_rng(0), A.shape[0], A.dtype)
        image = A.matvec(u)
        defect = norm(image - A.rmatvec(u).conj())
        facts.partial["symmetric"] = defect <= epsilon(A.dtype) ** 0.6 * norm(image)
    return bool(facts.partial["symmetric"])


def _diagonal_serves(facts: Analysis, A: SparseMatrix) -> bool:
    """Tell whether each diagonal entry is there, or can be expected to fill in."""
    if facts.hermitian or A.diagonal().all():
        return True
    pattern = A.csr.astype(bool)
    return bool(pattern.multiply(pattern.T).nnz > _MIRRORED * pattern.nnz)
