"""CG inside a trust region (Steihaug, 1983)."""

import math

from randlin._krylov._cg import ConjugateGradient
from randlin._monitor import ResidualMonitor
from randlin._result import Status
from randlin._typing import Apply, Array
from randlin._vectors import inner, norm


def truncated_cg(monitor: ResidualMonitor, apply: Apply | None, radius: float) -> Array:
    """Lower ``x^H A x / 2 - Re(b^H x)`` by CG steps for as long as ``norm(x) <= radius``."""
    x, r = monitor.start()
    A = monitor.system.A
    cg = ConjugateGradient(A.curvature, apply, x, r)
    while monitor.running:
        cg.aim()
        if not math.isfinite(cg.pq):
            monitor.stop(Status.NONFINITE)
        elif cg.rho == 0 and apply is None:
            monitor.stop(Status.STAGNATED)
        elif cg.rho <= 0 and apply is not None:
            monitor.note("Dropped the preconditioner, which is not positive definite.")
            apply, cg = None, ConjugateGradient(A.curvature, None, x, cg.r)
        elif cg.pq <= 0:
            # Without a boundary to run to, only a first step is taken: that of steepest descent.
            alpha = _to_boundary(x, cg.p, radius) if radius < math.inf else (not x.any()) / A.scale
            monitor.stop(Status.NEGATIVE_CURVATURE, "Stopped on nonpositive curvature.")
            monitor.record(cg.move(alpha), x)
        elif (alpha := cg.rho / cg.pq) > (reach := _to_boundary(x, cg.p, radius)):
            monitor.stop(Status.BOUNDARY, "Stopped at the boundary of the trust region.")
            monitor.record(cg.move(reach), x)
        else:
            size = cg.move(alpha)
            monitor.record(size, x)
            if size <= monitor.trigger:
                cg = ConjugateGradient(A.curvature, apply, x, monitor.confirm(x))
    return x


def _to_boundary(x: Array, p: Array, radius: float) -> float:
    """Return the ``tau >= 0`` for which ``norm(x + tau p) == radius``."""
    if radius == math.inf:
        return radius
    length = norm(p)
    along, room = inner(x, p) / length / radius, max(1 - (norm(x) / radius) ** 2, 0)
    root = math.sqrt(along**2 + room)
    return (room / (root + along) if along > 0 else root - along) * radius / length
