"""Long cycles of GMRES inside a flexible outer iteration.

This is GMRESR (van der Vorst and Vuik, 1994). The residual cannot rise, however poor a cycle is,
which makes it a safe home for sketched cycles (Güttel and Pearson, 2025).
"""

import math
from collections import deque
from typing import ClassVar

from randlin import _kernels
from randlin._krylov._arnoldi import Arnoldi
from randlin._krylov._base import End, Progress, vector_work, weakly
from randlin._krylov._gmres import BASIS_ENTRY, GMRES, RESTART
from randlin._krylov._sketched_arnoldi import SketchedArnoldi
from randlin._problem import Problem
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import combine, norm
from randlin.preconditioners._candidate import Candidate, Kind, Quote

# Up to this size a basis may span the whole space. Beyond it, orthogonalising is the main cost.
_FULL_SIZE = 2048
# The most steps in a long cycle, and in a sketched one on a large matrix.
_LONG, _LONGEST = 400, 1000
# Corrections that the outer iteration keeps, at two vectors each.
_OUTER_VECTORS = 20


def _is_full(problem: Problem) -> bool:
    """Tell whether a whole basis is cheap enough, beside the products, to be kept orthogonal."""
    n = problem.A.shape[0]
    return n <= _FULL_SIZE or problem.known.work >= BASIS_ENTRY * n * _LONG


def _room(problem: Problem) -> int:
    """Return the vectors that fit, beside their directions, a triangle and the outer iteration."""
    return int(problem.memory / (3 * max(problem.A.shape[0], 1) * max(problem.A.dtype.itemsize, 8)))


def _cost(problem: Problem) -> Quote | None:
    if _room(problem) <= RESTART:
        return None
    n, full = problem.A.shape[0], _is_full(problem)
    if full and problem.sparse is None:
        return Quote(RESTART * problem.known.work, 0, n, share=1 / 3)
    # Where entries can be had, a preconditioner is the better way, so these steps count as set-up.
    setup = min(n, 10 * _LONG) * LongGMRES.plain_work(problem)
    return Quote(setup, 0, 0 if full else math.inf, share=1 / 3)


def _sketched_cost(problem: Problem) -> Quote | None:
    if _room(problem) <= RESTART or _is_full(problem) or problem.sparse:
        return None
    return Quote(RESTART * problem.known.work, 0, wait=8, share=1 / 2.5)


class LongGMRES(GMRES):
    """Cycles as long as pays, with a basis that is kept orthogonal."""

    takes: ClassVar[tuple[Kind, ...]] = ("weak",)
    _recurred = 0.0
    alone = Candidate("long_cycles", "", "steps", _cost, preserves_range=True)
    gain, midway = 0.96, False
    _priced_length = math.inf

    def _make_cycle(self) -> Arnoldi:
        n, full = len(self.system.b), _is_full(self.problem)
        self._kept: deque[tuple[Array, Array]] = deque(maxlen=_OUTER_VECTORS)
        length = self._bounded(n if full else _LONG)
        self.name = "full GMRES" if length == n else f"GMRES({length})"
        return self._arnoldi(length, flexible=self._right is not None)

    def _bounded(self, length: int) -> int:
        length = min(length, max(_room(self.problem), RESTART))
        self.stagnation_window = 4 * length
        return length

    @staticmethod
    def plain_work(problem: Problem) -> float:
        length = min(problem.A.shape[0], _LONG, problem.steps)
        return problem.known.work + vector_work(problem, BASIS_ENTRY * (length / 4 + 4))

    def most_steps(self, taken: int) -> float:
        return 2 * super().most_steps(taken)  # The later steps are the dearer.

    def restart(self, point: Point) -> None:
        if self._cycles and point.norm > 2 * self._recurred:
            self._kept.clear()  # Rounding or noise has broken the link between their two halves.
        self._x, self._r, self._size, self._recurred = point.x, point.r, point.norm, point.norm
        self._cycles, self._closed = self._cycles + 1, False
        # The estimate of a sketched cycle is good to about a tenth.
        self._ratio, self._cap = 0.9, math.inf
        if point.norm:
            self.cycle.start(point.r, point.norm)

    def advance(self, steps: int, goal: float) -> Progress:
        progress = super().advance(steps, goal)
        if progress.end in (End.CYCLE, End.SPENT) and not self._closed:
            self._close()
        return progress

    def _close(self) -> None:
        """Minimise the residual over the cycle's correction and those that are kept."""
        d = self.cycle.solution()
        c, self._closed = self.A.matvec(d), True
        for d_old, c_old in self._kept:
            beta, _ = _kernels.arnoldi.remove(c_old, c)
            combine(-beta, d_old, 1.0, d)
        if 0 < (length := norm(c)) < math.inf:
            self._kept.append((d / length, c / length))
            d, c = self._kept[-1]
            alpha, self._recurred = _kernels.arnoldi.remove(c, self._r.copy())
            self._x = self._x + alpha * d

    def iterate(self) -> Array:
        return self._x.copy() if self._closed else super().iterate()


class SketchedGMRES(LongGMRES):
    """Cycles whose steps cost little more than their products, however long they are."""

    name = "sketched GMRES"
    takes = ()
    alone = Candidate("sketched_cycles", "", "steps", _sketched_cost, preserves_range=True)

    def _make_cycle(self) -> Arnoldi:
        n = len(self.system.b)
        self._kept = deque(maxlen=_OUTER_VECTORS)
        # Under strong convection little happens until a cycle has crossed the mesh.
        length = self._bounded(min(max(_LONG, 4 * math.isqrt(n)), _LONGEST))
        return SketchedArnoldi(
            weakly(self._product), n, length, self.system.dtype, self.problem.rng
        )

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.general and not problem.hermitian  # MINRES searches the same space for less.

    @staticmethod
    def plain_work(problem: Problem) -> float:
        return GMRES.plain_work(problem) + _LONG**2 / 8
