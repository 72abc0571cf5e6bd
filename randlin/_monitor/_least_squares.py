"""Success in the least-squares sense, recomputed from A."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from randlin import _checks
from randlin._kernels import _slots as at
from randlin._monitor._base import Monitor
from randlin._result import Result, Status
from randlin._system import System
from randlin._typing import Array, Callback
from randlin._vectors import magnitude, norm

# Units that differ by more than this power of two may take x out of range on its way back.
_SAFE_EXPONENT = 400
# A residual must be smaller by this share to outrank a later point. Less may be rounding.
_CLEARLY = 1e-6


class Point(NamedTuple):
    """An x with what one pass over A tells of it.

    `norm` is that of the residual together with its damping rows, which are `tail`. `gradient`
    is the product of that whole residual with the adjoint.
    """

    x: Array
    residual_norm: float
    norm: float
    gradient: Array
    tail: Any


class LeastSquaresMonitor(Monitor, ABC):
    """What the plan needs of a monitor, whichever tests define success.

    Attributes
    ----------
    damp, conlim : float
        In the units of `system`. `conlim` is infinite if there is none.
    tolerance : float
        A relative accuracy that sums up the tests, for forecasts.
    extensible : bool
        Whether the limit is a default, which a new preconditioner may extend.
    regularised : bool
        Whether `conlim` has left out directions that lie above the tolerance.
    centre : ndarray
        The point from which the tests measure the norm of x.
    norms : ndarray
        Of the columns of ``[A; damp I]``; `frobenius` is their norm.
    A_norm, condition : float
        The estimates that the tests use, and that the result reports.
    """

    use_lsmr = regularised = False
    damp, conlim, tolerance = 0.0, math.inf, 0.0
    variance: Array | None = None
    norms: Array
    latest: Point
    best: Point

    def __init__(
        self,
        system: System,
        *,
        maxiter: int,
        extensible: bool,
        answer_type: np.dtype[Any],
        callback: Callback | None,
        progress: bool,
    ) -> None:
        super().__init__(system, maxiter=maxiter, callback=callback, progress=progress)
        self.equations = system.equations()
        self.extensible, self._answer_type = extensible, answer_type
        self.x0 = self.centre = system.start()
        self.watched = callback is not None or bool(progress)
        self.A_norm = self.condition = self.frobenius = 0.0
        self.estimated_norms = False
        self._verified = False
        exponent = abs(math.log2(system.A.scale) - math.log2(system.b_scale))
        self._lossy = answer_type != system.dtype or exponent > _SAFE_EXPONENT

    def set_norms(self, norms: Array, estimated: bool) -> None:
        """Take note of the column norms of A."""
        self.norms = np.hypot(norms, self.damp) if self.damp else norms
        self.frobenius, self.estimated_norms = norm(self.norms), estimated

    def evaluate(self, x: Array, homogeneous: bool = False) -> Point:
        """Spend a pass on `x`. With `homogeneous`, b and x0 count as zero."""
        gradient = np.empty_like(x)
        size = math.sqrt(self.equations.residual(x, gradient, 0.0 if homogeneous else 1.0))
        if not self.damp:
            return Point(x, size, size, gradient, None)
        with np.errstate(all="ignore"):
            tail = self.damp * (-x if homogeneous else self.x0 - x)
            gradient += self.damp * tail
        return Point(x, size, math.hypot(size, norm(tail)), gradient, tail)

    def verify(self, x: Array) -> Point:
        """Evaluate `x` as the caller would get it, and stop if that is not finite."""
        if self._lossy:
            x = self.system.from_caller(self._answer(x))
            if not math.isfinite(magnitude(x)):
                reason = f"The solution is out of the range of {self._answer_type}. Rescale A or b."
                self.stop(Status.BREAKDOWN, reason)
                x = self.x0
        point = self.evaluate(x)
        if not math.isfinite(point.norm + norm(point.gradient)):
            self.stop(Status.NONFINITE)
            if self._verified:
                self.latest = self.best
                return point
        if not self._verified or point.norm <= self.best.norm * (1 + _CLEARLY):
            self.best = point
        self.latest, self._verified = point, True
        return point

    def start(self) -> Point:
        """Verify the starting point, and stop if nothing can improve it."""
        point = self.verify(self.x0)
        if not self.history:
            self.history.append(point.norm)
        if not point.gradient.any():
            self.stop(Status.CONVERGED, "The starting point solves the problem exactly.")
        elif self.maxiter == 0:
            self.judge(point)
            self.stop(Status.MAX_ITERATIONS)
        return point

    def record_steps(self, residual_norms: list[float]) -> None:
        """Count several iterations at once. Only for a solve that is not `watched`."""
        self.history += residual_norms[:-1]
        self.iterations += len(residual_norms) - 1
        self.record(residual_norms[-1])

    def reopen(self) -> None:
        """Take back the end of the solve, because the plan has more to do."""
        self.running, self.status = True, None
        if self.iterations >= self.maxiter:
            self.stop(Status.MAX_ITERATIONS)

    def forget(self) -> None:
        """Let no point verified so far be the answer."""
        self._verified = False

    @abstractmethod
    def judge(self, point: Point, settled: bool = False) -> float:
        """Stop if `point` is a success, and return the factor by which it misses.

        `settled` says that refinement no longer improves it.
        """

    @abstractmethod
    def goal(self, gain: float | None) -> Array:
        """Return the tests in terms of a run's estimates, laid out as in `_slots`.

        `gain` is None for a plain run. Otherwise the run's matrix has columns of about unit norm,
        and it should pass the tests by this factor.
        """

    def _answer(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.system.to_caller(x).astype(self._answer_type, copy=False)

    def _final(self) -> Point:
        return self.latest if self.status is Status.CONVERGED else self.best

    def _info(self) -> int:
        if self.status is Status.CONVERGED:
            return 0
        return -1 if self.status is Status.NONFINITE else max(self.iterations, 1)


class NormalMonitor(LeastSquaresMonitor):
    """Success as ``norm(r) <= max(atol, rtol norm(b))`` or ``norm(A^H r) <= rtol norm(A^H b)``."""

    def __init__(self, system: System, *, rtol: float, atol: float, **options: Any) -> None:
        super().__init__(system, **options)
        self._rtol = _checks.nonnegative(rtol, "rtol")
        relative = self._rtol * system.b_norm if system.b_norm else 0.0
        self._target = max(_checks.nonnegative(atol, "atol") * system.b_scale, relative)
        self.tolerance = min(self._target / (system.b_norm or 1.0), 1.0)
        if not system.b_norm:
            self.x0 = self.centre = np.zeros_like(self.x0)
        self._reference: float | None = None

    def start(self) -> Point:
        if self.x0.any():
            self._normal_target()
        point = super().start()
        if self._reference is None:
            self._reference = norm(point.gradient)
        self.judge(point)
        return point

    def _normal_target(self) -> float:
        if self._reference is None:
            self._reference = norm(self.evaluate(np.zeros_like(self.x0)).gradient)
            if self._verified:  # A run must find the latest residual in place.
                self.evaluate(self.latest.x)
        return self._rtol * self._reference if self._reference else 0.0

    def judge(self, point: Point, settled: bool = False) -> float:
        if (first := ratio(point.norm, self._target)) <= 1:
            self.stop(Status.CONVERGED)
            return first
        if (second := ratio(norm(point.gradient), self._normal_target())) <= 1:
            self.stop(Status.CONVERGED, "The tolerance is met in the least-squares sense.")
        return min(first, second)

    def goal(self, gain: float | None) -> Array:
        goal = np.zeros(at.GOAL_SIZE)
        goal[at.R], goal[at.G] = self._target, self._normal_target()
        if gain is not None:
            goal[at.G] /= self.frobenius
        return goal

    def finish(self, method: str) -> Result:
        """Return ``(x, info)``."""
        point = self._final()
        entries = {"x": self._answer(point.x), "info": self._info()}
        return self.result(entries, method, point.residual_norm)


def ratio(size: float, allowed: float) -> float:
    """Return ``size / allowed``, where nothing is within any allowance and NaN within none."""
    if size == 0:
        return 0.0
    return size / allowed if allowed > 0 and size < math.inf else math.inf
