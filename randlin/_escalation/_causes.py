"""Why the residual of a square system misleads, or has stopped falling."""

import math

import numpy as np

from randlin._analysis import Analysis
from randlin._monitor import ResidualCriterion
from randlin._result import Status
from randlin._system import System
from randlin._typing import Array
from randlin._vectors import epsilon, gaussian, noise, norm

# A relative asymmetry beyond this is neither rounding nor the noise of finite differences.
ASYMMETRIC = 1e-2
# A residual within this many roundings of the terms of A x is at the floor.
_ROUNDINGS = 10
# A residual is orthogonal to the range of A if A^H shrinks it to this multiple of sqrt(epsilon).
_ORTHOGONAL = 10
# A row, or an entry of b, is huge from this many times the typical one.
_HUGE = 1e3
# Entries of b that are looked at to tell whether a few of them dominate.
_SAMPLE = 64

SINGULAR_M = "M is singular or indefinite. Try without it."


def hiding_rows(facts: Analysis, system: System) -> Array | None:
    """Return weights that bring huge rows down to the typical size, if they dominate b."""
    b, A = system.b, facts.known
    sample = np.sort(abs(b[:: 1 + len(b) // _SAMPLE]))
    if _HUGE * float(sample[len(sample) // 4]) * math.sqrt(len(b)) > system.b_norm:
        return None
    if A.stored:
        sizes = np.sqrt(A.row_squares())
    else:
        sizes = abs(A.matvec(noise(facts.rng, len(b), b.dtype))).astype(np.float64)
    typical = float(np.median(sizes[:: 1 + len(b) // 1024]))
    if not 0 < _HUGE * typical < sizes.max() < math.inf:
        return None
    weights = np.divide(typical, sizes, out=np.ones(len(b)), where=sizes > _HUGE * typical)
    return weights if 0 < norm(weights * b) < system.b_norm / 10 else None


def rounding(facts: Analysis, x: Array) -> float:
    """Return the size of the rounding errors in ``A x``."""
    # Random factors keep the terms from cancelling, whatever the units of the unknowns.
    return epsilon(x.dtype) * norm(facts.known.matvec(x * noise(facts.rng, len(x), x.dtype)))


def at_floor(facts: Analysis, criterion: ResidualCriterion) -> bool:
    """Tell whether rounding, or noise in the products, explains the best residual."""
    A, x, level = facts.A, criterion.best.x, rounding(facts, criterion.best.x)
    if not A.stored:  # What an operator loses of linearity is its noise.
        part = x * noise(facts.rng, len(x), x.dtype)
        level = max(level, norm(A.matvec(part) + A.matvec(x - part) - A.matvec(x)) / 4)
    return criterion.weights is None and criterion.best.norm <= _ROUNDINGS * level


def unreachable(facts: Analysis, floor: float, criterion: ResidualCriterion) -> bool:
    """Tell whether the part of b in the null space is beyond the tolerance, rounding and noise."""
    system = criterion.system
    return floor > max(
        criterion.trigger, (100 * epsilon(system.dtype) + facts.noise) * system.b_norm
    )


def is_orthogonal(facts: Analysis, r: Array) -> bool:
    """Tell whether a residual is orthogonal to the range of A, as far as can be seen.

    An operator is not asked for its adjoint: a residual in its null space blocks GMRES as well.
    """
    A = facts.known
    product = A.rmatvec if A.stored else A.matvec
    # Beside the norm of a few huge rows, every residual would look orthogonal to the others.
    sizes = abs(product(gaussian(facts.rng, len(r), r.dtype)))
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
    return norm(product(r)) <= _ORTHOGONAL * math.sqrt(epsilon(r.dtype)) * typical * norm(r)


def not_definite(facts: Analysis) -> str:
    """Say what CG has found wrong with A, if anything."""
    if facts.asymmetry > ASYMMETRIC:
        return "A is not symmetric (Hermitian), which CG needs. Use gmres."
    if facts.indefinite:
        return "A is indefinite, and CG needs a positive definite matrix. Use gmres."
    return ""


def _level(criterion: ResidualCriterion) -> str:
    relative = criterion.best.residual_norm / criterion.system.b_norm
    return f"The relative residual stagnated at {relative:.1e}"


def stop_at_floor(criterion: ResidualCriterion) -> None:
    """End a solve that rounding or noise holds up."""
    criterion.monitor.stop(
        Status.STAGNATED,
        f"{_level(criterion)}, the floor set by the precision of {criterion.system.dtype} or by "
        "noise in the products. Loosen the tolerance, or compute more precisely.",
    )


def stop_inconsistent(facts: Analysis, criterion: ResidualCriterion) -> None:
    """End a solve that has reached the least residual, unless an earlier x did clearly better."""
    best = criterion.best
    # Rounding lets an x that has run off along the null space seem a little better.
    if criterion.latest.norm > (1 + 1e-4) * best.norm + rounding(facts, best.x):
        stop_at_floor(criterion)
    else:
        criterion.best = criterion.latest
    criterion.monitor.stop(
        Status.INCONSISTENT,
        "The system is inconsistent: A is singular and b has a part in its null space. "
        "x is the least-squares solution.",
    )


def explain(facts: Analysis, criterion: ResidualCriterion, floor: float, automatic: bool) -> None:
    """Stop a solve that no method can take further, with the most likely cause."""
    monitor = criterion.monitor
    if at_floor(facts, criterion):
        stop_at_floor(criterion)
    elif facts.assume == "pos" and (cause := not_definite(facts)):
        monitor.stop(Status.BREAKDOWN, cause)
    elif unreachable(facts, floor, criterion) or is_orthogonal(facts, criterion.best.r):
        monitor.stop(Status.INCONSISTENT)
    else:
        advice = "Pass a preconditioner as M" if automatic else "Use precondition='auto' without M"
        monitor.stop(
            Status.STAGNATED,
            f"{_level(criterion)}. {advice}. "
            "If A is singular the system may be inconsistent: use lsqr.",
        )
