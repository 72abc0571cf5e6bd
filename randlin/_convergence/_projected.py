"""Success for the sketch-and-project methods."""

import math

import numpy as np

from randlin._convergence._base import Monitor
from randlin._convergence._box import Box
from randlin._convergence._least_squares import hidden_gradient, ratio
from randlin._convergence._residual import ResidualCriterion
from randlin._lazy import lazy
from randlin._operators._line_norms import line_norms
from randlin._problem._rounding import rounding
from randlin._result import Result, Status
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude, norm, reciprocal

# A product within this many roundings of its terms is zero. Fewer might never be reached.
_ROUNDINGS = 10


class ProjectedCriterion(ResidualCriterion):
    """The test of the residual, or with `normal` of the gradient, for iterates within `box`.

    The system's `x0` must lie in the box. If b is zero, x goes from there to a null vector. Then
    `atol` is the tolerance, and without one ``A x0`` stands in for b, shrunk as x has shrunk.

    Attributes
    ----------
    normal_ratio : float
        The relative gradient at the last verification, if `normal`.
    measured, if_stuck, if_slow : str
        For messages: what is tested, why it may stop falling, and what to try if it is slow.
    """

    measured = "residual"
    if_slow = "Try a larger block_size, M or a Krylov method, or set maxiter."
    if_stuck = "the system is inconsistent. For the best fit use lsqr, lsmr or extended_kaczmarz."

    def __init__(
        self, monitor: Monitor, box: Box | None, *, rtol: float, atol: float, normal: bool = False
    ) -> None:
        super().__init__(monitor, rtol=rtol, atol=atol)
        self.normal, self.normal_ratio = normal, math.inf
        self.box, self._normal_rtol, self._absolute = box, self.rtol, self._atol
        self._gradient: Array | None = None
        self._hidden = 0.0
        # Of x0, if b is zero: its norm, that of its residual, and the rounding in that.
        self._x0_norm = self._x0_residual = self._x0_rounding = 0.0
        self._shrunk = 1.0

    def start(self) -> Point:
        system, x0 = self.system, self.system.x0
        if system.b_norm or x0 is None:
            return super().start()
        self._x0_norm, self._x0_residual = norm(x0), self._residual(x0)[1]
        if self._absolute:
            self.rtol = 0.0
        else:
            self._x0_rounding = _ROUNDINGS * epsilon(x0.dtype) * rounding(system.A, x0).terms
        return self._start_from(x0)

    def verify(self, x: Array) -> Point:
        if self._x0_norm:
            self._shrunk = min(norm(x) / self._x0_norm, 1.0)
            self._atol = self._absolute or self._shrunk * self._x0_rounding
            self._refer_to(self._shrunk * self._x0_residual)
        point = super().verify(x)
        if self.normal and self.accepted is not point and math.isfinite(point.norm):
            self._test_normal()
        return point

    def confirm(self, x: Array) -> Array:
        """Verify an `x` that goes on changing, stop if it passes, and return its residual."""
        if self._x0_norm and norm(x) <= epsilon(x.dtype) * self._x0_norm:
            x[:] = self._nearest_zero()  # Nothing is left of x0 but its rounding.
        point = self.verify(x.copy())
        if self.accepted is point:
            self.monitor.stop(Status.CONVERGED, self._success())
        return np.asarray(point.r)

    def is_open(self, direction: Array) -> bool:
        """Tell whether x may move along `direction` for ever."""
        return self.box is None or self.box.is_open(direction)

    def is_solvable(self) -> bool:
        """Tell whether zero is a solution."""
        return not (self.system.b_norm or self._nearest_zero().any())

    def _nearest_zero(self) -> Array:
        zero = np.zeros(self.system.A.shape[1], self.system.dtype)
        return zero if self.box is None else self.box.clip(zero)

    def distance(self) -> float:
        """Return the factor by which the latest point misses the nearer test."""
        rtol = max(self._normal_rtol, epsilon(self.system.dtype))
        return min(ratio(self.latest.norm, self.trigger), self.normal_ratio / rtol)

    def removable(self) -> float:
        """Return the part of the latest residual that has to go, as far as one step can tell."""
        if self._gradient is None:
            return self.latest.norm
        return magnitude(self._gradient * reciprocal(self._column_norms))

    def subject(self) -> str:
        """Return the opening of a sentence on the latest point."""
        if not self.system.b_norm:
            return f"The {self.measured}, {self.latest.norm / self.system.b_scale:.1e},"
        words = f"The relative {self.measured}, {ratio(self.latest.norm, self.reference):.1e},"
        if math.isfinite(gradient := self._relative_gradient()):
            return f"{words} with a relative gradient of {gradient:.1e},"
        return words

    @lazy
    def _column_norms(self) -> Array:
        return line_norms(self.system.A, np.random.default_rng(0))

    @lazy
    def _first_gradient(self) -> Array:
        """What the gradient is relative to."""
        A = self.system.A
        gradient = A.rmatvec(self.system.b)
        if gradient.any() or not (nearest := self._nearest_zero()).any():
            return gradient
        return A.rmatvec(A.matvec(nearest))

    def _relative_gradient(self) -> float:
        if self._gradient is None:
            return math.inf
        return ratio(norm(self._gradient), norm(self._first_gradient))

    def _normal_passes(self, x: Array, r: Array) -> bool:
        gradient = self.system.A.rmatvec(r)
        self._gradient = gradient = gradient if self.box is None else self.box.free(x, gradient)
        plain = self._relative_gradient()
        if self._hidden or plain <= self._normal_rtol:  # Until then the norms may not be needed.
            self._hidden = hidden_gradient(gradient, self._first_gradient, self._column_norms)
        self.normal_ratio = max(plain, self._hidden)
        return self.normal_ratio <= self._normal_rtol

    def _test_normal(self) -> None:
        x, r = self.latest[:2]
        passed = self._normal_passes(x, r)
        if passed and self._needs_double(r):
            passed = self._normal_passes(x, self._double_residual(x)[0])
        if passed:
            self.accepted = self.latest

    def _success(self) -> str | None:
        if self.accepted and self.accepted.residual_norm > self.target:
            how = "in the least-squares sense" if self.box is None else "by the projected gradient"
            return f"The tolerance is met {how}."
        if self._x0_norm and not self._absolute:
            return "The tolerance is met relative to the residual of x0, since b is zero."
        return None

    def finish(self, point: Point, method: str, sweep: int = 1) -> Result:
        if not self.accepted and self._relative_gradient() <= self._normal_rtol:
            self.monitor.note(
                "The gradient is small only because long columns of A hide short ones, which are "
                "not yet fitted. Scale the columns alike."
            )
        return super().finish(point, method, sweep)
