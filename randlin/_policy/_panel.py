"""CG on several right-hand sides at once, so that each pass over A serves them all.

The systems ``A x_j = b_j`` are one system with A repeated along the diagonal. That has the spectrum
of A, so the ordinary recurrence solves it in about as many steps as one of them takes.
"""

import math
from functools import partial

import numpy as np

from randlin import _kernels
from randlin._krylov._cg import ConjugateGradient
from randlin._monitor import ResidualMonitor
from randlin._operators import Matrix, SparseMatrix
from randlin._policy._definite import DefinitePlan
from randlin._typing import Array
from randlin._vectors import PANEL_WIDTH, inner, norm, panel
from randlin.preconditioners._base import Preconditioner

# Rows of a panel that are transposed at a time, few enough to stay in the cache.
_STRIP = 4096


def advance_together(
    plan: DefinitePlan,
    monitors: list[ResidualMonitor],
    starts: list[tuple[Array, Array]],
    patience: int,
) -> list[Array]:
    """Take up to `patience` steps from each monitor's point and residual, and return the iterates.

    Nothing is verified here: each solve is to be finished, and judged, by itself.
    """
    A, null_space = plan.ladder.entries, plan.ladder.null_space
    lanes = []
    for monitor, (x, r) in zip(monitors, starts, strict=True):
        if null_space is not None:
            null_space.remove(r)
        if monitor.running and (size := norm(r)) > monitor.trigger:
            lanes.append((monitor, x, r, size))
    if lanes:
        X, R = (panel(A.shape[0], starts[0][0].dtype) for _ in range(2))
        for strip in _strips(len(R)):
            for lane, (_, _, r, size) in enumerate(lanes):
                np.divide(r[strip], size, out=R[strip, lane])
        # The norm of the whole panel bounds that of each column.
        goal = min(monitor.trigger / size for monitor, _, _, size in lanes)
        M = plan.preconditioner
        apply = None if M is None else partial(_precondition, M)
        cg = ConjugateGradient(partial(_curvature, A), apply, X.reshape(-1), R.reshape(-1))
        cg.p, cg.q = (panel(len(X), X.dtype).reshape(-1) for _ in range(2))
        total = math.sqrt(len(lanes))
        for _ in range(min(patience, monitors[0].maxiter - 1)):
            if total <= goal or (step := cg.step()) is None or not math.isfinite(total := step):
                break
            for monitor, _, _, size in lanes:
                monitor.record(size * total / math.sqrt(len(lanes)))
        changes = R.reshape(PANEL_WIDTH, -1)  # The residuals are done with.
        for strip in _strips(len(X)):
            changes[:, strip] = X[strip].T
        for lane, (_, x, _, size) in enumerate(lanes if total < math.sqrt(len(lanes)) else []):
            change = changes[lane]
            change *= size
            if null_space is not None:
                null_space.remove(change)
            x += change
    return [x for x, _ in starts]


def _strips(n: int) -> list[slice]:
    return [slice(first, first + _STRIP) for first in range(0, n, _STRIP)]


def _precondition(M: Preconditioner, r: Array, z: Array) -> float | None:
    return M._apply_panel(r.reshape(-1, PANEL_WIDTH), z.reshape(-1, PANEL_WIDTH))


def _curvature(A: Matrix, p: Array, q: Array) -> float:
    if isinstance(A, SparseMatrix) and p.dtype == np.float64:
        return float(_kernels.panel.multiply(*A.by_row_arrays, p, q))
    q.reshape(-1, PANEL_WIDTH)[...] = A.matmat(p.reshape(-1, PANEL_WIDTH))
    return inner(p, q)
