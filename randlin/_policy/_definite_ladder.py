"""What CG can move up to on a Hermitian definite system, in order, and what each step costs.

Costs are in entries read, the unit of `Matrix.work`. Their constants are ratios between loops that
were measured once; no clock is read, so a call always makes the same choices.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse

from randlin import _checks
from randlin._operators import DenseMatrix, ImplicitMatrix, Matrix, SparseMatrix
from randlin._analysis._reading import as_sparse
from randlin._operators._gram import GramMatrix
from randlin._analysis._probing import Prober
from randlin._analysis._survey import NEAR_M_MATRIX, NullSpace, Survey, diagonal_sign
from randlin._policy._forecast import LOOP_OVERHEAD, iteration_work
from randlin._typing import Array
from randlin._vectors import epsilon, gaussian, magnitude, norm
from randlin.preconditioners._approximate_cholesky import ApproximateCholesky
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._entries import definite_survey
from randlin.preconditioners._jacobi import Jacobi, varies
from randlin.preconditioners._low_rank import LowRank, LowRankFactor
from randlin.preconditioners._multigrid import Multigrid
from randlin.preconditioners._nystrom import Nystrom, NystromFactor
from randlin.preconditioners._pivoted_cholesky import DENSE_SPREAD, PivotedCholesky, PivotedFactor
from randlin.preconditioners._symmetric_sweep import SymmetricSweep

NAMES = (
    "jacobi",
    "approximate_cholesky",
    "symmetric_sweep",
    "multigrid",
    "pivoted_cholesky",
    "nystrom",
)

# Approximate Cholesky is tried up to this mean shortfall of the diagonal.
_DEFICIT = 0.01
# A graph with a lower mean degree, and a smaller mean surplus on the diagonal, has long paths and
# nothing to damp them. Jacobi would be slow on it and elimination is cheap, so Jacobi is skipped.
_THIN, _UNDAMPED = 4.5, 0.01
# The work of Python in any look at the matrix, however small.
_LOOK = 200_000
# Products that probing may always take, however short the solve.
_PROBES = 16
# Unknowns in a Newton block. Larger blocks save iterations, and each costs in proportion.
_BLOCK = 32
# A dense array with a smaller share of nonzeros is treated as a sparse matrix.
_SPARSE = 0.1


class Rung(NamedTuple):
    """One step up.

    `build` takes the work that the present method is predicted to need. It returns a
    preconditioner, or None if it found none or only gathered entries.
    """

    name: str
    setup: float  # The work of `build`.
    run: float  # The work that a solve to 1e-8 should take afterwards.
    build: Callable[[float], Preconditioner | None]
    on_trial: bool = False  # Whether it may well do worse than the rung below.
    # The share of `setup` that a solve must have spent before a forecast may buy this rung. More
    # guards better against a forecast that is too gloomy, and wastes more on hard systems.
    patience: float = 0.08

    def pays(self, gain: float, spent: float) -> bool:
        """Tell whether to build, given the work that it would save and the work done so far."""
        return gain > self.setup and spent >= self.patience * self.setup


class Ladder:
    """The rungs for one matrix. Each is worked out only after the one below has been built.

    Attributes
    ----------
    entries : Matrix
        `A`, or a stored copy of it once one has been gathered.
    null_space : NullSpace or None
        That of a Laplacian, once `A` has been surveyed.
    may_cluster : bool
        Whether plain CG might profit from clustered eigenvalues more than from any rung.
    """

    def __init__(
        self, A: Matrix, rng: np.random.Generator, prober: Prober, entries: Matrix | None = None
    ) -> None:
        self.entries = entries or A
        self.null_space: NullSpace | None = None
        self._rng, self._prober = rng, prober
        self.may_cluster = True
        self._examined = False
        self._survey: Survey | None = None
        self._diagonal: Array | None = None

    def rungs(self, precondition: str) -> Iterator[Rung]:
        """Yield the rungs for ``"auto"``, or the one that `precondition` names."""
        if precondition != "auto":
            yield Rung(precondition, 0, 0, lambda _: self._named(precondition))
            return
        yield from self._gathering()
        if not isinstance(self.entries, SparseMatrix):
            yield from self._dense()
            if _products_only(self.entries):  # A wide stencil may have been beyond the budget.
                setup = 150 * iteration_work(self.entries)
                yield Rung("probed entries", setup, 0, self._probe, patience=1)
        if isinstance(self.entries, SparseMatrix):
            yield from self._sparse()

    def survey(self) -> Survey | None:
        """Return the survey of a sparse matrix, and learn its null space."""
        if self._survey is None and isinstance(self.entries, SparseMatrix):
            self._survey = Survey(self.entries)
            self.null_space = self._survey.null_space if self._survey.sign else None
        return self._survey

    def examine(self) -> bool:
        """Look for the null space of a Laplacian ahead of its turn. Tell whether one is new."""
        if self._examined or self._survey is not None:
            return False
        self._examined = True
        if isinstance(self.entries, DenseMatrix):
            self._gather(0.0)
        return self.survey() is not None and self.null_space is not None

    def inherit(self, null_space: NullSpace) -> None:
        """Adopt the null space of an earlier matrix, if two products show that it still is one."""
        A = self.entries
        v = gaussian(self._rng, A.shape[0], A.dtype)
        in_range = v.copy()
        null_space.remove(in_range)
        if norm(A.matvec(v - in_range)) <= 1000 * epsilon(A.dtype) * norm(A.matvec(v)):
            self.null_space = null_space

    def most_steps(self, logarithms: float) -> float:
        """Bound the steps of CG under Jacobi, where a surplus on the diagonal damps most rows."""
        if self._survey is None or self._survey.foreign > 0:
            return math.inf
        excess = self._survey.dominance.excess
        sample = np.sort(excess[:: 1 + len(excess) // 64])
        typical = float(sample[len(sample) // 4])
        return logarithms * math.sqrt(0.5 / typical) if typical > 0 else math.inf

    def _named(self, name: str) -> Preconditioner:
        A, rng = self.entries, self._rng
        if name in ("jacobi", "pivoted_cholesky", "nystrom"):
            self.survey()
            if name == "jacobi":
                return Jacobi(A)
            return (Nystrom if name == "nystrom" else PivotedCholesky)(A, rng=rng)
        survey = self._survey = definite_survey(A, rng)
        self.null_space = survey.null_space
        if name == "multigrid":
            return _multigrid(survey)
        if name == "symmetric_sweep":
            return SymmetricSweep(survey, block_size=_BLOCK)
        return ApproximateCholesky(survey, rng=rng)

    def _gathering(self) -> Iterator[Rung]:
        A = self.entries
        n, step = A.shape[0], iteration_work(A)
        if isinstance(A, GramMatrix):
            if A.has_rows and n * n <= min(A.work, _checks.MEMORY_CAP / A.dtype.itemsize):
                run = 50 * (0.4 * n * n + LOOP_OVERHEAD)
                yield Rung("the formed Gram matrix", A.forming_work(), run, self._form)
        elif _products_only(A):
            yield Rung("probed entries", 40 * step + 1e6, 70 * step, self._probe, patience=0.5)
        elif isinstance(A, (DenseMatrix, ImplicitMatrix)):
            yield Rung("a sparse copy", step + _LOOK, 25 * step, self._gather, patience=2)

    def _form(self, _: float) -> None:
        assert isinstance(self.entries, GramMatrix)
        self.entries = DenseMatrix(self.entries.formed(), rescale=False)

    def _probe(self, remaining: float) -> None:
        # A probe that fails must stay a small share of the solve.
        budget = int(_PROBES + remaining / iteration_work(self.entries) / 5)
        if (entries := self._prober.recover(self.entries, self._rng, budget=budget)) is not None:
            self.entries = SparseMatrix(entries, rescale=False)

    def _gather(self, _: float) -> None:
        A = self.entries
        n = A.shape[0]
        indices = np.arange(0, n, max(n // 8, 1))
        sample = A.rows(indices) if A.has_rows else A.columns(indices).T
        filled = sample.nnz if issparse(sample) else np.count_nonzero(sample)
        # A Laplacian needs the sparse survey for its null space, however dense it is.
        sums = abs(sample.sum(axis=1)) <= 100 * epsilon(A.dtype) * abs(sample).sum(axis=1)
        small = 16 * filled / len(indices) * n < _checks.MEMORY_CAP
        if small and (filled < _SPARSE * n * len(indices) or sums.all()):
            self.entries = as_sparse(A)
        elif not A.stored:
            A.work = max(A.work, 0.4 * n * n)

    def _sparse(self) -> Iterator[Rung]:
        n, work, rng = self.entries.shape[0], self.entries.work, self._rng
        step, degree = iteration_work(self.entries), work / max(n, 1) - 3
        yield Rung("a survey", 4 * step + _LOOK, 20 * step, self._look, patience=0)
        survey = self.survey()
        if survey is None or not survey.sign:
            return
        _, excess, deficit = survey.dominance
        eliminable = survey.foreign <= NEAR_M_MATRIX and deficit <= _DEFICIT
        self.may_cluster = not eliminable
        uneven = varies(survey.diagonal, 2.0)
        sure = uneven and eliminable and degree < _THIN and excess.sum() < _UNDAMPED * n
        if uneven and not sure:
            yield Rung("Jacobi", 0, 0, lambda _: Jacobi._of(survey.A, survey.diagonal))
        if eliminable:
            # Elimination is cheap on graphs that are nearly trees, and saturates on dense ones.
            setup = min(max(25 * degree - 10, 40), 140 if degree < 7 else 90) * work + 300_000
            run = (100 if 3 < degree < 7 else 45) * step
            discount = 0.5 if sure else 1.0  # Forecasts run low on such graphs.
            yield Rung(
                "approximate Cholesky",
                discount * setup,
                discount * run,
                lambda _: ApproximateCholesky(survey, rng=rng),
            )
            if survey.foreign + deficit < 1e-3:
                yield Rung(
                    "approximate Cholesky with split edges",
                    2 * setup,
                    2 * run,
                    lambda _: ApproximateCholesky(survey, split=2, rng=rng),
                    patience=1,
                )
        on_trial = eliminable  # What is slow under elimination may be slower yet under sweeps.
        yield Rung(
            f"symmetric sweeps over blocks of {_BLOCK}",
            40 * work + 300_000,
            (600 if on_trial else 200) * step,
            lambda _: SymmetricSweep(survey, block_size=_BLOCK),
            on_trial,
            patience=10 if on_trial else 0.1,
        )
        setup, run = 400 * work + 2e7, 1500 * step
        yield Rung("multigrid", setup, run, lambda _: _multigrid(survey), True, patience=4)

    def _look(self, _: float) -> None:
        self.survey()

    def _dense(self) -> Iterator[Rung]:
        A, step = self.entries, iteration_work(self.entries)
        readable = A.has_rows or A.has_columns
        if readable or (isinstance(A, ImplicitMatrix) and A.offers("diagonal")):
            yield Rung("Jacobi", A.work * (not A.stored) + _LOOK, 10 * step, self._dense_jacobi)
            if self._diagonal is None:
                return
        if readable:
            yield from self._low_rank("pivoted Cholesky", self._pivoted)
        else:
            yield from self._low_rank("Nystrom", NystromFactor(A, self._rng))

    def _dense_jacobi(self, _: float) -> Preconditioner | None:
        A, diagonal = self.entries, self.entries.diagonal().real
        if not (math.isfinite(magnitude(diagonal)) and diagonal_sign(diagonal)):
            return None
        uneven = varies(diagonal, DENSE_SPREAD)
        if A.has_rows or A.has_columns:
            self._pivoted = PivotedFactor(A, self._rng, diagonal)
            uneven = self._pivoted.scaling is not None
        self._diagonal = diagonal
        return Jacobi._of(A, diagonal) if uneven else None

    def _low_rank(self, name: str, factor: LowRankFactor) -> Iterator[Rung]:
        """Yield ever higher ranks of one factor, for as long as the spectrum decays."""
        step = iteration_work(factor.A)
        factor.limit = min(factor.limit, factor.A.shape[0] // 2)  # CG never factors A whole.

        def build(remaining: float) -> Preconditioner | None:
            start = factor.rank
            factor.grow(max(2 * factor.rank, factor.first_rank))
            while factor.decays() and factor.rank < factor.limit:
                rank = min(math.ceil(1.5 * factor.rank), factor.limit)
                cost = factor.growth_work(rank)
                # CG takes about this many steps on what is left, and more rank may halve them.
                if cost > min(remaining, 6 * math.sqrt(factor.spread) * step) / 2:
                    break
                remaining -= cost / 2
                factor.grow(rank)
            helps = factor.rank > start and (factor.decays() or factor.captured > 0.5)
            return LowRank(factor) if helps else None

        while factor.decays() and factor.rank < factor.limit:
            rank = factor.rank
            setup = factor.growth_work(max(2 * rank, factor.first_rank))
            yield Rung(
                name,
                setup,
                setup + 30 * step,
                build,
                on_trial=True,
                patience=factor.first_patience if rank == 0 else 0.3,
            )
            if factor.rank == rank:
                return


def _products_only(A: Matrix) -> bool:
    return isinstance(A, ImplicitMatrix) and not (A.has_rows or A.has_columns)


def _multigrid(survey: Survey) -> Multigrid:
    classical = survey.foreign <= NEAR_M_MATRIX and survey.A.dtype.kind != "c"
    return Multigrid(survey, method="classical" if classical else "aggregation")
