"""Preconditioners of the form ``(F^H F + delta I)^-1``, with F grown a block of rows at a time."""

import math
from typing import Any

import numpy as np

from randlin import _checks
from randlin._operators import Matrix
from randlin._operators._gram import BLOCK_COST
from randlin._threads import interruptible
from randlin._typing import Array
from randlin._vectors import epsilon
from randlin.preconditioners._base import Preconditioner

# The spectrum counts as flat once the eigenvalues being removed are within this factor of the
# mean of those left. A lower value buys fewer iterations with a higher rank.
_FLAT = 3.0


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
    row_work : float
        The cost of reading what one more row needs from A.
    """

    first_rank = 32
    # The first rows are a gamble on the spectrum, to be taken after this many times their cost.
    first_patience = 6.0
    row_work: float

    def __init__(self, A: Matrix, rng: np.random.Generator) -> None:
        self.A, self.rng = A, rng
        n = A.shape[0]
        self.F = np.empty((0, n), np.promote_types(A.dtype, np.float64))
        # Growing holds the old rows and the new ones at once.
        self.limit = min(n, _checks.MEMORY_CAP // (2 * self.F.itemsize * max(n, 1)))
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

    def growth_work(self, rank: int) -> float:
        """Estimate the cost of growing to `rank` and inverting."""
        n, k = self.A.shape[0], self.rank
        flops = n * (rank**2 - k**2) / 2 + n * rank**2 / 2 + 3 * rank**3
        return (rank - k) * (self.row_work + 10 * n + 20_000) + BLOCK_COST * flops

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


class LowRank(Preconditioner):
    """The inverse of ``F^H F + delta I``, by the Woodbury identity.

    `delta` is the ridge plus the size of the last eigenvalues captured, which keeps the inverse
    bounded when A is singular.
    """

    def __init__(self, factor: LowRankFactor) -> None:
        super().__init__(factor.A)
        self._F, self._scaling = factor.F, factor.scaling
        self._root, delta = interruptible(lambda: _invert(factor))
        self._gain = factor.sign / delta
        self._work = 0.8 * (factor.F.size + factor.rank**2) + 15_000

    @staticmethod
    def _grown(factor: LowRankFactor, rank: int | None) -> LowRankFactor:
        if rank is None:
            factor.grow_adaptively()
        else:
            n = factor.A.shape[0]
            rank = min(_checks.count(rank, "rank", least=1), n)
            _checks.within_memory(2 * rank * n * factor.F.itemsize, f"rank={rank}")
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
    """Return delta and the inverse of the Cholesky factor of ``F F^H + delta I``."""
    F = factor.F
    if not len(F):
        return np.empty((0, 0), F.dtype), 1.0
    core = F @ F.conj().T
    # Woodbury subtracts nearly equal terms, so delta must stand clear of their rounding.
    delta = max(factor.edge + factor.ridge, 1e-12 * float(core.trace().real))
    core[np.diag_indices_from(core)] += delta
    return lower_inverse(np.linalg.cholesky(core)), delta


def lower_inverse(L: Array) -> Array:
    """Invert a lower triangle with NumPy's BLAS alone. SciPy's threads would spin against it."""
    half = len(L) // 2
    if half < 32:
        return np.tril(np.linalg.inv(L))
    inverse = np.zeros_like(L)
    top = inverse[:half, :half] = lower_inverse(L[:half, :half])
    bottom = inverse[half:, half:] = lower_inverse(L[half:, half:])
    inverse[half:, :half] = -bottom @ L[half:, :half] @ top
    return inverse
