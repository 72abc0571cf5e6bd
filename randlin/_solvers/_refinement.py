"""Iterative refinement to a small componentwise backward error, whatever gives the corrections."""

import math

import numpy as np

from randlin._convergence._backward import BackwardError
from randlin._typing import Array

# The backward error that is accepted from a first solve, or once corrections have stopped gaining.
ACCEPTED = 7e-15
# Corrections go on until each row is satisfied to this, which rounding just allows. What they
# leave is smoother than rounding errors, and so harms x more.
_GOAL = 5e-16
# The residual of a satisfied row is left out if it exceeds all unsatisfied ones by this factor.
# More leaves x nearer to the solution, and gains fewer decades with each correction.
_DWARFS = 100
# A correction gains if it leaves less than this share of the least error so far, or the second of
# the least residual in the rows that are not satisfied.
_GAIN, _DESCENT = 0.5, 1e-2
# Corrections in a row that may gain nothing. Factors with a tiny pivot can do harm in one, and
# mend it in the next.
_PATIENCE = 3


class Refinement:
    """The best solution `x` so far for one `b`, which it changes in place, and what is left to do.

    A correction is accurate only beside its own largest entries. So the rounding in the rows of
    large unknowns, once they are satisfied, is left out of the residual. Each correction then gets
    smaller unknowns right than the last, and the error may stay near 1 until the smallest are.

    Attributes
    ----------
    error : float
        The backward error of `x`.
    r : ndarray or None
        The residual to correct, unless the goal is met or corrections have stopped gaining.
    """

    def __init__(self, measure: BackwardError, x: Array, b: Array) -> None:
        self._measure, self._best, self._x, self._b, self._idle = measure, x, x, b, 0
        self.error, self._largest, self.r = self._judge(x, ACCEPTED)

    def _judge(self, x: Array, enough: float) -> tuple[float, float, Array | None]:
        error = self._measure(x, self._b, r := np.empty_like(x))
        if not enough < error < math.inf:
            return error, error, None
        sizes = abs(r.real) + abs(r.imag) if r.dtype.kind == "c" else abs(r)
        largest = float(sizes.max(where=sizes / self._measure.terms >= _GOAL, initial=0))
        r[sizes > _DWARFS * largest] = 0
        return error, largest, r

    def add(self, correction: Array) -> None:
        """Take a correction for `r`."""
        self._x = x = self._x + correction
        error, largest, r = self._judge(x, _GOAL)
        if error > _DESCENT:
            # A row whose unknowns should all be zero is satisfied by no noise, however small.
            cleared = np.where(abs(x) < _DESCENT * abs(correction), 0, x)
            if (least := self._measure(cleared, self._b, np.empty_like(x))) <= _GOAL:
                x, error, r = cleared, least, None
        descends = largest < _DESCENT * self._largest
        self._idle = 0 if descends or error < _GAIN * self.error else self._idle + 1
        self.r = r if self._idle < (_PATIENCE if error > ACCEPTED else 1) else None
        self._largest = min(self._largest, largest)
        if descends or error < self.error:
            self._best[:], self.error = x, error
