"""Noise in probed entries lifts a null space to tiny eigenvalues.

A strong preconditioner inverts those like any others. They are sought by inverse iteration, and put
to the operator itself.
"""

import math

import numpy as np

from randlin._krylov._base import End
from randlin._krylov._run import Method
from randlin._problem import Problem
from randlin._problem._probing._reading import row_sizes
from randlin._safeguards._null_space import MOST_VECTORS, UNSEEN, step_limit
from randlin._system import Point, System
from randlin._typing import Array
from randlin._vectors import gaussian, norm

# An eigenvalue is real from this many standard deviations of its noise. Fewer keep the entries of
# more ill-conditioned operators, and of more singular ones.
_DEVIATIONS = 6


def _inverse_image(problem: Problem, system: System, method: Method, r: Array) -> Array:
    """Solve with the entries, until the residual is too small to hide a null vector."""
    E, y = problem.known, np.zeros_like(r)
    recurrence = method.recurrence(problem, system, method.M)
    recurrence.restart(Point(y, r, norm(r), norm(r)))
    steps = int(step_limit(min(method.steps, len(r))))
    while steps > 0:
        residuals, end, _ = recurrence.advance(steps, UNSEEN)
        steps, y = steps - max(len(residuals), 1), recurrence.iterate()
        if end in (End.CYCLE, End.SPENT):
            size = norm(rest := r - E.matvec(y))
            recurrence.restart(Point(y, rest, size, size))
        elif end not in (End.SIGN_CHANGE, End.DIVERGENCE):
            break
    problem.null_space.remove(y)
    return y


def _hidden_vector(problem: Problem, system: System, method: Method) -> Array | None:
    """Return a null vector of the operator that its noisy entries lack, if there is one."""
    assert problem.sparse is not None
    y = gaussian(problem.rng, problem.A.shape[0], system.dtype)
    problem.null_space.remove(y)
    blur = _DEVIATIONS * problem.noise * row_sizes(problem.sparse.csr)
    # The first round shows an eigenvalue only over the share of its vector in a random one.
    for share in UNSEEN / math.sqrt(len(y)), 1.0:
        y = _inverse_image(problem, system, method, y)
        if not 0 < (size := norm(y)) < math.inf:
            return None
        y /= size
        if share * norm(problem.known.matvec(y)) > norm(blur * y):
            return None
    # Noise averages out of the Rayleigh quotient, which so resolves far less than a row does.
    # Rows that are alike would be rounded alike, but for a random vector.
    g = gaussian(problem.rng, len(y), y.dtype) / math.sqrt(len(y))
    terms = y.conj() * (problem.A.matvec(y + g) - problem.known.matvec(g))
    return y if abs(terms.sum()) <= _DEVIATIONS * norm(terms) else None


def hides_nothing(problem: Problem, system: System, method: Method) -> bool:
    """Find the null vectors that noise hides, and tell whether `method` is safe with them."""
    for count in range(MOST_VECTORS):
        if (y := _hidden_vector(problem, system, method)) is None:
            problem.regular = not (count or problem.null_space)
            return True
        if not problem.hermitian:
            return False
        if abs(np.sum(y.conj() * system.b)) > math.sqrt(problem.noise) * system.b_norm:
            return True  # Then b needs this direction, and plain steps would not spare it either.
        problem.null_space.add(y)
    return False
