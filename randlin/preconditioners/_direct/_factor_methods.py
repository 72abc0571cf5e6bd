"""Which library factors a matrix, and how."""

from collections.abc import Iterator

import numpy as np

from randlin import _kernels
from randlin._operators import Compressed
from randlin._problem import Problem, fact
from randlin._problem._ordering import least_bytes, least_work, ordering
from randlin._typing import Array
from randlin._vectors import epsilon, noise, norm
from randlin.preconditioners._direct import _rslab
from randlin.preconditioners._direct._band import Band, narrow_band
from randlin.preconditioners._direct._lapack import dense_cholesky, dense_lu
from randlin.preconditioners._direct._scaled import Method
from randlin.preconditioners._direct._substitution import substitution
from randlin.preconditioners._direct._superlu import pivoted_lu
from randlin.preconditioners._direct._supernodal import supernodal

# The share of its entries that a matrix with gaps on its diagonal must have mirrored to be tried
# without pivoting. Less risks a wasted factorization, more the fill that pivoting brings.
_MIRRORED = 0.5
# The widest ratio of weights that make A symmetric. Those of a strong flow grow exponentially.
_SPAN = 1e12


def methods(problem: Problem, *, pivoted: bool = False, shifted: bool = False) -> Iterator[Method]:
    """Yield the ways to factor the entries: the fastest first, and last one that pivots.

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
    triangular, band = _structure(problem)
    if triangular:
        yield triangular
    # A shift of the diagonal would join blocks whose rows are in another order than their columns.
    if band and not (shifted and band.orders is not None):
        yield band.method
        return
    if problem.budget.on_loan and least_bytes(A) > problem.memory:
        return
    problem.budget.require(stake=least_work(A))
    if not pivoted and _diagonal_serves(problem):
        order = ordering(problem)
        plain = supernodal(A, order, weights := _symmetrising(problem))
        if _rslab.available():
            extra = _rslab.supernodal(A, order, symmetric(problem))
            cap = max(problem.memory, plain.cost.bytes)
            if extra.cost.setup < plain.cost.setup and extra.cost.bytes <= cap and _rslab.loads():
                yield extra
        yield plain
        if isinstance(weights, np.ndarray):
            yield supernodal(A, order, None)
    yield pivoted_lu(problem, shifted=shifted)


@fact
def _structure(problem: Problem) -> tuple[Method | None, Band | None]:
    """Look for what gives the factors without an ordering."""
    A = problem.sparse
    assert A is not None
    problem.budget.require(stake=least_work(A) / 2)
    problem.budget.charge(3 * A.work)
    return substitution(A), narrow_band(A, problem.memory)


@fact
def symmetric(problem: Problem) -> bool:
    """Tell whether A is its own transpose, without conjugation."""
    A = problem.known
    if A.dtype.kind != "c":
        return problem.hermitian
    u = noise(np.random.default_rng(0), A.shape[0], A.dtype)
    image = A.matvec(u)
    return norm(image - A.rmatvec(u).conj()) <= epsilon(A.dtype) ** 0.6 * norm(image)


@fact
def _symmetrising(problem: Problem) -> Array | float | None:
    """Return weights for the rows that make A its own transpose, as cell sizes or a PML hide it."""
    A = problem.sparse
    assert A is not None
    if symmetric(problem):
        return 1.0
    n, rounding = A.shape[0], epsilon(A.dtype) ** 0.7
    weights = np.zeros(n, np.promote_types(A.dtype, np.float64))
    queue = np.empty(n, np.intp)
    if not _kernels.graph.symmetrise(*Compressed.of(A.csr), rounding, queue, weights):
        return None
    problem.budget.charge(8 * A.work)
    if not abs(weights).max() < _SPAN * abs(weights).min():
        return None
    u, weights = noise(np.random.default_rng(0), n, weights.dtype), weights / abs(weights).max()
    defects = abs(A.csr @ u - A.csr.T @ (weights * u) / weights)
    # Row by row, since those of a penalty would hide the others.
    return weights if (defects <= rounding * np.sqrt(A.row_squares())).all() else None


@fact
def _diagonal_serves(problem: Problem) -> bool:
    """Tell whether each diagonal entry is there, or can be expected to fill in."""
    A = problem.sparse
    assert A is not None
    if problem.hermitian or A.diagonal().all() or A.has_symmetric_pattern:
        return True
    problem.budget.charge(20 * A.work)
    pattern = A.csr.astype(bool)
    return bool(pattern.multiply(pattern.T).nnz > _MIRRORED * pattern.nnz)
