"""Estimates of the error in x, for where it may be far larger than the residual suggests.

Each returns the factor by which the error exceeds what is accepted.
"""

import math

import numpy as np

from randlin._convergence._least_squares import ratio
from randlin._kernels import _slots as at
from randlin._krylov._run import Method
from randlin._problem import Problem
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, norm

# The error in x that is accepted, over the tolerance. Plain steps leave about as many times the
# tolerance as they number, so their forecast sets it, within these bounds.
_LEAST_AMPLIFICATION, _MOST_AMPLIFICATION = 10, 1000
# The same for plain least squares, where lower is more accurate, and slower than SciPy's rule.
_PLAIN_AMPLIFICATION = 1e3
# The same for what a preconditioner has let into directions that only the damping sees.
_DAMPED_AMPLIFICATION = 100


def excess_under_preconditioner(
    problem: Problem, method: Method, point: Point, tolerance: float
) -> float:
    """Compare ``M r``, which is near the error, with what plain steps would leave."""
    candidate, M = method.candidate, method.M
    if candidate is None or M is None or candidate.gives not in ("definite", "general"):
        return 0.0
    error = np.empty_like(point.r)
    M._apply(point.r, error)
    problem.null_space.remove(error)
    amplification = min(max(problem.steps, _LEAST_AMPLIFICATION), _MOST_AMPLIFICATION)
    accepted = amplification * tolerance * norm(point.x)
    return norm(error) / accepted if accepted else 0.0


def excess_of_plain_steps(problem: LeastSquaresProblem, state: Array, tolerance: float) -> float:
    """Bound the error from the `state` of a bidiagonalisation."""
    r, gradient, square, x = state[[at.R_NORM, at.AR_NORM, at.INVERSE_SQUARE, at.X_NORM]].tolist()
    if damping := problem.damp**2:
        square = min(square, 1 / damping)
    accepted = _PLAIN_AMPLIFICATION * tolerance * max(x, norm(problem.x0))
    return min(min(r * math.sqrt(square), gradient * square) / accepted, 100.0) if accepted else 0.0


def excess_under_damping(problem: LeastSquaresProblem, point: Point, tolerance: float) -> float:
    """Bound the error by ``gradient / damp^2``. Rounding may keep that from ever being enough."""
    size, gradient = norm(point.x - problem.x0), norm(point.gradient)
    wanted = _DAMPED_AMPLIFICATION * tolerance * problem.damp**2 * size
    floor = epsilon(float) * problem.frobenius * (point.norm + problem.norms.max() * size)
    return ratio(gradient, wanted) if wanted > min(floor, gradient) else math.inf
