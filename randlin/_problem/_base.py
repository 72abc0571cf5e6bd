"""Facts about one matrix."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from randlin import _checks
from randlin._lazy import lazy
from randlin._operators import DenseMatrix, ImplicitMatrix, Matrix, SparseMatrix, as_square
from randlin._problem._budget import LOOK, Budget
from randlin._problem._cache import Key, SetupCache
from randlin._problem._dominance import BOTH_SIGNS, DominanceAnalysis, diagonal_sign
from randlin._problem._null_space import NullSpace
from randlin._problem._probing import Prober
from randlin._problem._reading import read_entries
from randlin._problem._samples import Samples
from randlin._problem._symmetry import DIFFERENCE_NOISE, asymmetry, skewness
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import epsilon, magnitude

# Plain CG often copes with less asymmetry than this, such as identity rows or cell sizes leave.
MILD_ASYMMETRY = 0.5
# The products that the analysis of dominance costs, with the diagonal that it reads.
_DOMINANCE = 4

T = TypeVar("T")
_PROBER = Key[Prober](lasts=True)


class Problem:
    """What is known of `A`. Each fact is worked out when it is first asked for, and then kept.

    `assume` and `pattern` are the caller's word, as in `randlin.Solver`.

    Attributes
    ----------
    A : Matrix
        The caller's matrix. Only its products verify an answer.
    known : Matrix
        `A`, or its entries once they have been read, formed or probed. The facts are about this.
    memory : float
        The cap on any one set-up, in bytes.
    budget : Budget
        What facts and set-up are charged to.
    cache : SetupCache
        What they leave for later.
    steps, step_work : float
        The steps to 1e-8 that are forecast without a preconditioner, or under a diagonal one; and
        the work of a step of the method that is running.
    null_space : NullSpace
        The null vectors found so far. Those of a square `A` are kept only if it is Hermitian.
    null_complete : bool
        Whether a factorization or the structure of `A` has shown that there are no others.
    indefinite, singular, inconsistent : bool
        Whether CG has failed on `A`; whether its factors have needed a shift; and whether even they
        have failed on the present ``b``.
    noise : float
        The relative error of probed entries, or 0 if there is only rounding.
    null_drift : bool
        Whether noisy entries have shown a null space that no orthogonal projection can deal with.
    regular : bool
        Whether a search has shown that noise hides no null vector, in this matrix or one before.
    earlier_products : int
        Those taken with the matrices before this one.
    """

    # Whether set-up may rely on the adjoint. Methods for square systems take none of an operator.
    faithful = True
    may_shift = True  # Whether factors of a singular A and a shift are of any use to the caller.
    damp = 0.0  # Only least squares has any.
    tolerance = 0.0  # A relative accuracy that sums up the tests of the solve under way.

    def __init__(
        self,
        A: Matrix,
        rng: np.random.Generator,
        *,
        memory: float | None = None,
        assume: str | None = None,
        pattern: MatrixLike = None,
    ) -> None:
        self.rng, self.assume, self.pattern = rng, assume, pattern
        self.memory = _checks.memory(memory)
        self.budget, self.cache, self.regular = Budget(), SetupCache(), False
        self.earlier_products, self.steps, self.step_work = 0, math.inf, 0.0
        self._begin(A)

    def _begin(self, A: Matrix) -> None:
        self.A = self.known = A
        self.origin = ""  # How `known` was come by, for the name of the method.
        self.null_space = NullSpace()
        self.indefinite = self.singular = self.inconsistent = self.null_complete = False
        self.noise, self.null_drift = 0.0, False

    def _forget(self) -> None:
        self.cache.forget()
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), lazy):
                delattr(self, name)

    def update(self, A: Matrix) -> None:
        """Move on to a new matrix. Only what lasts in the cache stays."""
        if A is not self.A:
            self.earlier_products += self.A.products
        self._forget()
        self._begin(A)

    def part(self, A: MatrixLike, memory: float, assume: str | None = None) -> "Problem":
        """Return the problem of a matrix that set-up has made from this one, on the same budget."""
        part = as_problem(A, self.rng, memory)
        part.budget, part.assume = self.budget, assume
        return part

    # The entries

    @property
    def sparse(self) -> SparseMatrix | None:
        """The entries, if they are known and sparse."""
        return self.known if isinstance(self.known, SparseMatrix) else None

    @property
    def dense(self) -> DenseMatrix | None:
        """The entries, if they are known and dense."""
        return self.known if isinstance(self.known, DenseMatrix) else None

    @property
    def products_only(self) -> bool:
        """Whether nothing can be read, so that every fact costs the caller's products."""
        A = self.known
        return isinstance(A, ImplicitMatrix) and not (A.has_rows or A.has_columns)

    def adopt(self, entries: Matrix, origin: str) -> None:
        """Let `entries`, which are in the units of `A`, stand in for it."""
        entries.require_finite()
        entries.scale = self.A.scale
        self._forget()
        self.known, self.origin = entries, origin

    def discard_entries(self) -> None:
        """Go back to `A` itself, and count the probing that gave its entries as a failure."""
        self.prober.failures += 1
        self.prober.spoilt += 1
        self.update(self.A)

    def read(self) -> None:
        """Read every row or column into a sparse matrix."""
        entries = read_entries(self.known, self.memory)
        self.adopt(SparseMatrix(entries, self.A.name, rescale=False), "a sparse copy")

    @lazy
    def samples(self) -> Samples:
        """The products that all tests of an operator share."""
        return Samples(self.known)

    @property
    def prober(self) -> Prober:
        """What probing has learnt, of this matrix and those before."""
        return self.cache.obtain(
            _PROBER, lambda: Prober(self.pattern, self.memory, self.budget, adjoint=True)
        )

    def probe(self, budget: int | None = None) -> bool:
        """Recover the entries from at most `budget` products, and tell whether that worked.

        A pattern from the caller that does not fit is an error, not a reason to go slowly.
        """
        prober = self.prober
        prober.samples = self.samples
        if self.pattern is not None:
            entries = prober.require(self.A, self.rng)
        elif (entries := prober.recover(self.A, self.rng, budget=budget)) is None:
            return False
        singular = prober.singular_entries(self.rng)
        entries = entries if singular is None else singular
        self.adopt(SparseMatrix(entries, self.A.name, rescale=False), "probed entries")
        self.noise, self.null_drift = prober.noise, singular is not None and not self.hermitian
        return True

    def require_entries(self, *, sparse: bool = True, by_columns: bool = False) -> Any:
        """Return the entries at any cost: for a preconditioner that was asked for by name.

        Without `sparse` a dense array will do. With `by_columns`, an operator that probing does
        not recover pays a product for each column.
        """
        if self.products_only and not self.probe() and not by_columns:
            raise TypeError(
                "this preconditioner needs the entries of A, which has no rows() and which probing "
                "does not recover; Nystrom needs only matvec"
            )
        if self.sparse is None and (sparse or self.dense is None):
            self.read()
        self.known.require_finite()
        return self.known

    def require_definite(self) -> DominanceAnalysis:
        """Get sparse entries likewise, and return their dominance if the diagonal has one sign."""
        self.require_entries()
        if not self.dominance.sign:
            raise _checks.UnsuitableError(BOTH_SIGNS)
        self.null_known()  # It adds the null vectors that dominance shows.
        return self.dominance

    # A square matrix

    @lazy
    def diagonal(self) -> Array | None:
        """The real part of the diagonal, if it is finite and costs no product for each row."""
        A = self.known
        if isinstance(A, ImplicitMatrix) and self.products_only and not A.offers("diagonal"):
            return None
        offered = self.dense or (isinstance(A, ImplicitMatrix) and A.offers("diagonal"))
        self.budget.charge(0 if self.sparse else LOOK + (0 if offered else A.reading_work()))
        try:
            diagonal = self.dominance.diagonal if self.sparse else A.diagonal().real
        except MemoryError:
            return None
        return diagonal if math.isfinite(magnitude(diagonal)) else None

    @lazy
    def dominance(self) -> DominanceAnalysis:
        """How the sparse entries stand to a Laplacian."""
        assert self.sparse is not None
        self.budget.charge(_DOMINANCE * self.sparse.work + LOOK)
        return DominanceAnalysis(self.sparse)

    @property
    def has_dominance(self) -> bool:
        """Whether `dominance` is at hand."""
        return "dominance" in vars(self)

    @lazy
    def asymmetry(self) -> float:
        """An estimate of ``norm(A - A^H) / norm(A)``."""
        if self.sparse and self.hermitian:
            return 0.0
        diagonal = self.diagonal
        self.budget.charge(2 * self.known.work)
        return asymmetry(self.known, diagonal, self.samples)

    @lazy
    def hermitian(self) -> bool:
        """Whether `A` is Hermitian, within rounding or the noise of its products."""
        self.budget.charge(2 * self.sparse.work if self.sparse else 0)
        level = skewness(self.sparse) if self.sparse else self.asymmetry
        noise = 0.0 if self.A.stored else DIFFERENCE_NOISE
        return level <= max(noise, epsilon(self.A.dtype) ** 0.6)

    @lazy
    def self_adjoint(self) -> bool:
        """Whether the stored `A` equals its adjoint in every bit, so that either may verify."""
        if isinstance(self.A, DenseMatrix):
            return self.hermitian and np.array_equal(self.A.array, self.A.array.T.conj())
        A = self.A
        return isinstance(A, SparseMatrix) and self.hermitian and not (A.csr != A.csr.T.conj()).nnz

    @lazy
    def one_sign(self) -> bool:
        """Whether the diagonal is that of a semidefinite matrix. An estimate of it may set this."""
        diagonal = self.diagonal
        if diagonal is None:  # Unless A is called general, CG itself will find out.
            return self.assume in ("pos", None)
        if not diagonal_sign(diagonal):
            return False
        if diagonal.all() or not self.known.stored:
            return True
        return not self.known.row_squares()[diagonal == 0].any()

    @property
    def signed(self) -> bool:
        """Whether `A` is semidefinite if it is Hermitian, as far as anything has shown."""
        return not self.indefinite and self.one_sign

    @property
    def definite(self) -> bool:
        """Whether `A` may be taken for Hermitian and semidefinite, of either sign."""
        return self.signed and self.hermitian

    @property
    def general(self) -> bool:
        """Whether methods for general matrices may serve.

        One that the caller calls definite is not solved as something else, unless it is only
        mildly asymmetric, which plain CG tolerates and preconditioned CG does not.
        """
        if self.assume != "pos":
            return True
        return self.known.stored and not self.hermitian and self.asymmetry < MILD_ASYMMETRY

    @lazy
    def _dominance_settles(self) -> bool:
        dominance = self.dominance
        components = dominance.singular_components() if dominance.sign else None
        if components is not None and self.hermitian:
            self.null_space.add_components(*components)
        return dominance.shows_null_space(lambda: self.hermitian, singular=components is not None)

    def in_doubt(self) -> bool:
        """Tell whether noise in the entries may hide a null vector.

        One that is due to the structure of A would have shown in the matrices before.
        """
        if not self.noise or self.null_drift or self.regular:
            return False
        return not self._dominance_settles

    def null_known(self) -> bool:
        """Tell whether `null_space` is all that `A` does not see, after a look at its rows."""
        return (self.sparse is not None and self._dominance_settles) or self.null_complete


def fact(find: Callable[[Any], T]) -> Callable[[Any], T]:
    """Make a function of a problem remember its answer, for as long as the entries of A stay."""
    key = Key[T]()

    @wraps(find)
    def remembered(problem: Problem) -> T:
        return problem.cache.obtain(key, lambda: find(problem))

    return remembered


def as_problem(A: MatrixLike | Problem, rng: Seed = 0, memory: float | None = None) -> Problem:
    """Return the problem of a square `A`, for a preconditioner's constructor."""
    if isinstance(A, Problem):
        return A
    matrix = as_square(A)
    matrix.calibrate()
    return Problem(matrix, _checks.generator(rng), memory=memory)
