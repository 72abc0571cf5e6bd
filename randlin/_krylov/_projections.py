"""Rounds of Kaczmarz's method, which may settle a very tall system from a few of its rows."""

import math

from randlin._kernels import _slots as at
from randlin._krylov._base import End, Progress, Recurrence
from randlin._operators import DenseMatrix, SparseMatrix
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, norm
from randlin.preconditioners._candidate import Candidate, Quote

# The method needs some 50 n rows on the easiest systems, so A must have more than that, and enough
# entries for a failed attempt to go unnoticed.
_ASPECT, _LEAST_WORK = 64, 2e6
# Projections in a round, for each column and at least. Fewer make the estimates noisy.
_PER_COLUMN, _LEAST_ROUND = 2, 256
# It goes on while each round leaves at most this share of the residual.
_RATE = 0.7


def _round(problem: LeastSquaresProblem) -> int:
    return max(_PER_COLUMN * problem.A.shape[1], _LEAST_ROUND)


def _cost(problem: LeastSquaresProblem) -> Quote | None:
    A, (m, n) = problem.A, problem.A.shape
    if not (isinstance(A, (DenseMatrix, SparseMatrix)) and A.by_rows and A.work >= _LEAST_WORK):
        return None
    plain = not (problem.damp or problem.wants_variance) and problem.may_weigh
    return Quote(0, 0, 0) if plain and m >= _ASPECT * max(n, _LEAST_ROUND) else None


class Projections(Recurrence):
    """A step is a round. They end as soon as one gains little.

    They report a breakdown at the goal too, since their first verdict is also their last.
    """

    name = "kaczmarz"
    alone = Candidate("kaczmarz", "", "sketch", _cost, preserves_range=True)
    final = True

    @staticmethod
    def suits(problem: LeastSquaresProblem) -> bool:
        return True

    @staticmethod
    def plain_work(problem: LeastSquaresProblem) -> float:
        return 2 * _round(problem) * problem.A.row_work()

    def restart(self, point: Point) -> None:
        from randlin._projection._indexed import KaczmarzSteps

        self._steps = KaczmarzSteps(self.system, self.problem.rng, "uniform")
        self._x, self._estimate = point.x, 2 * point.norm

    def advance(self, steps: int, goal: Array) -> Progress:
        from randlin._projection._steps import Halt

        target = max(goal[at.R] / 10, 10 * epsilon(float) * self.system.b_norm)
        sizes: list[float] = []
        for _ in range(steps):
            x = self._x.copy()
            try:
                estimate = self._steps.advance(x, _round(self.problem))
            except (Halt, MemoryError):  # Whatever is wrong with A, a product will name it.
                estimate = math.inf
            if not (estimate < _RATE * self._estimate and math.isfinite(norm(x))):
                return Progress(sizes, End.BREAKDOWN)
            self._x, self._estimate = x, estimate
            sizes.append(estimate)
            if estimate <= target:
                return Progress(sizes, End.BREAKDOWN)
        return Progress(sizes, End.STEPS)

    def iterate(self) -> Array:
        return self._x.copy()
