"""Zouzias and Freris's extended Kaczmarz method."""

import math
from collections.abc import Callable

import numpy as np

from randlin._projection._accelerated import SweptSteps
from randlin._projection._steps import Steps
from randlin._typing import Array
from randlin._vectors import combine, norm

# Column sweeps in the first turn. Until they reach their goal, there is one row sweep to as many.
_FIRST_TURN = 4
# The further gain that is sought after a goal has proved too modest.
_FURTHER = 0.01


class ExtendedSteps(Steps):
    """Column steps strip the range of A from ``z = b``, while row steps aim at ``A x = b - z``.

    The column steps of a round of `length` projections are all taken before its row steps, so
    each kind runs in one compiled sweep. `aim(c)` gives the row steps the right-hand side c.
    """

    def __init__(
        self,
        b: Array,
        rows: Steps,
        columns: Steps,
        aim: Callable[[Array], None],
        width: int,
        length: int,
        *,
        complete: bool,
    ) -> None:
        assert columns.kept is not None
        self._b, self._z = b, columns.kept
        self._rows, self._columns, self._aim = rows, columns, aim
        self._unused = np.zeros(width, b.dtype)
        self._length, self._left = length, 0
        self._outside = norm(b)
        self.cost, self.complete = rows.cost + columns.cost, complete

    def calm(self) -> bool:
        return self._rows.calm() | self._columns.calm()

    def wait(self, r: Array) -> float:
        return max(self._columns.wait(r), self._rows.wait(r))

    def advance(self, x: Array, count: int) -> float:
        inside = 0.0
        while count and inside < math.inf:
            if not self._left:
                self._outside = self._columns.advance(self._unused, self._length)
                c = self._z.copy()
                combine(1.0, self._b, -1.0, c)
                self._aim(c)
                self._left = self._length
            steps = min(count, self._left)
            inside = self._rows.advance(x, steps)
            count, self._left = count - steps, self._left - steps
        return math.hypot(inside, self._outside)


class ExtendedSweeps(Steps):
    """The same two kinds of step, each under its own conjugate residuals.

    The row sweeps lose their Krylov space whenever their aim moves. So the two take turns that
    double in length, until the columns have gained the factor `goal`, and the rows have too.
    """

    def __init__(
        self,
        b: Array,
        rows: SweptSteps,
        columns: SweptSteps,
        aim: Callable[[Array], None],
        width: int,
        length: int,
        goal: float,
        *,
        complete: bool,
    ) -> None:
        assert columns.kept is not None
        self._b, self._z, self._rows, self._columns, self._aim = b, columns.kept, rows, columns, aim
        self._unused, self._length, self._goal = np.zeros(width, b.dtype), length, goal
        self._turn, self._left, self._gain = _FIRST_TURN, 0.0, 1.0
        self._start = self._first = math.nan  # The first residual norm, and level of the rows.
        self.cost, self.complete = rows.cost + columns.cost, complete

    def reset(self, x: Array, r: Array) -> None:
        if math.isnan(self._first):  # What x0 explains of b is in the range already.
            self._z[:] = r
            self._start = norm(r)
        self.spent, self._gain_before = False, max(self._gain, self._columns.fallen, 1e-300)

    def _take_turn(self, x: Array) -> None:
        columns, steps = self._columns, 0
        while not (settled := columns.fallen <= self._goal or (steps > 0 and columns.spent)):
            if steps == self._turn:
                break
            columns.advance(self._unused, self._length)
            steps += 1
        self._aim(self._b - self._z)
        self._rows.restart(x)
        if math.isnan(self._first):
            self._first = self._rows.recurrence.level or 1.0
        self._left, self._turn = math.inf if settled else steps / _FIRST_TURN, 2 * self._turn

    def advance(self, x: Array, count: int) -> float:
        rows = self._rows
        for _ in range(math.ceil(count / self._length)):
            if not self._left:
                self._take_turn(x)
            rows.advance(x, self._length)
            self._left -= 1
            if rows.spent or rows.recurrence.level <= self._goal * self._first:
                # A verification follows. Should it fail, both have further to go.
                self.spent, self._left = self._left == math.inf, 0
                self._goal *= _FURTHER if self.spent else 1
                break
        self._gain = rows.recurrence.level / self._first
        self.fallen = max(self._gain, self._columns.fallen) / self._gain_before
        return math.hypot(self._start * self._gain, norm(self._z))
