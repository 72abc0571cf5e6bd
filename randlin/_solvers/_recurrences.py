"""The recurrences among which the solvers for square systems may move."""

from randlin._driver._plan import Driver, names
from randlin._krylov._cg import CG
from randlin._krylov._gmres import GMRES
from randlin._krylov._long_gmres import LongGMRES, SketchedGMRES
from randlin._krylov._minres import MINRES
from randlin._krylov._smoothed import NormalCG, SweptCG
from randlin._problem import Problem

GENERAL = (GMRES, LongGMRES, SketchedGMRES, MINRES, SweptCG, NormalCG)
GMRES_FIRST = (GMRES, CG, *GENERAL[1:])
CG_FIRST = (CG, *GENERAL)

# The steps that `solve` takes a system to need. What costs less than these is built at once.
_EXPECTED = 80


def square_driver(problem: Problem, precondition: str | None) -> Driver:
    """Set the driver up for a square system that no one has named a method for."""
    driver = Driver(problem, CG_FIRST, precondition, expected=_EXPECTED, learns=True)
    if problem.assume is not None:
        allowed = (CG,) if problem.assume == "pos" else GENERAL
        if precondition not in names(allowed):
            raise ValueError(
                f"precondition={precondition!r} does not suit assume={problem.assume!r}"
            )
        driver.named_under = allowed
    return driver


def choose_first(driver: Driver) -> None:
    """Let CG go first if A may be definite, and GMRES otherwise."""
    driver.prepare()
    problem = driver.problem
    definite = problem.definite if problem.assume is None else problem.assume == "pos"
    driver.recurrences = CG_FIRST if definite else GMRES_FIRST
