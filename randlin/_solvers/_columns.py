"""One or several right-hand sides on one plan, and the result that joins them."""

from typing import Any, NamedTuple

import numpy as np

from randlin import _checks
from randlin._monitor import ResidualMonitor
from randlin._operators import Matrix, SparseMatrix
from randlin._policy._panel import advance_together
from randlin._policy._square import NAMES, SquarePlan, YieldingMonitor
from randlin._result import Result
from randlin._system import make_system
from randlin._threads import spread
from randlin._typing import Array, Callback, MatrixLike
from randlin._vectors import PANEL_WIDTH

Column = tuple[Any, Any]  # A right-hand side and its starting point.

# Panels that are in memory at once, and so the threads that can work on them.
_PANELS = 4
# The default limit, in iterations for each unknown. It leaves room for restarted GMRES.
_ITERATIONS = 200


class Request(NamedTuple):
    """The arguments that hold for every column."""

    rtol: float
    atol: float
    maxiter: int | None
    callback: Callback | None
    progress: bool


def split_columns(b: Any, x0: Any, shape: tuple[int, int]) -> list[Column]:
    """Pair each column of `b` with its starting point."""
    if not hasattr(b, "chunks"):  # A Dask array stays where it is.
        b = np.asfortranarray(_checks.array(b, "b"))
    k = b.shape[1]
    if x0 is None or np.ndim(x0) < 2:
        return [(b[:, j], x0) for j in range(k)]
    x0 = _checks.array(x0, "x0")
    if x0.shape != (shape[1], k):
        raise ValueError(f"x0 must have shape {(shape[1], k)} or ({shape[1]},), got {x0.shape}")
    return [(b[:, j], x0[:, j]) for j in range(k)]


def solve_square(
    plan: SquarePlan, columns: list[Column], M: MatrixLike, request: Request
) -> list[Result]:
    """Solve for each column. Once one has settled the set-up, CG takes the rest in panels."""
    results: list[Result] = []
    patience = 0

    def monitor_for(column: Column) -> YieldingMonitor:
        system = make_system(plan.A, *column, M)
        if system.M is not None and plan.precondition in NAMES:
            raise ValueError(f"precondition={plan.precondition!r} conflicts with M; give one")
        limit = _ITERATIONS * len(system.b) if request.maxiter is None else request.maxiter
        return YieldingMonitor(system, **request._replace(maxiter=limit)._asdict())

    def finish(monitor: YieldingMonitor, x: Array | None = None) -> Result:
        with monitor:
            if x is not None and monitor.iterations:
                monitor.verify(x)
            x = plan.run(monitor, len(columns) - len(results))
            return monitor.finish(x, plan.method)

    while left := columns[len(results) :]:
        if not (patience and len(left) > PANEL_WIDTH // 2 and request.callback is None):
            monitor = monitor_for(left[0])
            results.append(finish(monitor))
            if results[-1].converged and monitor.system.M is None and plan.suits_panels():
                patience = 2 * monitor.iterations
            continue
        monitors = [monitor_for(column) for column in left[: _PANELS * PANEL_WIDTH]]
        iterates = _in_panels(plan, list(monitors), patience)
        for monitor, x in zip(monitors, iterates, strict=True):
            results.append(finish(monitor, x))
    return results


def _in_panels(plan: SquarePlan, monitors: list[ResidualMonitor], patience: int) -> list[Array]:
    definite = plan.definite
    assert definite is not None
    panels = [slice(k, k + PANEL_WIDTH) for k in range(0, len(monitors), PANEL_WIDTH)]
    starts = [monitor.start() for monitor in monitors]  # The caller's A may not be thread-safe.

    def advance(k: int) -> list[Array]:
        return advance_together(definite, monitors[panels[k]], starts[panels[k]], patience)

    if not isinstance(definite.ladder.entries, SparseMatrix):
        return [x for k in range(len(panels)) for x in advance(k)]
    before = definite.ladder.entries.products
    iterates = [x for part in spread(advance, len(panels)) for x in part]
    # Counted here, since threads would race for the counter.
    definite.ladder.entries.products = before + sum(monitor.iterations for monitor in monitors)
    return iterates


def merged(results: list[Result], A: Matrix, products: int) -> Result:
    """Join the results for the columns of ``b``."""

    def each(name: str, dtype: type) -> Array:
        return np.array([getattr(result, name) for result in results], dtype)

    X = np.array([result.x for result in results] or np.empty((0, A.shape[1]), A.dtype)).T
    failed = [j for j, result in enumerate(results) if not result.converged]
    message = "The tolerance is met in every column."
    if failed:
        message = (
            f"{len(failed)} of {len(results)} columns failed. "
            f"Column {failed[0]}: {results[failed[0]].message}"
        )
    details = {
        "converged": each("converged", bool),
        "status": each("status", object),
        "message": message,
        "method": "; ".join(dict.fromkeys(result.method for result in results)),
        "iterations": each("iterations", int),
        "residual_norm": each("residual_norm", float),
        "history": [result.history for result in results],
        "products": products,
        "sweep": 1,
    }
    return Result({"x": X, "info": each("info", int)}, details)
