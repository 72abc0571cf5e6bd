"""Success as ``norm(b - A x) <= max(atol, rtol * norm(b))``, recomputed from A."""

import math

import numpy as np

from randlin import _checks
from randlin._convergence._base import Monitor
from randlin._convergence._criterion import Criterion
from randlin._result import Result, Status
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import combine, epsilon, magnitude, norm

# The product of two numbers within this factor of 1 is far from the ends of single precision.
_ORDINARY = 1e12
# The residual of one row is rounding within this many roundings of its terms.
_ROUNDINGS = 4


class ResidualCriterion(Criterion):
    """The test of ``cg`` and ``gmres``.

    Attributes
    ----------
    reference : float
        What `rtol` is relative to.
    target : float
        The residual norm to reach.
    trigger : float
        What `Point.norm` should fall to. It exceeds a target that is below rounding.
    huge_rows : ndarray or None
        What `look_past` was given.
    single : bool
        Whether x is rounded to single precision, and verified so, although the system is wider.
    """

    single = False

    def __init__(self, monitor: Monitor, *, rtol: float, atol: float) -> None:
        super().__init__(monitor)
        system = self.system
        self.rtol = _checks.nonnegative(rtol, "rtol")
        self._atol = _checks.nonnegative(atol, "atol") * system.b_scale
        self._refer_to(system.b_norm)
        self.huge_rows: Array | None = None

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
        x = self._rounded(x).astype(x.dtype, copy=False)
        r, size = self._residual(x)
        if size <= self.target and self._needs_double(r):
            size = max(size, self._double_residual(x)[1])
        if not math.isfinite(size):
            self.latest = Point(x, r, math.inf, math.inf)
            self.monitor.stop(Status.NONFINITE)
            return self.latest
        self._count(self._without_rounding(Point(x, r, size, size)))
        return self.latest

    def look_past(self, huge_rows: Array, rest: float) -> Point:
        """From now on, aim at the tolerance relative to `rest`: b without the weight of huge rows.

        `huge_rows` holds their norms, and zero for the others. Return the latest point as it then
        stands.
        """
        self.huge_rows, self.trigger = huge_rows, min(self.trigger, self.tolerance * rest)
        self.best = self._without_rounding(self.latest)
        self._count(self.best)
        return self.best

    def _without_rounding(self, point: Point) -> Point:
        """Take out of the residual those huge rows that hold only rounding, which dwarfs the rest.

        Any more would change the system: two rows of a stiff tie may be small beside their entries
        and still add up to a real force.
        """
        if self.huge_rows is None:
            return point
        terms = np.maximum(self.huge_rows * magnitude(point.x), abs(self.system.b))
        rounding = _ROUNDINGS * epsilon(point.r.dtype) * terms
        r = np.where((self.huge_rows > 0) & (abs(point.r) <= rounding), 0, point.r)
        return point._replace(r=r, norm=norm(r))

    def _rounded(self, x: Array) -> Array:
        if not self.single:
            return x
        with np.errstate(over="ignore", under="ignore"):
            return x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)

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
        """Return the message for a success, if it is not the usual one."""
        return None

    def finish(self, point: Point, method: str, sweep: int = 1) -> Result:
        system, monitor, point = self.system, self.monitor, self.accepted or point
        size, factor = norm(point.x), system.A.scale / system.b_scale
        if 1 / _ORDINARY < min(size, factor) <= max(size, factor) < _ORDINARY:
            answer = point.x * factor
        else:
            answer, point = self._in_range(point if math.isfinite(size) else self.best)
        if self.accepted:
            monitor.stop(Status.CONVERGED, self._success())
        entries = {"x": self._rounded(answer), "info": monitor.info}
        return monitor.result(entries, method, point.residual_norm, sweep)

    def _in_range(self, point: Point) -> tuple[Array, Point]:
        """Return x in the caller's units, verified again if it over- or underflows there."""
        system, answer = self.system, self._rounded(self.system.to_caller(point.x))
        if not math.isfinite(magnitude(answer)):
            answer = np.zeros_like(answer)
        if not np.array_equal(returned := system.from_caller(answer), point.x):
            claimed, self.accepted = self.accepted, None
            point = self.verify(returned)
            if claimed:
                reason = f"The solution is out of the range of {system.dtype}. Rescale A or b."
                self.monitor.stop(Status.BREAKDOWN, reason, overrule=True)
        return answer, point
