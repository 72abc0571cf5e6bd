"""The constraints of a saddle point: unknowns whose diagonal block is zero, tiny or negative."""

import numpy as np

from randlin._problem import Problem, fact
from randlin._typing import Array

# A diagonal entry of the prevailing sign counts as zero below this share of its row's norm. More
# finds more heavily regularized constraints, and mistakes more weak unknowns for them.
_TINY = 1e-6


@fact
def constraints(problem: Problem) -> Array | None:
    """Mark the constraints among the unknowns of sparse entries, or return None if there are none.

    Constraints are no more than the unknowns that they constrain, so they are the fewer.
    """
    real = problem.dominance.diagonal
    diagonal = problem.known.diagonal() if problem.A.dtype.kind == "c" else real
    sign = 1 if np.sign(real).sum() >= 0 else -1
    marked = (sign * real < 0) | (diagonal == 0)
    if not marked.any() and (diagonal is not real or problem.dominance.margin < 1 - 1 / _TINY):
        problem.budget.charge(3 * problem.known.work)
        marked = abs(diagonal) < _TINY * np.sqrt(problem.known.row_squares())
    return marked if 0 < 2 * marked.sum() <= len(real) else None
