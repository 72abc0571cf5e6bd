"""Least-squares preconditioners that weigh the columns of a tall A, or the rows of a wide one."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from randlin import _kernels
from randlin._checks import UnsuitableError
from randlin._operators import Compressed
from randlin._problem._budget import LOOK
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._typing import Array
from randlin._vectors import combine, reciprocal
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote


class Scaling(Preconditioner):
    """The diagonal factor that brings the columns, or the rows, to unit length."""

    _scaling_only = True

    def __init__(self, problem: LeastSquaresProblem) -> None:
        self._left, self._norms = problem.side
        LinearOperator.__init__(self, problem.A.dtype, (self._norms.size,) * 2)
        self._inverse, self._work = reciprocal(self._norms), 3.0 * self._norms.size

    def _turn(self, z: Array, shift: float, y: Array, v: Array) -> float:
        square = combine(1.0, np.multiply(z, self._inverse, out=v), -shift, y)
        np.multiply(y, self._inverse, out=v)
        return square


class Sweeps(Scaling):
    """A forward and a backward sweep over the columns, or over the rows as Kaczmarz takes them.

    With the normal matrix split as ``L + D + L^H``, its factor is ``(D + L^H)^-1 D^1/2``
    (Björck and Elfving, BIT 19, 1979).
    """

    _scaling_only = False

    def __init__(self, problem: LeastSquaresProblem) -> None:
        if (A := problem.sparse) is None:
            raise UnsuitableError("precondition='sweeps' needs a sparse matrix")
        super().__init__(problem)
        self._title = "Kaczmarz sweeps" if self._left else "column sweeps"
        self._lines = tuple(Compressed.of(A.csr if self._left else A.csc.conj(copy=False)))
        self._length, self._work = A.shape[self._left], 4 * A.work
        self._weights = reciprocal(self._norms * self._norms)
        self._orders = np.arange(self._norms.size), np.arange(self._norms.size - 1, -1, -1)

    def _turn(self, z: Array, shift: float, y: Array, v: Array) -> float:
        v[:] = z
        self._solve(v, backward=False)
        square = combine(1.0, np.multiply(v, self._norms, out=v), -shift, y)
        self._solve(np.multiply(y, self._norms, out=v), backward=True)
        return square

    def _solve(self, v: Array, backward: bool) -> None:
        """Solve in place with a triangle: the multipliers of a sweep from zero."""
        layout = self._lines, False, self._orders[backward], self._orders[0], self._weights
        image, seen = np.zeros(self._length, v.dtype), np.empty_like(v)
        _kernels.sweeps.once(*layout, backward, v, image, seen, v)


def _scaling_cost(problem: LeastSquaresProblem) -> Quote | None:
    uneven = problem.may_weigh and problem.unevenness
    return Quote(30_000, 3 * min(problem.A.shape)) if uneven else None


def _sweeping_cost(problem: LeastSquaresProblem) -> Quote | None:
    if (A := problem.sparse) is None or not problem.may_weigh:
        return None
    copy = 0 if A.by_rows and problem.side[0] else 12 * A.work
    # They save about as much as they cost, so they are for a solve that is short of steps.
    return Quote(10 * A.work + LOOK, 4 * A.work, bytes=copy, wait=100, share=1 / 2.5)


SCALING = Candidate("scaling", "scaling", "normal", _scaling_cost, Scaling, named=True, cheap=True)
SWEEPS = Candidate("sweeps", "sweeps", "normal", _sweeping_cost, Sweeps, named=True)
