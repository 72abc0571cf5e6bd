"""Preconditioners of the form ``(F^H F + delta I)^-1``, with F grown a block of rows at a time."""

import math
from typing import Any

import numpy as np

from randlin import _checks
from randlin._operators import Matrix
from randlin._operators._gram import BLOCK_COST
from randlin._problem import Problem
from randlin._problem._cache import Key
from randlin._projection._pseudoinverse import lower_inverse
from randlin._threads import interruptible
from randlin._typing import Array
from randlin._vectors import epsilon
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote

# The spectrum counts as flat once the eigenvalues being removed are within this factor of the
# mean of those left. A lower value buys fewer iterations with a higher rank.
_FLAT = 3.0

# The peak memory of growing a factor, over its size. Its first block of rows has more scratch.
_COPIES, _FIRST_COPIES = 2.5, 5


class LowRankFactor:
    """A partial Cholesky factorization ``sign * D A D = F^H F + ridge I + R``.

    D is the diagonal matrix of `scaling`.

    Attributes
    ----------
    F : ndarray
        The rows found so far, in double precision.
    trace : float
        That of R, or an estimate of it.
    edge : float
        The size of the eigenvalues that the latest rows removed.
    limit : int
        The highest rank within the memory cap.
    regular : bool
        Whether a known ridge rules out a null space.
    """

    title: str
    key: Key["LowRankFactor"]
    first_rank, regular = 32, False
    # The first rows are a gamble on the spectrum, which waits this many times as long as usual.
    first_wait = 30.0

    def __init__(self, problem: Problem) -> None:
        self.A, self.rng, self.memory = problem.known, problem.rng, problem.memory
        A, n = self.A, self.A.shape[0]
        self.F = np.empty((0, n), np.promote_types(A.dtype, np.float64))
        # Growing holds the old rows and the new ones at once.
        self.limit = min(n, int(self.memory // (_COPIES * self.F.itemsize * max(n, 1))))
        self.scaling: Array | None = None
        self.sign, self.ridge = 1, 0.0
        self.first_trace = self.trace = self.edge = math.inf
        self.exhausted = n == 0
        self.noise = 50 * epsilon(A.dtype)

    def _next_rows(self, F: Array, count: int) -> Array:
        """Return up to `count` further rows, and bring `trace` up to date."""
        raise NotImplementedError

    @property
    def rank(self) -> int:
        """The number of rows of F."""
        return len(self.F)

    @property
    def spread(self) -> float:
        """The ratio of `edge` to the mean eigenvalue of R: roughly the condition number left."""
        if self.exhausted:
            return 1.0
        if not self.rank:
            return math.inf
        return (self.edge + self.ridge) / (self.trace / (self.A.shape[0] - self.rank) + self.ridge)

    @property
    def captured(self) -> float:
        """The share of the trace that F holds."""
        left = 0.0 if self.exhausted else self.trace
        return (self.first_trace - left) / (self.first_trace + self.ridge * self.A.shape[0])

    def decays(self) -> bool:
        """Tell whether further rows would lower the condition number."""
        return self.spread > _FLAT

    @classmethod
    def growth_work(cls, A: Matrix, k: int, rank: int) -> float:
        """Estimate the cost of growing from `k` rows to `rank`, and inverting."""
        n = A.shape[0]
        flops = n * (rank**2 - k**2) / 2 + n * rank**2 / 2 + 3 * rank**3
        return (rank - k) * (A.row_work() + 10 * n + 20_000) + BLOCK_COST * flops

    def grow(self, rank: int) -> None:
        """Add rows until there are `rank`, or nothing of A is left."""
        k = self.rank
        F = np.empty((min(rank, self.limit), self.F.shape[1]), self.F.dtype)
        F[:k] = self.F
        while k < len(F) and not self.exhausted:
            # Blocks run at the speed of matrix products; large ones choose their rows less well.
            rows = self._next_rows(F[:k], min(len(F) - k, max(k // 4, 32), 128))
            F[k : k + len(rows)] = rows
            k += len(rows)
            self.exhausted |= len(rows) == 0 or k == F.shape[1]
        self.F = F[:k]
        if k:
            self.edge = float(np.median(np.linalg.norm(self.F[-max(k // 8, 1) :], axis=1) ** 2))

    def grow_adaptively(self) -> None:
        """Double the rank until the rest of the spectrum is flat."""
        while self.decays() and self.rank < self.limit:
            self.grow(max(2 * self.rank, self.first_rank))

    @classmethod
    def cost(cls, problem: Problem) -> Quote | None:
        """Price a factor of twice the rank so far, for as long as the spectrum decays."""
        A, n = problem.known, problem.A.shape[0]
        factor = problem.cache.get(cls.key)
        k = 0 if factor is None else factor.rank
        if factor is not None and not (factor.decays() and 0 < k < factor.limit):
            return None
        rank = max(2 * k, cls.first_rank)
        setup = 2 * cls.growth_work(A, k, rank)
        size = 8 * n * max(_COPIES * rank, _FIRST_COPIES * cls.first_rank)
        return Quote(setup, 0.8 * rank * n, 30, size, 1.5 if k else cls.first_wait)

    @classmethod
    def candidate(cls, name: str) -> Candidate:
        """Describe this factor as a candidate."""
        flags = dict.fromkeys(["preserves_range", "named", "repeats", "reusable"], True)
        return Candidate(name, cls.title, "definite", cls.cost, cls.build, **flags)

    @classmethod
    def build(cls, problem: Problem) -> "LowRank":
        """Grow the factor for as long as more rank costs less than the steps that it saves."""
        A, budget, ahead = problem.known, problem.budget, problem.budget.stake
        factor = problem.cache.obtain(cls.key, lambda: cls(problem))
        if not budget.on_loan:
            factor.grow_adaptively()
            return LowRank(factor)
        start, factor.limit = factor.rank, min(factor.limit, A.shape[0] // 2)
        factor.grow(max(2 * start, cls.first_rank))
        while factor.decays() and factor.rank < factor.limit:
            rank = min(math.ceil(1.5 * factor.rank), factor.limit)
            work = cls.growth_work(A, factor.rank, rank)
            # CG takes about this many steps on what is left, and more rank may halve them.
            if 2 * work > min(ahead, 6 * math.sqrt(factor.spread) * (A.work + 6000), budget.left):
                break
            budget.charge(work)
            ahead -= work / 2
            factor.grow(rank)
        if factor.rank == start or not (factor.decays() or factor.captured > 0.5):
            factor.exhausted = True
            raise _checks.UnsuitableError("the spectrum does not decay")
        return LowRank(factor)


class LowRank(Preconditioner):
    """The inverse of ``F^H F + delta I``, by the Woodbury identity.

    `delta` is the ridge plus the size of the last eigenvalues captured, which keeps the inverse
    bounded when A is singular.
    """

    _hermitian = True
    _stored_names = ("_F", "_scaling", "_root", "_gain")

    def __init__(self, factor: LowRankFactor) -> None:
        super().__init__(factor.A)
        self._title = f"{factor.title} of rank {factor.rank}"
        self._skews = not (factor.scaling is None or factor.regular)  # Else F is in the range of A.
        self._F, self._scaling = factor.F, factor.scaling
        self._root, delta = interruptible(lambda: _invert(factor))
        self._gain = factor.sign / delta
        self._work = 0.8 * (factor.F.size + factor.rank**2) + 15_000

    @staticmethod
    def _grown(factor: LowRankFactor, rank: int | None) -> LowRankFactor:
        """Grow `factor` to the caller's `rank`, or as far as its spectrum decays."""
        n = factor.A.shape[0]
        row_bytes = 2 * factor.F.itemsize * n
        if rank is None:
            _checks.within_memory(row_bytes, "A", factor.memory)
            factor.grow_adaptively()
        else:
            rank = min(_checks.count(rank, "rank", least=1), n)
            _checks.within_memory(rank * row_bytes, f"rank={rank}", factor.memory)
            factor.limit = rank  # Grown in one go, it keeps no copy of earlier rows.
            factor.grow(rank)
        return factor

    @property
    def rank(self) -> int:
        """The rank of the approximation."""
        return len(self._F)

    def _apply(self, r: Array, out: Array) -> None:
        if r.dtype != self._F.dtype:
            self._apply_as(self._F.dtype, r, out)
        else:
            self._apply_panel(r[:, None], out[:, None])

    def _apply_panel(self, R: Array, Z: Array) -> None:
        F, root = self._F, self._root
        scaling = 1.0 if self._scaling is None else self._scaling[:, None]
        R = scaling * R
        captured = ((root @ (F @ R)).conj().T @ root @ F).conj().T
        np.multiply(R - captured, self._gain * scaling, out=Z)

    def _details(self) -> dict[str, Any]:
        return {"rank": self.rank}


def _invert(factor: LowRankFactor) -> tuple[Array, float]:
    """Return the inverse of the Cholesky factor of ``F F^H + delta I``, and delta."""
    F = factor.F
    if not len(F):
        return np.empty((0, 0), F.dtype), 1.0
    core = F @ F.conj().T
    # Woodbury subtracts nearly equal terms, so delta must stand clear of their rounding.
    delta = max(factor.edge + factor.ridge, 1e-12 * float(core.trace().real))
    core[np.diag_indices_from(core)] += delta
    return lower_inverse(np.linalg.cholesky(core)), delta
