"""Uses of CG on systems that are not definite, each smoothed so that its residual never rises."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._krylov._base import End, Progress, Recurrence, is_sound, vector_work, weakly
from randlin._krylov._cg import ConjugateGradient
from randlin._problem import Problem
from randlin._projection._conjugate import ConjugateSweeps
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import combine, epsilon, inner, norm
from randlin.preconditioners._candidate import Candidate, Quote

# CG has nothing left to gain once its own residual has fallen to this many epsilons.
_SPENT = 10
# The least residual is reached when its cosine with the range of A is this small.
_ORTHOGONAL = 1e-9
# Steps without progress, over sqrt(n). Plateaus grow with the diameter of a mesh.
PLATEAU = 20

# Corrections d to a point whose residual is r, each with its own residual r - A d.
Source = Iterator[tuple[Array, Array]]


class Smoothed(Recurrence):
    """Follows a source by minimal residual smoothing (Zhou and Walker, 1994)."""

    first_look = 20
    _plateau = PLATEAU

    @abstractmethod
    def _source(self, r: Array) -> Source: ...

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.general and not problem.definite

    @staticmethod
    def plain_work(problem: Problem) -> float:
        return problem.known.work + 2 * vector_work(problem, 2.5)

    def restart(self, point: Point) -> None:
        self._x, self._r, self._correction = point.x, point.r.copy(), np.zeros_like(point.x)
        self._points = weakly(self._source)(point.r.copy())
        self.stagnation_window = self._plateau * math.sqrt(len(point.x))

    def advance(self, steps: int, goal: float) -> Progress:
        sizes: list[float] = []
        for d, s in self._points:
            size = _kernels.arnoldi.smooth(self._correction, self._r, d, s)
            if not size < math.inf:
                break
            sizes.append(size)
            if size <= goal or len(sizes) == steps:
                return Progress(sizes, End.GOAL if size <= goal else End.STEPS)
        return Progress(sizes, End.SPENT)

    def iterate(self) -> Array:
        return self._x + self._correction if is_sound(self._correction) else self._x.copy()


class SweptCG(Smoothed):
    """Accelerated Kaczmarz sweeps: CGMN, which converges for any regular A."""

    name = "CGMN"
    takes = ("sweeps",)

    def _source(self, r: Array) -> Source:
        M: Any = self.M
        c = M._scaled(r)
        u, d, s = np.zeros((3, len(r)), c.dtype)
        sweeps = ConjugateSweeps(M._half_sweep, len(r), len(r), c.dtype)
        sweeps.restart(c, u)
        while not sweeps.spent and (alpha := sweeps.step()):
            combine(alpha, sweeps.direction, 1.0, u)
            self.A.matvec(np.multiply(u, M._columns, out=d), s)
            combine(1.0, r, -1.0, s)
            yield d, s


def _last_resort(problem: Problem) -> Quote:
    return Quote(0, 0, 0 if problem.inconsistent else math.inf)


class NormalCG(Smoothed):
    """CG on ``A^H A d = A^H r``, which finds the least residual of an inconsistent system."""

    name = "CG on the normal equations"
    alone = Candidate("normal_equations", "", "steps", _last_resort)
    final = from_x0 = True
    _plateau = 100  # Its steps are cheap, and near its positive limit the residual hardly moves.

    @staticmethod
    def suits(problem: Problem) -> bool:
        # An operator is never asked for its adjoint.
        return problem.known.stored and problem.general

    def _source(self, r: Array) -> Source:
        A, s = self.A, r.astype(np.promote_types(r.dtype, np.float64))
        image = np.empty_like(s)

        def curvature(p: Array, q: Array) -> float:
            A.rmatvec(A.matvec(p, image), q)
            return inner(image, image)

        cg = ConjugateGradient(curvature, None, np.zeros_like(s), A.rmatvec(s))
        floor = _SPENT * epsilon(s.dtype) * norm(cg.r)
        while (size := cg.step()) is not None and size < math.inf:
            combine(-cg.alpha, image, 1.0, s)
            yield cg.x, s
            if size <= floor or size * math.sqrt(inner(cg.p, cg.p) / cg.pq) < _ORTHOGONAL * norm(s):
                return
