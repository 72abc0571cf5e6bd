"""The system ``A x = 0``, square or not, and the way back from a null space that it has shown."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from randlin._kernels import _slots as at
from randlin._safeguards._hidden_rows import huge_rows
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, gaussian, norm, reciprocal

# The error in a null vector that an iteration has found is taken to be below this.
_ROUGH = 1e-5


class Homogeneous(ABC):
    """What the search for null vectors needs of the solve that `criterion` verifies."""

    def __init__(self, criterion: Any, problem: Any) -> None:
        self.criterion, self.problem = criterion, problem

    @abstractmethod
    def random_point(self) -> tuple[Array, Array]:
        """Return a Gaussian vector in the units of x, and the weights that undo those units."""

    @abstractmethod
    def point(self, x: Array) -> tuple[Point, Any]:
        """Return `x` as a point of this system, and the goal that only rounding keeps it from."""

    @abstractmethod
    def may_project(self) -> bool:
        """Tell whether null vectors are all that it takes to bring x back into the range."""

    @abstractmethod
    def project(self) -> bool:
        """Move the accepted point to the one nearest x0, and tell whether that passes too."""

    def is_needed(self, direction: Array) -> bool:
        """Tell whether the answer had to resolve this direction, which then is no null vector."""
        return False


class Square(Homogeneous):
    """That of a square A."""

    def random_point(self) -> tuple[Array, Array]:
        # Huge rows would fill the first residual, and all else would seem to be a null space.
        sizes, typical = huge_rows(self.problem)
        weights, b = np.maximum(sizes / (typical or 1.0), 1), self.criterion.system.b
        wide = np.promote_types(b.dtype, np.float64)  # Single could not tell a null vector.
        return gaussian(self.problem.rng, len(b), wide) / weights, weights

    def point(self, x: Array) -> tuple[Point, float]:
        size = norm(r := self.problem.known.matvec(-x))
        return Point(x, r, size, size), 10 * epsilon(x.dtype) * size

    def may_project(self) -> bool:
        return bool(self.problem.hermitian)

    def is_needed(self, direction: Array) -> bool:
        if not self.problem.hermitian:  # Then the range need not be orthogonal to null vectors.
            return False
        system = self.criterion.system
        along = abs(np.sum(direction.conj() * system.b)) / norm(direction)
        return bool(along > max(10 * self.criterion.trigger, _ROUGH * system.b_norm))

    def project(self) -> bool:
        criterion = self.criterion
        x = self.problem.null_space.nearest(criterion.accepted.x, criterion.system.start())
        return criterion.verify(x) is criterion.accepted


class LeastSquares(Homogeneous):
    """That of ``[A; damp I]``. `projected` is a point that `project` left for others to mend."""

    projected: Point | None = None

    def random_point(self) -> tuple[Array, Array]:
        problem, norms = self.problem, self.problem.norms
        return gaussian(problem.rng, norms.size, problem.x0.dtype) * reciprocal(norms), norms

    def point(self, x: Array) -> tuple[Point, Array]:
        point, goal = self.criterion.evaluate(x, homogeneous=True), np.zeros(at.GOAL_SIZE)
        goal[at.R], goal[at.CONDITION_LIMIT] = 4 * epsilon(float) * point.norm, math.inf
        goal[at.G_R] = epsilon(float) * math.sqrt(x.size)
        return point, goal

    def may_project(self) -> bool:
        # Unlike x, variances cannot be cleared of the null space afterwards.
        if self.criterion.variance is not None:
            self.criterion.variance.fill(0)
        return self.criterion.variance is None

    def project(self) -> bool:
        criterion, problem = self.criterion, self.problem
        x = problem.null_space.nearest(criterion.accepted.x, problem.x0)
        criterion.accepted = None
        criterion.forget()
        if criterion.judge(point := criterion.verify(x), settled=True) <= 1:
            return True
        # The null vectors are too rough for this tolerance. Plain steps can mend what they spoiled.
        self.projected = point if problem.null_complete else None
        problem.null_complete = False
        return False
