"""What ``gmres``, ``bicgstab``, ``minres``, ``lgmres`` and ``gcrotmk`` share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._convergence import Monitor, ResidualCriterion
from randlin._driver._plan import Driver
from randlin._krylov._base import Recurrence
from randlin._problem import Problem
from randlin._result import Result
from randlin._solvers._recurrences import GENERAL, GMRES_FIRST
from randlin._stopping._residual import ResidualTest
from randlin._system import System, make_system
from randlin._typing import Array, MatrixLike, Seed


def analysed(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None,
    M: MatrixLike,
    precondition: str | None,
    rng: Seed,
    memory: float | None,
) -> tuple[System, Problem]:
    """Check the arguments, and return the system with the problem of its matrix."""
    # Only our own set-up squares the entries, and so needs to know an operator's units.
    builds = precondition is not None and M is None and not hasattr(A, "psolve")
    system = make_system(A, b, x0, M, square=True, calibrate=builds)
    return system, Problem(system.A, _checks.generator(rng), memory=memory, assume="gen")


def start_with(
    first: type[Recurrence],
    problem: Problem,
    monitor: Monitor,
    precondition: str | None,
    rtol: float,
    atol: float,
    single: bool = False,
) -> Result:
    """Solve by the recurrence that the caller named, and then by whatever ``gmres`` may move to.

    With `single`, the answer is in single precision, whatever the system's.
    """
    others = (R for R in GMRES_FIRST if R is not first and (R.takes or not issubclass(first, R)))
    driver = Driver(problem, (first, *others), precondition, named_under=GENERAL)
    with monitor:
        criterion = ResidualCriterion(monitor, rtol=rtol, atol=atol)
        criterion.single = single
        return driver.solve(ResidualTest(criterion, problem))


def recycled(pairs: Any, name: str, system: System, optional: int) -> list[Any]:
    """Check a caller's list of pairs of vectors, of which entry `optional` may be None."""
    if pairs is None:
        return []
    if not isinstance(pairs, list):
        raise TypeError(f"{name} must be a list, which is updated in place, got {pairs!r:.40}")

    def vector(value: Any) -> Array:
        values = _checks.vector(value, len(system.b), f"a vector in {name}")
        if not np.can_cast(values.dtype, system.dtype, "same_kind"):
            raise TypeError(f"{name} holds complex vectors, but the system is real")
        return values.astype(system.dtype)

    if not all(isinstance(pair, (tuple, list)) and len(pair) == 2 for pair in pairs):
        raise ValueError(f"each entry of {name} must be a pair of vectors")
    return [
        tuple(None if v is None and i == optional else vector(v) for i, v in enumerate(pair))
        for pair in pairs
    ]
