"""CG inside a trust region (Steihaug, 1983)."""

import math

from randlin._krylov._base import End, Progress
from randlin._krylov._cg import CG, ConjugateGradient
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import inner, norm
from randlin.preconditioners._base import Given

# Outside the region, steps end once the residual has fallen so far and x is so many radii long.
_SETTLED, _FAR = 0.01, 1.5


class TruncatedCG(CG):
    """Lowers ``x^H A x / 2 - Re(b^H x)`` by CG steps for as long as ``norm(x) <= radius``.

    Plain steps only move outwards. Those under a preconditioner of ours may leave the region and
    come back, so they go on outside it, and the best point within stands for them meanwhile.
    """

    name, continues = "truncated cg", True

    def restart(self, point: Point) -> None:
        super().restart(point)
        self._within: Array | None = None  # That point, with its value and the residual then.
        self._value = self._left_at = math.inf

    def advance(self, steps: int, goal: float) -> Progress:
        state, radius, sizes = self.state, self.system.radius, list[float]()
        state._curvature, roams = self.A.curvature, not isinstance(self.M, (Given, type(None)))
        for _ in range(steps):
            state.aim()
            if not math.isfinite(state.pq):
                return Progress(sizes, End.NONFINITE)
            if self._within is not None and not (state.rho > 0 and state.pq > 0):
                return Progress(sizes, End.BOUNDARY)
            if state.rho <= 0 and state._apply is not None:  # M is not positive definite.
                state = self.state = ConjugateGradient(self.A.curvature, None, state.x, state.r)
                state.aim()
            if state.rho <= 0:
                return Progress(sizes, End.BREAKDOWN)
            reach = math.inf if self._within is not None else _to_boundary(state.x, state.p, radius)
            if state.pq <= 0:
                # Without a boundary to run to, only a first step is taken: the steepest descent.
                alpha = reach if radius < math.inf else (not state.x.any()) / self.A.scale
                return Progress([*sizes, state.move(alpha)], End.NEGATIVE_CURVATURE)
            if (alpha := state.rho / state.pq) > reach:
                self._left_at, alpha = state.move(reach), alpha - reach
                if not roams:
                    return Progress([*sizes, self._left_at], End.BOUNDARY)
                self._keep(1.0)
            sizes.append(state.move(alpha))
            if self._within is not None and self._stays_out(sizes[-1], goal):
                return Progress(sizes, End.BOUNDARY)
            if sizes[-1] <= goal:
                return Progress(sizes, End.GOAL)
        return Progress(sizes, End.STEPS)

    def _keep(self, factor: float) -> None:
        """Let this multiple of x stand for it, if that is the lowest point so far."""
        x, r = self.state.x, self.state.r
        along = inner(self.system.b, x)
        value = factor * (factor * (along - inner(r, x)) / 2 - along)
        if value < self._value or self._within is None:
            self._within, self._value = factor * x, value

    def _stays_out(self, residual: float, goal: float) -> bool:
        """Follow a step from outside the region, and tell whether the solution lies there."""
        radii = norm(self.state.x) / self.system.radius
        if radii <= 1:
            self._within = None
            return False
        self._keep(1 / radii)
        return residual <= goal or (radii > _FAR and residual < _SETTLED * self._left_at)

    def iterate(self) -> Array:
        return super().iterate() if self._within is None else self._within.copy()


class DescendingCG(TruncatedCG):
    """The same for the automatic choice. An exact inverse would lead it straight to a saddle."""

    takes = ("definite",)  # type: ignore[assignment]


def _to_boundary(x: Array, p: Array, radius: float) -> float:
    """Return the ``tau >= 0`` for which ``norm(x + tau p) == radius``."""
    if radius == math.inf:
        return radius
    length = norm(p)
    along, room = inner(x, p) / length / radius, max(1 - (norm(x) / radius) ** 2, 0)
    root = math.sqrt(along**2 + room)
    return (room / (root + along) if along > 0 else root - along) * radius / length
