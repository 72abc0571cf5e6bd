"""Randomly pivoted Cholesky: a low-rank approximation from a few rows."""

import numpy as np

from randlin import _checks
from randlin._operators._base import densified
from randlin._problem import Problem, as_problem
from randlin._problem._cache import Key
from randlin._problem._dominance import BOTH_SIGNS, diagonal_sign
from randlin._projection._pseudoinverse import lower_inverse
from randlin._typing import Array, MatrixLike, Seed
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._randomized._low_rank import LowRank, LowRankFactor
from randlin.preconditioners._relaxation._jacobi import (
    DENSE_SPREAD,
    inverse_diagonal,
    sparing_clusters,
    spread,
)

# Rows spent on looking for a ridge. More find one under a kernel that decays more slowly.
_NEIGHBOURS = 64
# The width of the cluster that counts as a ridge, and the margin kept below it.
_CLUSTER = 1.05
# A ridge below this share of the diagonal is lost in its rounding.
_TINY = 1e-13


class PivotedFactor(LowRankFactor):
    """Rows from pivots that are drawn in proportion to the diagonal of R."""

    title = "pivoted Cholesky"
    key = Key[LowRankFactor]()

    def __init__(self, problem: Problem) -> None:
        if problem.products_only:
            raise TypeError("pivoted Cholesky needs rows() of A; Nystrom needs only matvec")
        super().__init__(problem)
        if problem.diagonal is None:
            raise _checks.UnsuitableError("A contains NaN or infinity")
        diagonal = problem.diagonal.astype(np.float64)
        self.sign = diagonal_sign(diagonal)
        if not self.sign:
            raise _checks.UnsuitableError(BOTH_SIGNS)
        self._diagonal = abs(diagonal)
        self._sought = False
        ridge = 0.0
        known = np.broadcast_to(self.sign * self.A.cluster, diagonal.shape)
        if (
            known.size
            and (_TINY * self._diagonal < known).all()
            and (known <= self._diagonal).all()
        ):
            # Scaled by the ridge, it is the identity plus a matrix of low rank.
            self._sought, self.regular, ridge = True, True, float(known.max())
            if known.min() < ridge:
                self.scaling = np.sqrt(ridge / known)
                self._diagonal = self._diagonal * (ridge / known)
            ridge /= _CLUSTER
        elif spread(diagonal) > DENSE_SPREAD and not (ridge := self._find_ridge()):
            self.scaling = np.sqrt(inverse_diagonal(self._diagonal))
            self._diagonal = (self._diagonal > 0).astype(np.float64)
        self._floor = self.noise * self._diagonal
        self._begin(ridge)

    @classmethod
    def cost(cls, problem: Problem) -> Quote | None:
        A = problem.known
        if not (A.has_rows or A.has_columns) or problem.sparse or not problem.signed:
            return None
        cost = super().cost(problem)
        first = cls.key not in problem.cache
        return sparing_clusters(problem, cost) if cost and first else cost

    def _begin(self, ridge: float) -> None:
        self.F, self.ridge, self._left = self.F[:0], ridge, self._diagonal - ridge
        self.trace = self.first_trace = float(self._left.sum())
        self.exhausted = self.trace == 0

    def grow(self, rank: int) -> None:
        if not (self._sought or self.exhausted):
            self._begin(self._find_ridge())
        try:
            super().grow(rank)
        except _checks.UnsuitableError:
            if not self.ridge:
                raise
            self._begin(0.0)  # What looked like a ridge was none.
            super().grow(rank)

    def _find_ridge(self) -> float:
        """Find a multiple of the identity in A. Left in, it would blur every pivot.

        The unknowns most tied to one of them give a submatrix whose other part is nearly singular,
        so a ridge shows as a cluster at the bottom of its spectrum.
        """
        n, self._sought = len(self._diagonal), True
        if n < 4 * _NEIGHBOURS:
            return 0.0
        near = np.argsort(-abs(self._rows(self.rng.integers(n, size=1))[0]))[:_NEIGHBOURS]
        values = np.linalg.eigvalsh(self._rows(near)[:, near])
        clustered = values[_NEIGHBOURS // 8] < _CLUSTER * values[0] < self._diagonal.min()
        return float(values[0] / _CLUSTER) if clustered else 0.0

    def _rows(self, indices: Array) -> Array:
        rows = self.A.rows(indices) if self.A.has_rows else self.A.columns(indices).T.conj()
        rows = np.multiply(densified(rows), self.sign, dtype=self.F.dtype)
        _checks.finite(rows, "A")
        if self.scaling is not None:
            rows *= self.scaling
            rows *= self.scaling[indices, None]
        return np.asarray(rows)

    def _next_rows(self, F: Array, count: int) -> Array:
        pivots = self.rng.choice(len(self._left), count, p=self._left / self.trace)
        rows = self._rows(pivots)
        rows[np.arange(count), pivots] -= self.ridge
        known = F[:, pivots].conj().T
        kept, L = self._thin(rows[:, pivots] - known @ known.conj().T, pivots)
        new = lower_inverse(L) @ (rows[kept] - known[kept] @ F)
        self._left -= np.einsum("ij,ij->j", new.conj(), new).real
        if (self._left < -self.ridge - self.noise**0.5 * self._diagonal).any():
            raise _checks.UnsuitableError(
                "A is not definite: its Cholesky factorization met a negative pivot"
            )
        self._left[pivots[kept]] = 0
        self._left[self._left <= self._floor] = 0
        self.trace = float(self._left.sum())
        self.exhausted |= self.trace == 0
        return np.asarray(new)

    def _thin(self, H: Array, pivots: Array) -> tuple[list[int], Array]:
        """Factor the block H, rejecting pivots so that a block draws as single pivots would."""
        bars = np.maximum(self.rng.random(len(H)) * self._left[pivots], self._floor[pivots])
        L = np.zeros_like(H)
        kept: list[int] = []
        for j, bar in enumerate(bars):
            k = len(kept)
            column = H[j:, j] - L[j:, :k] @ L[j, :k].conj()
            if column[0].real > bar:
                L[j:, k] = column / np.sqrt(column[0].real)
                kept.append(j)
        return kept, L[kept, : len(kept)]


class PivotedCholesky(LowRank):
    """An approximate inverse of a dense, kernel or Gram matrix whose spectrum decays.

    It reads the diagonal and about `rank` rows, and stores ``rank * n`` numbers. A ridge in `A`
    need not be given apart.

    Parameters
    ----------
    A : array, sparse matrix or operator
        Hermitian and semidefinite, of either sign. An operator needs ``rows`` or ``columns``.
    rank : int, optional
        The rank of the approximation. By default it doubles until the rest of the spectrum is flat.
    rng : seed or Generator, optional
        The source of randomness.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    References
    ----------
    E. N. Epperly, J. A. Tropp and R. J. Webber, "Embrace rejection: kernel matrix approximation by
    accelerated randomly pivoted Cholesky", 2024.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> from scipy.sparse.linalg import cg
    >>> K = randlin.KernelOperator(np.linspace(0, 10, 500), ridge=1e-4)
    >>> M = randlin.preconditioners.PivotedCholesky(K)
    >>> cg(K, np.ones(500), M=M, maxiter=15)[1]
    0
    """

    _stored_as = "preconditioners.PivotedCholesky"

    def __init__(
        self, A: MatrixLike, *, rank: int | None = None, rng: Seed = 0, memory: float | None = None
    ) -> None:
        super().__init__(self._grown(PivotedFactor(as_problem(A, rng, memory)), rank))


PIVOTED_CHOLESKY = PivotedFactor.candidate("pivoted_cholesky")
