"""One right-hand side, in units that cannot overflow, and the test of its answer."""

import math
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from randlin import _checks
from randlin._convergence._least_squares import ratio
from randlin._distributed._operator import EPSILON, Operator
from randlin._distributed._ranks import scalars, together
from randlin._typing import Array
from randlin._vectors import unit_scale


class Goal(NamedTuple):
    """Success is ``norm(r) <= max(atol, rtol norm(b)) + along norm(A) norm(x)``.

    In least squares, so is ``norm(A^H r) <= slope norm(A^H b) + across norm(A) norm(r)``.
    """

    rtol: float
    atol: float = 0.0
    along: float = 0.0
    slope: float = 0.0
    across: float = 0.0


class Point(NamedTuple):
    """An x with what has been recomputed of it. It has passed if its `miss` is at most one."""

    x: Any
    r: Any
    residual_norm: float
    gradient_norm: float
    misses: tuple[float, float]

    @property
    def miss(self) -> float:
        """The factor by which it misses the nearer test."""
        return min(self.misses)


class Equations:
    """``A x = b``. It also has what a `randlin._convergence.Monitor` reads of a system."""

    def __init__(self, A: Operator, b: Any, x0: Any, goal: Goal, fits: bool) -> None:
        self.A, self.goal, self.fits, self._as_vec = A, goal, fits, isinstance(b, PETSc.Vec)
        self.products_before, (self.x0, self.b) = A.products, A.given.createVecs()
        with together(A.comm):
            self.b.array[:] = _part(b, self.b.local_size, "b")
            self.x0.array[:] = 0 if x0 is None else _part(x0, self.x0.local_size, "x0")
        self.b_scale = unit_scale(self.b.norm(PETSc.NormType.INFINITY))
        self.b.scale(self.b_scale)
        self.b_norm = self.b.norm()
        self.x0.scale(self.b_scale if self.b_norm or fits else 0.0)
        if fits and not self.b_norm:  # The tolerance is then relative to the start's residual.
            self.b_norm = A.times(self.x0).norm()
        if A.damp:
            top, self.b = self.b, A.mat.createVecLeft()
            self.b.array[:] = A.shell.stacked(top.array_r, self.x0.array_r)
        self.target = max(goal.atol * self.b_scale, goal.rtol * self.b_norm)
        self._flat = goal.slope and goal.slope * A.times(self.b, adjoint=True).norm()

    def verify(self, x: Any) -> Point:
        """Recompute the residual of `x`."""
        A, goal = self.A, self.goal
        (r := A.times(x)).aypx(-1, self.b)
        size, gradient = r.norm(), A.times(r, adjoint=True).norm() if self.fits else math.inf
        reach = goal.along and goal.along * A.size * x.norm()
        flat = self._flat + max(goal.across, EPSILON) * A.size * size
        misses = ratio(size, self.target + reach), ratio(gradient, flat)
        return Point(x, r, size, gradient, misses)

    def undamped(self, point: Point) -> float:
        """Return the norm of the residual without the damping rows."""
        if not self.A.damp:
            return point.residual_norm
        top = point.r.array_r[: self.A.given.getLocalSize()[0]]
        return math.sqrt(self.A.comm.allreduce(np.vdot(top, top).real))

    def at_floor(self, point: Point) -> bool:
        """Tell whether the residual is what rounding leaves of the product."""
        typical = self.A.size / math.sqrt(self.A.shape[0] or 1) * point.x.norm()
        return point.residual_norm <= min(10 * EPSILON * typical, self.b_norm / 100)

    def to_caller(self, x: Any) -> Any:
        """Return a copy of an iterate in the caller's units, of the kind that `b` was."""
        (answer := x.copy()).scale(1 / self.b_scale)
        return answer if self._as_vec else np.array(answer.array_r)


def _part(v: Any, size: int, name: str) -> Array:
    if isinstance(v, str):
        raise ValueError(f"{name}={v!r} cannot be honoured on a distributed matrix")
    if not isinstance(v, PETSc.Vec) and np.ndim(v) == 2 and np.shape(v)[1] > 1:
        raise ValueError(f"several columns in {name} cannot be honoured on a distributed matrix")
    values = _checks.vector(
        v.array_r if isinstance(v, PETSc.Vec) else v, size, f"this rank's {name}"
    )
    return scalars(values, name)
