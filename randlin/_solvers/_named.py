"""What ``cg``, ``gmres`` and the other drop-ins that name a method for square systems share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from numpy.typing import ArrayLike

from randlin import _checks
from randlin._convergence import Monitor, ResidualCriterion
from randlin._driver._market import Recurrences
from randlin._driver._plan import Driver
from randlin._krylov._base import Recurrence
from randlin._operators import as_square
from randlin._problem import Problem
from randlin._result import Result
from randlin._solvers._recurrences import GENERAL, GMRES_FIRST
from randlin._solvers._reuse import Lease, lease, unpreconditioned
from randlin._stopping._residual import ResidualTest
from randlin._system import System
from randlin._typing import MatrixLike, Seed


def leased_driver(
    held: Lease[Driver],
    rng: Seed,
    memory: float | None,
    assume: str,
    recurrences: Recurrences,
    precondition: str | None,
    named_under: Recurrences,
) -> Driver:
    """Return the driver that is kept for a square matrix, or a new one."""
    generator = _checks.generator(rng)

    def make() -> Driver:
        problem = Problem(held.A, generator, memory=memory, assume=assume)
        return Driver(
            problem, recurrences, precondition, named_under=named_under, learns=held.shared
        )

    driver = held.obtain(make)
    driver.problem.rng = generator
    return driver


class Call(NamedTuple):
    """A checked call, of which the recurrence that the caller named goes first."""

    system: System
    driver: Driver
    solves: int

    def solve(self, monitor: Monitor, rtol: float, atol: float, single: bool = False) -> Result:
        """Solve. With `single`, the answer is in single precision, whatever the system's."""
        with monitor:
            criterion = ResidualCriterion(monitor, rtol=rtol, atol=atol)
            criterion.single = single
            return self.driver.solve(ResidualTest(criterion, self.driver.problem), self.solves)


@contextmanager
def starting_with(
    first: type[Recurrence],
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None,
    M: MatrixLike,
    precondition: str | None,
    rng: Seed,
    memory: float | None,
) -> Iterator[Call]:
    """Check the arguments of a call that may go on to whatever ``gmres`` may move to."""
    # Only our own set-up squares the entries, and so needs to know an operator's units.
    builds = (bare := unpreconditioned(A, M)) and precondition is not None
    others = (R for R in GMRES_FIRST if R is not first and (R.takes or not issubclass(first, R)))
    with lease(A, as_square, (first, str(precondition), bare), memory) as held:
        system = held.system(b, x0, M, calibrate=builds)
        driver = leased_driver(held, rng, memory, "gen", (first, *others), precondition, GENERAL)
        yield Call(system, driver, held.solves)
