"""The end of a square solve that has failed: its status, its message and the point it returns."""

import numpy as np

from randlin._convergence import Monitor, ResidualCriterion
from randlin._krylov._cg import CG
from randlin._krylov._gmres import GMRES
from randlin._krylov._run import Run
from randlin._problem import Problem
from randlin._problem._symmetry import DIFFERENCE_NOISE, is_hermitian
from randlin._result import Status
from randlin._stopping import _causes
from randlin._system import Point
from randlin._vectors import norm
from randlin.preconditioners._base import Preconditioner

# A residual up to this many times the least one is as good. An x that has run off along the null
# space can seem that much better by rounding.
_AS_GOOD = 1 + 1e-4
# Products are noisy if they lose this many times more of their linearity than rounding would.
_NOISY = 10

_LEVEL = "The relative residual stagnated"


def note_asymmetric_m(monitor: Monitor) -> None:
    """Name the caller's M as the cause of a failure, if it lacks the symmetry that is needed."""
    M, slow = monitor.system.M, monitor.status in (Status.MAX_ITERATIONS, Status.STAGNATED)
    if M is not None and slow and monitor.iterations and not is_hermitian(M, DIFFERENCE_NOISE):
        monitor.note("M is not symmetric (Hermitian), which this method needs. Use gmres.")


def fill_in_level(monitor: Monitor, point: Point) -> None:
    """Make the message quote the residual of the point that is returned."""
    relative = point.residual_norm / (monitor.system.b_norm or 1.0)
    monitor.reason = monitor.reason.replace(_LEVEL, f"{_LEVEL} at {relative:.1e}")


def stop_at_floor(criterion: ResidualCriterion) -> None:
    """End a solve that rounding or noise holds up."""
    criterion.monitor.stop(
        Status.STAGNATED,
        f"{_LEVEL}, the floor set by the precision of {criterion.system.dtype} or by "
        "noise in the products. Loosen the tolerance, or compute more precisely.",
    )


def stop_inconsistent(problem: Problem, criterion: ResidualCriterion) -> None:
    """End a solve that has reached the least residual, unless an earlier x did clearly better."""
    best = criterion.best
    if criterion.latest.norm > _AS_GOOD * best.norm + _causes.rounding(problem, best.x):
        stop_at_floor(criterion)
    else:
        criterion.best = criterion.latest
    criterion.monitor.stop(
        Status.INCONSISTENT,
        "The system is inconsistent: A is singular and b has a part in its null space. "
        "x is the least-squares solution.",
    )


def explain(problem: Problem, criterion: ResidualCriterion, floor: float, automatic: bool) -> None:
    """Stop a solve that no method can take further, with the most likely cause."""
    monitor, r = criterion.monitor, criterion.best.r
    if _causes.at_floor(problem, criterion):
        stop_at_floor(criterion)
    elif problem.assume == "pos" and (cause := _causes.not_definite(problem)):
        monitor.stop(Status.BREAKDOWN, cause)
    elif _causes.unreachable(problem, floor, criterion) or _causes.is_orthogonal(problem, r):
        monitor.stop(Status.INCONSISTENT)
    else:
        advice = "Pass a preconditioner as M" if automatic else "Use precondition='auto' without M"
        monitor.stop(
            Status.STAGNATED,
            f"{_LEVEL}. {advice}. If A is singular the system may be inconsistent: use lsqr.",
        )


def best_point(
    problem: Problem, criterion: ResidualCriterion, run: Run, step: Point | None, noisy: bool
) -> Point:
    """Return the best point in the measure of the last run's own method.

    `step` is the best point other than zero. `noisy` says that the products are known to be so.
    """
    monitor, latest, best = criterion.monitor, criterion.latest, criterion.best
    status, is_cg = monitor.status, isinstance(run.recurrence, CG)
    if status in (Status.BOUNDARY, Status.NEGATIVE_CURVATURE):
        return latest
    if status is Status.INCONSISTENT and latest.norm <= _AS_GOOD * best.norm:
        return latest  # The least-squares solution, which is the shorter.
    if status is Status.MAX_ITERATIONS and is_cg and (problem.indefinite or run.stalled(5)):
        if cause := _causes.not_definite(problem):
            monitor.note(cause)
        is_cg = not cause
    # The last iterate should be the best in the norm that a definite A or the given M defines.
    cut_short = status in (Status.MAX_ITERATIONS, Status.CALLBACK) and latest is not best
    given = run.method.M if run.plain else None
    if cut_short and given and isinstance(run.recurrence, GMRES):
        cut_short = _lower_under(given, latest, best)  # An M that varies can spoil it.
    if cut_short and (is_cg or given):
        return latest
    # Noise can make every step look worse than none, and Newton's method cannot use none.
    if step is None or best.x.any() or problem.A.stored or status is Status.BREAKDOWN:
        return best
    noisy |= _causes.nonlinearity(problem, step.x) > _NOISY * _causes.rounding(problem, step.x)
    return step if noisy else best


def _lower_under(M: Preconditioner, point: Point, other: Point) -> bool:
    """Tell whether `point` has the lower residual after a product with `M`."""
    images = np.empty((2, len(point.r)), point.r.dtype)
    M._apply(point.r, images[0])
    M._apply(other.r, images[1])
    return norm(images[0]) <= norm(images[1])
