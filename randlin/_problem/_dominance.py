"""What one pass over a sparse matrix tells: its sign, its graph and its dominance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randlin import _kernels
from randlin._lazy import lazy
from randlin._operators._sparse import SparseMatrix
from randlin._problem._budget import Budget
from randlin._threads import over_range
from randlin._typing import Array
from randlin._vectors import epsilon

# A row sum within this many roundings of the diagonal counts as zero.
_ROUNDINGS = 8
# A total deficit below this is not worth a search for a better scaling.
_DOMINANT = 1e-3
# Up to this `positive_couplings` share, the methods for M-matrices do better than sweeps.
NEAR_M_MATRIX = 0.35
# Up to this mean shortfall of the diagonal, they do so too.
_NEAR = 0.01
# A scaling is smoothed by up to so many polynomials of this degree, until the rows lack this much
# in all. From there on it serves as well as the true one.
_ROUNDS, _DEGREE, _HARMLESS = 12, 16, 1.0
# Its entries stay above this share of the largest, so that their products are in range.
_LEAST_SCALE = 1e-100
# A smaller surplus on the diagonal leaves a direction that a residual may not see.
_VISIBLE = 1e-6
# On most 3-D meshes, the shells around a vertex stop growing by this factor before they hold so
# many vertices. A small graph gets half as many, and a vertex with that many edges is passed over.
_GROWTH, _BALL = 1.7, 3000
# Ordering or factoring a graph whose shells keep growing takes about this many times as long.
_EXPANDING = 6
# Below this mean degree a graph is nearly a tree, and easily cut however its balls grow.
_TREE = 2.9

BOTH_SIGNS = "A is not definite: its diagonal has entries of both signs"


class Dominance(NamedTuple):
    """How ``diag(v) A diag(v)`` stands to diagonal dominance."""

    v: Array | None  # None stands for all ones.
    excess: Array  # Each row's sum over its diagonal entry.
    deficit: float  # The mean of the negative parts of that.
    margin: float  # The least share of a diagonal entry that the rest of its row leaves over.


def diagonal_sign(diagonal: Array) -> int:
    """Return 1 or -1 if a matrix with this diagonal could be semidefinite, and otherwise 0."""
    if diagonal.min(initial=0) >= 0:
        return 1
    return -1 if diagonal.max() <= 0 else 0


class DominanceAnalysis:
    """A square sparse matrix, measured against a Laplacian plus a diagonal.

    Attributes
    ----------
    diagonal : ndarray
        The real part of the diagonal.
    sign : int
        As from `diagonal_sign`.
    margin : float
        As in `Dominance`, without any scaling.
    positive_couplings : float
        The share of the off-diagonal weight that has the diagonal's sign or is imaginary.
    """

    def __init__(self, A: SparseMatrix) -> None:
        self.A = A
        self.diagonal = np.empty(A.shape[0])
        self.positive_couplings, self._unscaled = self._measure(None)
        self.margin = self._unscaled.margin
        self.sign = diagonal_sign(self.diagonal)

    def _measure(self, v: Array | None, roundings: float = _ROUNDINGS) -> tuple[float, Dominance]:
        A, n = self.A, self.A.shape[0]
        excess, rounding = np.empty(n), roundings * epsilon(A.dtype)
        arguments = (*A.arrays, excess[:0] if v is None else v, rounding, self.diagonal, excess)
        totals = over_range(_kernels.graph.survey, n, A.work, *arguments)
        *sums, margins = zip(*totals, strict=True)
        opposed, others, deficit, raised, lowered = map(sum, sums)
        if roundings and raised > 10 * lowered + epsilon(A.dtype) * (n / 2 + _ROUNDINGS):
            return self._measure(v, 0)  # Rounding has both signs, so this is a small shift.
        positive_couplings = others and others / (opposed + others)
        return positive_couplings, Dominance(v, excess, deficit / max(n, 1), min(margins))

    @lazy
    def best(self) -> Dominance:
        """The nearest that a few scalings bring the matrix to diagonal dominance."""
        best = self._unscaled
        if best.deficit * len(best.excess) < _DOMINANT or self.positive_couplings > NEAR_M_MATRIX:
            return best
        # A Laplacian whose unknowns were rescaled; and the normalised one of an unweighted graph.
        rescaling = np.where(self.diagonal == 0, 1, abs(self.diagonal)) ** -0.5
        degrees = np.diff(self.A.arrays.indptr).astype(np.float64) - 1
        for v in (rescaling, np.sqrt(np.maximum(degrees, 1))):
            if (trial := self._measure(v)[1]).deficit < best.deficit / 2:
                best = trial
        return best

    def smoothed(self, budget: Budget) -> Dominance:
        """Improve on `best` where no coupling is positive, as in any scaled Laplacian.

        A semidefinite matrix of that kind is dominant once it is scaled by its lowest mode. Only
        the rough part of that mode matters, which Chebyshev's smoother of the fourth kind finds
        (Lottes, "Optimal polynomial smoothers for multigrid V-cycles", 2023).
        """
        best, n = self.best, len(self.diagonal)
        if self.positive_couplings or best.deficit * n <= _HARMLESS:
            return best
        weights = np.divide(1, self.diagonal, out=np.zeros(n), where=self.diagonal != 0)
        v = np.where(weights == 0, 1, abs(weights)) ** 0.5
        for _ in range(_ROUNDS):
            budget.charge(_DEGREE * (self.A.work + 4 * n))
            step = np.zeros(n)
            for k in range(_DEGREE):
                step *= (2 * k - 1) / (2 * k + 3)
                step -= (4 * k + 2) / (2 * k + 3) * weights * self.A.matvec(v).real
                v = v + step
            v = np.maximum(abs(v) / abs(v).max(), _LEAST_SCALE)
            before, trial = best.deficit, self._measure(v)[1]
            best = trial if trial.deficit < before else best
            if not _HARMLESS / n < trial.deficit < 0.9 * before:
                break
        return best

    @lazy
    def conditions(self) -> tuple[float, float]:
        """Gershgorin's bounds on the condition number, with and without scaling by the diagonal."""
        margin, sizes = self.margin, abs(self.diagonal)
        if not (margin > 0 and self.sign):
            return np.inf, np.inf
        scaled = 2 / margin - 1
        return scaled, scaled * float(sizes.max()) / float(sizes.min())

    @property
    def near_m_matrix(self) -> bool:
        """Whether the matrix is near enough to a diagonally dominant M-matrix for its methods."""
        return (
            bool(self.sign)
            and self.positive_couplings <= NEAR_M_MATRIX
            and self.best.deficit <= _NEAR
        )

    @property
    def fill_factor(self) -> int:
        """The times that elimination takes as long as on a mesh, for want of small separators."""
        return _EXPANDING if self.expands else 1

    @lazy
    def expands(self) -> bool:
        """Whether the balls of its graph grow exponentially, as a random graph's do."""
        indptr, indices = self.A.arrays.indptr, self.A.arrays.indices
        n = len(self.diagonal)
        if n < _BALL / 2 or len(indices) < (_TREE + 1) * n:
            return False
        sample = np.arange(n // 16, n - n // 32, n // 8)  # A border is the first row or the last.
        degrees = indptr[sample + 1] - indptr[sample]
        ball = np.empty(_BALL if n > 4 * _BALL else _BALL // 2, np.intp)
        ball[0] = sample[np.argmax(degrees * (2 * degrees < len(ball)))]
        return bool(_kernels.graph.expands(indptr, indices, _GROWTH, np.zeros(n, bool), ball))

    def singular_components(self) -> tuple[Array, int, Array | None] | None:
        """Find the components whose rows all sum to zero, as `NullSpace.add_components` asks."""
        v, excess, *_ = self.best
        if excess.all() or (self.positive_couplings and self.A.dtype.kind == "c"):
            return None
        label = np.empty(len(excess), np.intp)
        singular = np.ones(_kernels.graph.components(*self.A.arrays, label), bool)
        singular[label[excess != 0]] = False
        if not singular.any():
            return None
        if v is None and singular.all():
            return label, len(singular), None
        return label, len(singular), singular[label] * (1.0 if v is None else v)

    def shows_null_space(self, hermitian: Callable[[], bool], *, singular: bool) -> bool:
        """Tell whether dominance leaves no null vector but those of the `singular` components."""
        _, excess, deficit, margin = self.best
        if margin > _VISIBLE:
            return True
        if self.positive_couplings or deficit or not self.sign or 0 < excess.mean() < _VISIBLE:
            return False
        if hermitian():
            return True
        if singular:
            return False
        from scipy.sparse.csgraph import connected_components

        # Every chain of dependence must end in a row that has a surplus (Shivakumar and Chew).
        label = connected_components(abs(self.A.csr) > 0, connection="strong")[1]
        return bool(np.bincount(label, excess).all())
