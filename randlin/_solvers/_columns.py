"""One or several right-hand sides on one driver, and the result that joins them."""

from typing import Any

import numpy as np

from randlin import _checks
from randlin._convergence import Request, ResidualCriterion
from randlin._driver._plan import Driver
from randlin._krylov._cg import CG
from randlin._krylov._panel import advance_together
from randlin._operators import Matrix
from randlin._result import Result
from randlin._solvers._recurrences import choose_first
from randlin._stopping._residual import ResidualTest
from randlin._system import make_system
from randlin._threads import spread
from randlin._typing import Array, MatrixLike
from randlin._vectors import PANEL_WIDTH

Column = tuple[Any, Any]  # A right-hand side and its starting point.

# Panels that are in memory at once, and so the threads that can work on them.
_PANELS = 4
# The default limit, in iterations for each unknown. It leaves room for restarted GMRES.
_ITERATIONS = 200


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
    driver: Driver, columns: list[Column], M: MatrixLike, request: Request
) -> list[Result]:
    """Solve for each column. Once one has settled the set-up, CG takes the rest in panels."""
    problem, results, steps = driver.problem, list[Result](), 0

    def criterion_for(column: Column) -> ResidualCriterion:
        system = make_system(problem.A, *column, M)
        monitor = request.monitor(system, _ITERATIONS * len(system.b))
        return ResidualCriterion(monitor, rtol=request.rtol, atol=request.atol)

    def finish(criterion: ResidualCriterion) -> None:
        choose_first(driver)
        with criterion.monitor:
            results.append(
                driver.solve(ResidualTest(criterion, problem), len(columns) - len(results))
            )

    while left := columns[len(results) :]:
        if steps and len(left) > PANEL_WIDTH // 2 and request.callback is None:
            criteria = [criterion_for(column) for column in left[: _PANELS * PANEL_WIDTH]]
            _in_panels(driver, criteria, steps)
        else:
            criteria = [criterion_for(left[0])]
        for criterion in criteria:
            finish(criterion)
        if len(criteria) == 1 and results[-1].converged and criterion.system.M is None:
            steps = 2 * results[-1].iterations * _suits_panels(driver)
    return results


def _suits_panels(driver: Driver) -> bool:
    """Tell whether CG is in use, on a matrix with fast block products."""
    recurrence = driver.recurrences[0] if driver.kept is None else driver.kept.recurrence
    return recurrence is CG and driver.problem.known.multiplies_blocks


def _in_panels(driver: Driver, criteria: list[ResidualCriterion], steps: int) -> None:
    """Take up to so many steps for all columns, and verify where each has got to."""
    M = driver.kept and driver.kept.M
    panels = [slice(k, k + PANEL_WIDTH) for k in range(0, len(criteria), PANEL_WIDTH)]
    starts = [criterion.start() for criterion in criteria]  # The caller's A may not be thread-safe.

    def advance(k: int) -> list[Array | None]:
        return advance_together(driver.problem, M, criteria[panels[k]], starts[panels[k]], steps)

    if (A := driver.problem.sparse) is None:
        parts = [advance(k) for k in range(len(panels))]
    else:
        before, parts = A.products, spread(advance, len(panels))
        # Counted here, since threads would race for the counter.
        A.products = before + sum(criterion.monitor.iterations for criterion in criteria)
    for criterion, x in zip(criteria, (x for part in parts for x in part), strict=True):
        if x is not None:
            criterion.verify(x)


def merged(results: list[Result], A: Matrix, products: int) -> Result:
    """Join the results for the columns of ``b``."""

    def each(name: str, dtype: type) -> Array:
        return np.array([getattr(result, name) for result in results], dtype)

    X = np.array([result.x for result in results] or np.empty((0, A.shape[1]), A.dtype)).T
    failed = [j for j, result in enumerate(results) if not result.converged]
    # After its first sentence, a success gives the reasons for what was built.
    notes = dict.fromkeys(result.message.partition(". ")[2] for result in results)
    message = " ".join(["The tolerance is met in every column.", *filter(None, notes)])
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
