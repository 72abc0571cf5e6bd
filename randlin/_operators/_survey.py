"""What one pass over a sparse Hermitian matrix tells: its sign, its graph and its null space."""

from functools import cached_property

import numpy as np

from randlin import _kernels
from randlin._operators._sparse import SparseMatrix
from randlin._threads import over_range
from randlin._typing import Array
from randlin._vectors import epsilon

# A row sum within this many roundings of the diagonal counts as zero.
_ROUNDINGS = 8


class NullSpace:
    """The span of `vector`, cut apart along the components that `label` numbers."""

    def __init__(self, label: Array, vector: Array) -> None:
        self._label, self._vector = label, vector
        self._single = not label.any()
        squares = self._sums(vector * vector)
        self._weights = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)

    def _sums(self, values: Array) -> Array:
        return values.sum(keepdims=True) if self._single else np.bincount(self._label, values)

    def remove(self, x: Array) -> None:
        """Project `x` in place onto the range of the matrix."""
        for part in (x.real, x.imag) if x.dtype.kind == "c" else (x,):
            means = self._sums(self._vector * part) * self._weights
            part -= self._vector * (means if self._single else means[self._label])


def diagonal_sign(diagonal: Array) -> int:
    """Return 1 or -1 if a matrix with this diagonal could be semidefinite, and otherwise 0."""
    if diagonal.min(initial=0) >= 0:
        return 1
    return -1 if diagonal.max() <= 0 else 0


class Survey:
    """A sparse matrix, taken to be Hermitian, measured against a Laplacian plus a diagonal.

    Attributes
    ----------
    diagonal : ndarray
        The real part of the diagonal.
    sign : int
        As from `diagonal_sign`.
    foreign : float
        The share of the off-diagonal weight that has the diagonal's sign or is imaginary.
    """

    def __init__(self, A: SparseMatrix) -> None:
        self.A = A
        n = A.shape[0]
        self.diagonal, self._row_sums = np.empty(n), np.empty(n)
        arguments = (*A.arrays, self.diagonal, self._row_sums)
        totals = over_range(_kernels.graph.survey, n, A.work, *arguments)
        opposed, others = map(sum, zip(*totals, strict=True))
        self.sign = diagonal_sign(self.diagonal)
        self.foreign = others / (opposed + others) if others else 0.0

    @cached_property
    def _lengths(self) -> Array:
        return np.diff(self.A.arrays.indptr).astype(np.float64)

    def _excess(self, row_sums: Array) -> Array:
        """Return the row sums over the diagonal, with those of rounding size set to zero."""
        diagonal = self.diagonal
        ratio = np.divide(row_sums, diagonal, out=np.zeros_like(row_sums), where=diagonal != 0)
        ratio *= ratio * ratio > (_ROUNDINGS * epsilon(self.A.dtype)) ** 2 * self._lengths
        return ratio

    @cached_property
    def dominance(self) -> tuple[Array | None, Array, float]:
        """The scaling v that brings ``diag(v) A diag(v)`` nearest to diagonal dominance.

        With it come the row sums over the diagonal, and the mean of their negative parts. None
        stands for all ones.
        """
        excess = self._excess(self._row_sums)
        best: tuple[Array | None, Array, float] = (None, excess, _deficit(excess))
        if best[2] < 1e-3 or self.foreign > 0.5:
            return best
        # A Laplacian whose unknowns were rescaled; and the normalised one of an unweighted graph.
        rescaling = np.where(self.diagonal == 0, 1, abs(self.diagonal)) ** -0.5
        for v in (rescaling, np.sqrt(np.maximum(self._lengths - 1, 1))):
            excess = self._excess(self.A.matvec(v).real / v)
            if _deficit(excess) < best[2] / 2:
                best = (v, excess, _deficit(excess))
        return best

    @cached_property
    def null_space(self) -> NullSpace | None:
        """The null vectors of a Laplacian: one for each component whose rows all sum to zero."""
        n = self.A.shape[0]
        v, excess, _ = self.dominance
        if excess.all():
            return None
        label = np.empty(n, np.intp)
        count = _kernels.graph.components(*self.A.arrays, label)
        singular = np.ones(count, bool)
        singular[label[excess != 0]] = False
        if not singular.any():
            return None
        if self.A.dtype.kind == "c":  # Only real parts were summed.
            trial = self.A.matvec(np.ones(n) if v is None else v)
            singular[label[self._excess(abs(trial) / (1 if v is None else v)) != 0]] = False
        return NullSpace(label, singular[label] * (1.0 if v is None else v))


def _deficit(excess: Array) -> float:
    return -float(np.minimum(excess, 0).sum()) / max(len(excess), 1)
