"""Success in the least-squares sense, recomputed from A."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from randlin import _checks
from randlin._convergence._base import Monitor
from randlin._convergence._criterion import Criterion
from randlin._kernels import _slots as at
from randlin._lazy import lazy
from randlin._operators import ChunkedMatrix, ImplicitMatrix
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._result import Result, Status
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude, norm, reciprocal

# Units that differ by more than this power of two may take x out of range on its way back.
_SAFE_EXPONENT = 400
# A residual must be smaller by this share to outrank a later point. Less may be rounding.
_CLEARLY = 1e-6
# A row or column up to this many times the typical one hides nothing that matters.
_EVEN = 10
# Once rounding x multiplies the gradient by this, no better x would show.
_DOMINANT = 10
# Roundings that a recomputed residual may carry and still count as machine precision.
_ROUNDINGS = 4


class LeastSquaresCriterion(Criterion):
    """Evaluates points of a least-squares problem, whichever tests define success.

    Attributes
    ----------
    regularised : bool
        Whether `conlim` has left out directions that lie above the tolerance.
    A_norm, condition : float
        The estimates that the tests use, and that the result reports.
    """

    regularised = False
    variance: Array | None = None

    def __init__(
        self,
        monitor: Monitor,
        problem: LeastSquaresProblem,
        answer_type: np.dtype[Any],
        damp: float,
    ) -> None:
        super().__init__(monitor)
        system, self.problem, self._answer_type = self.system, problem, answer_type
        problem.equations = system.equations()
        problem.x0 = problem.centre = system.start()
        problem.set_damping(damp)
        self.A_norm = self.condition = 0.0
        self._verified, self._reason = False, ""
        exponent = abs(math.log2(system.A.scale) - math.log2(system.b_scale))
        self._lossy = answer_type != system.dtype or exponent > _SAFE_EXPONENT

    def evaluate(self, x: Array, homogeneous: bool = False) -> Point:
        """Spend a pass on `x`. With `homogeneous`, b and x0 count as zero."""
        problem, gradient = self.problem, np.empty_like(x)
        r, square = problem.equations.residual(x, gradient, 0.0 if homogeneous else 1.0)
        size = math.sqrt(square)
        if not problem.damp:
            return Point(x, r, size, size, gradient)
        with np.errstate(all="ignore"):
            tail = problem.damp * (-x if homogeneous else problem.x0 - x)
            gradient += problem.damp * tail
        return Point(x, r, size, math.hypot(size, norm(tail)), gradient, tail)

    def verify(self, x: Array) -> Point:
        if self.problem.null_complete:  # No search follows, whatever has run.
            x = self.problem.null_space.nearest(x, self.problem.x0)
        if self._lossy:  # It must be the x that the caller would get.
            x = self.system.from_caller(self._answer(x))
            if not math.isfinite(magnitude(x)):
                reason = f"The solution is out of the range of {self._answer_type}. Rescale A or b."
                self.monitor.stop(Status.BREAKDOWN, reason)
                x = self.problem.x0
        point = self.evaluate(x)
        if not math.isfinite(point.norm + norm(point.gradient)):
            self.monitor.stop(Status.NONFINITE)
            if self._verified:
                self.latest = self.best
                return point
        if not self._verified or point.norm <= self.best.norm * (1 + _CLEARLY):
            self.best = point
        self.latest, self._verified = point, True
        return point

    def rounding_dominates(self, x: Array, point: Point) -> bool:
        """Tell whether `point` falls short of `x` only by being rounded to the answer's type."""
        return self._lossy and _DOMINANT * norm(self.evaluate(x).gradient) < norm(point.gradient)

    def start(self) -> Point:
        problem, monitor = self.problem, self.monitor
        problem.tolerance = self.tolerance
        if not math.isfinite(problem.frobenius):
            problem.A.require_finite()
            if not isinstance(problem.A, ImplicitMatrix):
                raise ValueError(f"the entries of {problem.A.name} span too many decades; rescale")
            monitor.stop(Status.NONFINITE)
        self.origin = point = self.verify(problem.x0)
        monitor.begin(point.norm)
        if not point.gradient.any():
            self._accept(point, "The starting point solves the problem exactly.")
        elif monitor.status is Status.MAX_ITERATIONS:
            self.judge(point)
        return point

    def forget(self) -> None:
        """Let no point verified so far be the best."""
        self._verified = False

    def _noise(self, point: Point, norms: Array, unit_norm: float) -> float:
        """Return the rounding of a residual, and of a gradient over the norm of A.

        `unit_norm` is that of A once its columns have been divided by their `norms`.
        """
        A, rounding = self.system.A, epsilon(self._answer_type)
        rounding = max(rounding, epsilon(A.dtype)) if isinstance(A, ImplicitMatrix) else rounding
        size = max(norm(norms * point.x), norm(norms * (point.x - self.problem.centre)))
        return _ROUNDINGS * rounding * (self.system.b_norm + unit_norm * size)

    def _accept(self, point: Point, reason: str) -> None:
        self.accepted, self._reason = point, reason

    @abstractmethod
    def judge(self, point: Point, settled: bool = False) -> float:
        """Accept `point` if it is a success, and return the factor by which it falls short.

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

    def _final(self, point: Point) -> Point:
        if self.accepted:
            self.monitor.stop(Status.CONVERGED, self._reason)
        return self.accepted or point


class NormalCriterion(LeastSquaresCriterion):
    """Success as ``norm(r) <= max(atol, rtol norm(b))`` or ``norm(A^H r) <= rtol norm(A^H b)``.

    Where ``A^H b`` is itself near rounding, as in a last Gauss-Newton step, so may ``A^H r`` be.
    """

    def __init__(
        self, monitor: Monitor, problem: LeastSquaresProblem, rtol: float, atol: float, damp: float
    ) -> None:
        system = monitor.system
        super().__init__(monitor, problem, system.given_type, damp)
        self._rtol = _checks.nonnegative(rtol, "rtol")
        relative = self._rtol * system.b_norm if system.b_norm else 0.0
        self._target = max(_checks.nonnegative(atol, "atol") * system.b_scale, relative)
        self.tolerance = min(self._target / (system.b_norm or 1.0), 1.0)
        if not (system.b_norm or problem.damp):
            problem.x0 = problem.centre = np.zeros_like(problem.x0)

    def start(self) -> Point:
        point, x0 = super().start(), self.problem.x0
        self._reference = (self.evaluate(np.zeros_like(x0)) if x0.any() else point).gradient.copy()
        reference = norm(self._reference)
        self._normal_target = self._rtol * reference if reference else 0.0
        if self.accepted is None and self.judge(point) > 1 and self.monitor.running:
            self.accepted = None  # It passes only because a few lines hide the others.
        return point

    @lazy
    def _hiding(self) -> float:
        """The factor by which the largest row or column could hide a typical one from the tests."""
        problem, factor = self.problem, 1.0
        chunked = type(problem.A) is ChunkedMatrix
        for norms in [problem.norms] if chunked else [problem.norms, problem.row_norms]:
            if (sizes := norms[norms > 0]).size and not problem.rough:
                factor = max(factor, float(sizes.max() / np.median(sizes)) / _EVEN)
        return factor

    def judge(self, point: Point, settled: bool = False) -> float:
        first = ratio(point.norm, self._target)
        miss = min(first, ratio(norm(point.gradient), self._normal_target))
        if miss > 1:
            return min(miss, self._judge_rounding(point)) if settled else miss
        self.problem.sharpen()
        if first > 1:
            hidden = hidden_gradient(point.gradient, self._reference, self.problem.norms)
            if (unfitted := min(first, ratio(hidden, self._rtol))) > 1:
                return min(unfitted, self._judge_rounding(point)) if settled else unfitted
        sense = "" if first <= 1 else " in the least-squares sense"
        self._accept(point, f"The tolerance is met{sense}.")
        return miss if settled else miss * self._hiding

    def _judge_rounding(self, point: Point) -> float:
        problem = self.problem
        if self._rtol < epsilon(self._answer_type):  # No b would allow that.
            return math.inf
        while problem.sharpen():
            pass
        norms, unit_norm = problem.norms, math.sqrt(np.count_nonzero(problem.norms))
        slope = ratio(norm(point.gradient * reciprocal(norms)), unit_norm)
        if (miss := ratio(slope, self._noise(point, norms, unit_norm))) <= 1:
            self._accept(point, "The least-squares solution is as good as rounding allows.")
        return miss

    def goal(self, gain: float | None) -> Array:
        goal = np.zeros(at.GOAL_SIZE)
        goal[at.R], goal[at.G] = self._target, self._normal_target
        if gain is not None:
            goal[at.G] /= self.problem.frobenius
        return goal

    def finish(self, point: Point, method: str) -> Result:
        point = self._final(point)
        entries = {"x": self._answer(point.x), "info": self.monitor.info}
        return self.monitor.result(entries, method, point.residual_norm)


def ratio(size: float, allowed: float) -> float:
    """Return ``size / allowed``, where nothing is within any allowance and NaN within none."""
    if size == 0:
        return 0.0
    return size / allowed if allowed > 0 and size < math.inf else math.inf


def hidden_gradient(gradient: Array, reference: Array, norms: Array) -> float:
    """Return the size of `gradient` beside `reference`, for columns scaled by their `norms`.

    A long column fills ``A^H b``, so ``norm(A^H r) <= rtol * norm(A^H b)`` holds as soon as that
    column alone is fitted. This figure must be within ``rtol`` too. It is divided by `_EVEN`, so
    that it asks nothing more of columns that are about alike.
    """
    weights = reciprocal(norms)
    return ratio(norm(weights * gradient), norm(weights * reference)) / _EVEN
