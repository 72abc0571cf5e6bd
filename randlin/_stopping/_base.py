"""What the driver asks of whoever watches a run."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

from randlin._convergence import Monitor
from randlin._krylov._base import Progress
from randlin._krylov._run import Run
from randlin._system import Point
from randlin._typing import Array


class Verdict(Enum):
    """What a judge makes of the latest steps."""

    GO_ON = auto()
    SOLVED = auto()
    DEFERRED = auto()  # This method's answer is wanted only if the paused ones fail.
    FAILED = auto()  # This method can go no further, but another might.
    OVER = auto()  # None can, and the monitor has been told why.


class ConvergenceTest(ABC):
    """Sets the goals of a run, has its claims verified, and restarts it where that helps.

    Attributes
    ----------
    careful : bool
        Whether to go on past a success that leaves x in doubt. The driver sets it.
    noisy : bool
        Whether an operator's own products are too noisy for an audit.
    """

    careful = noisy = False

    def __init__(self, criterion: Any, problem: Any) -> None:
        self.criterion, self.problem = criterion, problem

    @property
    def monitor(self) -> Monitor:
        """The record that the steps go into."""
        monitor: Monitor = self.criterion.monitor
        return monitor

    def start(self) -> Point | None:
        """Return the verified starting point, or None if there is nothing to do."""
        point: Point = self.criterion.start()
        return point if self.monitor.running and not self.criterion.accepted else None

    @abstractmethod
    def begin(self, run: Run, start: Callable[[], Point]) -> None:
        """Set a new run going from ``start()``, which costs a verification."""

    @abstractmethod
    def step(self, run: Run, steps: int) -> Progress:
        """Let the run take up to this many steps towards its goal, and record them."""

    @abstractmethod
    def check(self, run: Run, progress: Progress) -> Verdict:
        """Judge steps that ended for a reason, at the limit, or because a look was due."""

    @abstractmethod
    def conclude(self, run: Run) -> Point:
        """Return the answer of a solve that ended on this run. Name the cause of a failure."""

    # For the search for null vectors, which solves A x = 0 from a random point.

    @abstractmethod
    def random_point(self) -> tuple[Array, Array]:
        """Return a Gaussian vector in the units of x, and the weights that undo those units."""

    @abstractmethod
    def homogeneous(self, x: Array) -> tuple[Point, Any]:
        """Return `x` as a point of ``A x = 0``, and the goal that only rounding keeps it from."""

    @property
    @abstractmethod
    def may_project(self) -> bool:
        """Whether null vectors are all that it takes to restore the invariants."""

    @abstractmethod
    def project(self) -> bool:
        """Move the accepted point to the one nearest x0, and tell whether that passes too."""

    def needs(self, direction: Array) -> bool:
        """Tell whether the answer had to resolve this direction, which then is no null vector."""
        return False

    def bounds_error(self) -> bool:
        """Tell whether a few more digits would bound the error in x, which spares the search."""
        return False

    def tighten(self, run: Run, factor: float) -> Verdict:
        """Let a run that has met the tolerance go on, if a lower level would bring x closer.

        It has failed if that level is out of reach.
        """
        return Verdict.SOLVED

    def second_opinion(self, run: Run, plain: Run, steps: int) -> int:
        """Return how many of its `steps` the plain run gets, in case its answer is the better.

        With none left, `prefer` still has its say.
        """
        return 0

    def suspects(self, run: Run, plain: Run) -> bool:
        """Tell whether `run`'s answer may be worse than the plain point, converged or not."""
        return False

    def prefer(self, plain: Run) -> bool:
        """Tell whether the plain point is to take the place of a suspect answer."""
        return False
