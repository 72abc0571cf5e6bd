"""What one pass over a sparse Hermitian matrix tells: its sign, its graph and its null space."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from randlin import _kernels
from randlin._operators._sparse import SparseMatrix
from randlin._threads import over_range
from randlin._typing import Array
from randlin._vectors import epsilon

# A row sum within this many roundings of the diagonal counts as zero.
_ROUNDINGS = 8
# A total deficit below this is not worth a search for a better scaling.
_DOMINANT = 1e-3
# Up to this `foreign` share, the methods for M-matrices do better than sweeps.
NEAR_M_MATRIX = 0.35


class Dominance(NamedTuple):
    """How ``diag(v) A diag(v)`` stands to diagonal dominance."""

    v: Array | None  # None stands for all ones.
    excess: Array  # Each row's sum over its diagonal entry.
    deficit: float  # The mean of the negative parts of that.


class NullSpace:
    """The span of `vector`, or of all ones, cut apart along the `count` components in `label`."""

    def __init__(self, label: Array, count: int, vector: Array | None) -> None:
        self._label, self._vector = label if count > 1 else None, vector
        squares = np.bincount(label, None if vector is None else vector * vector)
        self._weights = 1 / np.where(squares > 0, squares, np.inf)

    def remove(self, x: Array) -> None:
        """Project `x` in place onto the range of the matrix."""
        label, vector = self._label, self._vector
        for part in (x.real, x.imag) if x.dtype.kind == "c" else (x,):
            terms = part if vector is None else vector * part
            if label is None:
                means = np.add.reduce(terms, dtype=np.float64) * self._weights[0]
            else:
                means = (np.bincount(label, terms) * self._weights)[label]
            part -= means if vector is None else vector * means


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
        self.diagonal = np.empty(A.shape[0])
        self.foreign, self._unscaled = self._measure(None)
        self.sign = diagonal_sign(self.diagonal)

    def _measure(self, v: Array | None, roundings: float = _ROUNDINGS) -> tuple[float, Dominance]:
        A, n = self.A, self.A.shape[0]
        excess, rounding = np.empty(n), roundings * epsilon(A.dtype)
        arguments = (*A.arrays, excess[:0] if v is None else v, rounding, self.diagonal, excess)
        totals = over_range(_kernels.graph.survey, n, A.work, *arguments)
        opposed, others, deficit, raised, lowered = map(sum, zip(*totals, strict=True))
        if roundings and raised > 10 * lowered + epsilon(A.dtype) * (n / 2 + _ROUNDINGS):
            return self._measure(v, 0)  # Rounding has both signs, so this is a small shift.
        return others and others / (opposed + others), Dominance(v, excess, deficit / max(n, 1))

    @cached_property
    def dominance(self) -> Dominance:
        """The nearest that a few scalings bring the matrix to diagonal dominance."""
        best = self._unscaled
        if best.deficit * len(best.excess) < _DOMINANT or self.foreign > NEAR_M_MATRIX:
            return best
        # A Laplacian whose unknowns were rescaled; and the normalised one of an unweighted graph.
        rescaling = np.where(self.diagonal == 0, 1, abs(self.diagonal)) ** -0.5
        degrees = np.diff(self.A.arrays.indptr).astype(np.float64) - 1
        for v in (rescaling, np.sqrt(np.maximum(degrees, 1))):
            if (trial := self._measure(v)[1]).deficit < best.deficit / 2:
                best = trial
        return best

    @cached_property
    def null_space(self) -> NullSpace | None:
        """The null vectors of a Laplacian: one for each component whose rows all sum to zero."""
        v, excess, _ = self.dominance
        if excess.all():
            return None
        label = np.empty(len(excess), np.intp)
        singular = np.ones(_kernels.graph.components(*self.A.arrays, label), bool)
        singular[label[excess != 0]] = False
        if not singular.any():
            return None
        if v is None and singular.all():
            return NullSpace(label, len(singular), None)
        return NullSpace(label, len(singular), singular[label] * (1.0 if v is None else v))
