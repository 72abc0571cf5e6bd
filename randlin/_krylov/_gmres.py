"""The outer iterations of GMRES: restarted, and flexible."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from randlin import _kernels
from randlin._krylov._arnoldi import Arnoldi
from randlin._monitor import ResidualMonitor
from randlin._monitor._cycles import CycleMonitor, wants_iterate
from randlin._operators import Matrix
from randlin._result import Status
from randlin._typing import Apply, Array
from randlin._vectors import combine, epsilon, magnitude, norm

# Steps between the questions whether to go on, within a long cycle.
REVIEW_PERIOD = 20
# Restarting has stalled after this many cycles that together gain less than this fraction.
_IDLE_CYCLES, _LEAST_GAIN = 25, 1e-5
# A cycle that ran out of directions is repeated only if it gained this fraction.
_WORTH_REPEATING = 1e-3
# Corrections that the flexible iteration keeps, at two vectors each.
_OUTER_VECTORS = 20
# Long cycles have stalled after this many in a row that each gain less than this fraction.
_IDLE_LONG_CYCLES, _LEAST_LONG_GAIN = 4, 0.01

GoOn = Callable[[], bool]


def composed(first: Apply | None, second: Apply | None, like: Array) -> Apply:
    """Return the product that applies `first` and then `second`. One of them may be None."""
    if first is None or second is None:
        only = first or second
        assert only is not None
        return only
    between = np.empty_like(like)

    def product(v: Array, out: Array) -> None:
        first(v, between)
        second(between, out)

    return product


def restarted(
    monitor: ResidualMonitor,
    arnoldi: Arnoldi,
    x: Array,
    r: Array,
    go_on: GoOn,
    *,
    left: Matrix | None = None,
    right: Apply | None = None,
) -> bool:
    """Run cycles from `x` and its residual `r`, both updated in place. Return whether they stall.

    The product of `arnoldi` already includes the `left` or `right` preconditioner. A cycle ends at
    the step at which SciPy's does, so the iterates are the same.
    """
    system, eps = monitor.system, epsilon(x.dtype)
    z = r if left is None else left.matvec(r)
    size = reference = norm(z)
    whole = system.b_norm if left is None else size
    if left is not None and system.x0 is not None:
        whole = norm(left.matvec(system.b))
    goal = whole * min(1.0, monitor.trigger / system.b_norm)
    caution, idle, doubtful = 1.0, 0, False
    while monitor.running:
        if not 0 < size < math.inf:
            if size:
                monitor.stop(Status.NONFINITE)
            else:
                monitor.stop(Status.BREAKDOWN, "M is singular: it maps the residual to zero.")
            break
        weight = 1.0 if left is None else size / norm(r)
        if left is not None and isinstance(monitor, CycleMonitor):
            monitor.weight = weight / left.scale
        arnoldi.start(z, size)
        d, dismissed = _cycle(monitor, arnoldi, x, goal, weight, go_on, right)
        if d is None:
            return True
        x += d
        # Under a preconditioner of ours the cycles have another length than the caller's.
        if right is None and not dismissed and isinstance(monitor, CycleMonitor):
            monitor.end_cycle(x)
        r[:] = monitor.confirm(x) if doubtful else monitor.verify(x)
        if not monitor.running or dismissed:
            break

        z = r if left is None else left.matvec(r)
        before, size = size, norm(z)
        doubtful = size > 2 * arnoldi.estimate
        reference, idle = (
            (size, 0) if size < (1 - _LEAST_GAIN) * reference else (reference, idle + 1)
        )
        spent = arnoldi.exhausted and not doubtful and size > (1 - _WORTH_REPEATING) * before
        if spent or idle >= _IDLE_CYCLES:
            return True
        caution = max(eps, caution / 4) if arnoldi.estimate <= goal else min(1.0, 1.5 * caution)
        goal = arnoldi.estimate * min(caution, monitor.trigger / monitor.latest.residual_norm)
        if doubtful and size > before / 2:  # At the floor of noise, a short cycle does as well.
            goal = max(goal, size / 4)
        elif not go_on():
            break
    return False


def flexible(
    monitor: ResidualMonitor,
    arnoldi: Arnoldi,
    A: Matrix,
    x: Array,
    r: Array,
    go_on: GoOn,
    *,
    right: Apply | None = None,
) -> bool:
    """Minimise the residual over the corrections of inexact cycles. Return whether that stalls.

    This is GMRESR (van der Vorst and Vuik, 1994). The residual cannot rise, however poor a cycle
    is, which makes it a safe home for sketched cycles (Güttel and Pearson, 2025).
    """
    kept: deque[tuple[Array, Array]] = deque(maxlen=_OUTER_VECTORS)
    idle = 0
    while monitor.running:
        size = norm(r)
        arnoldi.start(r, size)
        # The estimate of a sketched cycle is good to about a tenth.
        d, dismissed = _cycle(monitor, arnoldi, x, 0.9 * monitor.trigger, 1.0, go_on, right)
        if d is None:
            return True
        c = A.matvec(d)
        for d_old, c_old in kept:
            beta, _ = _kernels.arnoldi.remove(c_old, c)
            combine(-beta, d_old, 1.0, d)
        length = norm(c)
        if not 0 < length < math.inf:
            return True
        kept.append((d / length, c / length))
        d, c = kept[-1]
        alpha, recurred = _kernels.arnoldi.remove(c, r)
        combine(alpha, d, 1.0, x)
        claimed = min(recurred, arnoldi.estimate) <= monitor.trigger
        r[:] = monitor.confirm(x) if claimed and recurred < size / 2 else monitor.verify(x)
        reached = monitor.latest.residual_norm
        if reached > 2 * recurred:  # Rounding or noise has broken the link between c and d.
            kept.clear()
        idle = idle + 1 if reached > (1 - _LEAST_LONG_GAIN) * size else 0
        if idle >= _IDLE_LONG_CYCLES:
            return True
        if dismissed or (monitor.running and not go_on()):
            break
    return False


def _cycle(
    monitor: ResidualMonitor,
    arnoldi: Arnoldi,
    x: Array,
    goal: float,
    weight: float,
    go_on: GoOn,
    right: Apply | None,
) -> tuple[Array | None, bool]:
    """Return a cycle's correction, or None if it is not finite, and whether `go_on` ended it."""
    long = arnoldi.length > 2 * REVIEW_PERIOD

    def correction() -> Array:
        d = arnoldi.solution()
        if right is not None:
            right(d.copy(), d)
        return d

    dismissed = False
    while monitor.running and not arnoldi.finished and not dismissed:
        estimate = arnoldi.step()
        if math.isnan(estimate):
            if right is None:  # The failure of our own preconditioner only ends its turn.
                monitor.stop(Status.NONFINITE)
            return None, False
        monitor.record(estimate / weight, x + correction() if wants_iterate(monitor) else None)
        if estimate <= goal:
            break
        if long and monitor.running and not arnoldi.finished:
            dismissed = arnoldi.steps % REVIEW_PERIOD == 0 and not go_on()
    d = correction()
    return d if magnitude(d) < math.inf else None, dismissed
