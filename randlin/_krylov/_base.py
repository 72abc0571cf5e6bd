"""What the driver knows of a recurrence."""

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from types import MethodType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from randlin._problem import Problem
from randlin._system import Point, System
from randlin._typing import Array
from randlin._vectors import magnitude
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Kind


class End(Enum):
    """Why `Recurrence.advance` returned."""

    STEPS = auto()  # It took as many as it was asked to.
    GOAL = auto()  # Its estimate meets the goal.
    CYCLE = auto()  # It goes on only after a `restart`.
    SPENT = auto()  # The same, because its space can grow no further.
    BREAKDOWN = auto()  # There is no step to take.
    DIVERGENCE = auto()  # The residual has grown as on a singular system.
    SIGN_CHANGE = auto()  # The curvature has changed its sign for the first time.
    ILL_CONDITIONED = auto()  # Its estimate of the condition number has passed the limit.
    BOUNDARY = auto()  # It has reached the edge of the trust region.
    NEGATIVE_CURVATURE = auto()
    NONFINITE = auto()


class Progress(NamedTuple):
    """The estimated residual norm after each step, and why the steps ended.

    `levels` is what has to fall to the goal, where that is not the residual norm.
    """

    residuals: list[float]
    end: End
    levels: list[float] | None = None


class Recurrence(ABC):
    """Steps on one system under one preconditioner. To pause it, stop calling it.

    Attributes
    ----------
    A : Matrix
        What it multiplies by. The driver may swap an operator for its entries between steps.
    takes : tuple
        The kinds of preconditioner that it can use.
    alone : Candidate or None
        Its cost as a candidate without any.
    first_look : int
        The steps after which a forecast means something.
    gain, stagnation_window : float
        It has stalled if its level stays above `gain` times what it was for that many steps.
    most_needed : int
        The steps that it should be allowed, where the caller set no limit.
    from_x0 : bool
        Whether it must start at x0, since other methods drift along a null space.
    continues : bool
        Whether it must start at the latest iterate, and not at that of the least residual.
    released : bool
        Whether it has freed its vectors, and goes on only after a `restart`.
    """

    name: str
    takes: ClassVar[tuple[Kind, ...]] = ()
    alone: ClassVar[Candidate | None] = None
    first_look = 4
    gain, stagnation_window = 0.9, math.inf
    most_needed = 1000
    from_x0 = continues = released = False

    def __init__(self, problem: Any, system: System, M: Preconditioner | None) -> None:
        self.problem, self.system, self.M, self.A = problem, system, M, problem.known

    @staticmethod
    @abstractmethod
    def suits(problem: Any) -> bool:
        """Tell whether A has what this recurrence needs. It is asked just before one is built."""

    @staticmethod
    @abstractmethod
    def plain_work(problem: Any) -> float:
        """Return the cost of a step, apart from the preconditioner."""

    @property
    def step_work(self) -> float:
        """The cost of a step."""
        return self.plain_work(self.problem) + (self.M._work if self.M else 0.0)

    @property
    def final(self) -> bool:
        """Whether it should be left to run to its end, as when that cannot be forecast."""
        return False

    @property
    def midway(self) -> bool:
        """Whether it has built up a space that another recurrence could not make up for."""
        return False

    def steps_to_gain(self, logarithms: float) -> float:
        """Estimate the most steps that gain so much, if anything is known of the spectrum."""
        return math.inf

    def most_steps(self, taken: int) -> float:
        """Bound the steps that are left after `taken`."""
        return math.inf

    def release(self) -> None:  # noqa: B027
        """Free any basis, and keep only the present x."""

    @abstractmethod
    def restart(self, point: Point) -> None:
        """Begin at `point`, and leave its arrays as they are."""

    @abstractmethod
    def advance(self, steps: int, goal: Any) -> Progress:
        """Take up to this many steps towards `goal`."""

    @abstractmethod
    def iterate(self) -> Array:
        """Return the present x in a new array."""


def weakly(method: Any) -> Callable[..., Any]:
    """Return a bound method that does not keep its object alive.

    A recurrence that held itself, through a part or a generator, would keep its vectors and its
    preconditioner until the cycle collector happened to run.
    """
    return MethodType(method.__func__, weakref.proxy(method.__self__))


def is_sound(x: Array) -> bool:
    """Tell whether `x` is finite, and has not run off so far that a product could overflow."""
    return magnitude(x) < float(np.finfo(x.dtype).max) ** 0.75


def vector_work(problem: Problem, passes: float) -> float:
    """Return the cost of so many passes over a vector, with the Python around a step."""
    return float(1.2 * passes * problem.A.shape[1] + 7300)
