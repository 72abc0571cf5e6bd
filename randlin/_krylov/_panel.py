"""CG on several right-hand sides at once, so that each pass over A serves them all.

The systems ``A x_j = b_j`` are one system with A repeated along the diagonal. That has the spectrum
of A, so the ordinary recurrence solves it in about as many steps as one of them takes.
"""

import math
from functools import partial

import numpy as np

from randlin import _kernels
from randlin._convergence import ResidualCriterion
from randlin._krylov._cg import ConjugateGradient
from randlin._operators import Matrix, SparseMatrix
from randlin._problem import Problem
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import PANEL_WIDTH, inner, norm, panel
from randlin.preconditioners._base import Preconditioner

# Rows of a panel that are transposed at a time, few enough to stay in the cache.
_STRIP = 4096


def advance_together(
    problem: Problem,
    M: Preconditioner | None,
    criteria: list[ResidualCriterion],
    starts: list[Point],
    steps: int,
) -> list[Array | None]:
    """Take up to so many steps from each start. Return the iterates of those that have moved.

    Nothing is verified here: each solve is to be finished, and judged, by itself.
    """
    A, null_space = problem.known, problem.null_space
    iterates: list[Array | None] = [None] * len(starts)
    lanes = []
    for place, (criterion, start) in enumerate(zip(criteria, starts, strict=True)):
        null_space.remove(r := start.r.copy() if null_space else start.r)
        if criterion.monitor.running and (size := norm(r)) > criterion.trigger:
            lanes.append((place, r, size))
    if not lanes:
        return iterates
    X, R = (panel(A.shape[0], starts[0].x.dtype) for _ in range(2))
    for strip in _strips(len(R)):
        for lane, (_, r, size) in enumerate(lanes):
            np.divide(r[strip], size, out=R[strip, lane])
    # The norm of the whole panel bounds that of each column.
    goal = min(criteria[place].trigger / size for place, _, size in lanes)
    apply = None if M is None else partial(_precondition, M)
    cg = ConjugateGradient(partial(_curvature, A), apply, X.reshape(-1), R.reshape(-1))
    cg.p, cg.q = (panel(len(X), X.dtype).reshape(-1) for _ in range(2))
    totals = [math.sqrt(len(lanes))]
    while totals[-1] > goal and len(totals) < min(steps, criteria[0].monitor.maxiter):
        if (total := cg.step()) is None or not math.isfinite(total):
            break
        totals.append(total)
    changes = R.reshape(PANEL_WIDTH, -1)  # The residuals are done with.
    for strip in _strips(len(X)):
        changes[:, strip] = X[strip].T
    for (place, _, size), change in zip(lanes, changes, strict=False):
        x = starts[place].x
        criteria[place].monitor.record([size * total / totals[0] for total in totals[1:]], x.copy)
        if totals[-1] < totals[0]:
            change *= size
            null_space.remove(change)
            iterates[place] = x + change
    return iterates


def _strips(n: int) -> list[slice]:
    return [slice(first, first + _STRIP) for first in range(0, n, _STRIP)]


def _precondition(M: Preconditioner, r: Array, z: Array) -> float | None:
    return M._apply_panel(r.reshape(-1, PANEL_WIDTH), z.reshape(-1, PANEL_WIDTH))


def _curvature(A: Matrix, p: Array, q: Array) -> float:
    if isinstance(A, SparseMatrix) and p.dtype == np.float64:
        return float(_kernels.panel.multiply(*A.by_row_arrays, p, q))
    q.reshape(-1, PANEL_WIDTH)[...] = A.matmat(p.reshape(-1, PANEL_WIDTH))
    return inner(p, q)
