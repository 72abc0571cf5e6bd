"""Restarted GMRES (Saad and Schultz, 1986)."""

import math
from typing import ClassVar

import numpy as np

from randlin._krylov._arnoldi import Arnoldi
from randlin._krylov._base import End, Progress, Recurrence, vector_work, weakly
from randlin._problem import Problem
from randlin._system import Point, System
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Kind

# SciPy's default length of a cycle, and ours under a preconditioner. Longer cycles take fewer
# steps, each dearer.
RESTART, PRECONDITIONED_RESTART = 20, 30
# The cost of orthogonalising against one entry of the basis, which is read in order.
BASIS_ENTRY = 0.4
# Restarting has stalled after this many cycles that together gain less than this fraction.
_IDLE_CYCLES, _LEAST_GAIN = 25, 1e-5


class GMRES(Recurrence):
    """Cycles that end at the steps at which SciPy's do, so that the iterates are the same.

    The caller's M stands on the left, as in SciPy. Ours stand on the right, so that it is the true
    residual that is minimised.

    Attributes
    ----------
    weight : float
        What turns a residual norm into that of the residual under the caller's M.
    """

    takes: ClassVar[tuple[Kind, ...]] = ("general", "exact")
    gain = 1 - _LEAST_GAIN
    _priced_length: float = RESTART  # The longest cycle that `plain_work` covers.

    def __init__(self, problem: Problem, system: System, M: Preconditioner | None) -> None:
        super().__init__(problem, system, M)
        self._left = M if M is not None and M._left else None
        self._right = None if self._left else M
        self.cycle = self._make_cycle()
        self.first_look = min(self.cycle.length, 10 if self._right or self.A.stored else RESTART)
        self.weight, self._caution, self._inner_goal = 1.0, 1.0, math.nan
        self._cycles = 0

    def _make_cycle(self) -> Arnoldi:
        default = PRECONDITIONED_RESTART if self._right else RESTART
        length = max(min(self.system.restart or default, len(self.system.b)), 1)
        self.name, self.stagnation_window = f"GMRES({length})", _IDLE_CYCLES * length
        return self._arnoldi(length, flexible=self._right is not None)

    def _arnoldi(self, length: int, *, flexible: bool) -> Arnoldi:
        n, direction = len(self.system.b), weakly(self._direction) if flexible else None
        return Arnoldi(weakly(self._product), n, length, self.system.dtype, direction)

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.general and not problem.definite

    @staticmethod
    def plain_work(problem: Problem) -> float:
        return problem.known.work + vector_work(problem, BASIS_ENTRY * (RESTART / 2 + 4))

    @property
    def step_work(self) -> float:
        longer = max(self.cycle.length - self._priced_length, 0) / 2
        return super().step_work + BASIS_ENTRY * self.A.shape[0] * longer

    @property
    def midway(self) -> bool:
        return self._cycles == 1 and self.M is None and self.cycle.steps > 0

    def most_steps(self, taken: int) -> float:
        n = self.A.shape[0]
        return n - taken if taken < n <= self.cycle.length else math.inf

    def _product(self, v: Array, out: Array) -> None:
        if self._left is None:
            self.A.matvec(v, out)
        else:
            self._left._apply(self.A.matvec(v), out)

    def _direction(self, j: int, V: Array, out: Array) -> None:
        assert self._right is not None
        self._right._apply(V[j], out)

    def _weighed(self, r: Array) -> Array:
        if self._left is None:
            return r
        self._left._apply(r, z := np.empty_like(r))
        return z

    def restart(self, point: Point) -> None:
        z, cycle = self._weighed(point.r), self.cycle
        self._x, self._size = point.x, point.norm if self._left is None else norm(z)
        self.weight = self._size / point.norm if point.norm else 1.0
        # SciPy's inner tolerance, over the outer one. It adapts to what the last cycle achieved.
        if not self._cycles:
            first = self._left is None or self.system.x0 is None
            self._ratio = self.weight if first else norm(self._weighed(self.system.b))
            self._ratio /= 1.0 if first else self.system.b_norm
            self._cap = math.inf
        else:
            met = cycle.estimate <= self._inner_goal
            eps = epsilon(z.dtype)
            self._caution = max(eps, self._caution / 4) if met else min(1.0, 1.5 * self._caution)
            self._ratio, self._cap = cycle.estimate / point.norm, cycle.estimate * self._caution
            if self._size > 2 * cycle.estimate:  # Noise has made that estimate meaningless.
                self._ratio, self._cap = self.weight, math.inf
        self._cycles += 1
        if 0 < self._size < math.inf:
            cycle.start(z, self._size)

    def advance(self, steps: int, goal: float) -> Progress:
        cycle, sizes = self.cycle, list[float]()
        if not 0 < self._size < math.inf:
            return Progress(sizes, End.NONFINITE if self._size else End.BREAKDOWN)
        if cycle.finished:  # It was paused at the end of a cycle.
            return Progress(sizes, End.CYCLE)
        self._inner_goal = min(self._cap, self._ratio * goal)
        for _ in range(steps):
            estimate = cycle.step()
            if math.isnan(estimate):
                return Progress(sizes, End.NONFINITE)
            sizes.append(estimate / self.weight)
            if estimate <= self._inner_goal or cycle.finished:
                return Progress(sizes, End.SPENT if cycle.exhausted else End.CYCLE)
        return Progress(sizes, End.STEPS)

    def release(self) -> None:
        self._x, self._size, self.released = self.iterate(), 0.0, True
        self.cycle.release()

    def iterate(self) -> Array:
        d = self.cycle.solution() if 0 < self._size < math.inf else self._x
        return self._x + d if d is not self._x and magnitude(d) < math.inf else self._x.copy()
