"""Why a square system's residual has stopped falling."""

import math

import numpy as np

from randlin._monitor import ResidualMonitor
from randlin._operators import Matrix
from randlin._result import Status
from randlin._vectors import epsilon, gaussian, norm

# A residual within this many roundings of the terms of A x is at the floor.
_ROUNDINGS = 10
# A residual is orthogonal to the range of A if A^H shrinks it to this multiple of sqrt(epsilon).
_ORTHOGONAL = 10


def at_floor(monitor: ResidualMonitor, A: Matrix, rng: np.random.Generator) -> bool:
    """Tell whether rounding in ``A x`` explains the best residual."""
    x, size = monitor.best
    # Random factors keep the terms from cancelling, whatever the units of the unknowns.
    terms = norm(A.matvec(x * gaussian(rng, len(x), x.dtype)))
    return size <= _ROUNDINGS * epsilon(x.dtype) * terms


def is_inconsistent(monitor: ResidualMonitor, A: Matrix, rng: np.random.Generator) -> bool:
    """Tell whether the best residual is orthogonal to the range of A, as far as can be seen.

    An operator is not asked for its adjoint: a residual in its null space blocks GMRES as well.
    """
    x = monitor.best.x
    r = monitor.system.b - A.matvec(x)
    product = A.rmatvec if A.stored else A.matvec
    # Beside the norm of a few huge rows, every residual would look orthogonal to the others.
    sizes = abs(product(gaussian(rng, len(x), x.dtype)))
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
    tolerance = _ORTHOGONAL * math.sqrt(epsilon(x.dtype))
    return norm(product(r)) <= tolerance * typical * norm(r)


def explain_stall(
    monitor: ResidualMonitor, A: Matrix, rng: np.random.Generator, *, automatic: bool
) -> None:
    """Stop a solve that no method can take further, with the most likely cause."""
    system = monitor.system
    level = f"The relative residual stagnated at {monitor.best.residual_norm / system.b_norm:.1e}"
    if at_floor(monitor, A, rng):
        monitor.stop(
            Status.STAGNATED,
            f"{level}, the floor set by the precision of {system.dtype}. Loosen the tolerance, or "
            "compute more precisely.",
        )
    elif is_inconsistent(monitor, A, rng):
        monitor.stop(Status.INCONSISTENT)
    else:
        advice = (
            "Pass a preconditioner as M"
            if automatic
            else "Raise restart, or use precondition='auto' without M"
        )
        monitor.stop(
            Status.STAGNATED,
            f"{level}. {advice}. If A is singular the system may be inconsistent: use lsqr.",
        )
