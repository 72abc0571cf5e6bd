"""Preconditioners for least squares: factors P for which ``[A; damp I] P`` is near orthonormal."""

from abc import ABC, abstractmethod

import numpy as np

from randlin import _kernels
from randlin._operators import Compressed, SparseMatrix
from randlin._typing import Array
from randlin._vectors import combine


class Factor(ABC):
    """A matrix P with `rank` columns. For a wide A it stands on the left, as ``P^H A``.

    Attributes
    ----------
    name : str
        How `Result.method` calls it.
    work : float
        The cost of `turn`, in the units of `Matrix.work`.
    """

    name: str
    rank: int
    work: float

    @abstractmethod
    def turn(self, z: Array, shift: float, y: Array, v: Array) -> float:
        """Set ``y = P^H z - shift y`` and ``v = P y``, and return ``y^H y``."""


class Scaling(Factor):
    """The diagonal matrix that brings columns with these `norms` to unit length."""

    name = "scaling"

    def __init__(self, norms: Array) -> None:
        self._inverse = reciprocal(norms)
        self.rank, self.work = norms.size, 3.0 * norms.size

    def turn(self, z: Array, shift: float, y: Array, v: Array) -> float:
        square = combine(1.0, np.multiply(z, self._inverse, out=v), -shift, y)
        np.multiply(y, self._inverse, out=v)
        return square


class Sweeps(Factor):
    """A forward and a backward sweep over the columns, or over the `rows` as Kaczmarz takes them.

    With the normal matrix split as ``L + D + L^H``, it is ``P = (D + L^H)^-1 D^1/2``
    (Björck and Elfving, BIT 19, 1979).
    """

    def __init__(self, A: SparseMatrix, norms: Array, rows: bool) -> None:
        self.name = "Kaczmarz sweeps" if rows else "column sweeps"
        self._lines = tuple(Compressed.of(A.csr if rows else A.csc.conj(copy=False)))
        self._length = A.shape[rows]
        self._norms, self._weights = norms, reciprocal(norms * norms)
        self.rank, self.work = norms.size, 4 * A.work

    def turn(self, z: Array, shift: float, y: Array, v: Array) -> float:
        v[:] = z
        self._solve(v, backward=False)
        square = combine(1.0, np.multiply(v, self._norms, out=v), -shift, y)
        self._solve(np.multiply(y, self._norms, out=v), backward=True)
        return square

    def _solve(self, v: Array, backward: bool) -> None:
        image = np.zeros(self._length, v.dtype)
        _kernels.column_sweeps.solve(self._lines, self._weights, backward, v, image)


def reciprocal(values: Array) -> Array:
    """Invert positive numbers, and leave zero for those that are too small."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 1e-300)
