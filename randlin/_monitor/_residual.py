"""Success as ``norm(b - A x) <= max(atol, rtol * norm(b))``, recomputed from A."""

import math

import numpy as np

from randlin import _checks
from randlin._lazy import lazy
from randlin._monitor._base import Monitor
from randlin._monitor._criterion import Criterion
from randlin._result import Result, Status
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import combine, epsilon, magnitude, norm

# The product of two numbers within this factor of 1 is far from the ends of single precision.
_ORDINARY = 1e12


class ResidualCriterion(Criterion):
    """The test of ``cg`` and ``gmres``. With `normal`, ``norm(A^H r) <= rtol norm(A^H b)`` will do.

    Attributes
    ----------
    reference : float
        What `rtol` is relative to.
    target : float
        The residual norm to reach.
    trigger : float
        What `Point.norm` should fall to. It exceeds a target that is below rounding.
    weights : ndarray or None
        What `weigh` was given.
    normal_ratio : float
        ``norm(A^H r) / norm(A^H b)`` at the last verification, if `normal`.
    measured, if_stuck, if_slow : str
        For messages: what is tested, why it may stop falling, and what to try if it is slow.
    """

    measured = "residual"
    if_stuck = (
        "the system is inconsistent, or too ill-conditioned for this method. "
        "For a least-squares solution use lsqr, lsmr or extended_kaczmarz."
    )
    if_slow = "Try accelerate=True, a larger block_size, M or a Krylov method, or set maxiter."

    def __init__(self, monitor: Monitor, *, rtol: float, atol: float, normal: bool = False) -> None:
        super().__init__(monitor)
        system = self.system
        self.rtol = _checks.nonnegative(rtol, "rtol")
        self._atol = _checks.nonnegative(atol, "atol") * system.b_scale
        self._refer_to(system.b_norm)
        self.normal, self.normal_ratio = normal, math.inf
        self.weights: Array | None = None
        self._reason: str | None = None

    def _refer_to(self, size: float) -> None:
        self.reference = size
        self.target = max(self._atol, self.rtol * size if size else 0.0)
        self.trigger = max(self.target, epsilon(self.system.dtype) * size / 2)
        self.tolerance = min(self.trigger / (size or 1.0), 1.0)

    def start(self) -> Point:
        if self.monitor.history:  # A panel has taken the first steps.
            return self.best
        return self._start_from(self.system.x0 if self.system.b_norm else None)

    def _start_from(self, x0: Array | None) -> Point:
        system, monitor = self.system, self.monitor
        if x0 is None:
            zero = np.zeros(system.A.shape[1], system.dtype)
            self.best = Point(zero, system.b, system.b_norm, system.b_norm)
            self._count(self.best)
        else:
            self.best = Point(x0, system.b, math.inf, math.inf)
            self.verify(x0)
        monitor.begin(self.latest.norm)
        if not monitor.running or self.accepted:
            system.A.require_finite()
        return self.latest

    def verify(self, x: Array) -> Point:
        r, size = self._residual(x)
        if size <= self.target and self._needs_double(r):
            size = max(size, self._double_residual(x)[1])
        if not math.isfinite(size):
            self.latest = Point(x, r, math.inf, math.inf)
            self.monitor.stop(Status.NONFINITE)
            return self.latest
        self._count(self._weighed(Point(x, r, size, size)))
        if self.normal and self.accepted is not self.latest:
            self._test_normal()
        return self.latest

    def confirm(self, x: Array) -> Array:
        """Verify an `x` that goes on changing, stop if it passes, and return its residual."""
        point = self.verify(x.copy())
        if self.accepted is point:
            self.monitor.stop(Status.CONVERGED, self._success())
        return np.asarray(point.r)

    def is_open(self, direction: Array) -> bool:
        """Tell whether x may move along `direction` for ever."""
        return True

    def weigh(self, weights: Array) -> Point:
        """From now on, aim at the tolerance for the rows times `weights`, none of which exceeds 1.

        Return the latest point as it then stands.
        """
        self.weights = weights
        self.trigger = min(self.trigger, self.tolerance * norm(weights * self.system.b))
        self.best = self._weighed(self.latest)
        self._count(self.best)
        return self.best

    def _weighed(self, point: Point) -> Point:
        """Take out of the residual those heavy rows that are settled: their rounding dwarfs all."""
        if (weights := self.weights) is None:
            return point
        heavy = weights < 1
        settled = heavy & (abs(point.r) * weights <= self.trigger / math.sqrt(4 * heavy.sum()))
        r = np.where(settled, 0, point.r)
        return point._replace(r=r, norm=norm(r))

    def _residual(self, x: Array) -> tuple[Array, float]:
        r = self.system.A.matvec(x)
        return r, norm(r, combine(1.0, self.system.b, -1.0, r))

    def _needs_double(self, r: Array) -> bool:
        """Single-precision rounding can hide a miss, so double precision must then agree."""
        return self.system.A.stored and r.dtype.char in "fF"

    def _double_residual(self, x: Array) -> tuple[Array, float]:
        return self._residual(x.astype(np.promote_types(x.dtype, float)))

    def _count(self, point: Point) -> None:
        self._keep(point, point.residual_norm <= self.target)

    def _keep(self, point: Point, passed: bool) -> None:
        self.latest = point
        if point.norm <= self.best.norm:
            self.best = point
        if passed:
            self.accepted = point

    def _success(self) -> str | None:
        return self._reason

    @lazy
    def _normal_reference(self) -> float:
        return norm(self.system.A.rmatvec(self.system.b))

    def _gradient_norm(self, point: Point) -> float:
        return norm(self.system.A.rmatvec(point.r))

    def _test_normal(self) -> None:
        size = self._gradient_norm(self.latest)
        self.normal_ratio = size / self._normal_reference if self._normal_reference else math.inf
        if size <= self.rtol * self._normal_reference:
            self.accepted = self.latest
            self._reason = "The tolerance is met in the least-squares sense."

    def finish(self, point: Point, method: str, sweep: int = 1) -> Result:
        system, monitor, point = self.system, self.monitor, self.accepted or point
        size, factor = norm(point.x), system.A.scale / system.b_scale
        if 1 / _ORDINARY < min(size, factor) <= max(size, factor) < _ORDINARY:
            answer = point.x * factor
        else:
            answer, point = self._in_range(point if math.isfinite(size) else self.best)
        if self.accepted:
            monitor.stop(Status.CONVERGED, self._success())
        entries = {"x": answer, "info": self._info()}
        return monitor.result(entries, method, point.residual_norm, sweep)

    def _in_range(self, point: Point) -> tuple[Array, Point]:
        """Return x in the caller's units, verified again if it over- or underflows there."""
        system, answer = self.system, self.system.to_caller(point.x)
        if not math.isfinite(magnitude(answer)):
            answer = np.zeros_like(answer)
        if not np.array_equal(returned := system.from_caller(answer), point.x):
            claimed, self.accepted = self.accepted, None
            point = self.verify(returned)
            if claimed:
                reason = f"The solution is out of the range of {system.dtype}. Rescale A or b."
                self.monitor.stop(Status.BREAKDOWN, reason, overrule=True)
        return answer, point
