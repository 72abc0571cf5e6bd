"""Complete factorization: the paper's one-step method, ``S = I``."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.sparse.linalg import LinearOperator

from randlin import _checks
from randlin._checks import UnsuitableError
from randlin._problem import Problem, as_problem
from randlin._stored import State, pack, unpack
from randlin._threads import interruptible
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import epsilon, noise, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._direct._balancing import balance
from randlin.preconditioners._direct._factor_methods import methods, symmetric
from randlin.preconditioners._direct._scaled import Method, Scaled, Solve

_EPSILON = epsilon(np.float64)
# A trial must bring its error below this. It is also the chance of missing a null vector.
_SOLVED = 1e-4
# The most steps of a trial. More accept a worse factor, rather than pay for a better one.
_TRIAL_STEPS = 6
# A product that cancels to within this many roundings shows a null vector.
_ROUNDINGS = 30
# A step leaves more than this share of a null vector.
_SHRINKS = 1e-2
# The relative error allowed in a solve with a shifted matrix, which no later step removes from
# the null space. Less makes more saddle points pay for pivoting.
_DRIFT = 1e-5
# The relative shift when the null space is projected out. Less leaves more rounding in it, and
# more blurs the lowest modes.
_PROJECTED_SHIFT = 1e-12
# The work above which a factorization runs beside the main thread, which then sees Ctrl-C.
_LONG = 1e8


class Factorization(Preconditioner):
    """The inverse of a square matrix, through its complete LU or Cholesky factors.

    Rows and columns are scaled, a sparse matrix is ordered to keep its factors sparse, and the
    factors are computed in double precision. Rows are exchanged only if a trial solve shows the
    need, and tiny diagonal entries may be raised instead, so a product can be less accurate than
    a direct solver's answer. A few steps of an iterative solver remove the difference.

    If `A` is singular to working precision, ``A + sigma I`` is factored in its place, with a
    small ``sigma``. Iterating with that solves consistent systems.

    It keeps a copy of the entries. A pickle holds only those, and factors them on first use.

    Parameters
    ----------
    A : array, sparse matrix or operator
        A square matrix. An operator is read by rows or probed, or else read at one product a
        column. A memory map is refused, since its factors would be a copy in memory.
    rng : seed or Generator, optional
        The seed for probing.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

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

    _stored_as = "preconditioners.Factorization"
    _other_names = (
        *("_entries", "_memory", "_pending", "_solve", "_singular"),
        *("_shift", "_rows", "_columns", "_hermitian"),
    )
    _solve: Solve
    _singular = _pending = False
    _shift: Array | float = 0.0  # What was added to the diagonal of A.

    def __init__(self, A: MatrixLike, *, rng: Seed = 0, memory: float | None = None) -> None:
        problem = as_problem(A, rng, memory)
        entries = problem.require_entries(sparse=False, by_columns=True)
        super().__init__(entries)
        if problem.dense is not None and problem.dense.mapped:
            raise UnsuitableError("the factors of a memory map would be a copy of it in memory")
        if problem is not A:
            values = entries.array if problem.sparse is None else entries.csr
            self._entries, self._memory = values / entries.scale, memory
        self._hermitian = problem.hermitian
        S = self._scaled(problem)
        self._rows, self._columns = S.rows, S.columns
        if self.shape[0]:
            self._factor(problem, S)
        else:
            self._solve, self._work = _unchanged, 0.0

    def _to_stored(self) -> State:
        shape, dtype = tuple(map(int, self.shape)), self.dtype.name
        return {"shape": shape, "dtype": dtype, "A": pack(self._entries), "memory": self._memory}

    def _from_stored(self, state: State) -> None:
        LinearOperator.__init__(self, np.dtype(state["dtype"]), state["shape"])
        self._entries, self._memory, self._pending = unpack(state["A"]), state["memory"], True

    def _product(self, apply: Callable[[Array, Array], object], x: Array) -> Array:
        if self._pending:  # Threads may share it, so none may see it half built.
            built = Factorization(self._entries, memory=self._memory)
            self.__dict__.update(vars(built), _pending=False)
        return super()._product(apply, x)

    def _scaled(self, problem: Problem) -> Scaled:
        A, alike = problem.sparse or problem.dense, problem.hermitian or symmetric(problem)
        assert A is not None
        return Scaled.of(A, alike=alike, definite=problem.definite)

    def _factor(self, problem: Problem, S: Scaled) -> None:
        projected = problem.definite and problem.null_known() and bool(problem.null_space)
        if not (problem.definite and problem.null_space) and self._inverts(problem, S):
            problem.null_complete = True
            return
        self._singular = problem.singular = True
        if not problem.may_shift:
            self._solve, self._work = _unchanged, 0.0
            return
        if projected:
            self._null_space = problem.null_space
        for shift in _shifts(problem, S, projected):
            if self._inverts(problem, replace(S, shift=shift), strict=not problem.definite):
                self._shift = shift / (S.rows * S.columns)
                return
        raise UnsuitableError("A is singular, and stays so under a small shift")

    def _inverts(self, problem: Problem, S: Scaled, *, strict: bool = False) -> bool:
        """Keep the first factors of `S` that pass their trial. None do if it is singular."""
        # Pivoting gains a definite matrix nothing, so poor factors show that it needs the shift.
        settles = problem.assume == "pos" and problem.definite and not np.any(S.shift)
        for method in methods(problem, shifted=bool(S.shift.any())):
            with suppress(np.linalg.LinAlgError):
                self._take(method, problem, S)
                if (outcome := _trial(S, self._solve, strict=strict)) != "poor" or settles:
                    return outcome == "passed"
        return False

    def _take(self, method: Method, problem: Problem, S: Scaled) -> None:
        _checks.within_memory(method.cost.bytes, "a complete factorization", problem.memory)
        problem.budget.charge(method.cost.setup)
        self._solve = _unchanged  # Free the factors that failed.
        task = partial(method.factor, S)
        self._solve = interruptible(task) if method.deaf and method.cost.setup > _LONG else task()
        self._title, self._work = method.title, method.cost.step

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
        return {} if self._pending else {"method": repr(self._title), "singular": self._singular}


