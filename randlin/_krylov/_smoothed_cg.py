"""Three uses of CG on systems that are not definite, each with a residual that never rises."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from randlin import _kernels
from randlin._krylov._cg import ConjugateGradient
from randlin._krylov._gmres import REVIEW_PERIOD, GoOn
from randlin._monitor import ResidualMonitor
from randlin._monitor._cycles import wants_iterate
from randlin._operators import Matrix
from randlin._typing import Apply, Array
from randlin._vectors import combine, epsilon, inner, magnitude, norm
from randlin.preconditioners._kaczmarz import KaczmarzSweep

# A round has stalled when its residual has not fallen by a tenth in the later half of its steps,
# nor in this many times sqrt(n) of them. Plateaus grow with the diameter of a mesh.
_PLATEAU = 20
# CG has nothing left to gain once its own residual has fallen to this many epsilons.
_SPENT = 10
# The least residual is reached when its cosine with the range of A is this small.
_ORTHOGONAL = 1e-9

# From a residual r, a source yields points d and their residuals r - A d until it has no more.
Source = Callable[[Array], Iterator[tuple[Array, Array]]]


def on_sweeps(A: Matrix, M: KaczmarzSweep, r: Array) -> Iterator[tuple[Array, Array]]:
    """Accelerate Kaczmarz sweeps: CGMN (Björck and Elfving, 1979).

    A double sweep is ``u -> Q u + c``, and ``I - Q`` is Hermitian positive semidefinite for any A.
    """
    c = M._first_sweep(r)
    u, d, s = np.zeros((3, len(r)), c.dtype)
    zero = np.zeros_like(c)

    def curvature(p: Array, q: Array) -> float:
        q[:] = p
        M._sweep(zero, q)
        combine(1.0, p, -1.0, q)
        return inner(p, q)

    for _ in _steps(ConjugateGradient(curvature, None, u, c)):
        A.matvec(np.multiply(u, M._columns, out=d), s)
        combine(1.0, r, -1.0, s)
        yield d, s


def on_hermitian(A: Matrix, apply: Apply, r: Array) -> Iterator[tuple[Array, Array]]:
    """Run preconditioned CG on an indefinite A. Smoothed, this is symmetric QMR."""
    cg = ConjugateGradient(A.curvature, apply, np.zeros_like(r), r.copy())
    for _ in _steps(cg):
        yield cg.x, cg.r


def on_normal_equations(A: Matrix, r: Array) -> Iterator[tuple[Array, Array]]:
    """Run CG on ``A^H A d = A^H r``, which finds the least residual of an inconsistent system."""
    s = r.astype(np.promote_types(r.dtype, np.float64))
    image = np.empty_like(s)

    def curvature(p: Array, q: Array) -> float:
        A.rmatvec(A.matvec(p, image), q)
        return inner(image, image)

    cg = ConjugateGradient(curvature, None, np.zeros_like(s), A.rmatvec(s))
    for size in _steps(cg):
        combine(-cg.alpha, image, 1.0, s)
        yield cg.x, s
        if size * math.sqrt(inner(cg.p, cg.p) / cg.pq) < _ORTHOGONAL * norm(s):
            return


def _steps(cg: ConjugateGradient) -> Iterator[float]:
    floor = _SPENT * epsilon(cg.r.dtype) * norm(cg.r)
    while (size := cg.step()) is not None and size < math.inf:
        yield size
        if size <= floor:
            return


def smoothed(
    source: Source,
    monitor: ResidualMonitor,
    x: Array,
    r: Array,
    go_on: GoOn,
    plateau: float = _PLATEAU,
) -> bool:
    """Follow a source by minimal residual smoothing, updating `x` and `r` in place.

    Each round ends with a true residual, from which the next one starts. Returns whether the
    rounds have stalled.
    """
    plateau *= math.sqrt(len(x))
    while monitor.running:
        before = size = norm(r)
        correction, base = np.zeros_like(x), x.copy()
        dismissed, monitor.idle = False, 0
        for steps, (d, s) in enumerate(source(r.copy()), 1):
            size = _kernels.arnoldi.smooth(correction, r, d, s)
            if not size < math.inf:
                break
            monitor.record(size, base + correction if wants_iterate(monitor) else None)
            if size <= monitor.trigger or not monitor.running:
                break
            if steps % REVIEW_PERIOD == 0:
                dismissed = not go_on()
                if dismissed or monitor.idle > max(plateau, steps / 2):
                    break
        # A direction can run off along the null space until its product overflows.
        if magnitude(correction) < float(np.finfo(x.dtype).max) ** 0.75:
            x += correction
        claimed = size <= monitor.trigger
        r[:] = monitor.confirm(x) if claimed else monitor.verify(x)
        if dismissed:
            break
        if not claimed and monitor.latest.residual_norm > before / 2:
            return True
    return False
