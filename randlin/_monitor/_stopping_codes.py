"""SciPy's stopping codes for ``lsqr`` and ``lsmr``, their tuples, and their printed table."""

import math
from typing import Any

import numpy as np

from randlin import _checks
from randlin._kernels import _slots as at
from randlin._monitor._least_squares import LeastSquaresMonitor, Point, ratio
from randlin._operators import ImplicitMatrix
from randlin._result import Result, Status
from randlin._system import System
from randlin._typing import Array
from randlin._vectors import epsilon, norm

# Roundings that a recomputed residual may carry and still count as machine precision.
_ROUNDINGS = 4
# Estimated column norms may be off, so the scaled tests must then hold by this factor.
_ESTIMATE_MARGIN = 0.5
# The square of a damping beyond this, in the units of A, could overflow.
_LARGEST_DAMP = 1e140

_MEANINGS = {
    1: "Ax = b holds within atol and btol.",
    2: "x is a least-squares solution within atol.",
    4: "Ax = b holds as closely as the machine's precision allows.",
    5: "x is a least-squares solution as closely as the machine's precision allows.",
}


class CodeMonitor(LeastSquaresMonitor):
    """Success by the tests of Paige and Saunders, which must hold with unit columns as well."""

    def __init__(
        self,
        system: System,
        *,
        use_lsmr: bool,
        damp: float,
        atol: float,
        btol: float,
        conlim: float,
        show: bool,
        calc_var: bool,
        **options: Any,
    ) -> None:
        super().__init__(system, **options)
        self.use_lsmr = use_lsmr
        self.damp = damp * system.A.scale
        # Any x meets a tolerance of one, so nothing is lost by keeping infinity out.
        self._atol = min(_checks.nonnegative(atol, "atol"), 1e100)
        self._btol = min(_checks.nonnegative(btol, "btol"), 1e100)
        self.conlim = _checks.nonnegative(conlim, "conlim") or math.inf
        self.tolerance = max(self._atol, self._btol)
        if _checks.flag(calc_var, "calc_var"):
            self.variance = np.zeros(self.x0.size)
        # Here x tends to zero, unless A has a null space. Only full accuracy tells which.
        self._homogeneous = not (system.b_norm or damp)
        if use_lsmr and not self._homogeneous:
            self.centre = np.zeros_like(self.x0)
        self._code = 0
        self._show = _checks.flag(show, "show")
        if self._show:
            self.watched = True
            m, n = system.A.shape
            print(f"{'LSMR' if use_lsmr else 'LSQR'}: least squares with {m} rows and {n} columns")
            print(f"damp = {damp:.2e}   atol = {atol:.2e}   btol = {btol:.2e}")
            print(f"conlim = {conlim:.2e}   iteration limit = {self.maxiter}\n")
            print(f"{'itn':>6} {'x[0]':>13} {'norm r':>11} {'norm A':>10} {'cond A':>10}")

    def set_norms(self, norms: Array, estimated: bool) -> None:
        if self.damp > _LARGEST_DAMP:
            if norms.any():
                raise ValueError(f"damp is over {_LARGEST_DAMP:.0e} times the entries of A")
            self.damp = 1.0  # For a zero matrix every damping gives x0.
        super().set_norms(norms, estimated)

    def record(self, residual_norm: float, x: Array | None = None) -> None:
        super().record(residual_norm, x)
        k, system = self.iterations, self.system
        if self._show and x is not None and (k <= 40 or k % 10 == 0 or not self.running):
            first, size = system.to_caller(x[:1])[0], residual_norm / system.b_scale
            A_norm = self.A_norm / system.A.scale
            print(f"{k:6d} {first:13.5e} {size:11.3e} {A_norm:10.1e} {self.condition:10.1e}")

    def note(self, sentence: str) -> None:
        super().note(sentence)
        if self._show:
            print(sentence)

    def verify(self, x: Array) -> Point:
        if self._homogeneous and norm(x) <= math.sqrt(epsilon(x.dtype)) * norm(self.x0):
            x = np.zeros_like(x)
        return super().verify(x)

    def goal(self, gain: float | None) -> Array:
        goal, b_norm = np.zeros(at.GOAL_SIZE), self.system.b_norm
        if self._homogeneous:
            return goal
        if gain is None:
            goal[at.R], goal[at.R_AX], goal[at.G_AR] = self._btol * b_norm, self._atol, self._atol
        else:
            goal[at.R], goal[at.G_R] = gain * self.tolerance * b_norm, gain * self._atol
        return goal

    def judge(self, point: Point, settled: bool = False) -> float:
        norms, b_norm, r = self.norms, self.system.b_norm, point.norm
        filled = norms > 0
        unit_norm = math.sqrt(np.count_nonzero(filled))
        if self.estimated_norms:
            unit_norm *= _ESTIMATE_MARGIN
        gradient = norm(point.gradient)
        unit_gradient = norm(point.gradient / np.where(filled, norms, math.inf))

        x = point.x - self.centre
        reach = min(self.A_norm * norm(x), unit_norm * norm(norms * x))
        slope = max(ratio(gradient, self.A_norm), ratio(unit_gradient, unit_norm))
        misses = {
            1: ratio(r, self._btol * b_norm + self._atol * reach),
            2: ratio(slope, self._atol * r),
        }
        if self.regularised:  # Both tests could pass with x far from the solution.
            misses = {1: ratio(r, self._btol * b_norm)}
        elif settled:
            self.A_norm = self.frobenius
            size = max(norm(norms * point.x), norm(norms * x))
            noise = _ROUNDINGS * self._rounding() * (b_norm + unit_norm * size)
            slope = max(ratio(gradient, self.A_norm), ratio(unit_gradient, unit_norm))
            misses |= {4: ratio(r, noise), 5: ratio(slope, noise)}
        for code, miss in misses.items():
            if miss <= 1:
                self._code = code
                self.stop(Status.CONVERGED, _MEANINGS[code])
                break
        return min(misses.values())

    def _rounding(self) -> float:
        A, own = self.system.A, epsilon(self._answer_type)
        return max(own, epsilon(A.dtype)) if isinstance(A, ImplicitMatrix) else own

    def _istop(self) -> int:
        if self.status is Status.CONVERGED:
            return self._code
        if self.status is Status.ILL_CONDITIONED:
            return 3 if self.condition >= self.conlim else 6
        return 7

    def finish(self, method: str) -> Result:
        """Return SciPy's tuple."""
        point, a, b = self._final(), self.system.A.scale, self.system.b_scale
        entries: dict[str, Any] = {
            "x": self._answer(point.x),
            "istop": self._istop(),
            "itn": self.iterations,
        }
        r, gradient, A_norm = point.norm / b, norm(point.gradient) / a / b, self.A_norm / a
        if self.use_lsmr:
            entries |= {"normr": r, "normar": gradient, "normA": A_norm}
            entries |= {"condA": max(self.condition, 1.0), "normx": norm(entries["x"])}
        else:
            entries |= {"r1norm": point.residual_norm / b, "r2norm": r, "anorm": A_norm}
            entries |= {"acond": self.condition, "arnorm": gradient}
            entries["xnorm"] = norm(point.x - self.x0) * (a / b)
            entries["var"] = np.zeros(point.x.size)
            if self.variance is not None:
                with np.errstate(over="ignore"):
                    entries["var"] = self.variance * a * a
        result = self.result(entries, method, point.residual_norm)
        result.info = self._info()
        if self._show:
            print(f"\n{method} finished. {self._reason}")
            scalars = (item for item in entries.items() if np.ndim(item[1]) == 0)
            print("   ".join(f"{name} = {value:.6g}" for name, value in scalars))
        return result
