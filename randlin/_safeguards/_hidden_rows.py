"""A few huge rows, such as penalty terms, can hide the residual of all the others."""

import math

import numpy as np

from randlin._problem import Problem, fact
from randlin._system import System
from randlin._typing import Array
from randlin._vectors import noise, norm

# A row, or an entry of b, is huge from this many times the typical one.
_HUGE = 1e3
# Entries of b that are looked at to tell whether a few of them dominate.
_SAMPLE = 64


@fact
def huge_rows(problem: Problem) -> tuple[Array, float]:
    """Return the norm of each row that is huge, with zero for the others, and the typical norm."""
    A, n = problem.known, problem.A.shape[0]
    if A.stored:
        sizes = np.sqrt(A.row_squares())
    else:
        sizes = abs(A.matvec(noise(problem.rng, n, A.dtype))).astype(np.float64)
    typical = float(np.median(sizes[:: 1 + n // 1024]))
    huge = (sizes > _HUGE * typical) & (sizes < math.inf) & (typical > 0)
    return np.where(huge, sizes, 0), typical


def hiding_rows(problem: Problem, system: System) -> tuple[Array, float] | None:
    """If huge rows dominate b, return their norms, and that of b with them at the typical size."""
    b = system.b
    sample = np.sort(abs(b[:: 1 + len(b) // _SAMPLE]))
    if _HUGE * float(sample[len(sample) // 4]) * math.sqrt(len(b)) > system.b_norm:
        return None
    sizes, typical = huge_rows(problem)
    if not sizes.any():
        return None
    rest = norm(np.divide(typical, sizes, out=np.ones(len(b)), where=sizes > 0) * b)
    return (sizes, rest) if 0 < rest < system.b_norm / 10 else None
