"""One method's share of a solve: its record, its forecast, and the one test for a stall."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from randlin._krylov._base import Recurrence
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Kind

# Natural logarithms of residual in the solve that `Quote.steps` is quoted for.
QUOTED = math.log(1e8)
# Under the inverse itself every step should gain digits, so this many that do not are a failure.
_EXACT_WINDOW = 3


class Method(NamedTuple):
    """A recurrence and what it runs under. Without a spec it is the one that the caller named."""

    recurrence: type[Recurrence]
    candidate: Candidate | None = None
    M: Preconditioner | None = None
    lagged: bool = False  # Whether M was built for an earlier matrix.
    steps: float = 0.0  # Those that it was predicted to take.

    @property
    def title(self) -> str:
        """What to call its preconditioner."""
        title = (self.M._title if self.M is not None else "") or (
            self.candidate and self.candidate.title
        )
        return (title or "") + " (reused)" * (self.lagged and self.M is not None)

    @property
    def diagonal(self) -> bool:
        """Whether its preconditioner is only a scaling."""
        return self.M is not None and self.M._scaling_only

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


def stalled(lows: list[float], window: float, gain: float) -> bool:
    """Tell whether these least levels have stayed above `gain` times theirs of `window` ago."""
    return len(lows) > window + 1 and lows[-1] > gain * lows[-1 - math.ceil(window)]


class Run:
    """A method at work on one system. It may be paused, and taken up again where it was.

    Attributes
    ----------
    lows : list
        The least level that the recurrence had estimated at its start and after each step.
    target : float
        The level that it has to reach.
    slack : float
        The factor, at most one, by which its goal has been tightened.
    misses : list
        The least true residual after each verification that belied the estimates.
    ahead : float
        The work that it was last forecast to need.
    last_step : float
        The step at which its judge will take whatever it has reached.
    next_look, trial_end : float
        The steps after which it is next forecast, and from which it may give way to a paused one.
    clean : bool
        Whether its iterates are known to keep the invariants of plain iteration.
    """

    def __init__(self, method: Method, recurrence: Recurrence) -> None:
        self.method, self.recurrence = method, recurrence
        self.lows: list[float] = []
        self.misses: list[float] = []
        self.steps = 0
        self.work = self.floor = self.target = self.next_look = self.trial_end = 0.0
        self.tightening, self.ahead, self.last_step = 1.0, math.inf, math.inf
        self.started = self.failed = self.audited = False
        self.preserves_range = True
        self.notes: Any = None  # The judge's own.

    @property
    def plain(self) -> bool:
        """Whether it is the method that the caller named, whose iterates are SciPy's."""
        return self.method.candidate is None

    @property
    def exact(self) -> bool:
        """Whether it runs under the inverse of this very matrix."""
        candidate = self.method.candidate
        return candidate is not None and candidate.gives == "exact" and not self.method.lagged

    @property
    def worth_leaving(self) -> tuple[Kind, ...] | None:
        """The only kinds of set-up that make up for the space that it has built, if not all do."""
        return ("entries",) if self.recurrence.midway and not self.recurrence.A.stored else None

    @property
    def stagnation_window(self) -> float:
        """The steps without gain after which it is hopeless."""
        return _EXACT_WINDOW if self.exact else self.recurrence.stagnation_window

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
        return stalled(
            self.lows,
            max(stagnation_window, len(self.lows) / 2),
            0.5 if self.exact else self.recurrence.gain,
        )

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

    def forecast(self) -> float:
        """Predict the steps that remain, from the rate over the later half of those taken.

        Early on, a Krylov method on a hard problem gains the same digits in each doubling of its
        steps. So a rate that has been falling counts for up to a third.
        """
        lows, last, most = self.lows, len(self.lows) - 1, self.recurrence.most_steps(self.steps)
        if last < 2 or not self.left:
            return 0.0
        most = min(most, self.recurrence.steps_to_gain(self.left), self.last_step - self.steps)
        first, second, third = lows[last // 4], lows[last // 2], lows[last]
        if not math.inf > second > third > 0:
            return most
        rate, slowing = math.log(second / third) / (last - last // 2), 1.0
        if math.inf > first > second:
            earlier = math.log(first / second) / (last // 2 - last // 4)
            slowing = min(max(2 * earlier / rate - 1, 1.0), 3.0)
        return min(slowing * self.left / rate, most)


def describe(runs: Sequence[Run], name: str | None) -> str:
    """Name what ran, in order. Of one recurrence's turns in a row, the last stands for all.

    A preconditioner that the caller asked for by `name` is called that.
    """
    labels: list[tuple[type, str]] = []
    for run in runs:
        method, title = run.method, run.method.title
        if run.steps < 2 and run is not runs[-1]:
            continue
        if method.candidate is not None and method.candidate.name == name and name not in title:
            title = f"{name}{' (reused)' * method.lagged}"
        if labels and issubclass(method.recurrence, labels[-1][0]):
            labels.pop()
        labels.append((method.recurrence, run.recurrence.name + (title and f" + {title}")))
    return ", then ".join(label for _, label in labels)
