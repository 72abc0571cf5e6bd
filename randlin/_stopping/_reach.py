"""What a run can reach of a square system that may be singular."""

import math

import numpy as np

from randlin._convergence import ResidualCriterion
from randlin._krylov._cg import CG
from randlin._krylov._run import Run
from randlin._problem import Problem
from randlin._problem._null_space import NullSpace, ObliqueNullSpace
from randlin._stopping._causes import ASYMMETRIC
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import combine, epsilon, norm
from randlin.preconditioners._direct._factorization import Factorization

# Null vectors that are found by breakdown, at one CG run each, before giving up.
_MOST_VECTORS = 8


class Reach:
    """Keeps the known null space out of a run's residuals, iterates and goal.

    The part of a residual that lies in it is out of reach. Its norm is `Run.floor`.
    """

    _tried_constant = False

    def __init__(self, criterion: ResidualCriterion, problem: Problem) -> None:
        self.criterion, self.problem, self.system = criterion, problem, criterion.system

    def _bounded(self, run: Run) -> bool:
        """Tell whether a trust region bounds the drift of plain steps along a null space."""
        return run.plain and self.system.radius < math.inf

    def null_space(self, run: Run) -> NullSpace:
        """Return what takes the null part out of this run's residuals and steps."""
        if self._bounded(run):
            return NullSpace()
        return (self.problem.null_drift and shown_by_factors(run)) or self.problem.null_space

    def split(self, run: Run, point: Point) -> tuple[Point, float]:
        """Return `point` with the residual that is in reach, and the norm of the rest."""
        if not (null := self.null_space(run)):
            return point, 0.0
        r = point.r.copy()
        null.remove(r)
        floor = math.sqrt(combine(-1.0, r, 1.0, point.r.copy()))
        if floor > self.criterion.trigger:
            null.remove(r)  # One pass leaves the rounding of a large part.
        return point._replace(r=r, norm=norm(r)), floor

    def iterate(self, run: Run) -> Array:
        """Return the run's x, moved along the null space to where it is nearest the start."""
        x, null = run.recurrence.iterate(), self.null_space(run)
        return self.system.nearest(x, null.nearest) if null else x

    def trigger(self, run: Run) -> float:
        """Return what the residual that is in reach should fall to."""
        trigger, floor, system = self.criterion.trigger, run.floor, self.system
        if not floor:
            return trigger
        if floor < trigger:
            return math.sqrt(trigger**2 - floor**2)
        # Least squares: measure against the part of b that can be reached.
        reachable = math.sqrt(max(1 - (floor / system.b_norm) ** 2, 0))
        return max(trigger * reachable, 10 * epsilon(system.dtype) * floor)

    def find_null_vector(self, run: Run, last_chance: bool) -> bool:
        """Try the constants and CG's last direction. Tell whether the run has more to leave out."""
        problem, cg, null = self.problem, run.recurrence, self.problem.null_space
        assert isinstance(cg, CG)
        if self._bounded(run):
            return False
        if problem.asymmetry > ASYMMETRIC or len(null.vectors) >= _MOST_VECTORS:
            return False
        problem.null_known()
        first, self._tried_constant = not self._tried_constant, True
        direction = cg.state.p.copy()
        for _ in range(2 * run.method.exact):  # Inverse iteration leaves only the null part.
            assert cg.M is not None
            cg.M._apply(direction / (norm(direction) or 1.0), direction)
        return (
            (first and bool(null) and not run.floor)
            or (first and null.consider(problem.A, np.ones_like(direction), exact=True))
            or null.consider(problem.A, direction, lenient=last_chance and run.steps > 0)
        )


def shown_by_factors(run: Run) -> NullSpace | None:
    """Return the null space, if the run runs under the factors of a singular A and a shift."""
    M = run.method.M
    if run.method.exact and isinstance(M, Factorization) and M._singular:
        return ObliqueNullSpace(M._apply, M._shift)
    return None
