"""The system ``A x = 0``, square or not, and the way back from a null space that it has shown."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from randlin._kernels import _slots as at
from randlin._safeguards._hidden_rows import huge_rows
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, gaussian, inner, norm, reciprocal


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

    def share_of_b(self, direction: Array) -> float:
        """Return the share of b along a direction, if it is enough to show that A sees that."""
        return 0.0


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

    def share_of_b(self, direction: Array) -> float:
        if not self.problem.hermitian:  # Then the range need not be orthogonal to null vectors.
            return 0.0
        criterion, u = self.criterion, direction / norm(direction)
        along, reached = (np.sum(u.conj() * v) for v in (criterion.system.b, criterion.accepted.x))
        # A rough null vector has a part of b too, but its curvature does not explain that.
        explained = abs(inner(u, self.problem.known.matvec(u)) * reached - along) < abs(along) / 2
        share = float(abs(along)) / criterion.system.b_norm
        return share if explained and share > 10 * criterion.tolerance else 0.0

    def project(self) -> bool:
        criterion = self.criterion
        x = criterion.system.nearest(criterion.accepted.x, self.problem.null_space.nearest)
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
