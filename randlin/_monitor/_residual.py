"""Success as ``norm(b - A x) <= max(atol, rtol * norm(b))``, recomputed from A."""

import math
from typing import NamedTuple

import numpy as np

from randlin import _checks
from randlin._monitor._base import Monitor
from randlin._result import Result, Status
from randlin._system import System
from randlin._typing import Array, Callback
from randlin._vectors import combine, epsilon, magnitude, norm

# Failed confirmations in a row, none of which halved the true residual, that end a solve.
# More of them squeeze out a last fraction of a digit.
_STRIKES = 3
# The product of two numbers within this factor of 1 is far from the ends of single precision.
_ORDINARY = 1e12


class Verified(NamedTuple):
    """A point and the norm of its recomputed residual."""

    x: Array
    residual_norm: float


class ResidualMonitor(Monitor):
    """A monitor that alone may declare a system solved, and only from a recomputed residual.

    With ``normal=True``, ``norm(A^H r) <= rtol * norm(A^H b)`` is a success too.

    Attributes
    ----------
    target : float
        The residual norm to reach.
    trigger : float
        Call `confirm` when an estimate falls to this. It exceeds a target that is below rounding.
    latest, best : Verified
        The point verified last, and the one with the least residual.
    normal_ratio : float
        ``norm(A^H r) / norm(A^H b)`` at the last verification, if `normal`.
    """

    def __init__(
        self,
        system: System,
        *,
        rtol: float,
        atol: float,
        maxiter: int,
        callback: Callback | None = None,
        progress: bool = False,
        normal: bool = False,
    ) -> None:
        super().__init__(system, maxiter=maxiter, callback=callback, progress=progress)
        self.rtol = _checks.nonnegative(rtol, "rtol")
        atol = _checks.nonnegative(atol, "atol")
        relative = self.rtol * system.b_norm if system.b_norm else 0.0
        self.target = max(atol * system.b_scale, relative)
        self.trigger = max(self.target, epsilon(system.dtype) * system.b_norm / 2)
        self.normal = normal
        self.normal_ratio = math.inf
        self.latest = self.best = Verified(system.start(), math.inf)
        self._normal_reference: float | None = None
        self._last_confirmed = math.inf
        self._strikes = 0

    def start(self) -> tuple[Array, Array]:
        """Return the starting point and its residual. The solve may be over already.

        A method that takes over from another starts at the best point verified so far.
        """
        system = self.system
        if self.history:
            x = self.best.x.copy()
            untouched = not self.iterations and system.x0 is None
            return x, system.b.copy() if untouched or not self.running else self.verify(x)
        x = system.start() if system.b_norm else np.zeros_like(self.latest.x)
        if system.x0 is None or not system.b_norm:
            r = system.b.copy()
            self._judge(Verified(np.zeros(x.shape, x.dtype), system.b_norm))
        else:
            r = self.verify(x)
        self.begin(self.latest.residual_norm)
        if not self.running:
            system.A.require_finite()
        return x, r

    def verify(self, x: Array) -> Array:
        """Return the true residual of `x`, and stop if it meets the tolerance or is not finite."""
        r, size = self._residual(x)
        if size <= self.target and self.system.A.stored and r.dtype.char in "fF":
            # Single-precision rounding can hide a miss, so double precision must agree.
            size = max(size, self._residual(x.astype(np.promote_types(x.dtype, float)))[1])
        self._judge(Verified(x.copy(), size))
        if self.normal and self.status is not Status.CONVERGED and math.isfinite(size):
            self._judge_normal(r)
        return r

    def confirm(self, x: Array) -> Array:
        """Verify a success that an estimate claims, and stop if such claims keep failing."""
        r = self.verify(x)
        size = self.latest.residual_norm
        if size < self._last_confirmed / 2:
            self._last_confirmed, self._strikes = size, 0
        elif self.running:
            self._strikes += 1
            if self._strikes >= _STRIKES:
                self.stop(
                    Status.STAGNATED,
                    f"The relative residual stagnated at {size / self.system.b_norm:.1e}, the "
                    f"floor set by the precision of {self.system.dtype} or by noise in the "
                    "products. Loosen the tolerance, or compute more precisely.",
                )
        return r

    def _residual(self, x: Array) -> tuple[Array, float]:
        r = self.system.A.matvec(x)
        return r, norm(r, combine(1.0, self.system.b, -1.0, r))

    def _judge(self, point: Verified) -> None:
        if not math.isfinite(point.residual_norm):
            self.latest = point._replace(residual_norm=math.inf)
            self.stop(Status.NONFINITE)
            return
        self.latest = point
        if point.residual_norm <= self.best.residual_norm:
            self.best = point
        if point.residual_norm <= self.target:
            self.stop(Status.CONVERGED)

    def _judge_normal(self, r: Array) -> None:
        A = self.system.A
        if self._normal_reference is None:
            self._normal_reference = norm(A.rmatvec(self.system.b))
        size = norm(A.rmatvec(r))
        self.normal_ratio = size / self._normal_reference if self._normal_reference else math.inf
        if size <= self.rtol * self._normal_reference:
            self.stop(Status.CONVERGED, "The tolerance is met in the least-squares sense.")

    def _settle(self, x: Array) -> Array:
        """Return `x` in the caller's units, and see that exactly this point was verified last."""
        system = self.system
        size, factor = norm(x), system.A.scale / system.b_scale
        if (
            x is self.latest.x
            and 1 / _ORDINARY < min(size, factor) <= max(size, factor) < _ORDINARY
        ):
            return x * factor
        if not math.isfinite(size):
            x = self.best.x
        answer = system.to_caller(x)
        if not math.isfinite(magnitude(answer)):
            answer = np.zeros_like(answer)
        returned = system.from_caller(answer)  # Differs from x after overflow or underflow.
        if not np.array_equal(returned, self.latest.x):
            claimed = self.status is Status.CONVERGED
            if claimed:
                self.running, self.status = True, None
            self.verify(returned)
            if claimed:
                self.stop(
                    Status.BREAKDOWN,
                    f"The solution is out of the range of {system.dtype}. Rescale A or b.",
                )
        return answer

    def finish(self, x: Array, method: str, *, sweep: int = 1, limit: int | None = None) -> Result:
        """Verify `x`, unless that was just done, and return SciPy's ``(x, info)``.

        `limit` is the ``info`` for a reached limit, where the caller's ``maxiter`` does not count
        iterations.
        """
        answer = self._settle(x)
        if self.status is Status.CONVERGED:
            info = 0
        elif self.status is Status.NONFINITE:
            info = -1
        elif self.status is Status.MAX_ITERATIONS and limit is not None:
            info = max(limit, 1)
        else:
            info = max(self.iterations, 1)
        return self.result({"x": answer, "info": info}, method, self.latest.residual_norm, sweep)
