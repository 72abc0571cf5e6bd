"""Complete factorization: the paper's one-step method, ``S = I``."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from randlin import _checks
from randlin._analysis import Analysis, analyse
from randlin._analysis._ordering import ordering
from randlin._checks import UnsuitableError
from randlin._operators import Matrix, SparseMatrix
from randlin._threads import interruptible
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import epsilon, noise, norm
from randlin.preconditioners import _rslab
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._lapack import banded_lu, dense_cholesky, dense_lu
from randlin.preconditioners._scaled import Method, Scaled, Solve
from randlin.preconditioners._spec import Cost, Spec
from randlin.preconditioners._superlu import diagonal_lu, pivoted_lu, superlu_cost

_EPSILON = float(np.finfo(np.float64).eps)
# A trial must bring its error below this. It is also the chance of missing a null vector.
_SOLVED = 1e-4
# The most steps of a trial. More accept a worse factor, rather than pay for a better one.
_TRIAL_STEPS = 6
# A product that cancels to within this many roundings shows a null vector.
_ROUNDINGS = 30
# The work above which a factorization runs beside the main thread, which then sees Ctrl-C.
_LONG = 1e8
# The share of its entries that a matrix with gaps on its diagonal must have mirrored to be tried
# without pivoting. Less risks a wasted factorization, more the fill that pivoting brings.
_MIRRORED = 0.5
# The work of a flop in SuperLU and in rslab, which bounds the orderings that are worth finishing.
_LEAST_FLOP_WORK = 0.3, 0.03
# How much the work ahead must grow before an abandoned ordering is taken up again.
_ASK_AGAIN = 1.2


class _SingularError(np.linalg.LinAlgError):
    """The matrix is singular to working precision."""


class Factorization(Preconditioner):
    """The inverse of a square matrix, through its complete LU or Cholesky factors.

    Rows and columns are scaled, a sparse matrix is ordered to keep its factors sparse, and the
    factors are computed in double precision. Rows are exchanged only if a trial solve shows the
    need, and tiny diagonal entries may be raised instead, so a product can be less accurate than
    a direct solver's answer. A few steps of an iterative solver remove the difference.

    If `A` is singular to working precision, ``A + sigma I`` is factored in its place, with a
    small ``sigma``. Iterating with that solves consistent systems.

    Parameters
    ----------
    A : array, sparse matrix or operator
        A square matrix. An operator is read by rows or probed, or else read at one product a
        column. A memory map is refused, since its factors would be a copy in memory.
    rng : seed or Generator, optional
        The seed for probing.
    memory : float, optional
        The most bytes that the set-up may take, by default 2 GiB.

    References
    ----------
    P. R. Amestoy, T. A. Davis and I. S. Duff, "An approximate minimum degree ordering algorithm",
    1996.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin.preconditioners import Factorization
    >>> M = Factorization(np.array([[0.0, 2.0], [4.0, 1.0]]))
    >>> M @ np.array([2.0, 5.0])
    array([1., 1.])
    """

    _pivoted = _singular = False

    def __init__(self, A: MatrixLike, *, rng: Seed = 0, memory: float | None = None) -> None:
        facts = analyse(A, rng, memory)
        entries = facts.require_entries(sparse=False, by_columns=True)
        super().__init__(entries)
        if facts.dense is not None and facts.dense.mapped:
            raise UnsuitableError("the factors of a memory map would be a copy of it in memory")
        self._hermitian = facts.hermitian
        S = Scaled.of(entries, alike=facts.hermitian or _symmetric(facts), definite=facts.definite)
        self._rows, self._columns = S.rows, S.columns
        if self._pivoted:
            self._factor(facts, S)
        elif facts.null_known() and facts.null_space:
            self._singular, self._null_space = True, facts.null_space
            least = 1e4 * _EPSILON + 10 * epsilon(entries.dtype)
            self._factor(facts, replace(S, shift=np.full(len(S.rows), _sign(S) * least)))
        else:
            try:
                self._factor(facts, S)
                facts.null_complete = True
            except _SingularError:
                self._singular = True
                self._factor(facts, _shifted(S))

    def _factor(self, facts: Analysis, S: Scaled) -> None:
        """Keep the first factors of `S` that pass their trial."""
        for method in _methods(facts, self._pivoted):
            _checks.within_memory(method.cost.bytes, "a complete factorization", facts.memory)
            try:
                long = method.cost.setup > _LONG
                solve = interruptible(lambda m=method: m.factor(S)) if long else method.factor(S)
            except np.linalg.LinAlgError:
                continue
            if _passes_trial(S, solve):
                self._solve, self._title, self._work = solve, method.title, method.cost.step
                return
            del solve
        raise _SingularError("A is singular to working precision")

    def _apply(self, r: Array, out: Array, adjoint: bool = False) -> None:
        if r.dtype.kind != self.dtype.kind:
            self._apply(r.real, out.real, adjoint)
            self._apply(r.imag, out.imag, adjoint)
            return
        before, after = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        with np.errstate(all="ignore"):
            X = self._solve((r.T * before).T, adjoint)
            np.multiply(X.T, after, out=out.T, casting="same_kind")

    def _apply_adjoint(self, r: Array, out: Array) -> None:
        self._apply(r, out, adjoint=True)

    def _apply_panel(self, R: Array, Z: Array) -> None:
        self._apply(R, Z)

    def _details(self) -> dict[str, Any]:
        return {"method": repr(self._title), "singular": self._singular}


def _passes_trial(S: Scaled, solve: Solve) -> bool:
    """Refine a random guess at the solution of ``S z = 0``, and tell whether it vanishes.

    What is left of it otherwise is a null vector, for which this raises, or the factors are poor.
    """
    rng = np.random.default_rng(0)
    guess = z = noise(rng, len(S.rows), np.promote_types(S.A.dtype, np.float64))
    rounding = _ROUNDINGS * _EPSILON + epsilon(S.A.dtype)
    with np.errstate(all="ignore"):
        image = S @ z
        for _ in range(_TRIAL_STEPS):
            z = z - solve(image, False)
            size = norm(z)
            if size <= _SOLVED and rounding < 1e-10:
                return True
            if not size < math.inf:
                break
            image = S @ z
            # Against the same product without cancellation, so that units do not matter.
            if norm(image) < rounding * norm(S @ (guess * z)):
                raise _SingularError("A is singular to working precision")
            if size <= _SOLVED:
                return True
    return False


def _sign(S: Scaled) -> float:
    """Return the sign of a shift that moves eigenvalues away from zero."""
    return -1.0 if S.diagonal().real.sum() < 0 else 1.0


def _shifted(S: Scaled) -> Scaled:
    """Add a multiple of the identity to A itself, which keeps the range that scaling would not."""
    weights = S.rows * S.columns
    sigma = math.sqrt(epsilon(S.A.dtype)) / np.median(weights)
    return replace(S, shift=_sign(S) * sigma * weights)


def _ordering_work(A: Matrix) -> float:
    return 40 * A.work + 150 * A.shape[0] + 300_000


def _symmetric(facts: Analysis) -> bool:
    """Tell whether A is its own transpose, without conjugation."""
    A = facts.known
    if A.dtype.kind != "c":
        return facts.hermitian
    u = noise(np.random.default_rng(0), A.shape[0], A.dtype)
    image = A.matvec(u)
    return norm(image - A.rmatvec(u).conj()) <= epsilon(A.dtype) ** 0.6 * norm(image)


def _diagonal_serves(facts: Analysis, A: SparseMatrix) -> bool:
    """Tell whether each diagonal entry is there, or can be expected to fill in."""
    if facts.hermitian or A.diagonal().all():
        return True
    pattern = A.csr.astype(bool)
    return bool(pattern.multiply(pattern.T).nnz > _MIRRORED * pattern.nnz)


def _methods(facts: Analysis, pivoted: bool, most_work: float = math.inf) -> Iterator[Method]:
    """Yield the ways to factor the entries: the fastest first, and last one that pivots.

    It ends early if an ordering shows that the next would take more than `most_work`.
    """
    if facts.dense is not None:
        cholesky = dense_cholesky(facts.dense)
        if not pivoted and cholesky.cost.bytes <= facts.memory and facts.definite:
            yield cholesky
        yield dense_lu(facts.dense)
        return
    A = facts.sparse
    assert A is not None
    band, least = banded_lu(A), superlu_cost(A, A.work / 2, 0).setup
    if band.cost.setup < _ordering_work(A) + least and band.cost.bytes <= facts.memory:
        yield band
        return
    if least > most_work:
        return
    most_flops = (most_work - least) / _LEAST_FLOP_WORK[_rslab.available()]
    if not pivoted and _diagonal_serves(facts, A):
        if not (order := ordering(facts, most_flops)).complete:
            return
        plain = diagonal_lu(A, order)
        if _rslab.available():
            extra = _rslab.supernodal(A, order, _symmetric(facts))
            cap = max(facts.memory, plain.cost.bytes)
            if extra.cost.setup < plain.cost.setup and extra.cost.bytes <= cap and _rslab.loads():
                yield extra
        yield plain
    if (order := ordering(facts, most_flops, pivoting=True)).complete:
        yield pivoted_lu(A, order)


def _cost(facts: Analysis) -> Cost | None:
    """Price the first method. The ordering is sunk by then, so it is no part of the cost."""
    if (A := facts.sparse) is None and (facts.dense is None or facts.dense.mapped):
        return None
    cost, refused = facts.partial.get("factorization", (None, 0.0))
    if cost is None and facts.ahead > _ASK_AGAIN * refused and facts.affords_diagonal():
        ordered = A is None or "ordering" in facts.carried or facts.affords(_ordering_work(A))
        method = next(_methods(facts, False, facts.ahead if ordered else 0.0), None)
        cost = method and method.cost
        facts.partial["factorization"] = cost, facts.ahead if ordered else 0.0
    return cost


def _build(facts: Analysis, _: object) -> Factorization:
    return Factorization(facts)


FACTORIZATION = Spec(
    "factorization",
    "factorization",
    "exact",
    _cost,
    _build,
    keeps_invariants=True,
    named=True,
    reusable=True,
)
