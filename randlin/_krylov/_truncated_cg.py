"""CG inside a trust region (Steihaug, 1983)."""

import math

from randlin._krylov._base import End, Progress
from randlin._krylov._cg import CG, ConjugateGradient
from randlin._typing import Array
from randlin._vectors import inner, norm


class TruncatedCG(CG):
    """Lowers ``x^H A x / 2 - Re(b^H x)`` by CG steps for as long as ``norm(x) <= radius``."""

    name = "truncated cg"

    def advance(self, steps: int, goal: float) -> Progress:
        state, radius, sizes = self.state, self.system.radius, list[float]()
        for _ in range(steps):
            state.aim()
            if not math.isfinite(state.pq):
                return Progress(sizes, End.NONFINITE)
            if state.rho <= 0 and state._apply is not None:  # M is not positive definite.
                state = self.state = ConjugateGradient(self.A.curvature, None, state.x, state.r)
                state.aim()
            if state.rho <= 0:
                return Progress(sizes, End.BREAKDOWN)
            reach = _to_boundary(state.x, state.p, radius)
            if state.pq <= 0:
                # Without a boundary to run to, only a first step is taken: the steepest descent.
                alpha = reach if radius < math.inf else (not state.x.any()) / self.A.scale
                return Progress([*sizes, state.move(alpha)], End.NEGATIVE_CURVATURE)
            if state.rho / state.pq > reach:
                return Progress([*sizes, state.move(reach)], End.BOUNDARY)
            sizes.append(state.move(state.rho / state.pq))
            if sizes[-1] <= goal:
                return Progress(sizes, End.GOAL)
        return Progress(sizes, End.STEPS)


def _to_boundary(x: Array, p: Array, radius: float) -> float:
    """Return the ``tau >= 0`` for which ``norm(x + tau p) == radius``."""
    if radius == math.inf:
        return radius
    length = norm(p)
    along, room = inner(x, p) / length / radius, max(1 - (norm(x) / radius) ** 2, 0)
    root = math.sqrt(along**2 + room)
    return (room / (root + along) if along > 0 else root - along) * radius / length
