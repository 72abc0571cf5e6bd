"""What ``accelerate=True`` makes of the methods that read rows or columns."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from randlin._convergence._stall import stalled
from randlin._projection._conjugate import ConjugateSweeps, least_curvature, relative_curvature
from randlin._projection._ordered import OrderedSweep
from randlin._projection._row_steps import RowSteps
from randlin._projection._steps import INDEFINITE, Halt, Steps, require_finite
from randlin._result import Status
from randlin._typing import Array
from randlin._vectors import combine, inner, norm

# The directions that are remembered. Twenty gain only a few percent more.
_WINDOW = 8
# The residual must fall tenfold in this many passes, and may never rise by this factor.
_PATIENCE, _ASTRAY = 60, 1e4
# The stretches into which the first steps of a `Handover` are cut at most.
_STRETCHES = 32


class SweptSteps(Steps):
    """The projections of `plain`, in the order of `sweep`, under conjugate residuals.

    A sweep out and back counts as one round of `length` projections, however many it takes.
    """

    def __init__(self, plain: RowSteps, sweep: OrderedSweep, length: int) -> None:
        self._plain, self._sweep, self._length = plain, sweep, length
        self.kept, self.complete = plain.kept, plain.complete
        self.cost = (2 if sweep.newton else 3) * sweep.size / sweep.count / length
        self.recurrence = ConjugateSweeps(
            sweep.run,
            sweep.size,
            sweep.length,
            plain.b.dtype,
            diagonal=plain.diagonal,
            multipliers=self.kept is not None,
        )
        # The residual norm at the last reset, and the level of the recurrence there.
        self._norm = self._level = math.nan

    def reset(self, x: Array, r: Array) -> None:
        super().reset(x, r)
        self._norm, self._level = norm(r), self.recurrence.level
        self.fallen, self.spent = 1.0, False

    def restart(self, x: Array) -> None:
        """Begin anew at `x`, with the right-hand side as it is now."""
        c = self._plain.turned(self._plain.b[self._sweep.members])
        self.recurrence.restart(c, self._plain.turned(x if self.kept is None else self.kept))
        self._level = self.recurrence.level

    def advance(self, x: Array, count: int) -> float:
        recurrence, turned = self.recurrence, self._plain.turned
        moved = x if self.kept is None else self.kept
        if recurrence.spent:
            self.restart(x)
        for _ in range(math.ceil(count / self._length)):
            if recurrence.spent or not (alpha := recurrence.step()):
                break
            combine(alpha, turned(recurrence.direction), 1.0, moved)
            if self.kept is not None:
                combine(-alpha, turned(self._sweep.by_row(recurrence.multipliers)), 1.0, x)
        require_finite(recurrence.level)
        if recurrence.indefinite:
            raise Halt(Status.BREAKDOWN, INDEFINITE)
        self.fallen, self.spent = recurrence.level / (self._level or 1.0), recurrence.spent
        return self._norm * self.fallen if self.kept is None else norm(self.kept)


class WindowedSteps(Steps):
    """Newton steps on one partition after another. Each pass is made conjugate to the last few.

    That needs no way back, and reads a dense matrix about half as often as `SweptSteps` do. But it
    runs off on an inconsistent system, and its window is too short for a hard one. So once its
    residual falls only slowly it goes back to its best point, and is `spent`.
    """

    def __init__(
        self, plain: RowSteps, sweep: OrderedSweep, length: int, rng: np.random.Generator
    ) -> None:
        self._turned, self._sweep, self._length, self._rng = plain.turned, sweep, length, rng
        assert plain.diagonal is not None
        self._diagonal, self._flat = plain.diagonal, least_curvature(plain.b.dtype)
        # The residual, and how far x has moved since the best point.
        self._r, self._astray = np.zeros((2, sweep.count), np.promote_types(plain.b.dtype, float))
        # Directions of unit energy, with their images.
        self._window: deque[tuple[Array, Array]] = deque(maxlen=_WINDOW)
        self._passes, self._lows = 0, list[float]()
        self.cost, self._least = 1 / length, math.inf

    def reset(self, x: Array, r: Array) -> None:
        self._r[:] = r
        self._least = min(self._least, norm(r))

    def _conjugate_pass(self) -> tuple[Array, Array]:
        """Return the direction of the next pass, and its image."""
        sweep, turned = self._sweep, self._turned
        d, r = np.zeros_like(self._r), turned(self._r).copy()
        sweep.relax(self._passes % (sweep.size // sweep.count), r, d, self._rng)
        d, image = turned(d), self._r - turned(r)
        for earlier, its_image in self._window:
            overlap = inner(earlier, image) * (sweep.sign or 1)
            combine(-overlap, earlier, 1.0, d)
            combine(-overlap, its_image, 1.0, image)
        return d, image

    def advance(self, x: Array, count: int) -> float:
        for _ in range(math.ceil(count / self._length)):
            d, image = self._conjugate_pass()
            curvature, self._passes = inner(d, image), self._passes + 1
            size = math.inf
            if relative_curvature(curvature, d, self._diagonal) > self._flat:
                alpha = inner(d, self._r) / curvature
                size = math.sqrt(combine(-alpha, image, 1.0, self._r))
            self._lows.append(min(self._least, size))
            if stalled(self._lows, _PATIENCE, 0.1) or not size < _ASTRAY * self._least:
                combine(-1.0, self._astray, 1.0, x)
                self.spent = True
                return self._least
            combine(alpha, d, 1.0, x)
            combine(alpha, d, 1.0, self._astray)
            self._window.append((d * abs(curvature) ** -0.5, image * abs(curvature) ** -0.5))
            if size < self._least:
                self._least = size
                self._astray.fill(0)
        return size


class Handover(Steps):
    """The `first` steps, and after a verification those that follow.

    The first end when they are spent, or after `count` projections. A finite count is taken in a
    few long stretches, beside which Python costs little.
    """

    def __init__(
        self, first: Steps, following: Callable[[], Steps], count: float = math.inf
    ) -> None:
        self._steps, self._left = first, count
        self._following: Callable[[], Steps] | None = following
        self._least = math.ceil(count / _STRETCHES) if count < math.inf else 0
        self.cost, self.complete = first.cost, first.complete

    def reset(self, x: Array, r: Array) -> None:
        if self._following and self._left <= 0:
            self._steps, self._following = self._following(), None
            self.cost, self._least = self._steps.cost, 0
        self._steps.reset(x, r)

    def wait(self, r: Array) -> float:
        return self._steps.wait(r)

    def advance(self, x: Array, count: int) -> float:
        steps, count = self._steps, max(count, self._least)
        estimate = steps.advance(x, count)
        self._left = 0 if steps.spent else self._left - count
        self.fallen = steps.fallen
        self.spent = steps.spent or bool(self._following and self._left <= 0)
        return estimate
