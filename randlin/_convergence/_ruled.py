"""Success within bounds, and on the best share of the equations."""

import math

import numpy as np

from randlin._convergence._base import Monitor
from randlin._convergence._box import Box
from randlin._convergence._projected import ProjectedCriterion
from randlin._lazy import lazy
from randlin._result import Result
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, norm

# A row looks corrupted at this many times the distance of the rows that count. Less would flag
# the tail of the sound rows.
_OUTLYING = 10


class BoundedCriterion(ProjectedCriterion):
    """A test that measures something other than the whole residual, or has bounds to keep."""

    if_stuck = (
        "the system is infeasible, with no solution within the bounds, or too ill-conditioned for "
        "this method. For the best fit within them use coordinate_descent_ls."
    )
    if_slow = "The system may be infeasible within the bounds. If it is not, set maxiter."

    def _measure(self, x: Array, r: Array) -> tuple[float, bool]:
        """Return what the iteration has to lower, and whether `x` passes."""
        size = norm(r)
        return size, size <= self.target

    def _count(self, point: Point) -> None:
        x = point.x
        size, passed = self._measure(x, point.r)
        if passed and self._needs_double(x):
            passed = self._measure(x, self._double_residual(x)[0])[1]
        self._keep(point._replace(norm=size), passed)


class StationaryCriterion(BoundedCriterion):
    """The test of the projected gradient: of the energy, or with `normal` of ``norm(r) ** 2``."""

    if_stuck = "the system is inconsistent, and the energy may have no minimum within the bounds."
    if_slow = "Try other probabilities, or set maxiter."
    box: Box

    def __init__(
        self, monitor: Monitor, box: Box | None, *, rtol: float, atol: float, normal: bool = False
    ) -> None:
        super().__init__(monitor, box, rtol=rtol, atol=atol, normal=normal)
        if not normal:
            self.measured = "projected gradient"

    @lazy
    def _sign(self) -> float:
        """That of A. A negative definite system has the bounded solution of its negation."""
        return -1.0 if (self.system.A.diagonal() < 0).any() else 1.0

    def _measure(self, x: Array, r: Array) -> tuple[float, bool]:
        return super()._measure(x, r if self.normal else self.box.free(x, self._sign * r))


class QuantileCriterion(BoundedCriterion):
    """The test of the residual on the share `quantile` of the equations that are nearest to x.

    It must hold both for those rows as they are and scaled to unit norm, each time against their
    own part of b, since a gross error elsewhere would inflate the tolerance. Equations that read
    ``0 = 0`` are not counted.
    """

    if_stuck = (
        "no x was found that solves this share of the equations. Lower quantile if more of them "
        "are corrupted, or loosen the tolerance if the others are noisy."
    )
    if_slow = "Try another quantile, loosen the tolerance if b is noisy, or set maxiter."
    measured = "residual of the best equations"

    def __init__(
        self, monitor: Monitor, box: Box | None, quantile: float, *, rtol: float, atol: float
    ) -> None:
        super().__init__(monitor, box, rtol=rtol, atol=atol)
        A = self.system.A
        norms = np.sqrt(A.row_squares())
        if not np.isfinite(norms).all():
            A.require_finite()
        self._rows = np.flatnonzero((norms != 0) | (self.system.b != 0))
        self._norms = norms[self._rows]
        self._share = share(quantile, self._rows.size)
        self._b = self._distances(self.system.b)
        if not self.system.b_norm and self.system.x0 is not None:
            self._b = self._distances(self._residual(self.system.x0)[0])
        if box is not None:
            self.if_stuck += " The system may also be infeasible within the bounds."

    def _distances(self, r: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(abs(r[self._rows]) / self._norms)

    def _best(self, distances: Array) -> Array:
        return np.argpartition(distances, self._share - 1)[: self._share]

    def _measure(self, x: Array, r: Array) -> tuple[float, bool]:
        distances = self._distances(r)
        best = self._best(distances)
        size = norm(r[self._rows[best]])
        best = best[self._norms[best] > 0]
        b = self._shrunk * self._b[best]
        self._refer_to(norm(b * self._norms[best]))
        scaled = norm(distances[best]) <= self.rtol * norm(b)
        return size, size <= self._atol or (size <= self.target and scaled)

    def _success(self) -> str:
        few = ", which are too few to determine x" if self._share < self.system.A.shape[1] else ""
        return (
            f"The tolerance is met on the best {self._share} of {self._rows.size} equations{few}."
        )

    def finish(self, point: Point, method: str, sweep: int = 1) -> Result:
        result = super().finish(point, method, sweep)
        distances = self._distances((self.accepted or point).r)
        best = self._best(distances)
        best = best[self._norms[best] > 0]
        typical = norm(self._b[best]) / math.sqrt(max(best.size, 1))
        level = max(distances[best].max(initial=0), self.tolerance * typical)
        level = max(level, epsilon(self.system.dtype) * typical)
        result.corrupted = self._rows[distances > _OUTLYING * level]
        return result


def share(quantile: float, count: int) -> int:
    """Return ``ceil(quantile * count)``, unmoved by the rounding of that product."""
    return math.ceil(quantile * count * (1 - 4 * epsilon(float)))
