"""A test for preconditioners of general matrices, which nothing keeps from blowing up."""

import numpy as np

from randlin._problem import Problem
from randlin._vectors import noise, norm
from randlin.preconditioners._base import Preconditioner

# A preconditioner whose A M magnifies a random vector by more than this is unstable. More lets
# through some that GMRES can still use, and wastes a trial on the others.
_UNSTABLE = 1e4


def stable(M: Preconditioner, problem: Problem) -> bool:
    """Tell whether ``A M`` magnifies a random vector by no more than a Krylov method can bear."""
    A = problem.known
    v = A.matvec(noise(problem.rng, A.shape[0], A.dtype))  # It has the units of the equations.
    with np.errstate(all="ignore"):
        return norm(A.matvec(M._applied(v))) <= _UNSTABLE * norm(v)
