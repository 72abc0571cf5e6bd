"""What all tests of success share."""

from abc import ABC, abstractmethod

from randlin._convergence._base import Monitor
from randlin._result import Result
from randlin._system import Point
from randlin._typing import Array


class Criterion(ABC):
    """Recomputes residuals from the caller's A. Nothing else may declare a system solved.

    Attributes
    ----------
    tolerance : float
        A relative accuracy that sums up its tests.
    latest, best : Point
        The point verified last, and the one with the least residual.
    accepted : Point or None
        The last point that passed. If there is one, the solve is a success however it ends.
    """

    tolerance: float
    latest: Point
    best: Point

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.system = monitor, monitor.system
        self.accepted: Point | None = None

    @abstractmethod
    def start(self) -> Point:
        """Verify the starting point. The solve may be over already."""

    @abstractmethod
    def verify(self, x: Array) -> Point:
        """Recompute the residual of `x`, which must not change afterwards. Stop on NaN."""

    @abstractmethod
    def finish(self, point: Point, method: str) -> Result:
        """Return SciPy's tuple for `point`, or for the accepted point if there is one."""
