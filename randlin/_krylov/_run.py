"""One method's share of a solve: its record, its checkpoints, and the one test for a stall."""

import math
from enum import Enum, auto
from itertools import accumulate
from typing import Any, NamedTuple

from randlin._convergence._stall import stalled
from randlin._krylov._base import Recurrence
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate

# Natural logarithms of residual in the solve that `Quote.steps` is quoted for.
QUOTED = math.log(1e8)
# Under the inverse itself every step should gain digits, so this many that do not are a failure.
_EXACT_WINDOW = 3
# The work between two checkpoints, at the least. One costs as much as a few small steps.
_BETWEEN = 300_000


class Verdict(Enum):
    """What a convergence test makes of the latest steps."""

    GO_ON = auto()
    SOLVED = auto()
    DEFERRED = auto()  # This method's answer is wanted only if the paused ones fail.
    FAILED = auto()  # This method can go no further, but another might.
    OVER = auto()  # None can, and the monitor has been told why.


class Method(NamedTuple):
    """A recurrence and what it runs under. Without a candidate it is the caller's."""

    recurrence: type[Recurrence]
    candidate: Candidate | None = None
    M: Preconditioner | None = None
    lagged: bool = False  # Whether M was built for an earlier matrix.
    steps: float = 0.0  # Those that it was predicted to take.
    bytes: float = 0.0  # The memory that it was quoted to need.

    @property
    def title(self) -> str:
        """What to call its preconditioner."""
        title = self.candidate.title if self.candidate else ""
        return title if self.M is None else (self.M._title or title) + " (reused)" * self.lagged

    @property
    def diagonal(self) -> bool:
        """Whether its preconditioner is only a scaling."""
        return self.M is not None and self.M._scaling_only

    @property
    def exact(self) -> bool:
        """Whether its preconditioner is the inverse of this very matrix."""
        return self.candidate is not None and self.candidate.gives == "exact" and not self.lagged

    @property
    def cheap(self) -> bool:
        """Whether it is the caller's own method, or one that costs next to nothing to try."""
        return self.candidate is None or self.candidate.cheap

    @property
    def preserves_range(self) -> bool:
        """Whether its steps stay where the caller's own method would have stayed."""
        candidate, M = self.candidate, self.M
        if candidate is None or M is None:
            return candidate is None or candidate.preserves_range
        return M._left or (candidate.preserves_range and not (M._skews or self.lagged))


class Run:
    """A method at work on one system. It may be paused, and taken up again where it was.

    Attributes
    ----------
    lows : list
        The least level that the recurrence had estimated at its start and after each step.
    target, floor : float
        The level that it has to reach, and the norm of the part of the residual that it cannot.
    tightening : float
        The factor, at most one, by which its goal has been lowered.
    misses : list
        The least true residual after each verification that showed a gap to the estimates.
    steps_ahead : float
        Those that it was last forecast to need.
    last_step : float
        The step at which its test will take whatever it has reached.
    checkpoint, trial_end : float
        The steps after which it is next forecast, and from which it may give way to a paused one.
    preserves_range, checked : bool
        Whether its iterates are known to stay where plain ones do; and whether that was tested.
    deferred : bool
        Whether its answer is wanted only if the paused runs fail.
    notes : object
        The test's own: the residual norm at the last restart, or a round of refinement.
    """

    def __init__(self, method: Method, recurrence: Recurrence) -> None:
        self.method, self.recurrence = method, recurrence
        self.lows: list[float] = []
        self.misses: list[float] = []
        self.steps = 0
        self.work = self.floor = self.target = self.checkpoint = self.trial_end = 0.0
        self.tightening, self.steps_ahead, self.last_step = 1.0, 0.0, math.inf
        self.started = self.failed = self.deferred = self.checked = False
        self.preserves_range = True
        self.notes: Any = None

    @property
    def plain(self) -> bool:
        """Whether it is the method that the caller named, whose iterates are SciPy's."""
        return self.method.candidate is None

    @property
    def stagnation_window(self) -> float:
        """The steps without gain after which it is hopeless."""
        return _EXACT_WINDOW if self.method.exact else self.recurrence.stagnation_window

    @property
    def ahead(self) -> float:
        """The work of `steps_ahead`."""
        return self.steps_ahead and self.steps_ahead * self.recurrence.step_work

    def begin(self, trial: int) -> None:
        """Set the first checkpoint, and a `trial` of so many steps."""
        first: float = self.recurrence.first_look
        if self.method.M is not None and not (self.method.cheap or self.method.diagonal):
            # The residual often rises at first under a strong preconditioner.
            first = min(max(self.method.steps, trial / 2), 1.5 * trial)
        first += _BETWEEN // (4 * self.recurrence.step_work)
        self.checkpoint = 2 * _EXACT_WINDOW if self.method.exact else first
        self.started, self.trial_end = True, trial

    def resume(self, trial: int) -> None:
        """Go on after a pause, for a `trial` of so many steps."""
        self.trial_end = self.checkpoint = self.steps + trial
        self.deferred = False

    def pass_checkpoint(self) -> None:
        """Set the next, a quarter further."""
        between = _BETWEEN if self.recurrence.A.stored else _BETWEEN / 2  # Its cost is a guess.
        self.checkpoint += 1 + self.steps // 4 + between // self.recurrence.step_work

    def record(self, levels: list[float]) -> None:
        """Count steps, given the level after each."""
        self.steps += len(levels)
        self.work += len(levels) * self.recurrence.step_work
        if self.lows:
            self.lows += accumulate(levels, min, initial=self.lows.pop())
        else:
            self.lows += accumulate(levels, min)

    def stalled(self, stagnation_window: float) -> bool:
        """Tell whether it has gained nothing in so many steps, nor in the later half of all."""
        gain = 0.5 if self.method.exact else self.recurrence.gain
        return stalled(self.lows, max(stagnation_window, len(self.lows) / 2), gain)

    @property
    def left(self) -> float:
        """The logarithm of the factor by which the level has yet to fall."""
        if not self.lows:
            return QUOTED
        return math.log(max(self.lows[-1] / self.target, 1)) if self.target else 2 * QUOTED

    @property
    def gained(self) -> float:
        """The logarithm of the factor by which it has fallen."""
        if not self.lows or not math.inf > self.lows[0] > self.lows[-1]:
            return 0.0
        return math.log(self.lows[0] / max(self.lows[-1], self.lows[0] * 1e-18))
