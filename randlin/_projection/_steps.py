"""What the loop knows of a method."""

import math
from abc import ABC, abstractmethod

from randlin import _checks
from randlin._result import Status
from randlin._typing import Array

INDEFINITE = (
    "A is indefinite, and this method needs it symmetric positive definite. "
    "Use gmres, or kaczmarz or gaussian_kaczmarz, which take any A."
)


class Halt(Exception):
    """A method cannot go on. The iterate is still finite."""

    def __init__(self, status: Status, reason: str | None = None) -> None:
        super().__init__(status, reason)
        self.status, self.reason = status, reason


class Steps(ABC):
    """An endless run of projections for one system. How it is cut up does not change the draws.

    Attributes
    ----------
    cost : float
        Of one projection, in products with A.
    kept : ndarray or None
        A residual that is updated beside ``x``. Whoever moves ``x`` must move it too.
    complete : bool
        Whether the sketches are known to reach every equation.
    evenness : float
        How often the rarest index that matters is drawn, beside the average one.
    fallen : float
        The factor by which the error has fallen since the last `reset`, if that is known.
    spent : bool
        Whether the steps have done all that they could since then. That asks for a verification.
    """

    cost: float
    kept: Array | None = None
    complete = True
    evenness = fallen = 1.0
    spent = False

    @abstractmethod
    def advance(self, x: Array, count: int) -> float:
        """Project `x` in place `count` times, and return an estimate of the residual norm."""

    def reset(self, x: Array, r: Array) -> None:
        """Learn the true residual `r` of `x`: at the start, and again to shed rounding errors."""
        if self.kept is not None:
            self.kept[:] = r

    def amend(self, x: Array) -> str | None:
        """Repair in `x` what projections cannot, before it is verified. Return any caveat."""
        return None

    def calm(self) -> bool:
        """Lower the momentum, if there is any, in case its noise is what holds the run up."""
        return False

    def wait(self, r: Array) -> float:
        """Return the projections that may pass before a sketch meets the residual `r`."""
        return 0.0


def require_finite(value: float) -> None:
    """Halt unless `value`, which was computed from entries or products of A, is finite."""
    if not math.isfinite(value):
        raise Halt(Status.NONFINITE)


def require_room(size: int, row_bytes: float) -> None:
    """Refuse a block of `size` rows that would pass the cap on memory."""
    _checks.within_memory(
        size * row_bytes, f"a step with a block_size of {size}", _checks.WORKSPACE
    )
