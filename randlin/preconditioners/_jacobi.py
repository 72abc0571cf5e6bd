"""Scaling by the diagonal."""

import numpy as np

from randlin import _checks, _kernels
from randlin._operators import Matrix, as_square
from randlin._threads import bound_to_range
from randlin._typing import Array, MatrixLike
from randlin.preconditioners._base import Preconditioner


def inverse_diagonal(diagonal: Array) -> Array:
    """Return the reciprocals. A zero, whose row is empty in a semidefinite matrix, stays zero."""
    with np.errstate(over="ignore"):
        return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)


def varies(diagonal: Array, factor: float) -> bool:
    """Tell whether the nonzero entries differ in size by more than `factor`."""
    sizes = abs(diagonal)
    return bool(sizes.max(initial=0) > factor * sizes.min(initial=np.inf, where=sizes > 0))


class Jacobi(Preconditioner):
    """Division by the diagonal of a Hermitian matrix.

    Parameters
    ----------
    A : array, sparse matrix or operator
        An operator without ``diagonal``, ``rows`` or ``columns`` costs a product for each row.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin.preconditioners import Jacobi
    >>> Jacobi(np.diag([2.0, 4.0])) @ np.ones(2)
    array([0.5 , 0.25])
    """

    def __init__(self, A: MatrixLike) -> None:
        matrix = as_square(A)
        self._set_up(matrix, matrix.diagonal().real)

    @classmethod
    def _of(cls, A: Matrix, diagonal: Array) -> "Jacobi":
        """Build from a diagonal that has been read already."""
        self = cls.__new__(cls)
        self._set_up(A, diagonal)
        return self

    def _set_up(self, A: Matrix, diagonal: Array) -> None:
        _checks.finite(diagonal, "A")
        super().__init__(A)
        self._inverse = inverse_diagonal(diagonal)
        self._work = 0.7 * len(diagonal)

    def _apply_panel(self, R: Array, Z: Array) -> None:
        np.multiply(R, self._inverse[:, None], out=Z)

    def _apply(self, r: Array, out: Array) -> float:
        return float(bound_to_range(_kernels.cg.scale, r.size, r.size)(self._inverse, r, out))
