"""Zouzias and Freris's extended Kaczmarz method."""

import math
from collections.abc import Callable

import numpy as np

from randlin._projection._steps import Steps
from randlin._typing import Array
from randlin._vectors import combine, norm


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