class PivotedFactorization(Factorization):
    """LU with partial pivoting of A itself, for when nothing else is accurate enough.

    It raises `LinAlgError` at a pivot that is exactly zero. If A is singular only to working
    precision, it keeps the factors and sets `_singular`.
    """

    def _scaled(self, problem: Problem) -> Scaled:
        if (A := problem.sparse) is None:
            return super()._scaled(problem)
        rows, columns = np.ldexp(1.0, balance(A))  # The units decide which rows are exchanged.
        return Scaled(A, rows, columns, np.zeros(len(rows)))

    def _factor(self, problem: Problem, S: Scaled) -> None:
        self._take(next(methods(problem, pivoted=True)), problem, S)
        # In a small matrix, rounding wipes out the null vector of about one guess in a thousand.
        self._singular = any(_trial(S, self._solve, seed=seed) != "passed" for seed in (0, 1))


def _unchanged(B: Array, adjoint: bool) -> Array:
    return B


def _trial(
    S: Scaled, solve: Solve, *, strict: bool = False, seed: int = 0
) -> Literal["passed", "singular", "poor"]:
    """Refine a random guess at the solution of ``S z = 0``.

    It vanishes if the factors are good. Otherwise a null vector is left, or the factors are poor.
    If `strict`, each solve must be accurate by itself.
    """
    guess = z = noise(np.random.default_rng(seed), len(S.rows), np.result_type(S.A.dtype, float))
    # Factors in double precision also invert what only rounding to single has made regular.
    single = epsilon(S.A.dtype) > _EPSILON
    rounding = _ROUNDINGS * _EPSILON + epsilon(S.A.dtype)
    with np.errstate(all="ignore"):
        image, size = S @ z, math.inf
        for step in range(_TRIAL_STEPS):
            z = z - solve(image, False)
            before, size = size, norm(z)
            if size <= _SOLVED and not single:
                return "passed"
            if not size < (_DRIFT * math.sqrt(len(z)) if strict else math.inf):
                break
            image = S @ z
            # Against the same product without cancellation, so that units do not matter.
            cancels = norm(image) < rounding * norm(S @ (guess * z))
            # Where scaling has fallen short a regular matrix does so too, but z goes on shrinking.
            if cancels and (single or size > _SHRINKS * before):
                return "singular"
            if size <= _SOLVED and step:  # The rounding of a first step can hide the null vector.
                return "passed"
    return "poor"


def _shifts(problem: Problem, S: Scaled, projected: bool) -> Iterator[Array]:
    """Yield the shifts to try on a singular `S`, the smallest first."""
    # The sign moves eigenvalues away from zero, or makes a saddle point quasi-definite.
    diagonal, rounding = S.diagonal().real, epsilon(S.A.dtype)
    saddle = problem.hermitian and not problem.signed
    sign = -1.0 if (diagonal.sum() < 0) != saddle else 1.0
    if projected:
        yield np.full(len(diagonal), sign * (_PROJECTED_SHIFT + 10 * rounding))
    # Only a multiple of the identity in A's own units keeps its range. Next to much larger rows
    # than the typical one, that is lost in rounding.
    weights = S.rows * S.columns
    # The constraints of a saddle point may be far smaller than its typical row, and set the scale.
    first = [weights.max()] if saddle and weights.max() > 10 * np.median(weights) else []
    for weight in *first, np.median(weights), weights.min():
        yield sign * math.sqrt(rounding) / weight * weights


def _cost(problem: Problem) -> Quote | None:
    """Price the first method. The ordering is sunk by then, so it is no part of the cost."""
    if problem.sparse is None and (problem.dense is None or problem.dense.mapped):
        return None
    with suppress(StopIteration, UnsuitableError):
        return next(methods(problem)).cost
    return None


FACTORIZATION = Candidate(
    "factorization",
    "factorization",
    "exact",
    _cost,
    Factorization,
    preserves_range=True,
    named=True,
    reusable=True,
)
