"""BiCGSTAB (van der Vorst, 1992)."""

import math

import numpy as np

from randlin import _kernels
from randlin._krylov._base import End, Progress, Recurrence, is_sound, vector_work
from randlin._problem import Problem
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, norm


class BiCGSTAB(Recurrence):
    """A step of BiCG and one of least residual, in turn. The caller's M stands on the right.

    A breakdown only spends the present run: a restart takes a new shadow residual.
    """

    name = "BiCGSTAB"
    first_look = 20

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.general

    @staticmethod
    def plain_work(problem: Problem) -> float:
        return 2 * (problem.known.work + vector_work(problem, 2.5))

    @property
    def step_work(self) -> float:
        return super().step_work + (self.M._work if self.M else 0.0)

    def restart(self, point: Point) -> None:
        self._origin, self._shadow = point.x, point.r / (point.norm or 1.0)
        self._x, self._r = point.x.copy(), point.r.copy()
        self._p, self._v = np.zeros((2, len(point.r)), point.r.dtype)
        self._t, self._z = np.empty((2, len(point.r)), point.r.dtype)
        self._rho: complex = 1.0
        self._alpha: complex = 0.0
        self._omega: complex = 1.0
        # Beyond this the rounding of the residual exceeds the one that it began with.
        self._ceiling = point.norm / epsilon(point.r.dtype)

    def _preconditioned(self, v: Array) -> Array:
        if self.M is None:
            return v
        self.M._apply(v, self._z)
        return self._z

    def advance(self, steps: int, goal: float) -> Progress:
        loops, sizes = _kernels.bicgstab, list[float]()
        x, r, p, v, t = self._x, self._r, self._p, self._v, self._t
        for _ in range(steps):
            rho, _ = loops.project(self._shadow, r)
            if not (rho and self._omega):
                return Progress(sizes, End.SPENT)
            loops.turn(r, rho / self._rho * (self._alpha / self._omega), self._omega, v, p)
            self.A.matvec(z := self._preconditioned(p), v)
            slope, _ = loops.project(self._shadow, v)
            if not 0 < abs(slope) < math.inf:
                return Progress(sizes, End.NONFINITE if slope else End.SPENT)
            self._rho, self._alpha = rho, rho / slope
            size = norm(r, loops.move(self._alpha, z, v, x, r))
            if goal < size < self._ceiling:
                self.A.matvec(z := self._preconditioned(r), t)
                along, square = loops.project(t, r)
                if not (length := norm(t, square)) < math.inf:
                    return Progress(sizes, End.NONFINITE)
                self._omega = along / length / length if length else 0.0
                size = norm(r, loops.move(self._omega, z, t, x, r))
            elif size <= goal:  # Should it be asked to go on, the next step starts afresh.
                self._shadow, self._alpha = r / (size or 1.0), 0.0
            if not size < self._ceiling:
                return Progress(sizes, End.SPENT)
            sizes.append(size)
            if size <= goal:
                return Progress(sizes, End.GOAL)
        return Progress(sizes, End.STEPS)

    def iterate(self) -> Array:
        return self._x.copy() if is_sound(self._x) else self._origin.copy()
