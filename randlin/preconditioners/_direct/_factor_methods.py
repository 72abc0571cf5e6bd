"""Which library factors a matrix, and how."""

import math
from collections.abc import Iterator

import numpy as np

from randlin._operators import SparseMatrix
from randlin._problem import Problem
from randlin._problem._ordering import ordering, ordering_work
from randlin._vectors import epsilon, noise, norm
from randlin.preconditioners._direct import _rslab
from randlin.preconditioners._direct._lapack import banded_lu, dense_cholesky, dense_lu
from randlin.preconditioners._direct._scaled import Method
from randlin.preconditioners._direct._substitution import substitution
from randlin.preconditioners._direct._superlu import pivoted_lu
from randlin.preconditioners._direct._supernodal import least_bytes, least_work, supernodal

# The share of its entries that a matrix with gaps on its diagonal must have mirrored to be tried
# without pivoting. Less risks a wasted factorization, more the fill that pivoting brings.
_MIRRORED = 0.5
# The least work of a counted flop, which says when to abandon an ordering.
_LEAST_FLOP_WORK = 0.02


def methods(
    problem: Problem, most_work: float = math.inf, *, pivoted: bool = False, shifted: bool = False
) -> Iterator[Method]:
    """Yield the ways to factor the entries: the fastest first, and last one that pivots.

    It ends early rather than finish an ordering for a method that takes more than `most_work`.
    With `shifted` they are for the entries plus a diagonal.
    """
    if problem.dense is not None:
        cholesky = dense_cholesky(problem.dense)
        if not pivoted and cholesky.cost.bytes <= problem.memory and problem.definite:
            yield cholesky
        yield dense_lu(problem.dense)
        return
    A = problem.sparse
    assert A is not None
    if "substitution" not in problem.partial:
        problem.partial["substitution"] = substitution(A)
    if triangular := problem.partial["substitution"]:
        yield triangular
    if band := narrow_band(A, problem.memory, most_work):
        yield band
        return
    if (least := least_work(A)) > most_work:
        return
    most_flops = (most_work - least) / _LEAST_FLOP_WORK
    if not pivoted and _diagonal_serves(problem, A):
        if not (order := ordering(problem, most_flops)).complete:
            return
        plain = supernodal(A, order, symmetric(problem))
        if _rslab.available():
            extra = _rslab.supernodal(A, order, symmetric(problem))
            cap = max(problem.memory, plain.cost.bytes)
            if extra.cost.setup < plain.cost.setup and extra.cost.bytes <= cap and _rslab.loads():
                yield extra
        yield plain
    if last := pivoted_lu(problem, most_flops, shifted=shifted):
        yield last


def narrow_band(A: SparseMatrix, memory: float, most_work: float = math.inf) -> Method | None:
    """Return banded LU if it fits, and costs less than any method that needs an ordering."""
    band = banded_lu(A, min(ordering_work(A) + least_work(A), most_work))
    return band if band and band.cost.bytes <= memory else None


def affords_ordering(problem: Problem) -> bool:
    """Tell whether `methods` may order the matrix now. One that was carried here is nearly free."""
    if least_bytes(problem.known) > problem.memory:
        return False
    carried = "ordering" in problem.carried or "column ordering" in problem.carried
    work = ordering_work(problem.known)
    return carried or (
        problem.affords(work) and problem.affords(work * problem.dominance.fill_factor)
    )


def symmetric(problem: Problem) -> bool:
    """Tell whether A is its own transpose, without conjugation."""
    A = problem.known
    if A.dtype.kind != "c":
        return problem.hermitian
    if "symmetric" not in problem.partial:
        u = noise(np.random.default_rng(0), A.shape[0], A.dtype)
        image = A.matvec(u)
        defect = norm(image - A.rmatvec(u).conj())
        problem.partial["symmetric"] = defect <= epsilon(A.dtype) ** 0.6 * norm(image)
    return bool(problem.partial["symmetric"])


def _diagonal_serves(problem: Problem, A: SparseMatrix) -> bool:
    """Tell whether each diagonal entry is there, or can be expected to fill in."""
    if problem.hermitian or A.diagonal().all():
        return True
    pattern = A.csr.astype(bool)
    return bool(pattern.multiply(pattern.T).nnz > _MIRRORED * pattern.nnz)
