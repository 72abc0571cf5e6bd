"""SciPy's stopping codes for ``lsqr`` and ``lsmr``, and their tuples."""

import math
from typing import Any

import numpy as np

from randlin import _checks
from randlin._convergence._base import Monitor
from randlin._convergence._least_squares import LeastSquaresCriterion, ratio
from randlin._kernels import _slots as at
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._result import Result, Status
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, norm

# Estimated column norms may be off, so the scaled tests must then hold by this factor.
_ESTIMATE_MARGIN = 0.5
# At a caller's limit they may miss by this factor, so that a limit which suits SciPy is enough.
_AT_LIMIT = 10

_MEANINGS = {
    1: "Ax = b holds within atol and btol.",
    2: "x is a least-squares solution within atol.",
    4: "Ax = b holds as closely as the machine's precision allows.",
    5: "x is a least-squares solution as closely as the machine's precision allows.",
}


class CodeCriterion(LeastSquaresCriterion):
    """Success by the tests of Paige and Saunders, which must hold with unit columns as well."""

    def __init__(
        self,
        monitor: Monitor,
        problem: LeastSquaresProblem,
        answer_type: np.dtype[Any],
        *,
        damp: float,
        atol: float,
        btol: float,
        conlim: float,
        calc_var: bool,
    ) -> None:
        super().__init__(monitor, problem, answer_type, damp)
        # Any x meets a tolerance of one, so nothing is lost by keeping infinity out.
        self.atol = min(_checks.nonnegative(atol, "atol"), 1e100)
        self.btol = min(_checks.nonnegative(btol, "btol"), 1e100)
        self.tolerance = max(self.atol, self.btol)
        problem.conlim = _checks.nonnegative(conlim, "conlim") or math.inf
        problem.wants_variance = _checks.flag(calc_var, "calc_var")
        self.variance = np.zeros(problem.x0.size) if calc_var else None
        # Here x tends to zero, unless A has a null space. Only full accuracy tells which.
        self._homogeneous = not (self.system.b_norm or problem.damp)
        if problem.use_lsmr and not self._homogeneous:
            problem.centre = np.zeros_like(problem.x0)
        self._code = 0

    def verify(self, x: Array) -> Point:
        if self._homogeneous and norm(x) <= math.sqrt(epsilon(x.dtype)) * norm(self.problem.x0):
            x = np.zeros_like(x)
        return super().verify(x)

    def goal(self, gain: float | None) -> Array:
        goal, b_norm = np.zeros(at.GOAL_SIZE), self.system.b_norm
        if self._homogeneous:
            return goal
        if gain is None:
            goal[at.R], goal[at.R_AX], goal[at.G_AR] = self.btol * b_norm, self.atol, self.atol
        else:
            goal[at.R], goal[at.G_R] = gain * self.tolerance * b_norm, gain * self.atol
        return goal

    def judge(self, point: Point, settled: bool = False) -> float:
        misses = self._misses(point, settled)
        # Estimated column norms are worth more products only where they alone stand in the way.
        while min(misses.values()) > 1 and self._passes_unscaled(point) and self.problem.sharpen():
            misses = self._misses(point, settled)
        for code, miss in misses.items():
            if miss <= 1:
                self._code = code
                self._accept(point, _MEANINGS[code])
                break
        return min(misses.values())

    def _passes_unscaled(self, point: Point) -> bool:
        allowed, r = self.atol * self.A_norm, point.norm
        reach = self.btol * self.system.b_norm + allowed * norm(point.x - self.problem.centre)
        return r <= reach or norm(point.gradient) <= allowed * r

    def _misses(self, point: Point, settled: bool) -> dict[int, float]:
        problem, b_norm, r = self.problem, self.system.b_norm, point.norm
        while settled and problem.sharpen():
            pass
        norms = problem.norms
        if problem.rough:  # The first gradient is a second sample of the columns, and a free one.
            first = abs(self.origin.gradient)
            norms = np.hypot(norms, first * ratio(problem.frobenius, norm(first))) / math.sqrt(2)
        filled = norms > 0
        unit_norm = math.sqrt(np.count_nonzero(filled))
        if problem.estimated:
            unit_norm *= _ESTIMATE_MARGIN
        if settled and not self.regularised:
            self.A_norm = problem.frobenius
        unit_gradient = norm(point.gradient / np.where(filled, norms, math.inf))
        at_limit = self.monitor.status is Status.MAX_ITERATIONS and not self.monitor.extensible
        lenient_norm = unit_norm * (_AT_LIMIT if at_limit else 1)
        slope = max(ratio(norm(point.gradient), self.A_norm), ratio(unit_gradient, lenient_norm))
        if self.regularised:  # Both tests could pass with x far from the solution.
            return {1: ratio(r, self.btol * b_norm)}
        x = point.x - problem.centre
        reach = min(self.A_norm * norm(x), lenient_norm * norm(norms * x))
        misses = {
            1: ratio(r, self.btol * b_norm + self.atol * reach),
            2: ratio(slope, self.atol * r),
        }
        if settled:
            noise = self._noise(point, norms, unit_norm)
            misses |= {4: ratio(r, noise), 5: ratio(slope, noise)}
        return misses

    def _istop(self) -> int:
        if self.monitor.status is Status.CONVERGED:
            return self._code
        if self.monitor.status is Status.ILL_CONDITIONED:
            return 3 if self.condition >= self.problem.conlim else 6
        return 7

    def finish(self, point: Point, method: str) -> Result:
        point, a, b = self._final(point), self.system.A.scale, self.system.b_scale
        entries: dict[str, Any] = {
            "x": self._answer(point.x),
            "istop": self._istop(),
            "itn": self.monitor.iterations,
        }
        r, gradient, A_norm = point.norm / b, norm(point.gradient) / a / b, self.A_norm / a
        if self.problem.use_lsmr:
            entries |= {"normr": r, "normar": gradient, "normA": A_norm}
            entries |= {"condA": max(self.condition, 1.0), "normx": norm(entries["x"])}
        else:
            entries |= {"r1norm": point.residual_norm / b, "r2norm": r, "anorm": A_norm}
            entries |= {"acond": self.condition, "arnorm": gradient}
            entries["xnorm"] = norm(point.x - self.problem.x0) * (a / b)
            entries["var"] = np.zeros(point.x.size)
            if self.variance is not None:
                with np.errstate(over="ignore"):
                    entries["var"] = self.variance * a * a
        result = self.monitor.result(entries, method, point.residual_norm)
        result.info = self.monitor.info
        return result
